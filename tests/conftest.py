import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
from dataclasses import dataclass

import pytest
import yaml
from hypothesis import HealthCheck, settings

import dlcm_cli
from dlcm_cli.base import progress
from dlcm_cli.cli.app import main
from tests.panels import commute_spec

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@dataclass
class Ran:
    code: int
    out: str
    err: str


@pytest.fixture
def dlcm(monkeypatch, capsys, tmp_path):
    """Runs the program in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(progress, "_announced", set())
    monkeypatch.setattr(progress, "announcer", None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["dlcm", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return Ran(ending.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def commute():
    return dlcm_cli.simulate(commute_spec())


@pytest.fixture
def project(tmp_path, commute):
    """spec.yaml and trips.csv in the working folder. Call it to write a changed spec."""
    commute.to_csv(tmp_path / "trips.csv", index=False)

    def write(name="spec.yaml", **changes):
        spec = commute_spec(**changes)
        spec["data"]["file"] = "trips.csv"
        (tmp_path / name).write_text(yaml.safe_dump(spec, sort_keys=False))
        return name

    write()
    return write


@pytest.fixture
def logit(project):
    """logit.yaml, the quickest model to fit to trips.csv."""
    data, classes = commute_spec()["data"] | {"experienced": []}, {"all": {"utility": {"fare": "fare"}}}
    return project("logit.yaml", data=data, classes=classes, transition="none", memory={}, simulate=None)
