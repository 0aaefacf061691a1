import os
from types import SimpleNamespace

import pytest

from dlcm_cli import InputError
from dlcm_cli.base import container, limits

GB = 2**30
V1 = "1 0 0:1 /box {top}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n2 0 0:2 /box {top}/memory rw - cgroup cgroup rw,memory"
V2 = "1 0 0:1 / {top} rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
IN_V1 = "3:cpuset:/other\n2:cpu,cpuacct:/box\n1:memory:/box"


@pytest.mark.parametrize(
    ("mounts", "membership", "files", "expected"),
    [
        (V2, "0::/", {"cpu.max": "250000 100000", "memory.max": 2 * GB}, (3, 2 * GB)),
        (V2, "0::/", {"cpu.max": "max 100000", "memory.max": "max"}, (64, 256 * GB)),
        (V2, "0::/job/step", {"job/step/cpu.max": "50000 100000", "job/memory.max": GB}, (1, GB)),
        (V2, "0::/job", {"other/cpu.max": "100000 100000", "job/memory.max": 999 * GB}, (64, 256 * GB)),
        (
            V1,
            IN_V1,
            {"cpu/cpu.cfs_quota_us": 400000, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": GB},
            (4, GB),
        ),
        (
            V1,
            IN_V1,
            {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": 2**63 - 4096},
            (64, 256 * GB),
        ),
        ("nonsense", "nonsense", {}, (64, 256 * GB)),
    ],
)
def test_a_control_groups_limits_hold(tmp_path, monkeypatch, mounts, membership, files, expected):
    top = tmp_path / "groups"
    written = {tmp_path / "mountinfo": mounts.format(top=top), tmp_path / "cgroup": membership}
    for path, content in (written | {top / name: content for name, content in files.items()}).items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")
    monkeypatch.setattr(container, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=256 * GB))
    monkeypatch.setattr(container, "memory", container.memory.__wrapped__)
    assert (container.available_cores.__wrapped__(), container.memory()) == expected
    limits.require_memory(0.5 * expected[1], "This", "")
    with pytest.raises(InputError, match="container"):
        limits.require_memory(0.7 * expected[1], "This", "")
