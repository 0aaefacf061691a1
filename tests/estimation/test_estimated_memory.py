"""The decay, or the delta rule's rate, fitted with everything else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dlcm_cli
from tests import reference
from tests.panels import codes, commute_spec, model_of

RULES = {"decay": {"length": 3}, "rate": {"rule": "delta"}}


def spec_with(key, value, **changes):
    return commute_spec(memory=RULES[key] | {key: value}, simulate=None, **changes)


@pytest.fixture(scope="module", params=RULES)
def fitted(request, commute):
    return request.param, dlcm_cli.estimate(spec_with(request.param, "estimate"), commute)


def test_it_is_the_peak_of_the_grid(fitted, commute):
    key, fit = fitted
    value, se = fit.parameters.loc[f"memory.{key}", ["estimate", "se"]]
    points = (value + se * np.array([-0.3, 0, 0.3])).tolist()
    grid = dlcm_cli.estimate(spec_with(key, points), commute)
    profile = (grid.decay_grid if key == "decay" else grid.rate_grid)["loglik"].to_numpy()
    assert fit.converged and not codes(fit) and fit.to_dict()["n_parameters"] == grid.to_dict()["n_parameters"] == 9
    assert profile.argmax() == 1 and grid.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose(grid.parameters["estimate"], fit.parameters["estimate"][:-1], atol=1e-4)
    assert -np.diff(profile, 2).item() == pytest.approx(0.3**2, rel=0.02)  # the profile's curvature is 1 / se²


def test_its_error_carries_into_every_other(fitted, commute):
    key, fit = fitted
    theta, models = fit.parameters["estimate"].to_numpy(), {}

    def by_person(values):
        value = round(values[-1].item(), 12)
        if value not in models:
            models[value] = model_of(spec_with(key, value), commute)
        return models[value].by_person(values[:-1])[0]

    hessian = reference.gradient(lambda t: reference.gradient(lambda u: by_person(u).sum(), t, 2e-4), theta, 2e-4)
    bread, scores = np.linalg.inv(-hessian), reference.gradient(by_person, theta, 2e-4)
    assert_allclose(fit.covariance, bread, rtol=5e-3, atol=1e-6)
    assert_allclose(fit.robust_covariance, bread @ scores @ scores.T @ bread, rtol=5e-3, atol=1e-6)


def test_em_reaches_the_same_peak(fitted, commute):
    key, fit = fitted
    em = dlcm_cli.estimate(spec_with(key, "estimate", estimation={"method": "em", "starts": 1}), commute)
    assert em.converged and em.loglik == pytest.approx(fit.loglik, abs=1e-4)


@pytest.mark.parametrize("control", ["fixed", "bounds"])
def test_it_can_be_held_or_bounded(fitted, commute, control):
    key, _ = fitted
    held = dlcm_cli.estimate(
        spec_with(key, "estimate", **{control: {f"memory.{key}": 0.3 if control == "fixed" else [None, 0.3]}}), commute
    )
    row = held.to_dict()["parameters"][f"memory.{key}"]
    assert (row["estimate"], row["se"], "at_bound" in codes(held)) == (0.3, None, control == "bounds")
    assert held.loglik == pytest.approx(dlcm_cli.estimate(spec_with(key, 0.3), commute).loglik, abs=1e-6)


def test_with_a_grid_of_lengths_each_has_its_own_decay(commute):
    fit = dlcm_cli.estimate(commute_spec(memory={"length": [2, 3], "decay": "estimate"}), commute)
    for decay, length, loglik in fit.decay_grid.itertuples(index=False):
        alone = dlcm_cli.estimate(commute_spec(memory={"length": length, "decay": "estimate"}), commute)
        assert (alone.decay, alone.loglik) == pytest.approx((decay, loglik), abs=1e-3)


def test_a_rate_that_runs_to_zero_as_its_coefficient_grows_is_named_and_not_chased():
    """These people add up their delays, and old ones count for more, which no positive rate can match."""
    rng, totals, days = np.random.default_rng(0), np.zeros((60, 2)), []
    for day in range(12):
        route, delay = (rng.gumbel(size=(60, 2)) - 0.5 * totals).argmax(axis=1), rng.normal(size=60)
        totals *= 1.15
        totals[np.arange(60), route] += delay
        days.append(pd.DataFrame({"id": np.arange(60), "day": day, "route": route, "delay": delay}))
    spec = {
        "data": {"person": "id", "order": "day", "choice": "route", "experienced": ["delay"]},
        "memory": {"rule": "delta", "rate": "estimate"},
        "classes": {"all": {"utility": {"delay": "expected(delay, prior=0)"}}},
        "estimation": {"starts": 1},
    }
    fit = dlcm_cli.estimate(spec, pd.concat(days))
    assert any("as memory.rate goes to zero" in n.message for n in fit.warnings if n.code == "diverging")
    assert fit.record.iterations < 2000
