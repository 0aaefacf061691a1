import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dlcm_cli
from tests import reference
from tests.panels import MODES, commute_spec, mixed_spec, model_of, modes_panel, modes_spec, random_values

SPECS = [
    modes_spec(),
    modes_spec(transition="none"),
    mixed_spec("lognormal", "person", draws=300),
    mixed_spec("normal", "occasion", draws=300),
]
CHOICES, CLASSES = [f"p_{mode}" for mode in MODES], ["class_a", "class_b", "class_c"]


def at_random_values(spec, frame, scale=1.0):
    values = random_values(model_of(spec, frame), scale=scale)[1]
    return dlcm_cli.estimate(spec | {"fixed": values}, frame), values


@pytest.mark.parametrize("spec", SPECS)
def test_each_probability_is_a_ratio_of_likelihoods(spec):
    frame = modes_panel(people=1, longest=7).assign(has_car=1).fillna(0.5)
    fit, _ = at_random_values(spec, frame)
    theta = fit.parameters["estimate"].to_numpy()
    before = model_of(spec, frame.iloc[:-1]).evaluate(theta).loglik
    after = [model_of(spec, frame.assign(mode=[*frame["mode"][:-1], mode])).evaluate(theta).loglik for mode in MODES]
    assert_allclose(fit.predict()[CHOICES].iloc[-1], np.exp(np.array(after) - before), rtol=1e-10)


@pytest.mark.parametrize("spec", SPECS)
def test_logs_sum_to_the_likelihood_and_nothing_sees_the_future(spec):
    frame = modes_panel(people=12, longest=8)
    fit, _ = at_random_values(spec, frame)
    whole = fit.predict()
    assert np.log(whole["p_chosen"]).sum() == pytest.approx(fit.loglik, rel=1e-12)
    assert_allclose(whole[CHOICES].sum(axis=1), 1)
    assert (whole["p_car"] == 0).tolist() == (frame[frame["day"] > 0]["has_car"] == 0).tolist()
    early = frame[frame["day"] <= 3]
    changed = fit.predict(early.assign(mode=early["mode"].where(early["day"] < 3, "bus")))
    assert_allclose(changed[CHOICES + CLASSES], whole[whole["day"] <= 3][CHOICES + CLASSES], rtol=1e-12)


def test_filtered_classes_equal_enumeration():
    frame = modes_panel(people=1, longest=6)
    fit, values = at_random_values(modes_spec(), frame)
    rows = next(reference.people(frame))
    unseen = reference.log_joint(
        values, rows, lambda v, row, k: 0.0 if row is rows[-1] else reference.log_choice(v, row, k)
    )
    assert_allclose(fit.predict()[CLASSES].iloc[-1], reference.summarise([unseen])[1][:, -1])


def test_the_log_stays_exact_where_a_probability_underflows():
    fit, _ = at_random_values(modes_spec(), modes_panel(), scale=1000)
    assert fit.predict()["loglik"].sum() == pytest.approx(fit.loglik, rel=1e-12)


def test_the_command_on_new_data_and_its_refusal_to_look_ahead(dlcm, project):
    dlcm("estimate", "spec.yaml", "--out", "fit")
    dlcm("simulate", "spec.yaml", "--seed", 9, "--people", 5, "--out", "new.csv")
    table = pd.read_csv(
        io.StringIO(dlcm("predict", "spec.yaml", "--results", "fit/results.json", "--data", "new.csv").out)
    )
    assert table["person"].nunique() == 5 and {"occasion", "p_north", "p_south", "p_chosen"} <= set(table)
    project(transition={"constant": 1, "late": "total_switch_rate"})
    dlcm("estimate", "spec.yaml", "--out", "fit")
    for refused in (dlcm("predict", "spec.yaml", "--results", "fit"), dlcm("validate", "spec.yaml")):
        assert refused.code == 2 and "looks ahead" in refused.err


def test_holding_out_the_last_occasions_equals_doing_it_by_hand(dlcm, project, commute):
    found = json.loads(dlcm("validate", "spec.yaml", "--last", 2, "--json").out)
    early = commute.groupby("card", observed=True).head(-2)
    held_out = dlcm_cli.estimate(commute_spec(), early).predict(commute).groupby("person", observed=True).tail(2)
    model, baseline = found["scores"]
    assert found["n_occasions"] == 600
    assert (model["log_loss"], model["hit_rate"]) == pytest.approx(
        (-held_out["loglik"].mean(), (held_out["p_chosen"] > 0.5).mean())
    )
    repeated = (commute["route"] == commute["route"].shift())[commute["day"] > 3]
    rate, tested = repeated[repeated.index.isin(early.index)].mean(), repeated[~repeated.index.isin(early.index)]
    assert baseline["hit_rate"] == pytest.approx(tested.mean())
    assert baseline["log_loss"] == pytest.approx(-np.log(np.where(tested, rate, 1 - rate)).mean(), abs=1e-4)


def test_leaving_each_person_out_equals_doing_it_by_hand(dlcm, project, commute):
    few = commute[commute["card"].isin(["P001", "P002", "P003", "P004"])]
    few.to_csv("few.csv", index=False)
    simple = {
        "classes": {"all": {"utility": {"fare": "fare", "lag": "last_choice"}}},
        "transition": "none",
        "simulate": None,
    }
    found = json.loads(
        dlcm("validate", project(**simple), "--data", "few.csv", "--folds", 4, "--json", "--threads", 1).out
    )
    by_hand = [
        dlcm_cli.estimate(commute_spec(**simple), few[few["card"] != card]).predict(rows)
        for card, rows in few.groupby("card", observed=True)
    ]
    assert found["scores"][0]["log_loss"] == pytest.approx(-pd.concat(by_hand)["loglik"].mean())


def test_specs_with_different_warm_ups_are_scored_on_the_same_occasions(dlcm, project, commute):
    static = project("static.yaml", classes={"all": {"utility": {"fare": "fare"}}}, transition="none", simulate=None)
    found = json.loads(dlcm("validate", static, "spec.yaml", "--folds", 3, "--json", "--threads", 1).out)
    assert found["n_occasions"] == (commute["day"] > 3).sum()
    assert min(found["scores"], key=lambda score: score["log_loss"])["name"] == "spec"


@pytest.mark.slow
def test_specs_are_fitted_to_the_same_occasions_too(dlcm, project, commute):
    """So a spec scores as it would with its rival's warm-up written in."""
    lag = {"classes": {"all": {"utility": {"lag": "last_choice"}}}, "transition": "none", "simulate": None}
    early, late = project("early.yaml", **lag), project("late.yaml", **lag, sample={"warmup": 12})
    found = json.loads(dlcm("validate", early, late, "--folds", 3, "--json", "--threads", 1).out)
    assert found["scores"][0]["log_loss"] == pytest.approx(found["scores"][1]["log_loss"], abs=1e-9)
    lengths = commute.groupby("card", observed=True).size()
    lost = {"people": (lengths <= 12).sum(), "occasions": (lengths.clip(upper=12) - 1).sum()}
    assert found["left_out"] == {"early": lost, "late": {"people": 0, "occasions": 0}}
    out = " ".join(dlcm("validate", early, late, "--last", 1).out.split())
    assert f"Left out: {lost['occasions']:,} occasions and {lost['people']} people from early." in out
