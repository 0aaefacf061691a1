"""Clusters of people, and of stretches of their sequences, as guesses at the classes.

A stretch is described by its mean score under the pooled logits: the way in which its choices would
have the coefficients move. For a model of constants alone, that is its choice shares.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.model.model import Model

_LENGTHS = (0, 16, 6, 2)  # 0 for whole chains
_FITTED_ON = 1000  # stretches
_STEPS = 8


class Stretches:
    def __init__(self, model: Model, pooled: Floats, basis: Floats, rng: np.random.Generator) -> None:
        self._model, self._pooled, self._basis, self._rng = model, pooled, basis, rng
        self._lengths = _LENGTHS if model.masks.moves[:-1].sum() > model.n_classes else _LENGTHS[:1]
        self._described = cache(self._describe)

    def clusters(self, count: int, weights: Floats) -> Floats:
        """(count, n) 1 for each row's cluster, by k-means on stretches of a random length. Rows count by weight."""
        rng = self._rng
        cuts, points = self._described(self._lengths[rng.integers(len(self._lengths))])
        points = points * rng.lognormal(0, 0.7, points.shape[1])  # so that different terms get to lead
        sizes = np.add.reduceat(weights, cuts[:-1]) + 1e-12
        some = points[rng.choice(len(points), _FITTED_ON, p=sizes / sizes.sum())]
        nearest = _nearest(points, _k_means(some, count, rng))
        return np.eye(count)[:, np.repeat(rng.permutation(count)[nearest], np.diff(cuts))]

    def _describe(self, length: int) -> tuple[Ints, Floats]:
        design = self._model.design
        place = np.arange(design.n_rows) - np.repeat(design.chains[:-1], np.diff(design.chains))
        cuts = np.append(np.flatnonzero(place % length == 0), design.n_rows) if length else design.chains
        count = len(cuts) - 1
        apart = replace(
            design,
            starts=cuts,
            chains=cuts,
            x_initial=np.zeros((len(design.x_initial), count)),
            weights=None,
            keys=np.zeros(count, np.uint64),
        )
        scores = np.nan_to_num(self._model.on(apart).by_person(self._pooled)[1] @ self._basis, posinf=0, neginf=0)
        return cuts, np.clip(scores / np.diff(cuts)[:, None], -1e3, 1e3)


def _k_means(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Centres, each seeded far from the others (Arthur and Vassilvitskii 2007)."""
    centres = points[:1]
    while len(centres) < count:
        distances = ((points - centres[_nearest(points, centres)]) ** 2).sum(axis=1) + 1e-300
        centres = np.vstack([centres, points[rng.choice(len(points), p=distances / distances.sum())]])
    for _ in range(_STEPS):
        members = np.eye(count)[:, _nearest(points, centres)]
        sizes = members.sum(axis=1, keepdims=True)
        centres = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centres)
    return centres


def _nearest(points: Floats, centres: Floats) -> Ints:
    return np.asarray(((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1))
