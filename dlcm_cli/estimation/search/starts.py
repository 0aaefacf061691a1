"""Starting values: seeded, free of units, and mindful of what the fixed parameters already add."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.estimation.optimise.em import fit_weighted_logits
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.estimation.search.clustering import Stretches

_ABSORBED = 0.9  # of the fixed part's mean square
_DOUBT = 0.05  # the share of a guessed class that goes to the others, so that no probability starts at zero


class Starter:
    """Starts for a problem without spreads."""

    def __init__(self, plain: Problem, rng: np.random.Generator) -> None:
        self.plain, self.rng, self.n_classes = plain, rng, plain.model.n_classes
        self._owner = np.array([p.owner for p in plain.parameters], dtype=int)
        self._is_choice = np.array([p.part == "choice" for p in plain.parameters], dtype=bool)
        # The free parameters either cancel the fixed ones as far as they can, or are zero. The first suits an
        # offset on every row, and the second one that is there to close a move on some rows.
        raw, basis, moments = plain.map.feasible(np.zeros(len(self._owner))), plain.coordinates.basis, plain.moments
        raw = np.where([p.part == "memory" for p in plain.parameters], 0.0, raw)
        self._neutral = neutral = raw - basis @ (basis.T @ (moments @ raw))
        absorbs = neutral @ moments @ neutral <= (1 - _ABSORBED) * (raw @ moments @ raw)
        self._bases = [neutral, raw] if absorbs else [raw, neutral]
        everyone = np.ones((self.n_classes, plain.model.design.n_rows))
        choices = plain.coordinates.only(basis[self._is_choice].any(axis=0))
        counts = plain.model.counts_of(everyone, everyone[:, None] * everyone)
        self._pooled = fit_weighted_logits(plain.model, choices, plain.map.feasible(neutral), counts)

    def central(self) -> Floats:
        """Each class's own pooled logit, with just enough difference for identical classes to part."""
        if self.n_classes == 1:
            return self._pooled
        stretch = np.geomspace(1.5, 1 / 1.5, self.n_classes)[self._owner]
        return self._around(self._bases[0], stretch, np.ones(self.n_classes), 0.05)

    def scattered(self) -> Floats:
        """Classes that differ both in how sharply they choose and in which terms they care about."""
        rng, owner = self.rng, self._owner
        stretch = rng.lognormal(0, 0.8, self.n_classes)[owner] * rng.lognormal(0, rng.uniform(0.5, 1.5), len(owner))
        base = self._bases[int(rng.random() < 1 / 3)]
        return self._around(base, stretch, rng.uniform(-1, 4, self.n_classes), 2.5 * 0.04 ** rng.uniform())

    def clustered(self) -> Floats:
        """A class for each cluster of people, or of stretches of their sequences."""
        return self._fitted_to(self._stretches.clusters(self.n_classes, np.ones(self.plain.model.design.n_rows)))

    def rearranged(self, theta: Floats) -> Floats:
        """From an optimum: one class is merged into another, and used again to split a third or the merged one."""
        gamma = self.plain.model.posterior(theta).gamma
        freed, into = self._pair_to_merge(gamma)
        gamma[into] += gamma[freed]
        gamma[freed] = 0.0
        sizes = gamma.sum(axis=1)
        split = self.rng.choice(self.n_classes, p=sizes / sizes.sum())
        gamma[[split, freed]] = gamma[split] * self._stretches.clusters(2, gamma[split])
        return self._fitted_to(gamma)

    def _pair_to_merge(self, gamma: Floats) -> tuple[int, int]:
        """Small classes are the cheapest to lose, and to those that they neighbour or are confused with."""
        sizes = gamma.sum(axis=1) + 1e-9
        freed = self.rng.choice(self.n_classes, p=(1 / np.sqrt(sizes)) / (1 / np.sqrt(sizes)).sum())
        near = gamma[:, 1:] @ gamma[freed, :-1] + gamma[:, :-1] @ gamma[freed, 1:] + 1e-9
        near[freed] = 0.0
        return freed, self.rng.choice(self.n_classes, p=near / near.sum())

    @cached_property
    def _stretches(self) -> Stretches:
        basis = self.plain.coordinates.basis
        return Stretches(self.plain.model, self._pooled, basis[:, basis[self._is_choice].any(axis=0)], self.rng)

    def _fitted_to(self, gamma: Floats) -> Floats:
        gamma = (1 - _DOUBT) * gamma + _DOUBT / self.n_classes
        counts = self.plain.model.counts_of(gamma, np.roll(gamma, 1, axis=1)[:, None] * gamma)
        return fit_weighted_logits(self.plain.model, self.plain.coordinates, self._pooled, counts)

    def _around(self, base: Floats, stretch: Floats, stickiness: Floats, scatter: float) -> Floats:
        basis = self.plain.coordinates.basis
        choices = self._neutral + (self._pooled - self._neutral) * stretch
        theta = np.where(self._is_choice, choices, base + self._staying * stickiness[self._owner])
        return self.plain.map.feasible(theta + basis @ self.rng.normal(0, scatter, basis.shape[1]))

    @cached_property
    def _staying(self) -> Floats:
        """(P,) a transition constant's sign for staying put. A class that is its own reference enters no other."""
        spec, names = self.plain.spec, list(self.plain.spec.classes)
        return np.array(
            [
                (p.target == p.owner) - (spec.open_to(names[p.owner])[-1] == names[p.owner])
                if p.part == "transition" and spec.moves_from(names[p.owner])[0][p.term] == "1"
                else 0
                for p in self.plain.parameters
            ]
        )


def with_spreads(problem: Problem, plain_theta: Floats, rng: np.random.Generator | None = None) -> Floats:
    """A start for the mixed model from coefficients of the one without spreads. With `rng`, the spreads vary."""
    theta, scales, parameters = plain_theta.copy(), problem.scales, problem.parameters
    means = {(p.owner, p.term): plain_theta[i] for i, p in enumerate(parameters) if p.distribution and not p.is_spread}
    for i, p in enumerate(parameters):
        if p.is_non_negative:
            # Away from zero, where the slope in a spread vanishes.
            theta[i] = 0.5 if p.is_logarithmic else max(0.5 / scales[i], 0.25 * abs(means[p.owner, p.term]))
            theta[i] *= rng.uniform(1, 2 if p.is_logarithmic else 4) if rng else 1.0
        elif p.is_log_mean:
            theta[i] = np.log(max(p.sign * plain_theta[i], 0.05 / scales[i]))
    return problem.map.feasible(theta)


def with_values(problem: Problem, theta: Floats, values: Mapping[str, float]) -> Floats:
    return problem.map.feasible(
        np.array([values.get(p.name, own) for p, own in zip(problem.parameters, theta, strict=True)])
    )
