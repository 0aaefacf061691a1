"""Simulated people keep to the controls on the model."""

import numpy as np
import pandas as pd
import pytest

import dlcm_cli
from tests.panels import MODES, TRUTH, commute_spec

CONTROLLED = {
    "data": {
        "person": "id",
        "order": "day",
        "choice": "mode",
        "alternatives": MODES,
        "attributes": {"fare": "fare_{alt}"},
    },
    "classes": {
        "state": {"copies": 2, "utility": {"fare": "fare", "car": 'alt("car")'}},
        "captive": {"alternatives": ["bus", "rail"], "utility": {"bus": 'alt("bus")'}},
    },
    "equal": [["state_1.fare", "state_2.fare"]],
    "forbidden": ["initial.captive", "transition.state_1.captive", "transition.captive.state_1"],
    "estimation": {"starts": 1},
    "simulate": {
        "people": 1500,
        "occasions": 10,
        "columns": {"fare": "bernoulli(0.5)"},
        "truth": {
            "initial.state_1.constant": 1.0,
            "transition.state_1.state_1.constant": 1.0,
            "transition.state_2.state_1.constant": -1.0,
            "transition.state_2.state_2.constant": 1.0,
            "transition.captive.state_2.constant": -1.0,
            "state_1.fare": -1.5,
            "state_1.car": 2.0,
            "state_2.car": -1.0,
            "captive.bus": 1.0,
        },
    },
}
CLASSES = ["state_1", "state_2", "captive"]


def shares(*utilities):
    return np.exp(utilities) / np.exp(utilities).sum()


def assert_keeps_to_the_controls(frame):
    classes = frame["true_class"].astype(str)
    before = classes.groupby(frame["id"], observed=True).shift().fillna("start")
    moves = pd.crosstab(before, classes, normalize="index").loc[["start", *CLASSES], CLASSES].to_numpy()
    true = np.array([shares(1, 0, -np.inf), shares(1, 0, -np.inf), shares(-1, 1, 0), shares(-np.inf, -1, 0)])
    assert ((moves == 0) == (true == 0)).all() and moves == pytest.approx(true, abs=0.03)
    captive = frame.loc[classes == "captive", "mode"]
    assert (captive != "car").all() and (captive == "bus").mean() == pytest.approx(shares(1, 0)[0], abs=0.03)
    dear_bus = (frame["fare_bus"] == 1) & (frame["fare_rail"] == 0) & (frame["mode"] != "car") & (classes == "state_2")
    assert (frame.loc[dear_bus, "mode"] == "bus").mean() == pytest.approx(shares(-1.5, 0)[0], abs=0.03)


def test_copies_captives_equal_values_and_forbidden_moves_hold_from_a_truth_and_from_a_fit():
    frame = dlcm_cli.simulate(CONTROLLED)
    assert_keeps_to_the_controls(frame)
    fit = dlcm_cli.estimate(CONTROLLED | {"fixed": CONTROLLED["simulate"]["truth"]}, frame)
    assert_keeps_to_the_controls(dlcm_cli.simulate(fit, seed=1))


@pytest.mark.parametrize(("memory", "key"), [({"length": 3}, "decay"), ({"rule": "delta"}, "rate")])
def test_estimated_memory_is_simulated_at_its_true_or_fitted_value(memory, key):
    def spec(value, truth=TRUTH):
        plan = commute_spec()["simulate"] | {"people": 60, "decay": None, "length": None, "truth": truth}
        return commute_spec(memory=memory | {key: value}, simulate=plan)

    frame = dlcm_cli.simulate(spec("estimate", TRUTH | {f"memory.{key}": 0.3}))
    assert frame.equals(dlcm_cli.simulate(spec(0.3))) and not frame.equals(dlcm_cli.simulate(spec(0.9)))
    with pytest.raises(dlcm_cli.InputError, match=f"give its true value as `{key}`"):
        dlcm_cli.simulate(spec("estimate"))
    fit = dlcm_cli.estimate(spec("estimate") | {"fixed": TRUTH}, frame)
    held = dlcm_cli.estimate(spec(fit.record.estimates[f"memory.{key}"]) | {"fixed": TRUTH}, frame)
    assert dlcm_cli.simulate(fit).equals(dlcm_cli.simulate(held))
