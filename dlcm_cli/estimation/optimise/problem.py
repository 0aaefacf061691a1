"""One likelihood to maximise: a model, its coordinates, and the ways to climb it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.estimation.optimise.closed_classes import Closure
from dlcm_cli.estimation.optimise.coordinates import Coordinates, make_coordinates
from dlcm_cli.estimation.optimise.em import run_em
from dlcm_cli.estimation.optimise.moments import scaling_moments, term_scales
from dlcm_cli.estimation.optimise.optimum import Optimum
from dlcm_cli.estimation.optimise.parameter_map import ParameterMap
from dlcm_cli.estimation.optimise.quasi_newton import Goal, maximise
from dlcm_cli.estimation.optimise.responses import with_sd_floors
from dlcm_cli.estimation.optimise.signs import kept_on_their_side
from dlcm_cli.model.building import closed_classes, make_model
from dlcm_cli.model.draws import Mixing
from dlcm_cli.model.likelihood import Designs, Likelihood
from dlcm_cli.model.model import Evaluation, Model
from dlcm_cli.spec.meaning.parameters import Parameter, Role, design_starts
from dlcm_cli.spec.meaning.terms import Terms
from dlcm_cli.spec.sections.schema import Spec

# The scaled gradient is about the distance left, in half standard errors, along the steepest coordinate.
NEGLIGIBLE_GRADIENT = 2e-3
_STEP, _FIRST_STEP = 4e-5, 1e-7  # in a parameter's units, for the slopes of the terms that hold it
_ADAPTATIONS = 8
_SCORED_PEOPLE = 20_000
_LONG_CLIMB = 50  # iterations
_SETTLED = 0.1  # draws are adapted again until the climb on them gains less than this


@dataclass(frozen=True)
class Problem:
    """People's weights are divided by their mean, `unit`, so that every tolerance means what it does without them."""

    spec: Spec
    terms: Terms
    model: Model
    moments: Floats
    map: ParameterMap
    unit: float = 1.0
    designs: Designs | None = None  # where some parameter that changes the design is not held in `model`
    is_rescaled: bool = False  # whether the moments are those at some theta, and not just the terms'

    @classmethod
    def of(cls, spec: Spec, builder: DesignBuilder) -> Self:
        weights, terms = builder.sample.weights, builder.sample.terms
        parameter_map = Closure(spec, terms).constraints()
        designs = Designs(builder, spec, 1.0 if weights is None else float(weights.mean()))
        model = make_model(spec, designs.at(design_starts(spec)))
        if parameter_map.free.any():
            moments = scaling_moments(model)
        else:
            moments = np.zeros((len(model.parameters),) * 2)
        parameter_map = with_sd_floors(parameter_map, spec, model)
        problem = cls(spec, terms, model, moments, parameter_map, designs.unit)
        if not (problem.changes_design & problem.free).any():
            return problem
        return replace(problem, designs=designs, map=kept_on_their_side(parameter_map, spec, designs))

    @cached_property
    def closure(self) -> Closure:
        return Closure(self.spec, self.terms)

    @property
    def is_open(self) -> Flags:
        """(K,) the classes that have not been closed as absent."""
        return self.closure.is_open

    @property
    def n_classes(self) -> int:
        """Those that are open."""
        return int(self.is_open.sum())

    @cached_property
    def coordinates(self) -> Coordinates:
        return make_coordinates(self.model, self.moments, self.map)

    @cached_property
    def likelihood(self) -> Likelihood:
        # Before the problem is anchored, a declared parameter's scale is unknown, so its difference step is tiny.
        steps = {
            p.name: unit * (_STEP if self.is_rescaled or p.role is Role.MEMORY else _FIRST_STEP)
            for p, unit, free in zip(self.parameters, self.units, self.free, strict=True)
            if p.changes_design and (free or p.distribution)
        }
        return Likelihood(self.model, self.designs, steps)

    @cached_property
    def changes_design(self) -> Flags:
        return np.array([p.changes_design for p in self.parameters], dtype=bool)

    @cached_property
    def _rescales(self) -> bool:
        """Whether the utilities' slopes in the parameters depend much on where they are taken."""
        return any(p.numeraire or (p.role is Role.DECLARED and self.designs) for p in self.parameters)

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
    def arbitrary_start(self) -> Floats:
        """Coefficients of an ordinary size, with the parameters inside terms at their starts. For probing the terms."""
        starts, arbitrary = design_starts(self.spec), np.random.default_rng(0).uniform(0.5, 1.5, len(self.parameters))
        # A random coefficient matters even if its mean is held at zero.
        is_held = ~self.free & np.array([not p.distribution for p in self.parameters])
        theta = np.where(is_held, self.map.fixed, (arbitrary / self.scales)[self.map.leader])
        return np.array([starts.get(p.name, value) for p, value in zip(self.parameters, theta, strict=True)])

    @cached_property
    def units_at_start(self) -> Floats:
        """(P,) for each declared parameter, a modest move from its start, whatever the units of its term's columns."""
        if not any(p.role is Role.DECLARED and free for p, free in zip(self.parameters, self.free, strict=True)):
            return self.units
        start = self.arbitrary_start
        scales = term_scales(self.model, scaling_moments(self.likelihood.model_at(start), start))
        return np.asarray(1 / np.maximum(scales, 1 / np.maximum(np.abs(start), 1.0)))

    @cached_property
    def non_negative(self) -> Flags:
        return np.array([p.is_non_negative for p in self.parameters], dtype=bool) & self.free

    def at_zero(self, theta: Floats) -> Flags:
        """(P,) the spreads that are estimated at the edge of their range."""
        return np.asarray(self.non_negative & (theta == 0))

    def holding(self, held: Flags, theta: Floats) -> Self:
        """With these parameters fixed at their values in theta."""
        if (held & self.free).any():
            return replace(self, map=self.map.holding(held, theta))
        return self

    def with_design_at(self, theta: Floats) -> Self:
        """With the parameters that change the design held at their values in theta, so that it is computed once."""
        if self.designs is None:
            return self
        held = self.holding(self.changes_design, theta)
        model = held.likelihood.model_at(theta)
        is_reshaped = any(p.role is Role.DECLARED for p in self.parameters)
        return replace(held, model=model, designs=None, moments=scaling_moments(model) if is_reshaped else self.moments)

    def closing(self, name: str) -> Self:
        """With one more class closed. Raises InputError if the spec's constraints do not allow that."""
        spec = self.spec.changed("estimation", absent_classes=(*(self.spec.estimation.absent_classes or ()), name))
        fixed = Closure(spec, self.terms).constraints().fixed
        box = replace(self.map, fixed=np.where(np.isnan(fixed), self.map.fixed, fixed))  # what is held stays held
        return replace(self, spec=spec, map=box, model=self.model.closing(closed_classes(spec)))

    def of_people(self, people: Ints) -> Self:
        if self.designs is None:
            return replace(self, model=self.model.on(self.model.design.of_people(people)))
        designs = replace(self.designs, builder=DesignBuilder(self.designs.builder.sample.of_people(people)))
        return replace(self, model=self.model.on(designs.at(design_starts(self.spec))), designs=designs)

    def with_mixing(self, mixing: Mixing) -> Self:
        """With other draws."""
        if mixing == self.model.mixing:
            return self
        return replace(self, model=self.model.with_mixing(mixing))

    def linear(self) -> Self:
        """Without spreads, nests or numeraires, for finding starts.

        A lognormal's mean and its bounds become the coefficient's own. A valuation becomes an ordinary coefficient,
        on which its constraints say nothing.
        """
        if (model := self.model.linear()) is self.model:
            return self
        fixed, ends = self.unlogged(self.map.fixed), [self.unlogged(self.map.low), self.unlogged(self.map.high)]
        fixed[[p.role is Role.NEST for p in self.parameters]] = 1.0
        loose = np.array([p.is_valuation for p in self.parameters])
        parameter_map = replace(
            self.map,
            leader=np.where(loose, np.arange(len(loose)), self.map.leader),
            fixed=np.where(loose, np.nan, fixed),
            low=np.where(loose, -np.inf, np.min(ends, axis=0)),
            high=np.where(loose, np.inf, np.max(ends, axis=0)),
        )
        return replace(self, model=model, map=parameter_map)

    @cached_property
    def _log_signs(self) -> Floats:
        """A lognormal parameter inside terms stays a logarithm throughout."""
        return np.array([p.sign if p.is_log_mean and not p.changes_design else 0 for p in self.parameters], np.float64)

    def unlogged(self, theta: Floats) -> Floats:
        """With each lognormal's median in place of the mean of its logarithm."""
        with np.errstate(all="ignore"):
            return np.where(self._log_signs != 0, self._log_signs * np.exp(theta), theta)

    def anchored(self, theta: Floats | None) -> Self:
        """The problem with its adaptive draws and the optimiser's scales computed at theta, which is its *anchor*."""
        if theta is None or not self.likelihood.is_defined_at(theta):  # as where a slope overflows, far along a ridge
            return self
        if not (self._rescales or self.model.adapts):
            return self
        if theta.tobytes() not in self._latest_anchored:
            self._latest_anchored.clear()
            self._latest_anchored[theta.tobytes()] = self._anchored_afresh(theta)
        return self._latest_anchored[theta.tobytes()]

    @cached_property
    def _latest_anchored(self) -> dict[bytes, Self]:
        """By its anchor. Each step after a climb asks for the problem that was climbed."""
        return {}

    def _anchored_afresh(self, theta: Floats) -> Self:
        problem, model = self, self.likelihood.model_at(theta)
        if self._rescales:
            problem = replace(self, moments=scaling_moments(model, self.unlogged(theta)), is_rescaled=True)
        if self.model.adapts:
            return replace(problem, model=model.adapted(theta))
        return problem

    def scaled_gradient(self, theta: Floats, gradient: Floats) -> float:
        """The largest slope along a coordinate, over the root of the sample size. A slope into a bound is left out."""
        gradient = np.where(self.at_zero(theta) & (gradient < 0), 0.0, gradient)
        basis = self.coordinates.basis
        slope = self.map.ascent(theta, basis, np.eye(basis.shape[1]), gradient @ basis)[0]
        return float(np.abs(slope).max(initial=0.0) / np.sqrt(self.model.design.n_rows))

    def refit(self, theta: Floats) -> Optimum:
        """One climb from an optimum of a similar problem. Its log-likelihood is under the weights as given."""
        optimum = self.finish(Optimum(self.loosened(theta)))
        return replace(optimum, loglik=optimum.loglik * self.unit)

    def loosened(self, theta: Floats) -> Floats:
        """Turns an optimum of a similar problem into a start, with spreads moved off zero, where they have no slope."""
        positive = np.maximum(np.abs(theta), 0.1 * self.units)
        return self.map.feasible(np.where(self.non_negative, positive, self.reflected(theta)))

    def finish(self, start: Optimum, tolerance: float | None = None, rival: float = -np.inf) -> Optimum:
        """Climb to an optimum. The anchor is held during a climb, so that its score is exact, and then renewed."""
        if not (self.model.adapts or self._rescales):
            return replace(self.settle(start, tolerance, rival), inverse=None)
        start = replace(start, theta=self.map.feasible(start.theta))
        if not self.likelihood.is_defined_at(start.theta):
            return replace(start, loglik=-np.inf, stop="stalled")
        anchor = start.theta
        for _ in range(_ADAPTATIONS):
            held = self.anchored(anchor)
            before = held.likelihood.evaluate(anchor).loglik
            start = replace(start, inverse=None) if self._rescales else start  # it was in the old coordinates
            start = replace(held.settle(start, max(tolerance or 0.0, _SETTLED / 50), rival), anchor=anchor)
            if start.stop == "behind":
                return replace(start, inverse=None)
            if not start.loglik - before > _SETTLED or start.stop == "cap":
                break
            anchor = start.theta  # before it is loosened, or winning back what that loses would count as a gain
            start = replace(start, theta=self.loosened(anchor) if self.at_zero(anchor).any() else anchor)
        # Along a curved ridge the scales soon go stale and the climb would crawl, so a long one is anchored again.
        while self._rescales and (limit := start.iterations + _LONG_CLIMB) < self.spec.estimation.max_iterations:
            start = held.settle(start, tolerance, cap=limit)
            if start.stop != "cap":
                return replace(start, inverse=None)
            held, start = self.anchored(start.theta), replace(start, anchor=start.theta, inverse=None)
        return replace(held.settle(start, tolerance), inverse=None)

    def settle(
        self, start: Optimum, tolerance: float | None = None, rival: float = -np.inf, cap: int | None = None
    ) -> Optimum:
        """Climb, on the draws as they are, to where no standard deviation is negative.

        With finite draws a spread's sign slightly changes the likelihood. So a negative one is reflected and
        the climb resumed. One that goes negative again is held at zero, and is released once if its slope is positive.
        """
        held, setbacks = np.zeros(len(self.free), dtype=bool), np.zeros(len(self.free), dtype=int)
        while True:
            start = self.holding(held, start.theta).climb(start, tolerance, rival, cap)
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

    def climb(
        self, start: Optimum, tolerance: float | None = None, rival: float = -np.inf, cap: int | None = None
    ) -> Optimum:
        """Maximises by the spec's method and to its tolerance, unless a looser one is given for a rough fit.

        A climb that cannot hope to reach the log-likelihood `rival` is given up. `cap` replaces the spec's limit on
        the run's iterations.
        """
        end = self._climb(start, tolerance, rival, cap or self.spec.estimation.max_iterations)
        return replace(end, is_collapsed=bool(self.map.on_floor(end.theta).any()))

    def _climb(self, start: Optimum, tolerance: float | None, rival: float, cap: int) -> Optimum:
        settings, coordinates = self.spec.estimation, self.coordinates
        budget, theta = cap - start.iterations, self.map.feasible(start.theta)
        start = replace(start, theta=theta)
        if not coordinates.part.size:
            loglik = self.likelihood.evaluate(theta).loglik
            return replace(start, loglik=loglik if np.isfinite(loglik) else -np.inf, stop="tolerance")
        if settings.method == "em":
            goal = Goal(max(tolerance or 0.0, settings.tolerance), np.inf, budget, rival)
            return run_em(self.likelihood, coordinates, start, goal)
        if tolerance:
            steepest = np.inf
        else:
            steepest = NEGLIGIBLE_GRADIENT / 100 * np.sqrt(self.model.design.n_rows)
        if (inverse := start.inverse) is None:
            here, scores = self._with_scores(theta)
            if not np.isfinite(scores).all():
                return replace(start, loglik=-np.inf, stop="stalled")
            inverse = self._first_inverse(scores)
        else:
            here = self.likelihood.evaluate(theta)
        goal = Goal(tolerance or settings.tolerance, steepest, budget, rival)
        climb = maximise(self.likelihood.evaluate, theta, here, coordinates, inverse, goal)
        iterations = start.newton_iterations + climb.iterations
        return replace(
            start,
            theta=climb.theta,
            loglik=climb.value,
            stop=climb.stop,
            newton_iterations=iterations,
            inverse=climb.inverse,
        )

    def _with_scores(self, theta: Floats) -> tuple[Evaluation, Floats]:
        """The likelihood, and the scores of enough people to show its curvature.

        Where people have a row or two, their own scores cost over ten times as much as the sum of them.
        """
        n_people = self.model.design.n_people
        if n_people <= 2 * _SCORED_PEOPLE or not self.likelihood.is_defined_at(theta):
            logliks, scores = self.likelihood.by_person(theta)
            return Evaluation.summed(logliks, scores), scores
        model = self.likelihood.model_at(theta)
        some = np.sort(np.random.default_rng(0).choice(n_people, _SCORED_PEOPLE, replace=False))
        return model.evaluate(theta), model.of_people(some).by_person(theta)[1]

    def _first_inverse(self, scores: Floats) -> Floats:
        """The BHHH estimate of the inverse Hessian, with a ridge that is larger where people are few."""
        centred = scores @ self.coordinates.basis
        centred -= centred.mean(axis=0)
        (n_people, size), product = centred.shape, centred.T @ centred
        product *= self.model.design.n_people / n_people
        ridge = 0.1 + 1e-9 * np.trace(product) + 0.05 * self.model.design.n_rows * min(1.0, size / n_people) ** 4
        return np.asarray(np.linalg.inv(product + ridge * np.eye(size)))
