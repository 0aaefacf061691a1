"""One likelihood to maximise: a model, its coordinates, and the ways to climb it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.design.design import Design
from dlcm_cli.estimation.building import make_model
from dlcm_cli.estimation.likelihood import Designs, Likelihood
from dlcm_cli.estimation.optimise.coordinates import Coordinates, make_coordinates, term_moments, term_scales
from dlcm_cli.estimation.optimise.em import run_em
from dlcm_cli.estimation.optimise.optimum import Optimum
from dlcm_cli.estimation.optimise.parameter_map import ParameterMap
from dlcm_cli.estimation.optimise.quasi_newton import Goal, maximise
from dlcm_cli.model.draws import Mixing
from dlcm_cli.model.model import Evaluation, Model
from dlcm_cli.spec.parameters import Parameter
from dlcm_cli.spec.schema import Spec

# The scaled gradient is about the distance left, in half standard errors, along the steepest coordinate.
NEGLIGIBLE_GRADIENT = 2e-3
_ADAPTATIONS = 8
_SETTLED = 0.1  # draws are adapted again until the climb on them gains less than this


@dataclass(frozen=True)
class Problem:
    """People's weights are divided by their mean, `unit`, so that every tolerance means what it does without."""

    spec: Spec
    model: Model
    moments: Floats
    map: ParameterMap
    unit: float = 1.0
    designs: Designs | None = None  # where the memory's parameter is free

    @classmethod
    def of(cls, spec: Spec, design: Design, designs: Designs | None = None) -> Self:
        """`designs` is needed where memory is estimated."""
        unit = 1.0 if design.weights is None else float(design.weights.mean())
        weights = None if design.weights is None else design.weights / unit
        model, parameter_map = make_model(spec, replace(design, weights=weights)), ParameterMap.of(spec)
        size = len(model.parameters)
        moments = term_moments(model) if parameter_map.free.any() else np.zeros((size, size))
        problem = cls(spec, model, moments, parameter_map, unit)
        if designs is None or not spec.memory.estimated:
            return problem
        problem = replace(problem, designs=lambda value: replace(designs(value), weights=weights))
        return problem if parameter_map.free[-1] else problem.at_memory(parameter_map.fixed[-1])

    @cached_property
    def coordinates(self) -> Coordinates:
        return make_coordinates(self.model, self.moments, self.map)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.model, self.designs, *self.map.low[-1:], *self.map.high[-1:])

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.model.parameters

    @property
    def free(self) -> Flags:
        return self.map.free

    @property
    def n_free(self) -> int:
        return len(self.map.leaders)

    @property
    def scales(self) -> Floats:
        scales = term_scales(self.model, self.moments)
        return np.where(scales > 0, scales, 1.0)

    @property
    def units(self) -> Floats:
        """(P,) a change in each parameter that moves utility by about one."""
        return np.where([p.is_logarithmic for p in self.parameters], 1.0, 1 / self.scales)

    @cached_property
    def non_negative(self) -> Flags:
        return np.array([p.is_non_negative for p in self.parameters], dtype=bool) & self.free

    def at_zero(self, theta: Floats) -> Flags:
        """(P,) the spreads that are estimated at the edge of their range."""
        return np.asarray(self.non_negative & (theta == 0))

    def holding(self, held: Flags, theta: Floats) -> Self:
        """With these parameters fixed at their values in theta."""
        if self.designs and held[-1]:
            return self.at_memory(theta[-1]).holding(held, theta)
        return replace(self, map=self.map.holding(held, theta)) if (held & self.free).any() else self

    def at_memory(self, value: float) -> Self:
        if self.designs is None:
            return self
        held = self.map.holding(np.arange(len(self.free)) == len(self.free) - 1, np.array(value))
        return replace(self, model=self.model.on(self.designs(value)), map=held, designs=None)

    def on(self, design: Design) -> Self:
        return self if design is self.model.design else replace(self, model=self.model.on(design))

    def with_mixing(self, mixing: Mixing | None) -> Self:
        """With other draws, or without spreads. Then a lognormal's mean, and its bounds, are the coefficient's own."""
        if mixing == self.model.mixing:
            return self
        if mixing is not None:
            return replace(self, model=self.model.with_mixing(mixing))
        fixed, ends = self.unlogged(self.map.fixed), [self.unlogged(self.map.low), self.unlogged(self.map.high)]
        low, high = np.min(ends, axis=0), np.max(ends, axis=0)
        return replace(self, model=self.model.with_mixing(None), map=replace(self.map, fixed=fixed, low=low, high=high))

    @cached_property
    def _log_signs(self) -> Floats:
        return np.array([p.sign * p.is_log_mean for p in self.parameters], dtype=np.float64)

    def unlogged(self, theta: Floats) -> Floats:
        """With each lognormal's median in place of the mean of its logarithm."""
        with np.errstate(all="ignore"):
            return np.where(self._log_signs != 0, self._log_signs * np.exp(theta), theta)

    def anchored(self, theta: Floats | None) -> Self:
        """With adaptive draws fitted at theta, and held there."""
        if theta is None or not self.model.adapts:
            return self
        return replace(self, model=self.likelihood.model_at(theta).adapted(theta))

    def scaled_gradient(self, theta: Floats, gradient: Floats) -> float:
        """A parameter at the edge of its range, which would go beyond if it could, does not count."""
        gradient = np.where(self.at_zero(theta) & (gradient < 0), 0.0, gradient)
        basis = self.coordinates.basis
        slope = self.map.ascent(theta, basis, np.eye(basis.shape[1]), gradient @ basis)[0]
        return float(np.abs(slope).max(initial=0.0) / np.sqrt(self.model.design.n_rows))

    def refit(self, theta: Floats) -> Optimum:
        """One climb from an optimum of a similar problem. Its log-likelihood is under the weights as given."""
        optimum = self.finish(Optimum(self.loosened(theta)))
        return replace(optimum, loglik=optimum.loglik * self.unit)

    def loosened(self, theta: Floats) -> Floats:
        """An optimum of a similar problem, made fit to start this one: spreads positive and able to move."""
        positive = np.maximum(np.abs(theta), 0.1 * self.units)
        return self.map.feasible(np.where(self.non_negative, positive, self.reflected(theta)))

    def finish(self, start: Optimum, tolerance: float | None = None) -> Optimum:
        """Climb to an optimum. Adaptive draws are held during a climb, so that its score is exact, and then renewed."""
        if not self.model.adapts:
            return replace(self.settle(start, tolerance), inverse=None)
        for _ in range(_ADAPTATIONS):
            held, anchor = self.anchored(start.theta), start.theta
            before = held.model.evaluate(anchor).loglik
            start = replace(held.settle(start, max(tolerance or 0.0, _SETTLED / 50)), anchor=anchor)
            if not start.loglik - before > _SETTLED or start.stop == "cap":
                break
            start = replace(start, theta=self.loosened(start.theta) if self.at_zero(start.theta).any() else start.theta)
        return replace(held.settle(start, tolerance), inverse=None)

    def settle(self, start: Optimum, tolerance: float | None = None) -> Optimum:
        """Climb, on the draws as they are, to where no standard deviation is negative.

        With finite draws the likelihood is not quite even in a spread. So a negative one is reflected and
        the climb resumed. One that goes negative again is held at zero, and let go once if it would rise.
        """
        held, setbacks = np.zeros(len(self.free), dtype=bool), np.zeros(len(self.free), dtype=int)
        while True:
            start = self.holding(held, start.theta).climb(start, tolerance)
            moved = self.non_negative & (start.theta < 0)
            if moved.any():
                held = held | (moved & (setbacks > 0))
                start = replace(start, theta=self.map.feasible(np.where(held, 0.0, self.reflected(start.theta))))
            elif held.any():
                slopes = self.map.summed(self.likelihood.evaluate(start.theta).gradient)
                moved = held & (setbacks == 2) & (slopes > 0)
                held = held & ~moved
            if not moved.any():
                return replace(start, inverse=None) if held.any() else start
            start, setbacks = replace(start, inverse=None), setbacks + moved

    def reflected(self, theta: Floats) -> Floats:
        """The same distribution of coefficients, with each negative spread's standard normal reversed."""
        negative = {
            (p.owner, p.term)
            for p, value in zip(self.parameters, theta, strict=True)
            if p.is_non_negative and value < 0
        }
        flips = np.array([(p.owner, p.factor) in negative for p in self.parameters], dtype=bool)
        return np.where(self.free & flips, -theta, theta)

    def climb(self, start: Optimum, tolerance: float | None = None, rival: float = -np.inf) -> Optimum:
        """By the spec's method and to its tolerance, unless a looser one is given for a rough fit.

        A climb that cannot hope to reach the log-likelihood `rival` is given up.
        """
        settings, coordinates = self.spec.estimation, self.coordinates
        budget, theta = settings.max_iterations - start.iterations, self.map.feasible(start.theta)
        start = replace(start, theta=theta)
        if not coordinates.part.size:
            loglik = self.likelihood.evaluate(theta).loglik
            return replace(start, loglik=loglik if np.isfinite(loglik) else -np.inf, stop="tolerance")
        if settings.method == "em":
            goal = Goal(max(tolerance or 0.0, settings.tolerance), np.inf, budget, rival)
            return run_em(self.likelihood, coordinates, start, goal)
        steepest = np.inf if tolerance else NEGLIGIBLE_GRADIENT / 100 * np.sqrt(self.model.design.n_rows)
        logliks, scores = self.likelihood.by_person(theta)
        if not np.isfinite(scores).all():
            return replace(start, loglik=-np.inf, stop="stalled")
        climb = maximise(
            self.likelihood.evaluate,
            theta,
            Evaluation(float(logliks.sum()), scores.sum(axis=0)),
            coordinates,
            self._first_inverse(scores) if start.inverse is None else start.inverse,
            Goal(tolerance or settings.tolerance, steepest, budget, rival),
        )
        iterations = start.newton_iterations + climb.iterations
        return replace(
            start,
            theta=climb.theta,
            loglik=climb.value,
            stop=climb.stop,
            newton_iterations=iterations,
            inverse=climb.inverse,
        )

    def _first_inverse(self, scores: Floats) -> Floats:
        """From the outer product of scores, leaning on a plain diagonal where people are few."""
        centred = scores @ self.coordinates.basis
        centred -= centred.mean(axis=0)
        (n_people, size), product = centred.shape, centred.T @ centred
        ridge = 0.1 + 1e-9 * np.trace(product) + 0.05 * self.model.design.n_rows * min(1.0, size / n_people) ** 4
        return np.asarray(np.linalg.inv(product + ridge * np.eye(size)))
