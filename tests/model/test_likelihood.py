import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_expit

from dlcm_cli.base.compiled import kernel
from dlcm_cli.base.threads import limit_threads
from dlcm_cli.model.kernels import elementary
from tests import reference
from tests.panels import model_of, modes_panel, modes_spec, random_values

STAYER = modes_spec()["classes"] | {"b": modes_spec()["classes"]["b"] | {"transition": "none"}}
SPECS = {"dynamic": modes_spec(), "static": modes_spec(transition="none"), "mover-stayer": modes_spec(classes=STAYER)}


@pytest.mark.parametrize("scale", [1, 100, 1000])
@pytest.mark.parametrize("kind", SPECS)
def test_likelihood_posteriors_and_viterbi_equal_enumeration(kind, scale):
    frame = modes_panel()
    model = model_of(SPECS[kind], frame.sample(frac=1, random_state=0))
    theta, values = random_values(model, scale=scale)
    joints = [reference.log_joint(values, rows) for rows in reference.people(frame)]
    loglik, smoothed, best = reference.summarise(joints)
    posterior = model.posterior(theta)
    assert posterior.loglik == pytest.approx(loglik, rel=1e-12)
    assert_allclose(posterior.gamma, smoothed, atol=1e-10)
    path = model.viterbi(posterior)
    if scale == 1:
        assert_array_equal(path, best)
    for joint, own in zip(joints, np.split(path, model.design.starts[1:-1]), strict=True):
        assert joint[tuple("abc"[k] for k in own)] == pytest.approx(max(joint.values()), abs=1e-9)


@pytest.mark.parametrize("scale", [1, 300])
@pytest.mark.parametrize("kind", SPECS)
def test_each_persons_score_equals_finite_differences(kind, scale):
    model = model_of(SPECS[kind], modes_panel(longest=9))
    theta, _ = random_values(model, scale=scale)
    expected = reference.gradient(lambda t: model.by_person(t)[0], theta).T
    assert_allclose(model.by_person(theta)[1], expected, atol=1e-6)
    assert_allclose(model.evaluate(theta).gradient, expected.sum(axis=0), atol=1e-5)


@pytest.mark.slow
def test_the_kernel_that_a_large_panel_gets_agrees_with_the_shared_one(monkeypatch):
    model = model_of(modes_spec(), modes_panel())
    theta, _ = random_values(model)
    shared, form = model.by_person(theta), model._form(logs=False)
    monkeypatch.setattr("dlcm_cli.model.model._WORTH_UNROLLING", 1)
    assert model._form(logs=False) != form
    for ours, theirs in zip(model.by_person(theta), shared, strict=True):
        assert_allclose(ours, theirs, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 100])
def test_a_sequence_of_ten_thousand(scale):
    frame = modes_panel(people=2500, longest=6).iloc[:10_001].assign(id="one", day=lambda f: range(len(f)))
    assert len(frame) > 9900
    model = model_of(modes_spec(), frame)
    theta, values = random_values(model, scale=scale)
    posterior = model.posterior(theta)
    assert posterior.loglik == pytest.approx(reference.forward(values, next(reference.people(frame))), rel=1e-11)
    assert_allclose(posterior.gamma.sum(axis=0), 1, atol=1e-6)
    assert np.isfinite(model.evaluate(theta).gradient).all()


def test_a_static_class_that_falls_far_behind_can_still_win():
    """Scaling alone would lose class b for good after the first 3,000 rows."""
    frame = pd.DataFrame({"id": 1, "y": [1] * 3000 + [0] * 7000})
    rule = {"utility": {"one": "alt(1)"}}
    model = model_of(
        {"data": {"person": "id", "choice": "y"}, "classes": {"a": rule, "b": rule}, "transition": "none"}, frame
    )
    posterior = model.posterior(np.array([0.0, 2.0, -2.0]))
    assert posterior.loglik == pytest.approx(math.log(0.5) + 3000 * log_expit(-2) + 7000 * log_expit(2), rel=1e-12)
    assert (model.viterbi(posterior) == 1).all()


def test_the_information_of_the_weighted_logits_is_the_slope_of_their_score():
    model = model_of(modes_spec(), modes_panel(people=30))
    weights = model.expectation(random_values(model, 1)[0]).counts
    theta, _ = random_values(model)
    found = model.weighted_logits(theta, weights)
    assert_allclose(
        found.score, reference.gradient(lambda t: model.weighted_logits(t, weights).values.sum(), theta), atol=1e-7
    )
    assert_allclose(
        -found.information, reference.gradient(lambda t: model.weighted_logits(t, weights).score, theta), atol=1e-7
    )


def test_threads_change_no_bit():
    model = model_of(modes_spec(), modes_panel(people=3000, longest=8))
    theta, _ = random_values(model)
    found = []
    for threads in (1, 2):
        with limit_threads(threads):
            loglik, gradient, counts = model.expectation(theta)
            found.append((loglik, gradient, *counts, *model.weighted_logits(theta, counts)))
    for one, two in zip(*found, strict=True):
        assert_array_equal(one, two)


def test_the_vectorised_exp_and_log_are_accurate():
    @kernel
    def apply(x, y):
        for i in range(len(x)):
            x[i] = elementary.exp(x[i])
        for i in range(len(y)):
            y[i] = elementary.log(y[i])

    def both(x, y):
        apply(x := x.copy(), y)
        return x, y

    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, 200_000), rng.normal(0, 1, 200_000), [0.0]])
    exps, logs = both(x, np.exp(x))
    assert_allclose(exps, np.exp(x), rtol=1e-15)
    assert_allclose(logs, np.log(np.exp(x)), rtol=1e-15)
    edges = both(np.array([-np.inf, -1e300, -701.0, np.nan]), np.array([np.nan]))
    assert_array_equal(np.concatenate(edges), [0, 0, 0, np.nan, np.nan])
