"""A class that is not in the simulated data is closed, and the fit is then that of the model without it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dlcm_cli
from dlcm_cli import InputError
from tests.estimation.test_search import DATA, chosen, for_and_against, table, twins
from tests.panels import codes

RULE = {"utility": {"one": "alt(1)", "x": "x * alt(1)"}}
HABIT = {"utility": {"lag": "last_choice", "share": "choice_share(fade=fade)"}}
FADE = {"parameters": {"fade": 0.2}, "bounds": {"fade": [0, 1]}}


def spec_of(classes, **changes):
    return {"data": DATA, "sample": {"warmup": 1}, "classes": classes} | changes


def one_rule(seed, taste=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(200, 8))
    return table(y=chosen(rng, 0.3 - x + taste * rng.normal(size=(200, 1))), x=x)


def assert_same_fit(fit, smaller, within=1e-4):
    columns = ["estimate", "se", "robust_se"]
    assert fit.converged and fit.loglik == pytest.approx(smaller.loglik, abs=10 * within)
    found = fit.parameters.loc[smaller.parameters.index, columns]
    assert_allclose(found.astype(float), smaller.parameters[columns].astype(float), atol=within)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("classes", "changes"),
    [
        ({"a": RULE, "b": RULE}, {"transition": "none"}),
        ({"a": RULE, "b": RULE}, {}),
        ({"a": RULE, "b": HABIT}, FADE),
        ({"b": HABIT, "a": RULE}, FADE),
    ],
)
def test_one_rule_gives_the_fit_of_one_class(classes, changes, seed):
    frame = one_rule(seed)
    fit = dlcm_cli.estimate(spec_of(classes, **changes), frame)
    assert codes(fit) == ["absent_class"] and fit.warnings[0].message.startswith("These data show no class b.")
    assert_same_fit(fit, dlcm_cli.estimate(spec_of({"a": RULE}), frame))
    saved = fit.to_dict()
    assert saved["absent_classes"] == ["b"] and saved["class_shares"]["b"] < 1e-9
    assert [name for name, row in saved["parameters"].items() if not row["absent"]] == ["a.one", "a.x"]


def test_a_taste_is_no_habit_and_nothing_of_a_change_remains():
    frame = one_rule(0, taste=1.5)
    fit = dlcm_cli.estimate(spec_of({"a": RULE, "habit": HABIT}, tastes="all", **FADE), frame)
    assert codes(fit) == ["absent_class"]
    assert_same_fit(fit, dlcm_cli.estimate(spec_of({"a": RULE}, tastes="all"), frame), within=0.01)
    scenario = {"change": {"x": "x - 1"}, "where": "occasion <= 4"}
    remaining = fit.forecast(scenarios={"sale": scenario}).to_dict()["path"]["sale"]["remaining"]["changes"]["1"]
    assert remaining["estimate"] == pytest.approx(0, abs=1e-6)


def test_two_real_classes_keep_their_errors_when_the_reference_class_is_closed():
    frame, rule = for_and_against(1, share=0.7), {"utility": {"x": "x * alt(1)"}}
    two = dlcm_cli.estimate(twins(rule["utility"]), frame)
    three = dlcm_cli.estimate(twins({}, classes=dict.fromkeys("abc", rule)), frame)
    assert codes(three) == ["absent_class"] and two.to_dict()["absent_classes"] == []
    live = [name for name, share in three.to_dict()["class_shares"].items() if share > 0.1]
    found = three.parameters.loc[[f"{name}.x" for name in live], ["estimate", "se"]].sort_values("estimate")
    wanted = two.parameters.loc[["a.x", "b.x"], ["estimate", "se"]].sort_values("estimate")
    assert_allclose(found.astype(float), wanted.astype(float), atol=1e-3)


def test_the_spec_can_keep_every_class_or_close_a_real_one():
    spec, frame = spec_of({"a": RULE, "b": RULE}, transition="none"), one_rule(0)
    kept = dlcm_cli.estimate(spec | {"estimation": {"absent_classes": []}}, frame)
    assert "absent_class" not in codes(kept) and kept.loglik > dlcm_cli.estimate(spec, frame).loglik
    frame = for_and_against(1)
    closed = dlcm_cli.estimate(spec | {"estimation": {"absent_classes": ["b"]}}, frame)
    assert_same_fit(closed, dlcm_cli.estimate(spec_of({"a": RULE}), frame))


def test_a_class_that_is_named_twice_is_closed_once():
    spec, frame = spec_of({"a": RULE, "b": RULE, "c": RULE}, transition="none"), for_and_against(1)
    once, twice = (dlcm_cli.estimate(spec | {"estimation": {"absent_classes": n}}, frame) for n in (["c"], ["c", "c"]))
    assert twice.record.present_classes == ["a", "b"] and twice.loglik == pytest.approx(once.loglik)


def test_a_class_whose_share_the_spec_fixes_stays_open():
    spec = spec_of({"a": RULE, "b": RULE}, transition="none", fixed={"initial.a.constant": 0})
    assert "absent_class" not in codes(dlcm_cli.estimate(spec, one_rule(0)))
    with pytest.raises(InputError, match="cannot be closed"):
        dlcm_cli.estimate(spec | {"estimation": {"absent_classes": ["b"]}}, one_rule(0))


@pytest.mark.parametrize(("names", "words"), [(["c"], "there is no class 'c'"), (["a", "b"], "cannot be closed")])
def test_classes_that_cannot_be_absent_are_refused(names, words):
    with pytest.raises(InputError, match=words):
        dlcm_cli.estimate(spec_of({"a": RULE, "b": RULE}, estimation={"absent_classes": names}), one_rule(0))
