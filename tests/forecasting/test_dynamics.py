"""Forecasts in which choices feed back, against exact recursions and enumeration."""

import numpy as np
import pandas as pd
import pytest

from dlcm_cli import estimate, load_spec
from dlcm_cli.design.memory import settings_of
from dlcm_cli.design.paths import MovedPathValues, PathValues
from dlcm_cli.design.sample import load_sample
from dlcm_cli.design.values import TermValues
from dlcm_cli.spec.meaning.terms import HISTORY, LOOK_BACK
from tests.forecasting.helpers import enumerated, estimates, fixed_fit, logit, of_modes, open_modes, path_of, trips
from tests.panels import MODES, mixed_spec, modes_spec, without_truth

WORKS = {"works": {"change": {"price_bus": "price_bus + 1.5"}, "where": "3 <= occasion <= 4"}}
HABIT = modes_spec(
    classes={"think": {"utility": {"price": "price"}}, "habit": {"utility": {"lag": "last_choice"}}},
    initial={"constant": 1},
    transition={"constant": 1, "rain": "rain"},
)
VALUES = {
    "initial.think.constant": 0.4,
    "transition.think.think.constant": 1.0,
    "transition.think.think.rain": 0.5,
    "transition.habit.think.constant": -1.5,
    "transition.habit.think.rain": 0.7,
    "think.price": -1.2,
    "habit.lag": 2.5,
}


def recursion(frame, v):
    """Each modelled row's probabilities, from the joint distribution of the class and the last choice."""
    rows = []
    for _, own in frame.groupby("id"):
        joint = np.outer(logit([v["initial.think.constant"], 0]), np.array(MODES) == own["mode"].iloc[0])
        prices, is_open, rain = of_modes(own, "price"), open_modes(own), own["rain"].to_numpy()
        for t in range(1, len(own)):
            if t > 1:
                into = [
                    v[f"transition.{k}.think.constant"] + v[f"transition.{k}.think.rain"] * rain[t]
                    for k in ("think", "habit")
                ]
                joint = logit(np.column_stack([into, [0, 0]])).T @ joint
            think = joint[0].sum() * logit(v["think.price"] * prices[t], is_open[t])
            joint = np.array([think, joint[1] @ logit(v["habit.lag"] * np.eye(3), is_open[t])])
            rows.append([t + 1, *joint.sum(axis=0), *joint.sum(axis=1)])
    return pd.DataFrame(rows).set_index(0)


def with_works(frame):
    return frame.assign(price_bus=frame["price_bus"] + 1.5 * frame["day"].between(3, 4))


@pytest.fixture(scope="module")
def uneven():
    frame = trips(30, 9)
    return frame[frame["day"] <= 5 + frame["id"] // 7].reset_index(drop=True)


def test_class_and_last_choice_follow_the_exact_recursion(uneven):
    forecast = fixed_fit(HABIT, uneven, VALUES).forecast(scenarios=WORKS, elasticities=["price.rail"])
    base, works, found = recursion(uneven, VALUES), recursion(with_works(uneven), VALUES), forecast.to_dict()
    assert 0.0005 < found["simulation_error"]["by_occasion"] <= 0.002
    for name, exact in {"baseline": base, "works": works}.items():
        assert path_of(forecast, name).to_numpy() == pytest.approx(exact.groupby(level=0).mean().to_numpy(), abs=0.006)
        assert path_of(forecast, name).loc[2].to_numpy() == pytest.approx(exact.loc[2].mean().to_numpy(), abs=1e-12)
        errors = list(found["simulation_error"]["shares"][name].values())
        assert (np.abs(estimates(found["shares"][name]) - exact.mean()[:3]) < 4 * np.array(errors)).all()
    change, path = (works - base).iloc[:, :3], found["path"]["works"]
    lasts = change[np.append(np.diff(change.index) < 0, True)]
    moments = {"first": change.loc[3], "settled": change.loc[4], "after": change.loc[5], "remaining": lasts}
    for moment, exact in moments.items():
        own = forecast.path[forecast.path["moment"] == moment]
        assert (np.abs(own["estimate"] - exact.mean().to_numpy()) < 4 * own["simulation_error"]).all()
        assert list(estimates(path[moment]["changes"])) == list(own["estimate"])
        assert (path[moment]["people"], path[moment]["occasion"]) == (30, pytest.approx(np.mean(exact.index)))
    assert path["after"]["changes"]["bus"]["estimate"] < -0.03
    up, down = (recursion(uneven.assign(price_rail=uneven["price_rail"] * f), VALUES).mean() for f in (1.01, 0.99))
    errors = np.array(list(found["simulation_error"]["elasticities"]["price.rail"].values()))
    exact = ((up - down) / (0.02 * base.mean()))[:3].to_numpy()
    assert (np.abs(estimates(found["elasticities"]["price.rail"]) - exact) < 3.5 * errors).all() and errors.max() < 0.02


def test_the_simulation_error_is_the_spread_about_the_exact_value(uneven):
    fit, base, works = (
        fixed_fit(HABIT, uneven, VALUES),
        recursion(uneven, VALUES),
        recursion(with_works(uneven), VALUES),
    )
    scores = []
    for seed in range(25):
        forecast = fit.forecast(scenarios=WORKS, precision=0.02, seed=seed)
        last = forecast.occasion_intervals.query("scenario == 'works' and occasion == 9 and figure == 'share'")
        found = pd.concat([forecast.shares[:3], forecast.changes, last])
        exact = np.concatenate([base.mean()[:3], (works - base).mean()[:3], works.loc[9].mean()[:3]])
        scores.append(((found["estimate"] - exact) / found["simulation_error"]).to_numpy().reshape(3, 3))
    assert np.sqrt(np.mean(np.square(scores), axis=(0, 2))) == pytest.approx(1, abs=0.3)


def test_occasions_that_are_not_counted_still_pass(uneven):
    fit = fixed_fit(HABIT, uneven, VALUES)
    found = path_of(fit.forecast(scenarios=WORKS, where='kind == "work" and day >= 4'), "works")
    exact = recursion(with_works(uneven[uneven["kind"] == "work"]), VALUES).groupby(level=0).mean().loc[4:]
    assert found.to_numpy() == pytest.approx(exact.to_numpy(), abs=0.006)


def test_later_observed_choices_play_no_part(uneven):
    fit, others = fixed_fit(HABIT, uneven, VALUES), uneven.assign(mode=uneven["mode"].where(uneven["day"] == 1, "rail"))
    pd.testing.assert_frame_equal(
        fit.forecast(precision=0.02).by_occasion, fit.forecast(others, precision=0.02).by_occasion
    )


def test_threads_change_nothing_and_a_null_scenario_changes_nothing(commute):
    fit = estimate(without_truth(), commute)
    scenarios = {
        "same": {"change": {"minutes": "minutes * 1"}},
        "slow": {"change": {"minutes": 'minutes + alt("north")'}},
    }
    one, two = (fit.forecast(scenarios=scenarios, precision=0.005, draws=40, threads=n) for n in (1, 2))
    assert one.to_dict() == two.to_dict() and one.occasion_intervals.equals(two.occasion_intervals)
    assert one.to_dict()["changes"]["same"]["north"] == {"estimate": 0, "low": 0, "high": 0}
    assert one.to_dict()["changes"]["slow"]["north"]["high"] < 0


def learning(**changes):
    classes = {
        "a": {"utility": {"price": "price", "time": "expected(time, prior=2)", "new": "untried"}},
        "b": {"utility": {"lag": "last_choice", "share": "choice_share", "best": "best(expected(price, prior=2))"}},
    }
    moves = {
        "constant": 1,
        "late": "surprise(time, prior=2)",
        "paid": "lag(chosen(price))",
        "bus": 'lag(mode == "bus")',
    }
    return modes_spec(classes=classes, initial={"constant": 1, "rain": "rain"}, transition=moves) | changes


def with_data(spec, **keys):
    return spec | {"data": spec["data"] | keys}


STATIC = {"a": {"utility": {"price": "price", "lag": "last_choice"}}, "b": {"utility": {"time": "time"}}}
CAPTIVE = modes_spec()["classes"] | {"b": {"alternatives": ["bus", "rail"], "utility": {"time": "time"}}}
MODELS = {
    "instances": learning(memory={"length": 2, "decay": 0.7}),
    "clock": learning(memory={"clock": "hour"}),
    "delta": learning(memory={"rule": "delta", "rate": 0.3}),
    "weights": with_data(modes_spec(), weight="size"),
    "sessions": with_data(modes_spec(), session="half"),
    "static classes in sessions": with_data(modes_spec(classes=STATIC, transition="none"), session="half"),
    "controls": modes_spec(classes=CAPTIVE, forbidden=["initial.c", "transition.c.b"]),
    "by person": mixed_spec("negative_lognormal", "person", draws=2048),
    "correlated": mixed_spec("normal", "person", correlated=True, draws=2048),
    "by occasion": mixed_spec("lognormal", "occasion", draws=2048),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_agrees_with_enumeration(name):
    spec, sessions = MODELS[name], "sessions" in name
    frame = trips(6, 6 if sessions else 5, seed=1).assign(half=lambda frame: (frame["day"] > 3) * sessions)
    modelled = ~frame["day"].isin([1, 4] if sessions else [1])
    fit = fixed_fit(spec, frame, seed=2)
    scenarios = {
        "works": {"change": {"price": 'price + 1.5 * alt("bus")', "rain": "rain + 1"}, "where": "occasion >= 3"}
    }
    forecast, later = fit.forecast(scenarios=scenarios), modelled & (frame["day"] >= 3)
    changed = frame.assign(price_bus=frame["price_bus"] + 1.5 * later, rain=frame["rain"] + later)
    for scenario, data in {"baseline": frame, "works": changed}.items():
        pd.testing.assert_frame_equal(
            path_of(forecast, scenario), enumerated(fit, data, modelled), atol=0.003, rtol=0, check_index_type=False
        )


TERMS = [
    *("expected(time)", "expected(price * rain, prior=1)", "surprise(time) * price", "surprise(time, prior=3) * time"),
    *("last_choice", "choice_share", "top_share * time", "switch_rate * time", "untried", "warmup_share"),
    *("lag(lag(time))", "lag(chosen(time)) * time", "regret(expected(time))", "expected(last_choice * time, prior=0)"),
]


@pytest.mark.parametrize(
    "memory",
    [{"length": 1}, {"length": 3, "decay": 90}, {}, {"clock": "hour", "decay": 0.4}, {"rule": "delta", "rate": 0.2}],
    ids=str,
)
@pytest.mark.parametrize("days", [20, 250])
def test_a_running_state_gives_the_terms_of_estimation(memory, days):
    frame = trips(3, days).assign(half=lambda frame: frame["day"] > days // 2)
    frame.loc[frame["day"] == 2, "mode"] = None
    informed = {"mean": "expected(price, prior=0, seen=rain)", "doubt": "uncertainty(time)"}
    classes = {
        "a": {"utility": {f"t{i}": term for i, term in enumerate(TERMS)}},
        "b": {"utility": informed, "memory": {"rule": "kalman", "variance": 2, "drift": 0.1}},
    }
    spec = modes_spec(classes=classes, memory=memory)
    spec = with_data(spec, session="half", missing="keep_rows") | {"initial": None, "transition": "none"}
    sample = load_sample(load_spec(spec), frame)
    panel, point = sample.panel, settings_of(sample.spec)
    whole, running = (
        TermValues(panel, point, sample.warmup),
        PathValues(panel, list(sample.terms), point, panel.n_people),
    )
    compared = 0
    for t in range(days):
        rows = panel.starts[:-1] + t
        modelled = sample.modelled[rows]
        running.begin(rows, ~modelled)
        for term in sample.terms if modelled.any() else ():
            ours, theirs = running.per_alternative(term.node), whole.per_alternative(term.node)[:, rows]
            np.testing.assert_allclose(ours[:, modelled], theirs[:, modelled], atol=1e-9, err_msg=term.source)
        compared += modelled.sum()
        running.settle(panel.choice[rows].astype(np.int64), {})
    assert compared >= 5 and {node.op for node in sample.terms.nodes(*HISTORY, *LOOK_BACK)} == {*HISTORY, *LOOK_BACK}


@pytest.mark.parametrize("moved", ["memory.decay", "memory.generalisation", "power", "fade"])
def test_paths_at_a_moved_parameter_share_the_rest_and_still_give_the_terms_of_estimation(moved):
    frame = trips(3, 20).assign(half=lambda frame: frame["day"] > 10)
    frame.loc[frame["day"] == 4, "mode"] = None
    utility = {
        "time": "expected(time)",
        "bent": "expected(time ** power, prior=price)",
        "share": "choice_share(fade=fade) * lag(chosen(price)) ** power",
        "shock": "surprise(time ** power) * last_choice",
    }
    changes = {"parameters": {"power": 0.8, "fade": 0.3}, "memory": {"length": 3, "decay": "estimate"}}
    spec = with_data(modes_spec(classes={"a": {"utility": utility}}, **changes), session="half", missing="keep_rows")
    sample = load_sample(load_spec(spec | {"initial": None, "transition": "none", "sample": {}}), frame)
    panel, point, terms = sample.panel, settings_of(sample.spec), list(sample.terms)
    away = point | {moved: point[moved] * 1.3}
    centre = PathValues(panel, terms, point, panel.n_people)
    running = MovedPathValues(centre, moved, terms, away, panel.n_people, {})
    pairs = [(centre, TermValues(panel, point, sample.warmup)), (running, TermValues(panel, away, sample.warmup))]
    for t in range(20):
        rows = panel.starts[:-1] + t
        for stepwise, whole in pairs:
            stepwise.begin(rows, ~sample.modelled[rows])
            for term in terms:
                ours, theirs = stepwise.per_alternative(term.node), whole.per_alternative(term.node)[:, rows]
                np.testing.assert_allclose(ours, theirs, atol=1e-9, err_msg=term.source)
        centre.choose(choice := panel.choice[rows].astype(np.int64), {})
        running.settle(choice, {})
        centre.settle(choice, {})
    before, after = (np.nansum([whole.per_alternative(term.node) ** 2 for term in terms]) for _, whole in pairs)
    assert before != pytest.approx(after)


def test_unrecorded_outcomes_are_drawn_from_the_persons_trips_and_then_changed():
    spec = {
        "data": {"person": "id", "order": "day", "choice": "route", "experienced": ["minutes"]},
        "memory": {"length": 1},
        "sample": {"warmup": 3},
        "classes": {"all": {"utility": {"time": "expected(minutes)"}}},
    }
    routes, minutes = ["north", "south", "north", "south", "north"], [1.0, 2.0, 3.0, 2.5, 1.5]
    frame = pd.DataFrame({"id": 1, "day": range(5), "route": routes, "minutes": minutes})
    scenarios = {"slow": {"change": {"minutes": 'minutes + 0.7 * alt("north")'}}}
    forecast = fixed_fit(spec, frame, {"all.time": -1}).forecast(scenarios=scenarios)
    for name, delay in {"baseline": 0.0, "slow": 0.7}.items():
        first = logit([-3.0, -2.0])[0]
        # The south trip of that day was recorded. A north trip is one of the three that were.
        second = first * np.mean([logit([-x - delay, -2.0])[0] for x in (1.0, 3.0, 1.5)])
        second += (1 - first) * logit([-3.0, -2.5])[0]
        assert path_of(forecast, name)["p_north"].to_numpy() == pytest.approx([first, second], abs=0.002)


def test_a_horizon_repeats_the_modelled_rows_and_carries_the_clock_on():
    frame = trips(6, 3, seed=3)
    fit = fixed_fit(learning(memory={"clock": "hour", "decay": 2}), frame, seed=4)
    by_person = frame.groupby("id")["hour"]
    gap, last = (by_person.transform("max") - by_person.transform("min")) / 2, by_person.transform("max")
    again = frame.assign(day=frame["day"] + 2, hour=last + gap * (frame["day"] - 1))[frame["day"] > 1]
    longer = pd.concat([frame, again]).sort_values(["id", "day"], ignore_index=True)
    exact = enumerated(fit, longer, longer["day"] > 1)
    for horizon in (2, 5):
        found = path_of(fit.forecast(horizon=horizon), "baseline")
        pd.testing.assert_frame_equal(found, exact.loc[:horizon], atol=0.003, rtol=0, check_index_type=False)


def test_the_model_chooses_across_gaps_and_counts_only_rows_with_their_values():
    frame = trips(8, 6, seed=5).assign(has_car=1, price_car=2.0)
    gappy = frame.assign(
        mode=frame["mode"].where(frame["day"] != 3), price_bus=frame["price_bus"].where(frame["day"] != 4)
    )
    carried = frame.assign(price_bus=gappy["price_bus"].ffill())
    forecast = fixed_fit(with_data(HABIT, missing="keep_rows"), gappy, VALUES).forecast()
    exact = recursion(carried, VALUES).groupby(level=0).mean().drop(4)
    assert list(path_of(forecast, "baseline").index) == [2, 3, 5, 6]
    assert path_of(forecast, "baseline").to_numpy() == pytest.approx(exact.to_numpy(), abs=0.006)
