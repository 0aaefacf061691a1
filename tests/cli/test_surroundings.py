"""The commands among closed streams, odd file names and other programs' settings."""

import json
import os
import shutil
import subprocess
import sys

import pytest
import yaml

from tests.transit.networks import morning, network

# Each command, and the file that it must leave.
COMMANDS = {
    "estimate {0}.yaml {0}.yaml --out-root {0}-all": "{0}-all/{0}-2/results.json",
    "estimate {0}.yaml --out {0}": "{0}/results.json",
    "check {0}.yaml --out {0}-terms.csv": "{0}-terms.csv",
    "decode {0}.yaml --results {0} --out {0}-classes.csv": "{0}-classes.csv",
    "predict {0}.yaml --results {0} --out {0}-p.csv": "{0}-p.csv",
    "forecast {0}.yaml --results {0} --out {0}-forecast": "{0}-forecast/by_occasion.csv",
    "compare {0} {0}-all/{0}-1 --out {0}-compared": "{0}-compared/comparison.tex",
    "validate {0}.yaml --folds 2 --out {0}-scores": "{0}-scores/validation.md",
    "simulate {0}.yaml --results {0} --replications 1 --out {0}-study": "{0}-study/study.json",
    "init {0}-examples": "{0}-examples/specs/metro.yaml",
    "decode {0}.yaml --results {0}": "",
    "--help": "",
}
REPORT = {"report {0}.yaml --results {0} --compare {0}-all/{0}-1 --out {0}-report": "{0}-report/report.html"}
IN_TURN = """
import sys
from dlcm_cli.cli.app import main
for command in sys.argv[1:]:
    sys.argv[1:] = command.split()
    try:
        main()
    except SystemExit as ending:
        if ending.code:
            raise
"""


def in_turn(*commands, shell="", environment=(), **streams):
    """Several commands in one new process, which stops at the first to fail."""
    line = ["sh", "-c", f'exec "$@" {shell}', "sh", sys.executable, "-c", IN_TURN, *commands]
    return subprocess.run(line, env=os.environ | {"DLCM_THREADS": "1"} | dict(environment), **streams)


@pytest.mark.slow
@pytest.mark.parametrize("shell", [">&- 2>&- <&-", ""], ids=["closed", "unread"])
def test_files_are_saved_although_nobody_listens(dlcm, logit, tmp_path, shell):
    read, write = os.pipe()
    os.close(read)
    done = in_turn(*(command.format("logit") for command in COMMANDS), shell=shell, stdout=write, stderr=write)
    os.close(write)
    assert done.returncode == 0
    assert [file for file in COMMANDS.values() if not (tmp_path / file.format("logit")).exists()] == []
    assert (tmp_path / "logit-classes.csv").read_text() == dlcm("decode", logit).out


@pytest.mark.slow
def test_stdout_as_a_file_appends_and_a_full_one_is_an_error_after_saving(dlcm, logit, tmp_path):
    (tmp_path / "log").write_text("earlier\n")
    assert in_turn(f"decode {logit} --out /dev/stdout", shell=">> log 2>/dev/full").returncode == 0
    assert (tmp_path / "log").read_text() == "earlier\n" + dlcm("decode", logit).out
    done = in_turn(f"estimate {logit} --out fit", shell="> /dev/full", capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("No space") == 1 and (tmp_path / "fit/results.json").exists()


@pytest.mark.slow
def test_names_that_are_not_utf_8_and_a_foreign_matplotlib(dlcm, logit, tmp_path):
    name = os.fsdecode(b"z\xfcrich")
    shutil.copy(logit, f"{name}.yaml")
    shutil.copy("trips.csv", f"{name}.csv")
    (tmp_path / "matplotlibrc").write_bytes(b"# \xfc\ntext.usetex: True\nfigure.facecolor: red\nnonsense\n")
    commands = [command.format(name) for command in COMMANDS | REPORT]
    commands = [f"{command} --data {name}.csv" if ".yaml" in command else command for command in commands]
    done = in_turn(*commands, environment={"MPLBACKEND": "absent"}, capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr and "atplotlib" not in done.stderr, done.stderr
    assert [file for file in (COMMANDS | REPORT).values() if not (tmp_path / file.format(name)).exists()] == []
    for path in tmp_path.glob("z*/**/*.*"):
        if path.suffix in (".json", ".tex", ".md", ".html", ".svg"):
            assert "#ff0000" not in path.read_text("utf-8")
    ran = dlcm("estimate", f"{name}.yaml", "--data", f"{name}.csv", "--json")
    assert json.loads(ran.out)["loglik"] == json.loads(dlcm("estimate", logit, "--json").out)["loglik"]


@pytest.mark.slow
def test_an_assignment_is_saved_unheard_under_a_name_that_is_not_utf_8(dlcm, tmp_path):
    name, true = os.fsdecode(b"z\xfcrich"), morning()
    (tmp_path / f"{name}.yaml").write_text(
        yaml.safe_dump(network(tmp_path, journeys=true.journeys, stop_visits=true.visits))
    )
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\n")
    done = in_turn(f"assign {name}.yaml --out {name}", shell=">&- 2>&- <&-", environment={"MPLBACKEND": "absent"})
    assert done.returncode == 0 and "<img" in (tmp_path / name / "assignment.html").read_text()
    (tmp_path / name / "loads.csv").chmod(0o444)
    assert "loads.csv is read-only" in dlcm("assign", f"{name}.yaml", "--out", name).err


def test_a_read_only_result_stops_the_run_before_the_fit(dlcm, logit, tmp_path, monkeypatch):
    dlcm("estimate", logit, "--out", "fit")
    (tmp_path / "fit/covariance.csv").chmod(0o444)
    monkeypatch.setattr("dlcm_cli.analysis.batch.run_job", lambda *arguments: pytest.fail("fitted"))
    ran = dlcm("estimate", logit, "--out", "fit")
    assert ran.code == 2 and "covariance.csv is read-only" in ran.err


def test_a_forecast_does_not_write_over_its_data(dlcm, logit, tmp_path):
    shutil.copy("trips.csv", "shares.csv")
    ran = dlcm("forecast", logit, "--data", "shares.csv", "--out", ".")
    assert ran.code == 2 and "one of this command's inputs" in ran.err
    assert (tmp_path / "shares.csv").read_text() == (tmp_path / "trips.csv").read_text()


def test_saving_a_fit_removes_its_own_bootstrap_and_not_the_users(dlcm, logit, tmp_path):
    (tmp_path / "person_coefficients.csv").write_text("mine")
    dlcm("estimate", logit, "--out", ".", "--bootstrap", 2, "--threads", 1)
    assert (tmp_path / "bootstrap.csv").exists()
    dlcm("estimate", logit, "--out", ".")
    assert not (tmp_path / "bootstrap.csv").exists() and (tmp_path / "person_coefficients.csv").exists()


def test_a_study_leaves_no_table_of_the_last_one(dlcm, project, tmp_path):
    study = ("simulate", "spec.yaml", "--people", 40, "--replications", 1, "--out", "study")
    assert dlcm(*study, "--set", "estimation.max_iterations=1").code == 3 and (tmp_path / "study/failures.md").exists()
    assert dlcm(*study).code == 0 and not list(tmp_path.glob("study/failures.*"))


def test_an_option_without_effect_says_so(dlcm, logit):
    assert "no_effect" in dlcm("validate", logit, "--last", 2, "--seed", 0).err
    assert "no_effect" not in dlcm("validate", logit, "--last", 2).err


def test_a_joined_file_is_not_written_over(dlcm, logit, tmp_path):
    (tmp_path / "estimates.csv").write_text("card,age\nP1,30\n")
    join = ("--set", "data.join=[{file: estimates.csv, by: card}]")
    for command in (("check", logit, "--out", "estimates.csv"), ("estimate", logit, "--out", ".")):
        ran = dlcm(*command, *join)
        assert ran.code == 2 and "one of this command's inputs" in ran.err
