"""Fits a normal distribution to each person's posterior over their coefficients, for their draws to come from.

The fit is by the moments of weighted draws, so it spans a posterior with several modes, as classes give.
It depends on nothing but the person's own rows, the seed and theta. Saved results rely on that to
reproduce their log-likelihood: a change to this method needs a new name under `estimation.integration`.
"""

from collections.abc import Callable

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.model.draws import Proposals
from dlcm_cli.model.kernels.types import Draws

_ROUNDS = 20
_CELLS = 2**21  # people are taken in groups, so that no array of everyone's draws is held
_TRUSTED = 0.2  # weights are flattened until they are worth this share of the draws
_SETTLED = 0.6  # once they are worth this share, one more step is enough
_WIDER = 0.5  # logit posteriors have longer tails than a normal with their moments
_MOST_HALVINGS = 60


def scouting_draws(dimensions: int) -> int:
    return 32 << max(dimensions - 1, 1).bit_length()


def fit_proposals(draws: Draws, weigh: Callable[[Draws, Ints], Floats]) -> Proposals:
    """weigh(draws, people) gives each draw's log(likelihood * weight), (people, R)."""
    (n_people, size), count = draws.shifts.shape, draws.n_draws
    centres, factors = np.zeros((n_people, size)), np.tile(np.eye(size), (n_people, 1, 1))
    draws = draws._replace(n_adapted=count, centres=centres, factors=factors)
    for people in np.array_split(np.arange(n_people), min(n_people, -(-n_people * size * count // _CELLS))):
        normals = _whitened(draws.normal[draws.points[:, :count] ^ draws.shifts[people, :, None]])
        for _ in range(_ROUNDS):
            weights, worth = _tempered(weigh(draws, people))
            mean, covariance = _moments(normals, weights)
            centres[people] += (factors[people] @ mean)[..., 0]
            factors[people] = factors[people] @ np.linalg.cholesky(covariance + 1e-14 * np.eye(size))
            people, normals = people[worth < _SETTLED], normals[worth < _SETTLED]
            if not len(people):
                break
    # Wider only where the data have narrowed it, so that without any spread the draws are the plain ones.
    values, vectors = np.linalg.eigh(factors @ factors.mT)
    values = np.maximum(values * (1 + _WIDER * np.maximum(1 - values, 0.0)), 1e-12)
    return Proposals(centres, np.linalg.cholesky(vectors * values[:, None] @ vectors.mT))


def _moments(normals: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The means (N, D, 1) and covariances (N, D, D) of normals (N, D, R), under weights (N, R) that sum to one."""
    mean = normals @ weights[..., None]
    return mean, normals * weights[:, None] @ normals.mT - mean * mean.mT


def _whitened(normals: Floats) -> Floats:
    """With exactly the moments that they stand for, so that equal weights leave a proposal as it is."""
    mean, covariance = _moments(normals, np.full(normals[:, 0].shape, 1 / normals.shape[2]))
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)) @ (normals - mean))


def _tempered(log_weights: Floats) -> tuple[Floats, Floats]:
    """Weights raised to a power of a half until enough of them count, and the share that counted at first."""

    def worth(weights: Floats) -> Floats:
        return np.asarray(weights.mean(axis=1) ** 2 / (weights**2).mean(axis=1))

    logs = np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300)
    logs -= logs.max(axis=1, keepdims=True)
    weights = np.exp(logs)
    at_first = worth(weights)
    few = np.flatnonzero(at_first < _TRUSTED)
    for _ in range(_MOST_HALVINGS):
        if not len(few):
            break
        logs[few] /= 2
        weights[few] = np.exp(logs[few])
        few = few[worth(weights[few]) < _TRUSTED]
    weights[few] = 1.0
    return weights / weights.sum(axis=1, keepdims=True), at_first
