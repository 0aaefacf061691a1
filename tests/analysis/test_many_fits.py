"""Monte Carlo studies and the bootstrap."""

import json

import numpy as np
import pandas as pd
import pytest

import dlcm_cli
from dlcm_cli.analysis import bootstrap, monte_carlo
from dlcm_cli.base.executor import SerialExecutor
from dlcm_cli.simulation.simulator import Simulator
from tests.panels import TRUTH, commute_spec

SERIAL = ("--threads", 1)


@pytest.mark.slow
def test_a_studys_summary_follows_from_its_replications(dlcm, project, tmp_path):
    ran = dlcm("simulate", "spec.yaml", "--replications", 30, "--out", "study", *SERIAL)
    assert ran.code == 0 and "Always guessing the largest class" in ran.out
    summary = json.loads((tmp_path / "study/study.json").read_text())
    rows = pd.read_csv("study/replications.csv").query("parameter == 'habit.lag'")
    error = rows["estimate"] - TRUTH["habit.lag"]
    expected = {
        "bias": error.mean(),
        "rmse": np.sqrt((error**2).mean()),
        "sd": error.std(),
        "coverage": (error.abs() < 1.96 * rows["se"]).mean(),
    }
    assert {key: summary["parameters"]["habit.lag"][key] for key in expected} == pytest.approx(expected)
    assert 0.9 < np.mean([row["coverage"] for row in summary["parameters"].values()]) < 0.99
    assert summary["viterbi_accuracy"] > summary["largest_class_share"] > 0.5
    assert 2 < summary["loglik"] - summary["loglik_at_truth"] < 6  # half of chi-squared on 8


def test_one_replication_prints_the_papers_table(dlcm, project):
    out = dlcm("simulate", "spec.yaml", "--replications", 1).out
    assert all(words in out for words in ("True value", "Gradient", "at the truth", "at convergence", "2.2000"))


def test_failed_fits_are_counted_and_shown(dlcm, project):
    ran = dlcm("simulate", project(estimation={"max_iterations": 2}), "--replications", 2, "--out", "study", *SERIAL)
    assert ran.code == 3 and "2, of which 2 failed" in ran.out and "reached the cap" in ran.out


def test_classes_are_aligned_to_the_truth_even_when_the_first_is_smaller():
    rule = {"utility": {"fare": "fare"}}
    spec = commute_spec(classes={"a": rule, "b": rule}, transition="none")
    spec["simulate"]["truth"] = {"initial.a.constant": -1, "a.fare": -2, "b.fare": 0.3}
    study = monte_carlo.run_study(Simulator.from_truth(dlcm_cli.load_spec(spec)), 4, SerialExecutor())
    assert study.recovery["bias"].abs().max() < 0.2 and study.mean("viterbi_accuracy") > 0.9


@pytest.mark.parametrize(
    ("module", "command"),
    [
        (monte_carlo, ("simulate", "spec.yaml", "--replications", 4)),
        (bootstrap, ("estimate", "spec.yaml", "--bootstrap", 4)),
    ],
    ids=["study", "bootstrap"],
)
def test_an_interrupted_run_resumes(dlcm, project, monkeypatch, module, command):
    whole = dlcm(*command, "--json", *SERIAL).out
    calls, replicate = [], module._replicate

    def interrupted_once(shared, number):
        calls.append(number)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return replicate(shared, number)

    monkeypatch.setattr(module, "_replicate", interrupted_once)
    assert dlcm(*command, "--out", "saved", *SERIAL).code == 130
    assert dlcm(*command, "--out", "saved", "--json", *SERIAL).out == whole
    assert calls == [1, 2, 3, 3, 4]
    dlcm(*command, "--out", "saved", "--set", "memory.length=2", *SERIAL)
    assert calls[5:] == [1, 2, 3, 4]


@pytest.mark.slow
def test_bootstrap_errors_agree_with_the_sandwich_and_the_decay_is_searched_again(dlcm, project):
    spec = project(
        memory={"length": 3, "decay": [0.6, 1, 1.4]},
        derived={"value": "think.time / think.fare"},
        estimation={"starts": 1},
    )
    record = json.loads(dlcm("estimate", spec, "--bootstrap", 60, "--json", "--out", "fit", *SERIAL).out)
    boot = record["bootstrap"]
    for section in ("parameters", "derived"):
        for name, row in record[section].items():
            assert 0.7 < boot[section][name]["se"] / row["robust_se"] < 1.5
            assert boot[section][name]["low"] < row["estimate"] < boot[section][name]["high"]
    assert boot["decay"]["se"] > 0 and not boot["failures"]
    assert "Bootstrap by person" in repr(dlcm_cli.load_results("fit"))


def test_the_bootstrap_of_one_person_is_skipped(dlcm, project, commute):
    commute.assign(card="one", day=commute.index).to_csv("trips.csv", index=False)
    ran = dlcm("estimate", "spec.yaml", "--bootstrap", 3, "--json", *SERIAL)
    assert ran.code == 0 and json.loads(ran.out)["bootstrap"] is None and "bootstrap is skipped" in ran.err


@pytest.mark.parametrize(("decays", "ends"), [([2, 3, 3, 2], (2, 3)), ([3, 3, 3, 3], (None, None))])
def test_the_bootstrap_of_mu_leaves_out_placeholders_and_never_has_zero_width(dlcm, project, monkeypatch, decays, ends):
    def replicate(sample, number):
        memory = {"decay": decays[number - 1], "memory_length": 3} if number < 5 else {"decay": 1, "memory_length": 1}
        return {"estimates": dict(sample.spec.start), "flat": False, **memory}

    monkeypatch.setattr(bootstrap, "_replicate", replicate)
    spec = project(memory={"length": [1, 3], "decay": [1, 2, 3]})
    boot = json.loads(dlcm("estimate", spec, "--bootstrap", 8, "--json", *SERIAL).out)["bootstrap"]
    assert (boot["decay"]["low"], boot["decay"]["high"]) == ends and boot["decay_replicates"] == 4
