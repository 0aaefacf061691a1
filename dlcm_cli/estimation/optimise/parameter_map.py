"""The one map from the free parameters to the model's, and the box that they stay in."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.spec.meaning.parameters import cuts_in_order, equal_groups, list_parameters, parameter_ranges
from dlcm_cli.spec.sections.schema import Spec

_LEAST_GAP = 1e-8  # between two cuts. It stands for 0, at which the level between them would have no slope


@dataclass(frozen=True)
class ParameterMap:
    """The constraints on theta. Of parameters that are `equal`, the first is the *leader*, which the rest copy."""

    leader: Ints  # (P,) the first of the parameters that are equal to each
    fixed: Floats  # (P,) NaN where free
    low: Floats  # (P,)
    high: Floats  # (P,)
    rising: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))  # each cut and the next, lowest first
    floors: Flags | bool = False  # (P,) the sds of responses whose `low` only keeps a class from collapsing

    @classmethod
    def of(cls, spec: Spec) -> Self:
        parameters, ranges = list_parameters(spec), parameter_ranges(spec)
        index = {p.name: i for i, p in enumerate(parameters)}
        leader, fixed = np.arange(len(index)), np.full(len(index), np.nan)
        for group in equal_groups(spec):
            leader[[index[name] for name in group]] = min(index[name] for name in group)
        for name, value in spec.fixed.items():
            fixed[leader == leader[index[name]]] = value
        low, high = np.reshape([ranges[name] for name in index], (-1, 2)).T
        # A spread may pass through zero, where its slope vanishes and would trap it. It is reflected afterwards.
        # The spreads of tastes may not: they share their normals, so reflecting one would give another model.
        passes_zero = np.array([p.is_non_negative and not p.is_taste for p in parameters], dtype=bool) & (low == 0)
        rising = np.array([pair for cuts in cuts_in_order(parameters) for pair in pairwise(cuts)], np.int64)
        return cls(leader, fixed, np.where(passes_zero, -high, low), high, rising.reshape(-1, 2))

    @cached_property
    def free(self) -> Flags:
        """(P,)"""
        return np.isnan(self.fixed)

    @cached_property
    def leaders(self) -> Ints:
        """(F,) the place in theta of each free parameter."""
        return np.unique(self.leader[self.free])

    @cached_property
    def _bounded(self) -> Ints:
        return self.leaders[(np.isfinite(self.low) | np.isfinite(self.high))[self.leaders]]

    @property
    def matrix(self) -> Floats:
        """(P, F) the slope of theta in the free parameters."""
        return (self.leader[:, None] == self.leaders).astype(np.float64)

    def summed(self, gradient: Floats) -> Floats:
        """(P,) each parameter's slope together with those of the parameters that are equal to it."""
        return np.asarray(np.bincount(self.leader, gradient)[self.leader], np.float64)

    def holding(self, held: Flags, theta: Floats) -> Self:
        return replace(self, fixed=np.where(held, theta, self.fixed))

    def feasible(self, theta: Floats) -> Floats:
        """The nearest theta that the map can give. What is within rounding of a bound is put on it."""
        theta = np.where(self.free, theta[self.leader], self.fixed)
        if not len(self._bounded):
            return theta
        for bound, side in ((self.low, 1), (self.high, -1)):
            slack = 1e-13 * np.where(np.isfinite(bound), np.abs(bound), 0.0)
            theta = np.where(self.free & (side * (theta - bound) <= slack), bound, theta)
        return self._in_order(theta) if len(self.met(theta)) else theta

    def _in_order(self, theta: Floats) -> Floats:
        """A cut that is too low rises to just above the one before. One that is held pushes those before it down."""
        theta = theta.copy()
        for lower, upper in self.rising:
            if self.free[upper] and theta[upper] < theta[lower] + 2 * _LEAST_GAP:
                theta[self.leader == self.leader[upper]] = theta[lower] + _LEAST_GAP
        for lower, upper in self.rising[::-1]:
            if self.free[lower] and theta[lower] > theta[upper] - _LEAST_GAP / 2:
                theta[self.leader == self.leader[lower]] = theta[upper] - _LEAST_GAP
        return theta

    def met(self, theta: Floats) -> Ints:
        """Those of `rising` that have no room left between them, and of which either is free."""
        if not len(self.rising):
            return self.rising
        lower, upper = theta[self.rising].T
        return np.asarray(self.rising[(upper < lower + 2 * _LEAST_GAP) & self.free[self.rising].any(axis=1)])

    def joining(self, theta: Floats) -> Self:
        """With cuts that have met made to move as one, or held if either is."""
        leader, fixed = self.leader.copy(), self.fixed.copy()
        for pair in self.met(theta):
            both = np.isin(leader, leader[pair])
            if not np.isnan(fixed[both]).all():
                fixed[both] = theta[both]
            leader[both] = leader[pair].min()
        return replace(self, leader=leader, fixed=fixed)

    def on_floor(self, theta: Floats) -> Flags:
        """(P,) the sds of classes that have collapsed onto one value."""
        return np.asarray(self.floors & self.free & (theta <= 2 * self.low))

    def at_bound(self, theta: Floats) -> Flags:
        """(P,)"""
        return np.asarray(self.free & ((theta == self.low) | (theta == self.high)))

    def moved(self, theta: Floats, step: Floats) -> Floats:
        """A step that uses up all the room to a bound ends exactly on it."""
        if not len(self._bounded) and not len(self.rising):
            return (theta + step)[self.leader]
        ahead = np.where(step > 0, self.high, self.low)
        return self.feasible(
            np.where((step != 0) & (np.abs(ahead - theta) <= np.abs(step) * (1 + 1e-9)), ahead, theta + step)
        )

    def room(self, theta: Floats, step: Floats) -> Floats:
        """(P,) how many of this step each parameter can take before it meets a bound, or a cut meets the next."""
        with np.errstate(all="ignore"):
            room = np.where(step == 0, np.inf, (np.where(step > 0, self.high, self.low) - theta) / step)
            if len(self.rising):
                lower, upper = self.rising.T
                closing, gaps = step[lower] - step[upper], theta[upper] - theta[lower]
                room[upper] = np.where(closing > 0, np.maximum(gaps - _LEAST_GAP, 0.0) / closing, np.inf)
        return room

    def ascent(self, theta: Floats, basis: Floats, inverse: Floats, slope: Floats) -> tuple[Floats, Floats, Floats]:
        """The Newton step, projected so that no parameter on a bound moves past it, and no cut past one it has met.

        Gives the projected gradient (F,), the step in coordinates (F,), and the step in theta (P,).
        """
        if len(self._bounded):
            edge = self._bounded[self.at_bound(theta)[self._bounded] & basis[self._bounded].any(axis=1)]
        else:
            edge = self._bounded
        met = self.met(theta)
        if len(met):
            met = met[basis[met].any(axis=(1, 2))]
        side, direction = np.where(theta[edge] == self.low[edge], 1.0, -1.0), inverse @ slope
        step = basis @ direction
        if not len(met) and (side * step[edge] > 0).all():
            return slope, direction, step
        from scipy.optimize import nnls  # slow to import, and seldom needed

        inward = np.vstack([basis[edge] * side[:, None], basis[met[:, 1]] - basis[met[:, 0]]])
        inward /= np.linalg.norm(inward, axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(inverse)
        root = (vectors * np.sqrt(np.maximum(values, 0.0))).T
        push = nnls(root @ inward.T, -root @ slope)[0]
        slope = slope + push @ inward
        step = basis @ (direction := inverse @ slope)
        step[np.isin(self.leader, edge[(push[: len(edge)] > 0) | (side * step[edge] < 0)])] = 0.0
        if len(met):  # those that stay together must do so beyond rounding, or they would leave no room for the step
            together = met[(push[len(edge) :] > 0) | (step[met[:, 1]] - step[met[:, 0]] < 1e-9 * np.abs(step).max())]
            joined = replace(self, rising=together).joining(theta)
            step = np.where(joined.free, step[joined.leader], 0.0)
        return slope, direction, step
