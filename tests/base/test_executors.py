"""Local processes and a real Dask cluster on loopback give what a serial run gives."""

import json
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import pytest
from distributed import Client

COMMANDS = {
    "study": ("simulate", "spec.yaml", "--replications", 3),
    "bootstrap": ("estimate", "spec.yaml", "--bootstrap", 3),
    "folds": ("validate", "spec.yaml", "--folds", 3),
    "batch": ("estimate", "spec.yaml", "spec.yaml"),
}


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def cluster(tmp_path_factory):
    """Its processes run in a folder of their own, where the data file's relative path leads nowhere."""
    folder = tmp_path_factory.mktemp("cluster")
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "scheduler.json",
    ]

    def start(role, *options):
        return subprocess.Popen(
            [sys.executable, "-m", "dask", role, *common, *options], cwd=folder, stderr=subprocess.DEVNULL
        )

    processes = [
        start("scheduler", "--port", "0"),
        *(start("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)),
    ]
    try:
        wait_for(lambda: (folder / "scheduler.json").exists() and (folder / "scheduler.json").read_text().endswith("}"))
        address = json.loads((folder / "scheduler.json").read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield SimpleNamespace(address=address, workers=processes[1:])
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize("name", ["study", "bootstrap", "folds"])
def test_local_processes_equal_a_serial_run(dlcm, project, name):
    serial, parallel = (dlcm(*COMMANDS[name], "--json", "--threads", threads) for threads in (1, 2))
    assert (parallel.code, parallel.out) == (0, serial.out)


def test_a_cluster_equals_a_serial_run_even_when_a_worker_is_killed(dlcm, project, cluster, tmp_path):
    for command in COMMANDS.values():
        remote = dlcm(*command, "--json", "--scheduler", cluster.address)
        assert (remote.code, remote.out) == (0, dlcm(*command, "--json", "--threads", 1).out)

    done_at_kill = []

    def kill_mid_run():
        wait_for(lambda: len(list(tmp_path.glob("study/*/*.json"))) >= 3)
        cluster.workers[0].kill()
        done_at_kill.append(len(list(tmp_path.glob("study/*/*.json"))))

    killer = threading.Thread(target=kill_mid_run)
    killer.start()
    study = ("simulate", "spec.yaml", "--replications", 30, "--json")
    remote = dlcm(*study, "--out", "study", "--scheduler", cluster.address)
    killer.join()
    assert done_at_kill[0] < 30
    assert (remote.code, remote.out) == (0, dlcm(*study, "--threads", 1).out)
