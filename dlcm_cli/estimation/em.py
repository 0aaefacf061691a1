"""Expectation-maximisation, with the paper's separate weighted logit for each part of the model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.estimation.coordinates import Coordinates
from dlcm_cli.estimation.optimum import Optimum, Stop
from dlcm_cli.estimation.quasi_newton import LONGEST_STEP, Goal, maximise
from dlcm_cli.model.kernels.types import Counts
from dlcm_cli.model.model import Evaluation, Expectation, Model

_NEWTON_STEPS = 25
_GOOD_ENOUGH = 1e-2  # an M-step ends when what is left to gain is this share of what there was


def run_em(model: Model, coordinates: Coordinates, start: Optimum, tolerance: float, iterations: int) -> Optimum:
    """Iterate until the log-likelihood changes by less than `tolerance`, or `iterations` times."""
    steps = em_steps(model, coordinates, start.theta)
    (theta, loglik), done = next(steps), 0
    stop: Stop = "cap" if np.isfinite(loglik) else "stalled"
    while stop == "cap" and done < iterations:
        (revised, reached), done = next(steps), done + 1
        if not reached - loglik >= tolerance:
            stop = "tolerance" if reached - loglik > -1e-6 else "stalled"
        if reached >= loglik:
            theta, loglik = revised, reached
    loglik = loglik if np.isfinite(loglik) else -np.inf
    return replace(start, theta=theta, loglik=loglik, stop=stop, em_iterations=start.em_iterations + done)


def em_steps(model: Model, coordinates: Coordinates, theta: Floats) -> Iterator[tuple[Floats, float]]:
    """The start and then every iterate, each with its log-likelihood."""
    random_classes = [p.owner for p in model.parameters if p.distribution and model.mixing]
    is_mixed = np.isin(coordinates.logit, random_classes)
    plain, mixed = coordinates.only(~is_mixed), _MixedStep(model, coordinates.only(is_mixed))
    while True:
        posterior = model.expectation(theta)
        yield theta, posterior.loglik
        theta = fit_weighted_logits(model, plain, mixed.improve(theta, posterior), posterior.counts)


def fit_weighted_logits(model: Model, coordinates: Coordinates, theta: Floats, weights: Counts) -> Floats:
    """Newton's method on every logit at once. Each halves its own step until its own objective rises."""
    basis, logit = coordinates.basis, coordinates.logit
    if not logit.size:
        return theta
    here = model.weighted_logits(theta, weights)
    enough = 1e-13
    for _ in range(_NEWTON_STEPS):
        slope, curvature = here.score @ basis, basis.T @ here.information @ basis
        ridge = 1e-10 * (np.abs(np.diag(curvature)) + 1)
        step = np.linalg.solve(curvature + np.diag(ridge), slope)
        if not slope @ step > enough:
            break
        enough = max(enough, _GOOD_ENOUGH * float(slope @ step))
        longest = np.full(len(here.values), LONGEST_STEP)
        np.maximum.at(longest, logit, np.abs(step))
        lengths = LONGEST_STEP / longest
        for attempt in range(12):
            trial = theta + basis @ (step * lengths[logit])
            there = model.weighted_logits(trial, weights)
            fell = ~(there.values >= here.values - 1e-14 * np.abs(here.values))
            if not fell.any():
                break
            lengths[fell] *= 0.25 if attempt < 10 else 0.0
        theta, here = trial, there
    return theta


class _MixedStep:
    """The M-step of the classes with random coefficients, by BFGS that remembers its curvature."""

    def __init__(self, model: Model, coordinates: Coordinates) -> None:
        self.model, self.basis = model, coordinates.basis
        self.inverse = np.eye(self.basis.shape[1]) * 4 / model.design.n_rows

    def improve(self, theta: Floats, posterior: Expectation) -> Floats:
        if not self.basis.size:
            return theta

        def objective(trial: Floats) -> Evaluation:
            return self.model.weighted_mixed_logits(trial, theta, posterior.counts)

        slope = posterior.gradient @ self.basis
        goal = Goal(max(_GOOD_ENOUGH * float(slope @ self.inverse @ slope) / 2, 1e-13), np.inf, _NEWTON_STEPS)
        climb = maximise(objective, theta, objective(theta), self.basis, self.inverse, goal)
        self.inverse = climb.inverse
        return climb.theta
