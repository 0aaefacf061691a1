"""Intervals against the delta method, against an exact recursion under each draw, and by their coverage."""

import numpy as np
import pytest
from scipy import stats

import dlcm_cli
from dlcm_cli.forecasting import surplus
from tests.forecasting.helpers import fixed_fit, logit, logit_spec, of_modes, open_modes, trips
from tests.panels import MODES, codes, commute_spec

LAG = {
    "data": {"person": "id", "order": "day", "choice": "route", "alternatives": ["a", "b"]},
    "classes": {"all": {"utility": {"toll": 'toll * alt("a")', "lag": "last_choice"}}},
    "estimation": {"starts": 1},
    "simulate": {
        "people": 150,
        "occasions": 8,
        "columns": {"toll": "uniform(-1, 1)"},
        "truth": {"all.toll": -1.0, "all.lag": 1.5},
    },
}
TOLL = {"toll": {"change": {"toll": "toll + 0.8"}, "where": "3 <= occasion <= 5"}}


def changes_by_occasion(frame, toll, lag):
    """(draws, 7) in the share of a, exactly."""
    toll, lag, tolls = (
        np.atleast_1d(toll)[:, None],
        np.atleast_1d(lag)[:, None],
        frame["toll"].to_numpy().reshape(-1, 8),
    )
    paths = np.zeros((2, len(toll), 7))
    for path, rise in zip(paths, (0, 0.8), strict=True):
        p = 1.0 * (frame["route"] == "a").to_numpy()[::8]
        for t in range(1, 8):
            v = toll * (tolls[:, t] + rise * (2 <= t <= 4))
            p = p / (1 + np.exp(-v - lag)) + (1 - p) / (1 + np.exp(-v + lag))
            path[:, t - 1] = p.mean(axis=1)
    return paths[1] - paths[0]


def reaches(table):
    return np.array([table["low"] - table["estimate"], table["high"] - table["estimate"]])


def chosen(frame, seed=0):
    noisy = (
        -of_modes(frame, "price")
        - 0.5 * of_modes(frame, "time")
        + np.random.default_rng(seed).gumbel(size=(len(frame), 3))
    )
    return frame.assign(mode=np.array(MODES)[np.where(open_modes(frame), noisy, -np.inf).argmax(axis=1)])


@pytest.mark.parametrize("weight", [None, "size ** 2"])
def test_a_logits_interval_is_the_wider_of_those_from_many_draws_under_each_matrix(weight):
    frame = chosen(trips(100, 4))
    fit, weights = dlcm_cli.estimate(logit_spec(weight=weight), frame), frame["size"] ** 2 if weight else None
    forecast = fit.forecast(scenarios={"dear": {"change": {"price_bus": "price_bus + 0.5"}}})
    people = weights[::4].to_numpy() if weight else np.ones(100)
    people = people / people.mean()
    for_students_t = (stats.t.ppf(0.975, 99) / stats.norm.ppf(0.975)) ** 2
    matrices = fit.covariance * (people @ people / people.sum()), fit.robust_covariance * 100 / 99 * for_students_t
    centre, by_matrix = fit.parameters["estimate"].to_numpy(), []
    for covariance in matrices:
        shifts = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 4000)
        theta = np.concatenate([centre + shifts, centre - shifts])[..., None, None]
        v = theta[:, 0] * of_modes(frame, "price") + theta[:, 1] * of_modes(frame, "time")
        moved = logit(v + theta[:, 0] * [0.5, 0, 0], open_modes(frame)) - logit(v, open_modes(frame))
        by_matrix.append(np.quantile(np.average(moved, axis=1, weights=weights), [0.025, 0.975], axis=0))
    ends = np.where(np.ptp(by_matrix[0], axis=0) > np.ptp(by_matrix[1], axis=0), *by_matrix)
    assert reaches(forecast.changes) == pytest.approx(ends - forecast.changes["estimate"].to_numpy(), rel=0.06)


def test_a_surplus_has_no_ends_if_its_numeraire_may_be_zero():
    spec = logit_spec()
    spec["classes"]["all"]["utility"]["rain"] = 'rain * alt("bus")'
    fit, slow = dlcm_cli.estimate(spec, chosen(trips(100, 4))), {"slow": {"change": {"time_bus": "time_bus + 1"}}}
    firm, weak = (fit.forecast(scenarios=slow, numeraire=name) for name in ("all.price", "all.rain"))
    assert fit.parameters.loc["all.rain", "p"] > 0.05 and "weak_denominator" in codes(weak)
    assert weak.surplus[["low", "high"]].isna().all(axis=None) and weak.changes["low"].notna().all()
    assert firm.surplus["low"][0] < firm.surplus["estimate"][0] < firm.surplus["high"][0] < 0


@pytest.mark.parametrize(("high", "is_weak"), [(0.1, True), (-0.1, False)])
def test_a_numeraire_whose_profile_has_no_lower_end_is_judged_by_its_upper_one(high, is_weak):
    fitted = dlcm_cli.estimate(logit_spec(), chosen(trips(100, 4))).fitted()
    row = fitted.record.parameters["all.price"].model_copy(update={"low": None, "high": high, "profiled": True})
    record = fitted.record.model_copy(update={"parameters": fitted.record.parameters | {"all.price": row}})
    place = list(record.parameters).index("all.price")
    assert list(surplus._weak(fitted.sample.spec, record, {0: place})) == ["all.price"] * is_weak


def test_weighted_paths_give_the_interval_of_an_exact_recursion_under_each_draw():
    frame = dlcm_cli.simulate(LAG)
    fit = dlcm_cli.estimate(LAG | {"estimation": {"errors": "hessian"}}, frame)
    table = fit.forecast(scenarios=TOLL, precision=0.001).occasion_intervals.query("figure == 'change' and of == 'a'")
    theta = np.random.default_rng(0).multivariate_normal(fit.parameters["estimate"], fit.covariance, 8000)
    ends = np.quantile(changes_by_occasion(frame, *theta.T), [0.025, 0.975], axis=0)
    assert pytest.approx(ends, abs=0.003) == table[["low", "high"]].to_numpy().T
    assert np.ptp(reaches(table), axis=0)[1:5] == pytest.approx(np.ptp(ends, axis=0)[1:5], rel=0.1)


@pytest.mark.slow
def test_intervals_cover_the_true_change():
    covered = []
    for seed in range(40):
        frame = dlcm_cli.simulate(LAG, seed=seed)
        change = dlcm_cli.estimate(LAG, frame).forecast(scenarios=TOLL, precision=0.01, draws=40).changes.iloc[0]
        true, error = changes_by_occasion(frame, -1.0, 1.5).mean(), (change["high"] - change["low"]) / 3.92
        covered.append((change["low"] <= true <= change["high"], (change["estimate"] - true) / error))
    hits, scores = np.transpose(covered)
    assert hits.sum() >= 35 and np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=0.3)


def test_estimated_memory_widens_the_interval_by_its_own_effect(commute):
    spec = commute_spec(memory={"rule": "delta", "rate": "estimate"}, simulate=None, transition="none")
    spec["classes"] = {"all": {"utility": {"time": "expected(minutes)"}}}
    frame = commute[commute["day"] <= 8]
    fit = dlcm_cli.estimate(spec | {"fixed": {"all.time": -0.2}, "estimation": {"errors": "hessian"}}, frame)
    slow = {"slow": {"change": {"minutes": 'minutes + 10 * alt("north")'}}}
    change, (rate, se) = (
        fit.forecast(scenarios=slow).changes.iloc[0],
        fit.parameters.loc["memory.rate", ["estimate", "se"]],
    )
    ends = [
        fixed_fit(spec | {"memory": {"rule": "delta", "rate": end}}, frame, {"all.time": -0.2}).forecast(scenarios=slow)
        for end in (rate + 1.96 * se, rate - 1.96 * se)
    ]
    low, high = (end.changes["estimate"][0] for end in ends)
    assert high - low > 0.01 and (change["low"], change["high"]) == pytest.approx((low, high), abs=0.1 * (high - low))


def test_a_rate_from_a_grid_counts_as_one_that_was_estimated(commute):
    spec = commute_spec(simulate=None, transition="none", estimation={"errors": "hessian"})
    spec["classes"] = {"all": {"utility": {"time": "expected(minutes)"}}}
    slow, widths = {"slow": {"change": {"minutes": 'minutes + 10 * alt("north")'}, "where": "occasion >= 7"}}, []
    for rate in ("estimate", {"from": 0.05, "to": 1, "step": 0.05}):
        fit = dlcm_cli.estimate(spec | {"memory": {"rule": "delta", "rate": rate}}, commute[commute["day"] <= 8])
        widths.append(np.ptp(reaches(fit.forecast(scenarios=slow).changes)[:, 0]))
    assert widths[1] == pytest.approx(widths[0], rel=0.15)


def test_intervals_are_withheld_or_flagged_where_errors_are_undefined():
    frame = chosen(trips(40, 4))
    fit = dlcm_cli.estimate(logit_spec(), frame)
    assert fit.forecast(draws=0).to_dict()["shares"]["baseline"]["bus"]["low"] is None
    for matrix, has_interval in (([[0.01, None], [None, None]], True), ([[None] * 2] * 2, False)):
        covariance = fit.record.covariance.model_copy(update={"hessian": matrix, "robust": matrix})
        doubtful = dlcm_cli.Results(fit.record.model_copy(update={"covariance": covariance}), fit.spec, data=frame)
        forecast = doubtful.forecast()
        assert codes(forecast) == ["held_parameters"] and forecast.shares["low"].notna().all() == has_interval
