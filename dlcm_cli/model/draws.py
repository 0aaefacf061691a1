"""Quasi-random draws: one scrambled Sobol sequence, shifted digit by digit for each person.

The shift comes from the person's ID, so their draws do not depend on who else is in the sample,
and no array of people by draws is ever held.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from dlcm_cli.base.arrays import Array, Floats, scramble
from dlcm_cli.base.cache import kept_array
from dlcm_cli.design.design import Design
from dlcm_cli.model.kernels.types import LANE_MULTIPLE, LOADING, RANDOM, RANDOM_SLOPE, Draws
from dlcm_cli.spec.parameters import Parameter
from dlcm_cli.spec.schema import Estimation

MOST_DRAWS = 2**16
USUAL_DRAWS = {"adaptive": 128, "plain": 500}  # to begin with, where the spec sets none
# Adaptive draws are split into 16 parts, each a balanced Sobol set. 14 come from the proposals and 2 from the prior.
_PARTS, _ADAPTED_PARTS = 16, 14


@dataclass(frozen=True)
class Mixing:
    by_person: bool
    draws: int
    seed: int
    adaptive: bool = False
    replicate: int = 0  # each has its own shifts, and so an independent simulation error


class Proposals(NamedTuple):
    """Each person's mixture of normal distributions to draw from, in the space of the standard normals."""

    shares: Floats  # (N, K) summing to one
    centres: Floats  # (N, K, D)
    factors: Floats  # (N, K, D, D) lower Cholesky factors


def mixing_for(parameters: Sequence[Parameter], settings: Estimation) -> Mixing | None:
    if not any(parameter.distribution for parameter in parameters):
        return None
    by_person = settings.mixing == "person"
    integration = settings.integration or ("adaptive" if by_person else "plain")
    return Mixing(by_person, settings.draws or USUAL_DRAWS[integration], settings.seed, integration == "adaptive")


def random_means(parameters: Sequence[Parameter]) -> list[int]:
    """The position of each random coefficient's mean."""
    return [i for i, p in enumerate(parameters) if p.distribution and not p.is_spread]


def loadings_of(parameters: Sequence[Parameter]) -> list[tuple[int, int, int]]:
    """For each spread: its coefficient, the standard normal that it multiplies, and its own position."""
    index = {(parameters[i].owner, parameters[i].term): d for d, i in enumerate(random_means(parameters))}
    return [(index[p.owner, p.term], index[p.owner, p.factor], i) for i, p in enumerate(parameters) if p.factor]


def varying_coefficients(parameters: Sequence[Parameter]) -> Array:
    """RANDOM, without features: the random coefficients, and then the others of such a class with a numeraire."""
    means = random_means(parameters)
    owners = {parameters[i].owner for i in means}
    means += [
        i for i, p in enumerate(parameters) if p.is_coefficient and p.numeraire and p.owner in owners and i not in means
    ]
    place = {(parameters[i].owner, parameters[i].term): d for d, i in enumerate(means)}
    found = [
        (p.owner, p.sign * p.is_logarithmic, i, 0, place[p.owner, str(p.numeraire)] if p.is_valuation else -1)
        for i, p in ((i, parameters[i]) for i in means)
    ]
    return np.array(found, RANDOM)


def slopes_of(
    design: Design, parameters: Sequence[Parameter], feature: int, is_initial: bool = False
) -> list[tuple[int, int]]:
    """For each parameter that a term has a slope in: the feature that holds the slope, and the parameter's position."""
    found = (
        (design.slopes.get((is_initial, feature, p.name)), i) for i, p in enumerate(parameters) if p.changes_design
    )
    return [(row, i) for row, i in found if row is not None]


def standard_normals(dimensions: int, count: int, seed: int) -> Floats:
    """(dimensions, count) quasi-random draws that are the same for everyone."""
    return _normal_quantiles()[_sobol_points(dimensions, seed)[:, :count]]


def make_draws(
    design: Design, parameters: Sequence[Parameter], mixing: Mixing | None, proposals: Proposals | None = None
) -> Draws:
    cuts, centres, factors = np.empty((0, 0), np.int64), np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))
    if mixing is None:
        none = np.empty((0, 0), np.uint16)
        random, slopes, loadings = (np.empty(0, kind) for kind in (RANDOM, RANDOM_SLOPE, LOADING))
        return Draws(0, random, slopes, loadings, none, none, np.empty(0), cuts, centres, factors)
    if proposals:
        shares, centres, factors = proposals
        parts = np.rint(_ADAPTED_PARTS * np.cumsum(np.pad(shares, ((0, 0), (1, 0))), axis=1)).astype(np.int64)
        cuts = parts * mixing.draws // _PARTS
    random, n_random = varying_coefficients(parameters), len(random_means(parameters))
    random["feature"] = [design.utility_features[parameters[i].owner][parameters[i].term] for i in random["mean"]]
    moving = [
        (d, *slope) for d, feature in enumerate(random["feature"]) for slope in slopes_of(design, parameters, feature)
    ]
    keys, first = scramble(design.keys, mixing.seed), mixing.replicate * n_random
    shifts = np.stack([scramble(keys, first + d) >> np.uint64(48) for d in range(n_random)], axis=1)
    padded = -(-mixing.draws // LANE_MULTIPLE) * LANE_MULTIPLE
    return Draws(
        n_draws=mixing.draws,
        random=random,
        slopes=np.array(moving, RANDOM_SLOPE),
        loadings=np.array(loadings_of(parameters), LOADING),
        points=np.ascontiguousarray(_sobol_points(n_random, mixing.seed)[:, :padded]),
        shifts=shifts.astype(np.uint16),
        normal=_normal_quantiles(),
        cuts=cuts,
        centres=centres,
        factors=factors,
    )


@lru_cache(maxsize=8)
def _sobol_points(dimensions: int, seed: int) -> Array:
    def generate() -> Array:
        from scipy.stats import qmc

        points = qmc.Sobol(dimensions, bits=16, rng=np.random.default_rng(seed)).random(MOST_DRAWS)
        return np.asarray(points.T * MOST_DRAWS, np.uint16)

    # Importing scipy.stats takes longer than many a fit. Only the default seed is kept, so the cache stays small.
    return generate() if seed else kept_array(f"sobol-{dimensions}-scipy-{scipy.__version__}", generate)


@cache
def _normal_quantiles() -> Floats:
    return np.asarray(scipy.special.ndtri((np.arange(MOST_DRAWS) + 0.5) / MOST_DRAWS))
