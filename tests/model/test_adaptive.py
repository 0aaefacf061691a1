"""Draws that are fitted to each person's posterior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_expit, logsumexp
from scipy.stats import norm

import dlcm_cli
from dlcm_cli.base.threads import limit_threads
from dlcm_cli.estimation.inference.simulation_error import SMALL_ERROR, simulation_error
from dlcm_cli.model.prediction import predict_ahead
from tests import reference
from tests.model.test_mixing import LAWS, quadrature_joints
from tests.panels import codes, mixed_spec, model_of, modes_panel, random_values

PEOPLE, ROWS = 60, 80
NODES = np.linspace(-5, 5, 51)


def adaptive(law="normal", correlated=False, draws=256):
    return mixed_spec(law, "person", correlated, draws, "adaptive")


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_likelihood_and_posteriors_equal_quadrature_with_three_classes(law, correlated):
    frame = modes_panel(longest=4)
    model = model_of(adaptive(law, correlated, 4096), frame)
    theta, values = random_values(model, 2, 0.7)
    loglik, smoothed, _ = reference.summarise(quadrature_joints(frame, values, law, "person", correlated))
    posterior = model.adapted(theta).posterior(theta)
    assert posterior.loglik == pytest.approx(loglik, abs=2e-3)
    assert_allclose(posterior.gamma, smoothed, atol=1e-3)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_the_score_is_exact_while_the_draws_are_held(law, correlated):
    model = model_of(adaptive(law, correlated, 150), modes_panel(longest=12))
    model, (theta, _) = model.adapted(random_values(model, 1, 1.5)[0]), random_values(model, 3, 0.7)
    assert_allclose(model.by_person(theta)[1], reference.gradient(lambda t: model.by_person(t)[0], theta).T, atol=2e-6)


@pytest.fixture(scope="module")
def long_panel():
    """So many choices a person that the posterior is far narrower than the prior."""
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, PEOPLE, ROWS))
    utility = rng.normal(0.3, 1.5, (PEOPLE, 1)) * x - rng.lognormal(-0.5, 0.8, (PEOPLE, 1)) * w
    y = (utility > rng.logistic(size=x.shape)).astype(int)
    frame = pd.DataFrame({"id": np.repeat(np.arange(PEOPLE), ROWS), "y": y.ravel(), "x": x.ravel(), "w": w.ravel()})
    return frame, (2 * y - 1) * x, (2 * y - 1) * w


def one_class(**estimation):
    terms = {
        "x": {"term": "x * alt(1)", "distribution": "normal"},
        "w": {"term": "w * alt(1)", "distribution": "negative_lognormal"},
    }
    return {"data": {"person": "id", "choice": "y"}, "classes": {"all": {"utility": terms}}, "estimation": estimation}


def on_a_grid(x, w, mean_x, sd_x, mean_w, sd_w):
    """Each person's log-likelihood, by the trapezium rule."""
    on_x, on_w = (mean_x + sd_x * NODES)[:, None, None], -np.exp(mean_w + sd_w * NODES)[:, None]
    weights = norm.logpdf(NODES) + np.log(NODES[1] - NODES[0])
    return np.array(
        [
            logsumexp(log_expit(on_x * a + on_w * b).sum(axis=2) + weights + weights[:, None])
            for a, b in zip(x, w, strict=True)
        ]
    )


def at(model, **values):
    return np.array([values[p.name.replace(".", "_")] for p in model.parameters])


def test_it_is_far_closer_than_plain_draws_and_states_its_error(long_panel):
    frame, x, w = long_panel
    exact, errors, stated = on_a_grid(x, w, 0.3, 1.5, -0.5, 0.8).sum(), {"adaptive": [], "plain": []}, []
    for integration, found in errors.items():
        model = model_of(one_class(draws=128, integration=integration), frame)
        theta = at(model, all_x=0.3, all_x_sd=1.5, all_w=-0.5, all_w_sd=0.8)
        for seed in range(20):
            drawn = model.with_mixing(replace(model.mixing, seed=seed)).adapted(theta)
            found.append(drawn.evaluate(theta).loglik - exact)
            stated += [simulation_error(drawn, theta)] * (integration == "adaptive")
    typical = {name: np.sqrt(np.mean(np.square(found))) for name, found in errors.items()}
    assert typical["adaptive"] < typical["plain"] / 5
    assert 0.6 < np.mean(stated) / typical["adaptive"] < 1.6


def test_a_posterior_with_a_mode_for_each_class_keeps_both(long_panel):
    """The classes put a person's coefficient on opposite sides of the prior, and are about as likely."""
    frame, x, w = long_panel
    spec = one_class(draws=256)
    terms = spec["classes"]["all"]["utility"]
    model = model_of(
        spec | {"classes": {"a": {"utility": terms}, "b": {"utility": terms}}, "transition": "none"}, frame
    )
    values = {f"{k}_{name}": v for k in "ab" for name, v in (("x_sd", 1.0), ("w", -0.5), ("w_sd", 0.8))}
    theta = at(model, initial_a_constant=0.0, a_x=1.8, b_x=-1.2, **values)
    exact = np.logaddexp(*(on_a_grid(x, w, mean, 1.0, -0.5, 0.8) for mean in (1.8, -1.2))) - np.log(2)
    adapted = model.adapted(theta)
    errors = adapted.by_person(theta)[0] - exact
    assert abs(errors.sum()) < 3 * simulation_error(adapted, theta) < 2
    assert errors.std() < (model.by_person(theta)[0] - exact).std()


@pytest.mark.slow
def test_the_default_fit_is_the_maximum_of_the_integral_whatever_the_seed(long_panel):
    frame, x, w = long_panel
    fits = [dlcm_cli.estimate(one_class(seed=seed), frame) for seed in range(2)]
    names = ["all.x", "all.x.sd", "all.w", "all.w.sd"]
    found = fits[0].parameters.loc[names]
    theta, se = found["estimate"].to_numpy(), found["se"].to_numpy()
    slope = reference.gradient(lambda t: on_a_grid(x, w, *t).sum(), theta, 1e-3)
    assert np.abs(slope * se).max() < 0.05  # the distance to the maximum, in standard errors
    for fit in fits:
        assert fit.loglik == pytest.approx(on_a_grid(x, w, *theta).sum(), abs=3 * SMALL_ERROR) and not codes(fit)
        assert_allclose(fit.parameters.loc[names, "estimate"], theta, atol=0.1 * se.min())


def test_draws_are_added_until_the_error_is_small_unless_they_are_set(long_panel, monkeypatch):
    monkeypatch.setattr("dlcm_cli.estimation.inference.simulation_error.SMALL_ERROR", 0.03)
    chosen, given = (dlcm_cli.estimate(one_class(**given), long_panel[0]).to_dict() for given in ({}, {"draws": 40}))
    assert chosen["spec"]["estimation"]["draws"] > 128 and given["spec"]["estimation"]["draws"] == 40
    assert chosen["loglik_error"] < 0.04 < given["loglik_error"]


def test_saved_results_reproduce_their_log_likelihood(long_panel, tmp_path):
    fit = dlcm_cli.estimate(one_class(), long_panel[0])
    fit.save(tmp_path)
    again = dlcm_cli.load_results(tmp_path, one_class(), long_panel[0])
    assert not codes(again) and again.fitted().posterior.loglik == pytest.approx(fit.loglik, abs=1e-9)


def test_prediction_uses_no_later_choice_and_sums_to_the_log_likelihood(long_panel):
    frame, later = long_panel[0], np.tile(np.arange(ROWS), PEOPLE) >= 20
    model, changed = (
        model_of(one_class(), f) for f in (frame, frame.assign(y=np.where(later, 1 - frame["y"], frame["y"])))
    )
    theta = at(model, all_x=0.3, all_x_sd=1.5, all_w=-0.5, all_w_sd=0.8)
    ahead, other = (predict_ahead(each.adapted(theta), theta) for each in (model, changed))
    known = np.tile(np.arange(ROWS), PEOPLE) <= 20
    assert_allclose(ahead.choices[:, known], other.choices[:, known], atol=1e-12)
    assert ahead.log_chosen.sum() == pytest.approx(on_a_grid(*long_panel[1:], 0.3, 1.5, -0.5, 0.8).sum(), abs=0.5)


def test_proposals_follow_the_person_whatever_the_company_or_threads():
    frame, spec = modes_panel(people=400, longest=9), adaptive(draws=100)
    model = model_of(spec, frame)
    theta, _ = random_values(model)
    with limit_threads(1):
        logliks = model.adapted(theta).by_person(theta)[0]
    assert_array_equal(model.adapted(theta).by_person(theta)[0], logliks)
    alone = model_of(spec, frame[frame["id"] == "p0007"]).adapted(theta)
    assert alone.evaluate(theta).loglik == pytest.approx(logliks[7], rel=1e-12)
