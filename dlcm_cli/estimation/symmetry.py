"""Classes that a spec leaves interchangeable, and how to put them in a chosen order."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.estimation.identification import term_of
from dlcm_cli.estimation.problem import Problem
from dlcm_cli.spec.parameters import Parameter
from dlcm_cli.spec.terms import Terms


class Symmetry:
    def __init__(self, problem: Problem, terms: Terms) -> None:
        self._problem, self._parameters, self._terms = problem, problem.parameters, terms
        self._n_classes = problem.model.n_classes
        self._roles = [self._role(p) for p in self._parameters]
        self._index = {
            (p.owner, p.target, role): i for i, (p, role) in enumerate(zip(self._parameters, self._roles, strict=True))
        }
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for k in range(self._n_classes):
            alike[self._signature(k)].append(k)
        repeats_a_term = len(self._index) < len(self._parameters)
        self.groups = [] if repeats_a_term else [np.array(group) for group in alike.values() if len(group) > 1]

    def by_share(self, theta: Floats, shares: Floats) -> Floats:
        """theta with each group's largest class first."""
        order = np.arange(self._n_classes)
        for group in self.groups:
            order[group] = group[np.argsort(-shares[group], kind="stable")]
        return self._reordered(theta, order)

    def nearest(self, theta: Floats, target: Floats) -> Floats:
        """theta with each group's classes matched to those of `target` by their choice coefficients."""
        order, units = np.arange(self._n_classes), self._problem.units
        for group in self.groups:
            from scipy.optimize import linear_sum_assignment

            roles = [
                r
                for p, r in zip(self._parameters, self._roles, strict=True)
                if p.part == "choice" and p.owner == group[0]
            ]
            at = np.array([[self._index[k, 0, role] for role in roles] for k in group], dtype=int)
            distances = (((target / units)[at][:, None] - (theta / units)[at][None]) ** 2).sum(axis=2)
            order[group] = group[linear_sum_assignment(distances)[1]]
        return self._reordered(theta, order)

    def _role(self, parameter: Parameter) -> Hashable:
        """What a parameter does, whatever it and its class are called."""
        factor = parameter.factor and term_of(self._terms, parameter, parameter.factor).node
        return parameter.part, term_of(self._terms, parameter).node, parameter.distribution, factor

    def _signature(self, k: int) -> Hashable:
        fixed = self._problem.spec.fixed
        return frozenset(
            (role, fixed.get(p.name) if p.part == "choice" else None)
            for p, role in zip(self._parameters, self._roles, strict=True)
            if p.part != "initial" and p.owner == k
        )

    def _reordered(self, theta: Floats, order: Ints) -> Floats:
        """Class i takes the place of order[i], unless that would move a fixed membership parameter."""
        held = ~self._problem.free
        generic = np.where(held, theta, np.random.default_rng(0).normal(size=len(theta)))
        if not np.array_equal(self._permuted(generic, order)[held], theta[held]):
            return theta
        return self._permuted(theta, order)

    def _permuted(self, theta: Floats, order: Ints) -> Floats:
        def value(owner: int, target: int, role: Hashable) -> float:
            return 0.0 if target == self._n_classes - 1 else float(theta[self._index[owner, target, role]])

        permuted = np.empty_like(theta)
        for i, (p, role) in enumerate(zip(self._parameters, self._roles, strict=True)):
            owner = 0 if p.part == "initial" else order[p.owner]
            if p.part == "choice":
                permuted[i] = theta[self._index[owner, 0, role]]
            else:
                permuted[i] = value(owner, order[p.target], role) - value(owner, order[-1], role)
        return permuted
