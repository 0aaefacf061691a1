"""Nothing is lost, and saved results go on working."""

import errno
import io
import json
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import dlcm_cli
from tests.panels import ROOT

FIXTURES = ROOT / "tests/fixtures"


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("accident", "code"), [(OSError(errno.ENOSPC, "No space left on device"), 2), (KeyboardInterrupt(), 130)]
)
def test_an_accident_while_saving_leaves_earlier_results_whole(dlcm, project, tmp_path, monkeypatch, accident, code):
    dlcm("estimate", "spec.yaml", "--out", "fit")
    before, synced = snapshot(tmp_path / "fit"), []

    def fail_on_the_third(descriptor):
        synced.append(descriptor)
        if len(synced) == 3:
            raise accident

    monkeypatch.setattr(os, "fsync", fail_on_the_third)
    ran = dlcm("estimate", project(fixed={"habit.lag": 1}), "--out", "fit")
    assert ran.code == code and "Estimates" in ran.out
    assert snapshot(tmp_path / "fit") == before


def test_a_kill_in_mid_write_leaves_the_old_file(tmp_path):
    script = """
import os, pathlib, sys
from dlcm_cli.base.files import write_files
def pieces():
    yield "new" * 100000
    os.kill(os.getpid(), 9)
write_files({pathlib.Path(sys.argv[1]): pieces()})
"""
    (tmp_path / "f").write_text("old")
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "f"]).returncode == -signal.SIGKILL
    assert (tmp_path / "f").read_text() == "old"


def test_an_unwritable_place_fails_before_the_fit(dlcm, project, monkeypatch):
    monkeypatch.setattr("dlcm_cli.estimation.fitted.fit", lambda *arguments: pytest.fail("fitted"))
    for command in ("estimate", "decode", "report"):
        ran = dlcm(command, "spec.yaml", "--out", "trips.csv/below")
        assert ran.code == 2 and "cannot write" in ran.err
    assert "inputs" in dlcm("decode", "spec.yaml", "--out", "trips.csv").err


@pytest.mark.parametrize(
    ("override", "difference"),
    [
        (
            "classes.think.utility.fare=fare / 100",
            "classes.think.utility.fare.term is 'fare / 100' in the spec but 'fare' in the results",
        ),
        ("memory.decay=2", "memory.decay"),
        ("sample.warmup=5", "sample.warmup"),
        ("fixed.habit.lag=1", "fixed.habit.lag"),
        ("data.alternatives=[north, south, east]", "data.alternatives"),
    ],
)
def test_results_of_another_model_are_refused_with_the_difference(dlcm, project, override, difference):
    dlcm("estimate", "spec.yaml", "--out", "fit")
    ran = dlcm("decode", "spec.yaml", "--results", "fit", "--set", override)
    assert ran.code == 2 and difference in ran.err and not ran.out


def test_harmless_differences_are_accepted_and_changed_data_noticed(dlcm, project, commute):
    dlcm("estimate", "spec.yaml", "--out", "fit")
    usual = dlcm("decode", "spec.yaml", "--results", "fit")
    respelt = {
        "think": {"utility": {"fare": "(fare)", "time": "expected( minutes )"}},
        "habit": {"utility": {"lag": "last_choice"}},
    }
    again = dlcm("decode", project(classes=respelt, estimation={"method": "em"}), "--results", "fit")
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(ran.out)) for ran in (usual, again)))
    commute.iloc[:500].to_csv("trips.csv", index=False)
    assert "different_data" in dlcm("decode", "spec.yaml", "--results", "fit").err and "different_data" not in usual.err


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "not a results file"),
        ("[]", "not a results file"),
        ('{"format": 2}', "Upgrade"),
        ('{"format": 1}', "damaged"),
    ],
)
def test_what_is_not_a_results_file(dlcm, tmp_path, content, message):
    (tmp_path / "r.json").write_text(content)
    ran = dlcm("compare", "r.json")
    assert ran.code == 2 and message in ran.err


def holds(found, saved):
    return all(holds(found[key], value) for key, value in saved.items()) if isinstance(saved, dict) else found == saved


def test_a_format_1_file_opens_whole_and_reproduces_its_likelihood():
    """The fixture stands for files that users hold. Never regenerate it."""
    saved = json.loads((FIXTURES / "format_1/results.json").read_text())
    results = dlcm_cli.load_results(FIXTURES / "format_1")
    assert holds(results.to_dict(), saved | {"format": results.to_dict()["format"]})
    assert results.predict(FIXTURES / "format_1/panel.csv")["loglik"].sum() == pytest.approx(saved["loglik"], abs=1e-8)


def test_reading_the_same_file_another_way_is_refused(dlcm, project, commute):
    early = commute[commute["day"] <= 12]
    early.assign(day=[f"{day}/{day % 3 + 1}/2024" for day in early["day"]]).to_csv("trips.csv", index=False)
    assert dlcm("estimate", "spec.yaml", "--set", "data.dates=month_first", "--out", "fit").code == 0
    ran = dlcm("decode", "spec.yaml", "--set", "data.dates=day_first", "--results", "fit")
    assert ran.code == 2 and "data.dates is 'day_first' in the spec but 'month_first'" in ran.err
