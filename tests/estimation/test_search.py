"""The search must reach what a start at the truth reaches, and claim no more agreement than it saw."""

import numpy as np
import pandas as pd
import pytest

import dlcm_cli
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.sample import load_sample
from dlcm_cli.estimation.optimise.optimum import Optimum
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.estimation.search import multistart
from dlcm_cli.estimation.search.rough_search import RoughSearch
from tests.panels import codes

DATA = {"person": "id", "order": "t", "choice": "y"}


def table(**columns):
    people, rows = columns["y"].shape
    index = {"id": np.arange(people)[:, None], "t": np.arange(rows)}
    return pd.DataFrame({name: np.broadcast_to(v, (people, rows)).ravel() for name, v in (index | columns).items()})


def chosen(rng, utility):
    return (utility > rng.logistic(size=utility.shape)).astype(int)


def twins(terms, **changes):
    return {"data": DATA, "classes": {"a": {"utility": terms}, "b": {"utility": terms}}, "transition": "none"} | changes


def from_truth(spec, truth, frame):
    return dlcm_cli.estimate(spec | {"start": truth, "estimation": spec.get("estimation", {}) | {"starts": 1}}, frame)


def for_and_against(seed, share=0.5):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(160, 9))
    return table(y=chosen(rng, np.where(rng.random((160, 1)) < share, 2, -2) * x), x=x)


@pytest.fixture(scope="module")
def two_tastes():
    """Without spreads, the classes form along x. With them, they belong along w."""
    rng = np.random.default_rng(5)
    x, w = rng.normal(size=(2, 220, 12))
    frame = table(
        y=chosen(rng, rng.choice([-2.2, 2.2], (220, 1)) * x + 3 * rng.integers(2, size=(220, 1)) * w), x=x, w=w
    )
    terms = {"x": {"term": "x * alt(1)", "distribution": "normal"}, "w": "w * alt(1)"}
    return twins(terms, estimation={"draws": 48}), frame


def test_classes_that_only_spreads_reveal_are_found(two_tastes):
    spec, frame = two_tastes
    found = dlcm_cli.estimate(spec, frame)
    assert found.loglik > from_truth(spec, {"a.w": 3, "b.w": 0, "a.x.sd": 2, "b.x.sd": 2}, frame).loglik - 0.5


def test_runs_are_said_to_agree_only_if_they_would_on_the_full_model(two_tastes, monkeypatch):
    claimed = dlcm_cli.estimate(*two_tastes).to_dict()["starts"]
    ends, finish = [], Problem.finish

    def watched(problem, start, tolerance=None, rival=-np.inf):
        end = finish(problem, start, tolerance, rival)
        if problem.model.adapts and tolerance is None:
            ends.append(end.loglik)
        return end

    monkeypatch.setattr(Problem, "finish", watched)
    monkeypatch.setattr(RoughSearch, "are_on_one_peak", lambda *_: False)  # so that every run is climbed
    fit = dlcm_cli.estimate(*two_tastes)
    starts = fit.to_dict()["starts"]
    assert 1 <= starts["reached_best"] <= sum(end > fit.loglik - 1 for end in ends)
    assert starts["finished"] <= len(ends) < starts["tried"]
    assert (claimed["finished"], claimed["reached_best"]) == (starts["finished"], starts["reached_best"])


def test_two_peaks_of_one_height_are_not_taken_for_one():
    sample = load_sample(dlcm_cli.load_spec(twins({"x": "x * alt(1)"})), for_and_against(1))
    problem = Problem.of(sample.spec, DesignBuilder(sample))
    one, near, mirrored = (problem.finish(Optimum(np.array([0.0, x, -x])), 1e-3) for x in (1, 3, -1))
    search = RoughSearch(problem, np.random.default_rng(0))
    assert mirrored.loglik == pytest.approx(one.loglik, abs=0.01)
    assert search.are_on_one_peak(one, near) and not search.are_on_one_peak(one, mirrored)


def test_closing_a_class_does_not_free_what_was_held():
    """A parameter inside a term would then have a slope, although the terms no longer move with it."""
    classes = {"a": {"utility": {"x": "(x + shift) ** 2 * alt(1)"}}, "b": {"utility": {"x": "x * alt(1)"}}}
    spec = dlcm_cli.load_spec({"data": DATA, "parameters": {"shift": 1}, "classes": classes})
    sample = load_sample(spec, for_and_against(1))
    problem = Problem.of(sample.spec, DesignBuilder(sample))
    assert problem.closing("b").free[problem.changes_design].all()
    assert not problem.with_design_at(problem.arbitrary_start).closing("b").free[problem.changes_design].any()


@pytest.mark.parametrize("offset", [-60, 25])
@pytest.mark.parametrize("where", [["transition.a.a", "transition.b.a"], ["transition.b.a"], ["initial.a"]])
def test_a_large_fixed_offset_changes_only_its_constant(where, offset):
    frame, spec = for_and_against(1), twins({"x": "x * alt(1)"}, transition={"constant": 1})
    terms = {"constant": 1, "offset": 1}
    fixed = dict.fromkeys(("transition.a.a.offset", "transition.b.a.offset", "initial.a.offset"), 0)
    shifted = spec | {"transition": terms, "initial": terms, "fixed": fixed | {f"{w}.offset": offset for w in where}}
    assert dlcm_cli.estimate(shifted, frame).loglik == pytest.approx(dlcm_cli.estimate(spec, frame).loglik, abs=0.01)


@pytest.fixture(scope="module")
def long_spells():
    """Four classes that last, over five alternatives. Two are rare, and the commonest has two favourites."""
    rng = np.random.default_rng(2)
    emissions = np.array([[46, 46, 4, 2, 2], [3, 3, 90, 2, 2], [2, 2, 2, 92, 2], [2, 2, 2, 2, 92]]) / 100
    shares = [0.55, 0.3, 0.08, 0.07]
    states = rng.choice(4, (120, 40), p=shares)
    for t in range(1, 40):
        states[:, t] = np.where(rng.random(120) < 0.95, states[:, t - 1], states[:, t])
    y = (rng.random((120, 40, 1)) > emissions.cumsum(axis=1)[states]).sum(axis=2)
    spec = {"data": DATA, "classes": {"s": {"copies": 4, "utility": {f"c{j}": f"alt({j})" for j in range(1, 5)}}}}
    truth = {f"s_{k + 1}.c{j}": np.log(emissions[k, j] / emissions[k, 0]).item() for k in range(4) for j in range(1, 5)}
    truth |= {f"transition.s_{r}.s_{s}.constant": 4 * ((r == s) - (r == 4)) for r in range(1, 5) for s in range(1, 4)}
    return spec, table(y=y), from_truth(spec, truth, table(y=y)).loglik


@pytest.mark.parametrize("seed", range(2))
def test_many_persistent_classes_are_found_with_any_seed(long_spells, seed):
    spec, frame, best = long_spells
    fit = dlcm_cli.estimate(spec | {"estimation": {"seed": seed}}, frame)
    assert fit.loglik > best - 0.05 and fit.to_dict()["starts"]["reached_best"] > 1


def test_the_users_number_of_starts_is_the_whole_budget(long_spells):
    spec, frame, _ = long_spells
    for count in (1, 7):
        starts = dlcm_cli.estimate(spec | {"estimation": {"starts": count}}, frame).to_dict()["starts"]
        assert starts["tried"] == count >= starts["finished"] >= starts["reached_best"] >= 1


def test_starts_are_added_while_the_best_has_been_found_once_and_then_it_is_said(monkeypatch):
    monkeypatch.setattr("dlcm_cli.estimation.optimise.optimum._SAME_OPTIMUM", -1.0)  # so that no two runs ever agree
    monkeypatch.setattr(multistart, "MOST_STARTS", 96)
    fit = dlcm_cli.estimate(twins({"x": "x * alt(1)"}), for_and_against(1))
    assert fit.to_dict()["starts"]["tried"] == 96 and "local_optima" in codes(fit)


@pytest.mark.parametrize("starts", [None, 1])
@pytest.mark.parametrize(
    ("start", "sign"),
    [
        ({"a.x": 1, "b.x": -1}, 1),
        ({"a.x": -1, "b.x": 1}, -1),
        ({"b.x": -3}, 1),
        ({"initial.a.constant": -2}, 1),
        ({}, -1),
    ],
)
def test_classes_keep_the_names_that_their_starts_gave_them_and_are_otherwise_largest_first(start, sign, starts):
    spec = twins({"x": "x * alt(1)"}, start=start, derived={"gap": "a.x - b.x"}, estimation={"starts": starts})
    gap = dlcm_cli.estimate(spec, for_and_against(3, share=0.25)).derived.loc["gap", "estimate"]
    assert gap == pytest.approx(4 * sign, abs=0.8)
