"""Observed against predicted shares, switches and runs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dlcm_cli
from dlcm_cli.analysis.reproduction import NotSimulated, reproduce, set_against
from dlcm_cli.design.sample import load_sample
from tests.panels import without_truth


def sample_of(frame, **data):
    spec = {"data": {"person": "id", "choice": "y", **data}, "classes": {"all": {"utility": {"a": 'alt("a")'}}}}
    return load_sample(dlcm_cli.load_spec(spec), frame)


def test_the_statistics_are_those_counted_by_hand():
    """Person 1, of weight 3, has the runs aa | a, bb in two sessions. Person 2 has bb, a gap, and b."""
    frame = pd.DataFrame({"id": [1] * 5 + [2] * 4, "day": [1, 1, 2, 2, 2, 1, 1, 1, 1], "y": [*"aaabbbb", None, "b"]})
    sample = sample_of(frame, session="day", weight="5 - 2 * id", missing="keep_rows")
    table = set_against(sample, np.tile(np.maximum(sample.panel.choice, 0), (3, 1)))
    assert table["observed"].to_dict() == pytest.approx(
        {
            ("shares", "a"): 9 / 18,
            ("shares", "b"): 9 / 18,
            ("switches", "All occasions"): 3 / 10,
            ("switches", "After a"): 3 / 6,
            ("switches", "After b"): 0,
            ("switches", "People who never switch"): 1 / 4,
            ("runs", "1"): 4 / 11,
            ("runs", "2"): 7 / 11,
            ("runs", "over 2"): 0,
            ("runs", "Mean length"): 18 / 11,
        }
    )
    assert not table["outside"].any()


def test_a_right_model_with_many_rare_alternatives_is_seldom_blamed():
    rng, chances = np.random.default_rng(0), 0.8 ** np.arange(30)
    draw = lambda *shape: rng.choice(30, shape, p=chances / chances.sum())  # noqa: E731
    names = ["a", *map(str, range(1, 30))]
    sample = sample_of(pd.DataFrame({"id": np.arange(600) // 6, "y": np.take(names, draw(600))}), alternatives=names)
    blamed = [
        set_against(replace(sample, panel=replace(sample.panel, choice=draw(600))), draw(20, 600))["outside"].any()
        for _ in range(30)
    ]
    assert sum(blamed) <= 4  # 30 reports at 5% give more once in 60


def test_a_model_without_habit_is_caught_and_the_true_one_is_not(commute):
    true = without_truth()
    static = true | {"classes": {"think": true["classes"]["think"]}, "transition": "none"}
    right, wrong = (reproduce(dlcm_cli.estimate(spec, commute).fitted()).table for spec in (true, static))
    assert not right["outside"].any()
    assert wrong.loc[("switches", "All occasions"), "outside"] and wrong.loc[("runs", "Mean length"), "outside"]


def test_a_model_that_looks_ahead_is_not_simulated(commute):
    spec = without_truth(classes={"all": {"utility": {"often": "last_choice * total_top_share"}}}, transition="none")
    check = reproduce(dlcm_cli.estimate(spec, commute).fitted())
    assert isinstance(check, NotSimulated) and "total_top_share" in check.reason


@pytest.mark.parametrize("by", ["route", "minutes"])
def test_a_column_to_group_by_changes_nothing(commute, by):
    fit = dlcm_cli.estimate(without_truth(), commute.head(400))
    pd.testing.assert_frame_equal(reproduce(fit.fitted(by=by)).table, reproduce(fit.fitted()).table)
