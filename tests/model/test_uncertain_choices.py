"""data.evidence and `missing: infer`, against the enumeration of every history."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dlcm_cli
from dlcm_cli import InputError, load_spec
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.sample import load_sample
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.model.forward.histories import HistorySampler
from dlcm_cli.spec.meaning.parameters import list_parameters
from tests import wider_reference as reference
from tests.reference import gradient
from tests.wider_reference import MODES, VALUES

EVIDENCE = {"evidence": "evidence"}


def with_candidates(frame, seed=0, doubtful=0.6):
    """Some days get one or two more rows, which may have the same mode as another. The rows are shuffled."""
    rng = np.random.default_rng(seed)
    more = frame.loc[frame.index.repeat((rng.random(len(frame)) < doubtful) * rng.integers(1, 3, len(frame)))]
    more = more.assign(mode=[rng.choice(MODES[: 2 + car]) for car in more["has_car"]])
    both = pd.concat([frame, more.assign(minutes=rng.uniform(0.5, 3, len(more)))], ignore_index=True)
    return both.assign(evidence=rng.uniform(0.1, 5, len(both))).sample(frac=1, random_state=seed)


def with_lost(frame, share=0.3):
    lost = np.random.default_rng(1).random(len(frame)) < share
    return frame.assign(mode=frame["mode"].mask(lost), minutes=frame["minutes"].mask(lost))


def sampler_of(frame, data, values=VALUES, **changes):
    sample = load_sample(load_spec(reference.spec(data=data, **changes)), frame)
    return HistorySampler(sample, np.array([values[p.name] for p in list_parameters(sample.spec)]))


def held_fit(frame, data, values=VALUES, histories=4096, **changes):
    """Results with every parameter fixed."""
    estimation = {"histories": histories} | changes.pop("estimation", {})
    return dlcm_cli.estimate(reference.spec(data=data, fixed=values, estimation=estimation, **changes), frame)


CASES = {
    "evidence": (with_candidates(reference.panel(5, 5)), EVIDENCE),
    "infer": (with_lost(reference.panel(6, 6)), {"missing": "infer"}),
}


@pytest.mark.parametrize("case", CASES)
def test_with_room_for_every_history_the_likelihood_and_scores_are_exact(case):
    frame, data = CASES[case]
    sampler = sampler_of(frame, data)
    problem = Problem.of(sampler.sample.spec, DesignBuilder(sampler.sampled(4096)))
    logliks, scores = problem.anchored(sampler.theta).likelihood.by_person(sampler.theta)
    assert_allclose(logliks, reference.logliks(VALUES, frame), rtol=1e-10)
    assert_allclose(sampler.filtered(4096).logliks, logliks, rtol=1e-10)
    names = ["b.lag", "memory.rate", "alpha"]
    slopes = gradient(
        lambda own: reference.logliks(VALUES | dict(zip(names, own, strict=True)), frame),
        np.array([VALUES[name] for name in names]),
    )
    assert_allclose(scores[:, [[p.name for p in problem.parameters].index(n) for n in names]], slopes.T, atol=1e-7)


def test_a_subsample_of_people_keeps_their_histories():
    frame, people = CASES["evidence"][0], np.array([1, 3, 4])
    sampler = sampler_of(frame, EVIDENCE)
    problem = Problem.of(sampler.sample.spec, DesignBuilder(sampler.sampled(4096)))
    for whole in (problem, problem.with_design_at(sampler.theta)):
        logliks, _ = whole.of_people(people).likelihood.by_person(sampler.theta)
        assert_allclose(logliks, reference.logliks(VALUES, frame)[people], rtol=1e-10)


@pytest.mark.slow
def test_a_sample_of_histories_is_unbiased_also_away_from_where_it_was_drawn():
    frame = with_candidates(reference.panel(3, 6, seed=2), doubtful=0.9)
    sampler, moved = sampler_of(frame, EVIDENCE), VALUES | {"b.lag": 0.2, "a.price": -1.5}
    theta, ratios = np.array([moved[p.name] for p in list_parameters(sampler.sample.spec)]), []
    for replicate in range(150):
        sample = sampler.sampled(4, replicate)
        assert np.diff(sample.histories.first).max() == 4
        ratios.append(Problem.of(sample.spec, DesignBuilder(sample)).likelihood.by_person(theta)[0])
    ratios = np.exp(np.array(ratios) - reference.logliks(moved, frame))
    errors = ratios.std(axis=0) / np.sqrt(len(ratios))
    assert (errors < 0.04).all() and (np.abs(ratios.mean(axis=0) - 1) < 3 * errors).all()


def test_a_persons_histories_do_not_depend_on_who_else_is_in_the_sample():
    frame = with_candidates(reference.panel(6, 9), doubtful=0.9)
    whole, part = (sampler_of(own, EVIDENCE).filtered(3).logliks for own in (frame, frame[frame["id"] > "p002"]))
    assert_allclose(whole[3:], part, rtol=1e-12)


def test_random_coefficients_and_weights_agree_with_quadrature():
    frame, values = with_candidates(reference.panel(4, 4)), VALUES | {"a.price": -0.2, "a.price.sd": 0.3}
    frame["w"] = frame["id"].str[1:].astype(int) + 1
    fit = held_fit(frame, EVIDENCE | {"weight": "w"}, values, random=True, estimation={"draws": 1024})
    assert fit.loglik == pytest.approx(reference.logliks(values, frame) @ np.arange(1, 5), abs=0.01)


@pytest.mark.parametrize("case", CASES)
def test_decode_and_predict_are_those_of_the_enumeration(case):
    frame, data = CASES[case]
    fit, choices, classes, ahead, chosen = held_fit(frame, data), [], [], [], []
    for _, rows in frame.groupby("id"):
        days = list(reference.occasions(rows))
        every = list(reference.histories(VALUES, days))
        total = sum(weight for _, weight in every)
        in_a = sum(w * reference.joint(VALUES, own)[0] / reference.likelihood(VALUES, own) for own, w in every)
        classes.append(in_a / total)
        for t in range(1, len(days)):
            choices.append([sum(w for own, w in every if own[t]["mode"] == mode) / total for mode in MODES])
            so_far, row = sum(w for _, w in reference.histories(VALUES, days[:t])), days[t][0][0]
            next_day = ([(row | {"mode": m}, 1.0)] if row["has_car"] or m != "car" else [] for m in MODES)
            ahead.append([sum(w for _, w in reference.histories(VALUES, [*days[:t], d])) / so_far for d in next_day])
            is_lost = rows.loc[rows["day"] == t, "mode"].isna().any()
            chosen.append(np.nan if is_lost else sum(e * ahead[-1][MODES.index(own["mode"])] for own, e in days[t]))
    decoded, predicted = fit.decode(), fit.predict()
    assert_allclose(decoded[[f"p_choice_{mode}" for mode in MODES]], choices, atol=1e-10)
    assert list(decoded["mode"]) == [MODES[j] for j in np.argmax(choices, axis=1)]
    assert_allclose(decoded.groupby("person", observed=True)["p_a"].last(), classes, atol=1e-10)
    assert_allclose(predicted[[f"p_{mode}" for mode in MODES]], ahead, atol=1e-10)
    assert_allclose(predicted["p_chosen"], chosen, atol=1e-10)
    assert fit.n_occasions == np.count_nonzero(~np.isnan(chosen)) and fit.record.loglik_error == 0


def test_one_row_for_each_occasion_is_an_ordinary_panel():
    frame = reference.panel().assign(evidence=0.3)
    fit = held_fit(frame, EVIDENCE)
    assert fit.loglik == pytest.approx(reference.logliks(VALUES, frame).sum(), rel=1e-12)
    assert fit.record.loglik_error is None and set(fit.decode()["p_choice_bus"]) == {0.0, 1.0}


def test_each_session_has_its_own_histories():
    frame = with_candidates(reference.panel(4, 4))
    in_pairs = frame.assign(visit=frame["id"], id=frame["id"].str[1:].astype(int) // 2)
    fit = held_fit(in_pairs, EVIDENCE | {"session": "visit", "order": ["visit", "day"]})
    assert (fit.n_people, fit.loglik) == (2, pytest.approx(reference.logliks(VALUES, frame).sum(), rel=1e-10))


def second_candidate(frame):
    return frame.index[frame.duplicated(["id", "day"])][0]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("evidence", -2.0, r"row \d+, column 'evidence': the evidence is -2.*not its logarithm"),
        ("evidence", np.nan, r"row \d+, column 'evidence': the evidence is missing"),
        ("rain", 7.0, r"row \d+: this candidate differs in 'rain' from the one on row \d+.*data\.experienced"),
        ("price_bus", 7.0, "differs in 'price'"),
    ],
)
def test_a_faulty_candidate_is_named(column, value, message):
    frame = CASES["evidence"][0].copy()
    frame.loc[second_candidate(frame), column] = value
    with pytest.raises(InputError, match=message):
        sampler_of(frame, EVIDENCE)


def test_an_occasion_without_any_evidence_is_refused_and_one_candidate_without_is_left_out():
    frame = CASES["evidence"][0].copy()
    frame.loc[second_candidate(frame), "evidence"] = 0.0
    assert_allclose(sampler_of(frame, EVIDENCE).filtered(4096).logliks, reference.logliks(VALUES, frame), rtol=1e-10)
    with pytest.raises(InputError, match=r"row \d+, column 'evidence': the evidence is 0 for every candidate"):
        sampler_of(frame.assign(evidence=frame["evidence"] * (frame["day"] != 1)), EVIDENCE)


def test_dropping_a_candidate_drops_its_occasion():
    frame = CASES["evidence"][0].copy()
    person, day = frame.loc[row := second_candidate(frame), ["id", "day"]]
    frame.loc[row, "minutes"] = np.nan
    found = sampler_of(frame, EVIDENCE | {"missing": "drop_rows"}).filtered(4096).logliks
    assert_allclose(found, reference.logliks(VALUES, frame[(frame["id"] != person) | (frame["day"] != day)]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": {"constant": 1, "t": "total_top_share"}}, "later choices, which are uncertain"),
        ({"classes": {"all": {"utility": {"t": "expected(minutes)"}}}}, r"give expected\(\) a prior"),
        ({"sample": {"min_switches_to_rarest": 1}}, "screens people by their choices"),
    ],
)
@pytest.mark.parametrize("case", CASES)
def test_what_would_differ_between_histories_is_refused(case, changes, message):
    frame, data = CASES[case]
    with pytest.raises(InputError, match=message):
        dlcm_cli.check(reference.spec(data=data, memory=None, **changes), frame)
