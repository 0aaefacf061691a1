"""Classes that a spec leaves interchangeable, and how to put them in a chosen order."""

import itertools
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.estimation.optimum import Optimum
from dlcm_cli.estimation.problem import Problem
from dlcm_cli.spec.parameters import Parameter

_MOST_RELABELLINGS = 12


def in_order(problem: Problem, optimum: Optimum, align_to: Floats | None) -> Optimum:
    """With interchangeable classes matched to those of `align_to`, or without it, largest first."""
    symmetry = Symmetry(problem)
    if not symmetry.groups or not np.isfinite(optimum.loglik):
        return optimum
    if align_to is None:
        theta = symmetry.by_share(optimum.theta, problem.model.posterior(optimum.theta).gamma.mean(axis=1))
    else:
        theta = symmetry.nearest(optimum.theta, align_to)
    if np.array_equal(theta, optimum.theta):
        return optimum
    # Each class has its own draws, so the simulated optimum shifts a little when classes trade places.
    return problem.finish(replace(optimum, theta=theta)) if problem.model.mixing else replace(optimum, theta=theta)


class Symmetry:
    """In a problem that leaves out the spreads, classes that differ only in their distributions are alike."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._n_classes = problem, problem.model.n_classes
        self._mixed = problem.model.mixing is not None
        self._roles = {i: self._role(p) for i, p in enumerate(problem.parameters) if self._mixed or not p.is_spread}
        self._index = {
            (problem.parameters[i].owner, problem.parameters[i].target, role): i for i, role in self._roles.items()
        }
        self.kinds = [self._signature(k) for k in range(self._n_classes)]
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for k, kind in enumerate(self.kinds):
            alike[kind].append(k)
        repeats_a_term = len(self._index) < len(self._roles)
        self.groups = [] if repeats_a_term else [np.array(group) for group in alike.values() if len(group) > 1]

    def by_share(self, theta: Floats, shares: Floats) -> Floats:
        """theta with each group's largest class first."""
        for group in self.groups:
            theta = self._reordered(theta, group, group[np.argsort(-shares[group], kind="stable")])
        return theta

    def nearest(self, theta: Floats, target: Floats) -> Floats:
        """theta with each group's classes matched to those of `target` by their choice coefficients."""
        parameters, units = self._problem.parameters, self._problem.units
        for group in self.groups:
            from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

            roles = [
                r for i, r in self._roles.items() if parameters[i].part == "choice" and parameters[i].owner == group[0]
            ]
            at = np.array([[self._index[k, 0, role] for role in roles] for k in group], dtype=int)
            distances = (((target / units)[at][:, None] - (theta / units)[at][None]) ** 2).sum(axis=2)
            theta = self._reordered(theta, group, group[linear_sum_assignment(distances)[1]])
        return theta

    def relabellings(self, theta: Floats, finer: "Symmetry") -> list[Floats]:
        """theta, and the labellings that are as good here but differ under a finer symmetry."""
        found = [theta]
        for group in self.groups:
            orders: dict[Hashable, Ints] = {}
            for sources in itertools.islice(itertools.permutations(group), 720):
                roles = frozenset((source, finer.kinds[k]) for k, source in zip(group, sources, strict=True))
                orders.setdefault(roles, np.array(sources))
            found = [self._reordered(each, group, order) for order in orders.values() for each in found]
        return found[:_MOST_RELABELLINGS]

    def _role(self, parameter: Parameter) -> Hashable:
        """What a parameter does, whatever it and its class are called. Equal terms share a feature."""
        design = self._problem.model.design
        if parameter.part == "initial":
            return parameter.term
        features = (design.utility_features if parameter.part == "choice" else design.transition_features)[
            parameter.owner
        ]
        law = parameter.distribution if self._mixed else None
        return parameter.part, features[parameter.term], law, parameter.factor and features[parameter.factor]

    def _signature(self, k: int) -> Hashable:
        fixed, parameters = self._problem.spec.fixed, self._problem.parameters
        return frozenset(
            (role, fixed.get(parameters[i].name) if parameters[i].part == "choice" else None)
            for i, role in self._roles.items()
            if parameters[i].part != "initial" and parameters[i].owner == k
        )

    def _reordered(self, theta: Floats, group: Ints, sources: Ints) -> Floats:
        """Each class of the group takes its source's values, unless that would move a fixed parameter."""
        order, held = np.arange(self._n_classes), ~self._problem.free
        order[group] = sources
        generic = np.where(held, theta, np.random.default_rng(0).normal(size=len(theta)))
        return (
            self._permuted(theta, order) if np.array_equal(self._permuted(generic, order)[held], theta[held]) else theta
        )

    def _permuted(self, theta: Floats, order: Ints) -> Floats:
        def value(owner: int, target: int, role: Hashable) -> float:
            return 0.0 if target == self._n_classes - 1 else float(theta[self._index[owner, target, role]])

        permuted = theta.copy()
        for i, role in self._roles.items():
            p = self._problem.parameters[i]
            owner = 0 if p.part == "initial" else order[p.owner]
            if p.part == "choice":
                permuted[i] = theta[self._index[owner, 0, role]]
            else:
                permuted[i] = value(owner, order[p.target], role) - value(owner, order[-1], role)
        return permuted
