"""One likelihood to maximise: a model, its coordinates, and the ways to climb it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.design.design import Design
from dlcm_cli.estimation.coordinates import Coordinates, make_coordinates, term_moments, term_scales
from dlcm_cli.estimation.em import run_em
from dlcm_cli.estimation.optimum import Optimum
from dlcm_cli.estimation.quasi_newton import Goal, maximise
from dlcm_cli.model.draws import Mixing, mixing_for
from dlcm_cli.model.model import Evaluation, Model
from dlcm_cli.spec.parameters import Parameter, list_parameters
from dlcm_cli.spec.schema import Spec

# The scaled gradient is about the distance left, in half standard errors, along the steepest coordinate.
NEGLIGIBLE_GRADIENT = 2e-3


def make_model(spec: Spec, design: Design) -> Model:
    parameters = list_parameters(spec)
    return Model(design, parameters, mixing_for(parameters, spec.estimation))


@dataclass(frozen=True)
class Problem:
    spec: Spec
    model: Model
    moments: Floats
    free: Flags
    coordinates: Coordinates

    @classmethod
    def of(cls, spec: Spec, design: Design) -> Self:
        model = make_model(spec, design)
        free = np.array([p.name not in spec.fixed for p in model.parameters], dtype=bool)
        moments = term_moments(model) if free.any() else np.zeros((len(free), len(free)))
        return cls(spec, model, moments, free, make_coordinates(model, moments, free, model.mixing is not None))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.model.parameters

    @property
    def scales(self) -> Floats:
        scales = term_scales(self.model, self.moments)
        return np.where(scales > 0, scales, 1.0)

    @property
    def units(self) -> Floats:
        """(P,) a change in each parameter that moves utility by about one."""
        return np.where([p.is_logarithmic for p in self.parameters], 1.0, 1 / self.scales)

    @property
    def non_negative(self) -> Flags:
        return np.array([p.is_non_negative for p in self.parameters], dtype=bool) & self.free

    def at_zero(self, theta: Floats) -> Flags:
        """(P,) the spreads that are estimated at the edge of their range."""
        return np.asarray(self.non_negative & (theta == 0))

    def simplified(self, design: Design, mixing: Mixing | None) -> Self:
        """The same problem on fewer people, or with fewer draws, or without its spreads."""
        if design is self.model.design and mixing == self.model.mixing:
            return self
        model = Model(design, self.parameters, mixing, self.model.masks)
        return replace(
            self, model=model, coordinates=make_coordinates(model, self.moments, self.free, mixing is not None)
        )

    def scaled_gradient(self, theta: Floats, gradient: Floats) -> float:
        """A spread that is at zero, and would go below if it could, does not count."""
        gradient = np.where(self.at_zero(theta) & (gradient < 0), 0.0, gradient)
        return float(np.abs(gradient @ self.coordinates.basis).max(initial=0.0) / np.sqrt(self.model.design.n_rows))

    def finish(self, start: Optimum, inverse: Floats | None = None) -> Optimum:
        """Climb to an optimum at which no standard deviation is negative.

        With finite draws the likelihood is not quite even in a spread. So a negative one is reflected and
        the climb resumed. One that goes negative again is held at zero, and let go once if it would rise.
        """
        held, setbacks = np.zeros(len(self.free), dtype=bool), np.zeros(len(self.free), dtype=int)
        while True:
            start, inverse = self.climb(start, None, self.coordinates.holding(held), inverse), None
            moved = self.non_negative & (start.theta < 0)
            if moved.any():
                held = held | (moved & (setbacks > 0))
                start = replace(start, theta=np.where(held, 0.0, self.reflected(start.theta)))
            elif held.any():
                moved = held & (setbacks == 2) & (self.model.evaluate(start.theta).gradient > 0)
                held = held & ~moved
            if not moved.any():
                return start
            setbacks += moved

    def reflected(self, theta: Floats) -> Floats:
        """The same distribution of coefficients, with each negative spread's standard normal reversed."""
        negative = {
            (p.owner, p.term)
            for p, value in zip(self.parameters, theta, strict=True)
            if p.is_non_negative and value < 0
        }
        return np.where(self.free & [(p.owner, p.factor) in negative for p in self.parameters], -theta, theta)

    def climb(
        self,
        start: Optimum,
        tolerance: float | None = None,
        coordinates: Coordinates | None = None,
        inverse: Floats | None = None,
    ) -> Optimum:
        """By the spec's method and to its tolerance, unless a looser one is given for a rough fit."""
        settings, coordinates = self.spec.estimation, coordinates or self.coordinates
        budget = settings.max_iterations - start.iterations
        if not coordinates.logit.size:
            loglik = self.model.evaluate(start.theta).loglik
            return replace(start, loglik=loglik if np.isfinite(loglik) else -np.inf, stop="tolerance")
        if settings.method == "em":
            return run_em(self.model, coordinates, start, max(tolerance or 0.0, settings.tolerance), budget)
        steepest = np.inf if tolerance else NEGLIGIBLE_GRADIENT / 100 * np.sqrt(self.model.design.n_rows)
        logliks, scores = self.model.by_person(start.theta)
        if not np.isfinite(scores).all():
            return replace(start, loglik=-np.inf, stop="stalled")
        climb = maximise(
            self.model.evaluate,
            start.theta,
            Evaluation(float(logliks.sum()), scores.sum(axis=0)),
            coordinates.basis,
            self._first_inverse(scores @ coordinates.basis) if inverse is None else inverse,
            Goal(tolerance or settings.tolerance, steepest, budget),
        )
        iterations = start.newton_iterations + climb.iterations
        return replace(start, theta=climb.theta, loglik=climb.value, stop=climb.stop, newton_iterations=iterations)

    def _first_inverse(self, scores: Floats) -> Floats:
        """From the outer product of scores, leaning on a plain diagonal where people are few."""
        n_people, size = scores.shape
        centred = scores - scores.mean(axis=0)
        product = centred.T @ centred
        ridge = 0.1 + 1e-9 * np.trace(product) + 0.05 * self.model.design.n_rows * min(1.0, size / n_people) ** 4
        return np.asarray(np.linalg.inv(product + ridge * np.eye(size)))
