"""What a forecast says of its own results: a baseline that misses, and figures that are not what they seem."""

import json
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import dlcm_cli
from dlcm_cli.forecasting.baseline_check import gaps_of, z_scores
from tests.forecasting.helpers import fixed_fit, logit_spec, trips
from tests.panels import codes

BINARY = {"person": "id", "order": "day", "choice": "y", "alternatives": [0, 1]}


def binary_fit(frame, values, data=None, **spec):
    utility = {name: term for name, (term, _) in values.items()}
    spec |= {"data": BINARY | (data or {}), "classes": {"all": {"utility": utility}}}
    return fixed_fit(spec, frame, {f"all.{name}": value for name, (_, value) in values.items()})


def coin_flips(chance, people=400, days=10, seed=0):
    frame = pd.DataFrame({"id": np.repeat(np.arange(people), days), "day": np.tile(np.arange(1, days + 1), people)})
    rng = np.random.default_rng(seed)
    frame["fare"], frame["wait"] = rng.uniform(1, 4, len(frame)).round(2), rng.choice([5, 10, 15, 20], len(frame))
    frame["rain"] = rng.integers(2, size=len(frame))
    return frame.assign(y=1 * (rng.random(len(frame)) < chance(frame)))


@pytest.mark.parametrize(
    ("chance", "keys", "words"),
    [
        (lambda frame: 0.5, {}, None),
        (lambda frame: 0.45, {}, "a share of 50.0%, against 5"),
        (lambda frame: 0.5 + 0.15 * (frame["day"] == 7), {}, "50.0% on occasion 7"),
        (lambda frame: 0.5 + 0.15 * (frame["day"] == 7), {"where": "day != 7", "horizon": 20}, None),
        (lambda frame: 0.4 + 0.2 * frame["rain"], {}, None),
        (lambda frame: 0.4 + 0.2 * frame["rain"], {"where": "rain == 1"}, "a share of 50.0%, against"),
    ],
)
def test_a_baseline_far_from_the_observed_shares_is_flagged(chance, keys, words):
    fit = binary_fit(frame := coin_flips(chance), {"one": ("alt(1)", 0)})
    notices = fit.forecast(**keys).warnings
    assert [(notice.code, words in notice.message) for notice in notices] == [("baseline_misses", True)] * bool(words)
    assert not fit.forecast(frame.assign(other_data=1), **keys).warnings


def test_tastes_that_last_and_rare_alternatives_raise_few_false_alarms():
    def loyal(frame):
        return np.random.default_rng(int(frame["fare"].sum() * 100)).beta(0.02, 0.98, 100)[frame["id"]]

    fits = (binary_fit(coin_flips(loyal, 100, 10, seed), {"one": ("alt(1)", np.log(2 / 98))}) for seed in range(12))
    assert sum(bool(fit.forecast().warnings) for fit in fits) <= 3


@pytest.mark.parametrize(("shunned", "alarms"), [(0.0, range(5)), (0.9, range(50, 101))])
def test_habit_among_many_alternatives_raises_few_false_alarms_and_a_real_gap_is_found(shunned, alarms):
    """At a level of 1%. Without a floor from the other alternatives, the first case would give about eight."""
    rng, (size, people, days) = np.random.default_rng(0), (30, 300, 19)
    person, ones, found = np.repeat(np.arange(people), days), np.ones(people * days), 0
    chances = np.append(1 - shunned, np.ones(size - 1))
    for _ in range(100):
        y = rng.choice(size, (people, days), p=chances / chances.sum())
        for day in range(1, days):
            y[:, day] = np.where(rng.random(people) < 0.7, y[:, day - 1], y[:, day])
        gaps = [gaps_of(1.0 * (y.ravel() == j), ones / size, ones, person, 0 * person) for j in range(size)]
        found += np.abs(z_scores(gaps)).max() > -NormalDist().inv_cdf(0.01 / size / 2)
    assert found in alarms


@pytest.fixture(scope="module")
def priced():
    frame = coin_flips(lambda frame: 0.5).assign(week=lambda frame: (frame["day"] + 1) // 2)
    values = {"fare": ("fare * alt(1)", -0.01), "rain": ("rain * alt(1)", 0.01), "lag": ("last_choice", 0.01)}
    return binary_fit(frame, values)


@pytest.mark.parametrize(
    ("scenario", "after"),
    [
        ({"change": {"fare": "min(fare, 3)"}}, None),
        ({"change": {"fare": 3}, "where": "fare > 3"}, None),
        ({"change": {"fare": 0}, "where": "rain == 1 and occasion >= 3"}, None),
        ({"change": {"fare": "min(fare, 3)"}, "where": "3 <= occasion <= 6"}, 7),
        ({"change": {"fare": 3}, "where": "fare > 3 and day < 6"}, 6),
        ({"change": {"fare": 0}, "where": "week == 2"}, 5),
        ({"change": {"fare": "fare + (occasion <= 4)"}}, 5),
    ],
)
def test_a_scenario_ends_with_its_period_and_not_when_it_last_binds(priced, scenario, after):
    path = priced.forecast(scenarios={"new": scenario}, precision=0.05).to_dict()["path"]["new"]
    assert path.get("after", {}).get("occasion") == after and ("remaining" in path) == bool(after)


def test_surplus_is_in_doubt_for_a_column_that_is_no_attribute():
    frame = trips(20, 4).fillna(2.0)
    spec = logit_spec()
    spec["classes"]["all"]["utility"]["rain"] = 'rain * alt("bus")'
    keys = {"numeraire": "all.price", "scenarios": {"wet": {"change": {"rain": "rain + 0.1"}}}}
    keys["scenarios"]["dear"] = {"change": {"price_bus": "price_bus + 0.1"}}
    forecast = fixed_fit(spec, frame).forecast(frame.assign(new=1), **keys)
    assert codes(forecast) == ["surplus_in_doubt"] and "wet changes rain" in forecast.warnings[0].message
    assert forecast.to_dict()["surplus"]["wet"] is None and list(forecast.surplus["scenario"]) == ["dear"]
    spec["data"]["attributes"] = spec["data"]["attributes"] | {"wet": {"bus": "rain", "rail": 0, "car": 0}}
    assert codes(fixed_fit(spec, frame).forecast(frame.assign(new=1), **keys)) == []


@pytest.mark.parametrize(
    ("term", "column", "has_one"),
    [
        ("(wait >= 15) * alt(1)", "wait", False),
        ("(wait > 14.9) * alt(1)", "wait", False),
        ("(wait / 60 == 0.25) * alt(1)", "wait", False),
        ("best(wait * alt(1) + 10 * alt(0))", "wait", False),
        ("expected(wait >= 15, prior=0)", "wait", False),
        ("(wait > 12) * wait * alt(1)", "wait", True),
        ("(fare >= 3) * (wait >= 15) * alt(1)", "fare", True),
    ],
)
def test_a_column_on_a_step_has_no_elasticity(term, column, has_one):
    forecast = binary_fit(coin_flips(lambda frame: 0.5, 100), {"x": (term, 0.001)}).forecast(elasticities=[column])
    assert ("no_elasticity" not in codes(forecast)) == has_one
    assert (forecast.to_dict()["elasticities"][column]["1"]["estimate"] is not None) == has_one


def test_the_fits_warnings_reach_the_json(dlcm, project):
    spec = project(sample={"min_switches_to_rarest": 1}, forecast={"precision": 0.1, "draws": 0})
    assert dlcm("estimate", spec, "--out", "fit", "--set", "estimation.starts=1").code == 0
    forecast = json.loads(dlcm("forecast", spec, "--results", "fit", "--json").out)
    study = json.loads(dlcm("simulate", spec, "--results", "fit", "--replications", "1", "--json").out)
    for listed in (forecast["warnings"], study["fit_warnings"]):
        assert "screened_on_choices" in [warning["code"] for warning in listed]
    assert list(forecast["outcomes"]) == ["minutes"]


def test_an_interval_allows_for_outcomes_being_known_only_from_a_sample():
    """Everyone is sent on route 1 on day 2, and takes it again on day 3 with the chance logistic(-minutes)."""
    rng, frame = np.random.default_rng(0), coin_flips(lambda frame: 0.5, people=1000, days=3)
    frame = frame.assign(y=frame["id"] % 2 * (frame["day"] > 1), minutes=rng.normal(size=3000))
    values = {"time": ("expected(minutes, prior=0) * alt(1)", -1), "sent": ("(day == 2) * alt(1)", 30)}
    forecast = binary_fit(frame, values, {"experienced": ["minutes"]}).forecast(where="day == 3", precision=0.0005)
    _, low, high = forecast.to_dict()["shares"]["baseline"]["1"].values()
    # Half of the people keep the minutes that they met. The others' are drawn from all 1,000 trips on that route.
    x = rng.normal(size=10**5)
    spread, sources = (1 / (1 + np.exp(x))).std(), np.repeat([1 / 1000 + 0.5 / 1000, 0.5 / 1000], 500)
    assert (high - low) / 3.92 == pytest.approx(spread * np.sqrt((sources**2).sum()), rel=0.12)


def test_a_simulated_panel_keeps_the_placeholders_of_its_data():
    frame = coin_flips(lambda frame: 0.5, 50)
    frame = frame.assign(won_0=frame["fare"] * (frame["y"] == 0), won_1=frame["fare"] * frame["y"])
    data = {"attributes": {"won": "won_{alt}"}, "experienced": ["won"]}
    fit = binary_fit(frame, {"stay": ("lag(won)", 1)}, data)
    drawn = dlcm_cli.simulate(fit)
    assert ((drawn["won_1"] > 0) == (drawn["y"].astype(int) == 1)).all()
    assert (drawn.groupby("id", observed=True)["y"].shift() == drawn["y"])[drawn["day"] > 1].mean() > 0.85


def test_a_value_that_is_no_level_is_refused():
    spec = {"data": BINARY, "classes": {"all": {"utility": {"wait": "levels(wait) * alt(1)"}}}}
    fit = dlcm_cli.estimate(spec, coin_flips(lambda frame: 0.5, 50))
    assert len(fit.forecast(scenarios={"new": {"change": {"wait": "max(wait - 5, 5)"}}}).changes) == 2
    with pytest.raises(dlcm_cli.InputError, match=r"knows no value 7 .* one of its levels, 5, 10, 15, 20"):
        fit.forecast(scenarios={"new": {"change": {"wait": 7}}})
