"""A simulated panel is one that its own spec estimates, whatever the spec says of the sample."""

import io

import numpy as np
import pandas as pd
import pytest

import dlcm_cli
from dlcm_cli import InputError, load_spec
from dlcm_cli.design.sample import load_sample
from dlcm_cli.estimation.fitted import estimate_sample
from dlcm_cli.simulation.simulator import Simulator
from tests.panels import TRUTH, codes, commute_spec
from tests.simulation.test_simulation import assert_drawn_from


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


def survey_spec(layout, **changes):
    spec = commute_spec(memory={"rule": "delta", "rate": 0.4}, **changes)
    long = {
        "layout": "long",
        "alternative": "option",
        "attributes": {"fare": {"north": "fare", "south": "fare", "none": 0}},
    }
    spec["data"] |= {
        "alternatives": {1: "north", 2: "south", 9: "none"},
        "attributes": {"fare": {"north": "fare{code}", "south": "fare{code}", "none": 0}},
        "available": {"south": "rain < 1.5"},
        "order": ["wave", "day"],
        "session": "wave",
        "weight": "1 + old",
        "where": 'kind == "main"',
    } | (long if layout == "long" else {})
    spec["classes"]["think"]["utility"] |= {"time": "expected(minutes, prior=30)", "new": "untried"}
    spec["classes"]["habit"]["utility"]["start"] = "warmup_share"
    spec["sample"] = {"warmup": 2}
    columns = {"rain": {"draw": "normal(0, 1)", "per": "occasion"}, "old": "bernoulli(0.3)"}
    columns["kind"] = {"labels": {"main": 9, "pilot": 1}, "per": "person"}
    truth = TRUTH | {"think.new": 0.5, "habit.start": 1.0}
    spec["simulate"] = {
        "people": 500,
        "sessions": 3,
        "occasions": {"min": 2, "max": 9},
        "columns": spec["simulate"]["columns"] | columns,
        "truth": {
            name: value for name, value in truth.items() if spec["transition"] != "none" or "transition" not in name
        },
    }
    return spec


@pytest.mark.parametrize(("layout", "changes"), [("wide", {}), ("long", {}), ("wide", {"transition": "none"})])
def test_invented_and_redrawn_panels_follow_the_likelihood(layout, changes):
    spec = survey_spec(layout, **changes)
    frame, truth = through_csv(dlcm_cli.simulate(spec)), spec["simulate"]["truth"]
    assert_drawn_from(spec, frame, truth)
    assert set(frame["option" if layout == "long" else "route"]) == {1, 2, 9} and set(frame["wave"]) == {1, 2, 3}
    if changes:
        assert frame.groupby("card")["true_class"].nunique().max() == 1
    fitted = estimate_sample(load_sample(load_spec(spec | {"fixed": truth}), frame))
    redrawn = through_csv(Simulator.from_fit(fitted, seed=1).draw())
    assert_drawn_from(spec, redrawn, truth)
    assert np.array_equal(load_sample(load_spec(spec), redrawn).weights, fitted.sample.weights)


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_redrawn_panel_keeps_its_gaps(layout):
    spec = survey_spec(layout)
    frame = through_csv(dlcm_cli.simulate(spec, people=60))
    spec["data"]["missing"], spec["fixed"] = "keep_rows", spec["simulate"]["truth"]
    for column, gap in (("route", 4), ("minutes", 5), ("fare" if layout == "long" else "fare1", 7)):
        frame[column] = frame[column].mask(frame["day"] == gap)
    fitted = estimate_sample(load_sample(load_spec(spec), frame))
    redrawn = through_csv(Simulator.from_fit(fitted).draw())
    assert (
        redrawn["route"].isna().equals(redrawn["day"] == 4) and redrawn.loc[redrawn["day"] == 5, "minutes"].isna().all()
    )
    again = load_sample(load_spec(spec), redrawn)
    assert np.array_equal(again.explained, fitted.sample.explained)
    assert (again.panel.choice != fitted.sample.panel.choice).mean() > 0.1


@pytest.mark.parametrize("data", [{}, {"layout": "long", "alternative": "option", "order": "task", "attributes": {}}])
def test_without_person_a_row_is_drawn_for_each_of_the_people(data):
    spec = {
        "data": {"choice": "y", "alternatives": ["a", "b"], "attributes": {"x": "x_{alt}"}} | data,
        "classes": {"all": {"utility": {"x": "x"}}},
        "simulate": {"people": 900, "columns": {"x": "normal(0, 1)"}, "truth": {"all.x": 1}},
    }
    frame = dlcm_cli.simulate(spec)
    assert load_sample(load_spec(spec), frame).panel.n_people == 900
    assert_drawn_from(spec, frame, {"all.x": 1})


def test_columns_that_are_declared_and_not_read_are_still_written(commute):
    spec = commute_spec(classes={"all": {"utility": {"lag": "last_choice"}}}, transition={"constant": 1}, simulate=None)
    fitted = estimate_sample(load_sample(load_spec(spec), commute))
    assert load_sample(load_spec(spec), Simulator.from_fit(fitted).draw()).n_occasions == fitted.sample.n_occasions


@pytest.mark.parametrize(
    ("plan", "columns", "message"),
    [
        ({"decay": 1}, {}, r"simulate\.decay.*has no decay"),
        ({}, {"old": {"draw": "bernoulli(0.5)", "per": "occasion"}}, "Draw it per person"),
        ({}, {"day": "normal(0, 1)"}, "the order must rise"),
        ({}, {"wave": "bernoulli(0.5)"}, r"simulate\.sessions"),
        ({"sessions": None}, {"wave": "bernoulli(0.5)"}, "a session returns"),
        ({}, {"kind": {"labels": {"main": 1}, "round": 1}}, "not labels"),
        ({}, {"rain": {"draw": "1", "save": False}}, r"'rain' is not.*simulate\.columns"),
    ],
)
def test_a_plan_that_the_spec_could_not_read_back(plan, columns, message):
    spec = survey_spec("wide")
    spec["simulate"] |= plan | {"columns": spec["simulate"]["columns"] | columns}
    with pytest.raises(InputError, match=message):
        dlcm_cli.simulate(spec)


def test_an_outside_alternative_has_attributes_of_0_and_evidence_is_1():
    data = {"layout": "long", "person": "id", "order": "task", "alternative": "brand", "choice": "bought"}
    spec = {
        "data": data | {"alternatives": ["a", "b"], "outside": "none"},
        "classes": {"all": {"utility": {"price": "price"}}},
        "simulate": {"people": 300, "columns": {"price": "uniform(1, 1)"}, "truth": {"all.price": -1}},
    }
    drawn = dlcm_cli.simulate(spec).query("brand == 'none'")
    assert (drawn["price"] == 0).all() and drawn["bought"].mean() == pytest.approx(1 / (1 + 2 / np.e), abs=0.02)
    spec["data"] = {"person": "id", "order": "day", "choice": "y", "alternatives": [0, 1], "evidence": "likelihood"}
    spec["data"]["attributes"] = {"price": "price_{alt}"}
    assert (dlcm_cli.simulate(spec)["likelihood"] == 1).all()
    spec["simulate"]["columns"]["price"] = "uniform(1, 3)"
    assert codes(dlcm_cli.monte_carlo(spec, 1)) == ["certain_choices"]
