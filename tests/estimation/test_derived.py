import numpy as np
import pytest
from numpy.testing import assert_allclose

import dlcm_cli
from dlcm_cli.estimation.derive import derived_values
from tests.panels import ROOT, codes, commute_spec


def test_the_papers_multipliers_and_their_extrapolation():
    terms = {"time": -5.00, "time_c1_s1": -0.29, "time_c1_s2": -0.44, "time_c2_s1": -0.79, "time_c2_s2": -0.97}
    spec = dlcm_cli.load_spec(ROOT / "specs/study_published.yaml")
    values = derived_values(spec, {f"compensatory.{name}": value for name, value in terms.items()})
    # The paper prints about 1.47 for the last, but the line through its own two multipliers gives 1.51.
    assert [round(values[name], 2) for name in spec.derived] == [1.06, 1.09, 1.16, 1.19, 1.51]


def test_delta_method_errors_equal_the_formula_for_a_ratio(commute):
    fit = dlcm_cli.estimate(commute_spec(derived={"value": "think.time / think.fare", "hourly": "60 * value"}), commute)
    names = ["think.time", "think.fare"]
    time, fare = fit.parameters.loc[names, "estimate"]
    slope = 60 * np.array([1 / fare, -time / fare**2])
    se, robust = (
        np.sqrt(slope @ matrix.loc[names, names].to_numpy() @ slope)
        for matrix in (fit.covariance, fit.robust_covariance)
    )
    value = 60 * time / fare
    assert_allclose(
        fit.derived.loc["hourly"], [value, se, robust, value - 1.959964 * se, value + 1.959964 * se], rtol=1e-6
    )


def test_what_is_undefined_is_null_and_spoils_nothing_else(commute):
    derived = {"bad": "log(think.time)", "held": "2 * habit.lag", "scaled": "habit.lag * think.fare"}
    fit = dlcm_cli.estimate(commute_spec(derived=derived, fixed={"habit.lag": 2}), commute)
    found = fit.to_dict()["derived"]
    assert set(found["bad"].values()) == {None} and codes(fit) == ["undefined_derived"]
    assert (found["held"]["estimate"], found["held"]["se"]) == (4, None)
    assert found["scaled"]["se"] == pytest.approx(2 * fit.parameters.loc["think.fare", "se"])


def test_the_mean_of_a_logarithm_is_not_taken_for_the_coefficient(commute):
    spec = commute_spec(estimation={"starts": 1, "draws": 20}, fixed={"think.fare.sd": 0.2})
    spec["classes"]["think"]["utility"]["fare"] = {"term": "fare", "distribution": "negative_lognormal"}
    spec["derived"] = {"wrong": "think.time / think.fare", "right": "think.time / -exp(think.fare)"}
    warnings = dlcm_cli.estimate(spec, commute).warnings
    assert [(notice.code, notice.message.split()[0]) for notice in warnings] == [("log_scale_derived", "wrong")]
