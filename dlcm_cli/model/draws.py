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

from dlcm_cli.base.arrays import Array, Floats, Ints, scramble
from dlcm_cli.base.cache import kept_array
from dlcm_cli.design.design import Design
from dlcm_cli.model.kernels.types import LANE_MULTIPLE, LOADING, RANDOM, RANDOM_SLOPE, SHAPES, Draws
from dlcm_cli.model.kernels.variates import as_variates
from dlcm_cli.spec.meaning.parameters import Parameter
from dlcm_cli.spec.sections.schema import Estimation

MOST_DRAWS = 2**16
USUAL_DRAWS = {"adaptive": 128, "plain": 500}  # to begin with, where the spec sets none
_USUAL_COPIES = 64  # where each is a copy of the person, or is taken by each of their histories
# Adaptive draws are split into 16 parts, each a balanced Sobol set. 14 come from the proposals and 2 from the prior.
_PARTS, _ADAPTED_PARTS = 16, 14


@dataclass(frozen=True)
class Mixing:
    by_person: bool
    draws: int
    seed: int
    adaptive: bool = False
    by_copies: bool = False  # whether each draw is a copy of the person, and not a lane
    replicate: int = 0  # each has its own shifts, and so an independent simulation error


class Proposals(NamedTuple):
    """Each person's mixture of normal distributions to draw from, in the space of the standard normals."""

    shares: Floats  # (N, K) summing to one
    centres: Floats  # (N, K, D)
    factors: Floats  # (N, K, D, D) lower Cholesky factors


def mixing_for(parameters: Sequence[Parameter], settings: Estimation, has_histories: bool) -> Mixing | None:
    if not any(parameter.distribution for parameter in parameters):
        return None
    by_person, by_copies = settings.mixing == "person", any(p.needs_copies for p in parameters)
    integration = settings.integration or ("adaptive" if by_person else "plain")
    if (by_copies or has_histories) and integration == "adaptive":
        usual = _USUAL_COPIES
    else:
        usual = USUAL_DRAWS[integration]
    return Mixing(by_person, settings.draws or usual, settings.seed, integration == "adaptive", by_copies)


def random_means(parameters: Sequence[Parameter]) -> list[int]:
    """The position of each random coefficient's mean."""
    return [i for i, p in enumerate(parameters) if p.distribution and not p.is_spread]


class Variation(NamedTuple):
    """How coefficients differ between people: each is its mean, plus loadings times standard normals and traits.

    The E coefficients are the random ones, then each class's J - 1 contrasts of taste, and last the others of a class
    with a random coefficient and a numeraire. The D normals are the random coefficients', and then the tastes'.
    """

    random: Array  # (E,) RANDOM, without features
    loadings: Array  # LOADING
    parameters: list[int]  # (E,) each coefficient's mean, or a taste's spread
    contrasts: list[int]  # (E,) which of its class's contrasts of taste it is, or -1
    shapes: Ints  # (D,) as in Draws
    shifts: list[int]  # (W,) the parameter that multiplies each trait

    @property
    def n_normals(self) -> int:
        return len(self.shapes)


def variation_of(parameters: Sequence[Parameter], n_alternatives: int) -> Variation:
    means, spreads = random_means(parameters), [i for i, p in enumerate(parameters) if p.is_taste]
    owners = {parameters[i].owner for i in means if parameters[i].is_coefficient}
    others = [
        i for i, p in enumerate(parameters) if p.is_coefficient and p.numeraire and p.owner in owners and i not in means
    ]
    tastes = [(i, c) for i in spreads for c in range(n_alternatives - 1)]
    members = [*((i, -1) for i in means), *tastes, *((i, -1) for i in others)]
    by_name = {parameters[i].name: d for d, (i, _) in enumerate(members)}
    place = {(p.owner, p.term): by_name[p.name] for p in parameters if p.is_coefficient and p.name in by_name}
    random = [
        (
            p.owner,
            p.sign if p.is_logarithmic and not p.changes_design else 0,
            -1 if p.is_taste else i,
            0,
            place[p.owner, str(p.numeraire)] if p.is_valuation else -1,
        )
        for i, p in ((i, parameters[i]) for i, _ in members)
    ]
    n_normals = len(means) + (n_alternatives - 1 if spreads else 0)
    shifts = [i for i, p in enumerate(parameters) if p.is_shift]
    loadings = [
        (by_name[p.of.name], by_name[p.of.name] if p.is_non_negative else place[p.owner, p.factor], i)
        for i, p in enumerate(parameters)
        if p.of and p.factor
    ]
    laws = [parameters[i].distribution for i in means] + ["normal"] * (n_normals - len(means))
    loadings += [(d, len(means) + c, i) for d, (i, c) in enumerate(tastes, len(means))]
    loadings += [(place[parameters[i].owner, parameters[i].term], w, i) for w, i in enumerate(shifts, n_normals)]
    return Variation(
        random=np.array(random, RANDOM),
        loadings=np.array(loadings, LOADING),
        parameters=[i for i, _ in members],
        contrasts=[c for _, c in members],
        shapes=np.array([SHAPES.index(law) if law in SHAPES else 0 for law in laws], np.int64),
        shifts=shifts,
    )


def traits_of(design: Design, parameters: Sequence[Parameter], rows: Sequence[int] | None = None) -> Floats:
    """(N, W) what each shift multiplies, or these other rows of Design.x_initial."""
    if rows is None:
        rows = [design.shift_features[p.owner][p.term] for p in parameters if p.is_shift]
    return np.ascontiguousarray(design.x_initial[list(rows)][:, design.first_chains[:-1]].T)


def add_slopes_of_traits(design: Design, parameters: Sequence[Parameter], theta: Floats, scores: Floats) -> None:
    """A parameter inside a trait moves a person's mean coefficient, whose score (N, P) is already known."""
    for i, p in enumerate(parameters):
        if p.is_shift and p.of:
            for row, target in slopes_of(design, parameters, design.shift_features[p.owner][p.term], is_initial=True):
                slope = theta[i] * traits_of(design, parameters, [row])[:, 0]
                scores[:, target] += slope * scores[:, parameters.index(p.of)]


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


def variates_of(shapes: Ints, normals: Floats) -> Floats:
    """Standard normals (D, any) in the shapes that Draws describes."""
    if not shapes.any():
        return normals
    as_variates(shapes, variates := np.array(normals, order="C"))
    return variates


def make_draws(
    design: Design, parameters: Sequence[Parameter], mixing: Mixing | None, proposals: Proposals | None = None
) -> Draws:
    cuts, centres, factors = np.empty((0, 0), np.int64), np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))
    if mixing is None:
        none = np.empty((0, 0), np.uint16)
        random, slopes, loadings = (np.empty(0, kind) for kind in (RANDOM, RANDOM_SLOPE, LOADING))
        return Draws(
            0,
            random,
            slopes,
            loadings,
            none,
            none,
            np.empty(0, np.int64),
            np.empty((0, 0)),
            np.empty(0),
            cuts,
            centres,
            factors,
        )
    if proposals:
        shares, centres, factors = proposals
        parts = np.rint(_ADAPTED_PARTS * np.cumsum(np.pad(shares, ((0, 0), (1, 0))), axis=1)).astype(np.int64)
        cuts = parts * mixing.draws // _PARTS
    variation = variation_of(parameters, design.n_alternatives)
    random, n_random = variation.random, variation.n_normals
    for d, (i, contrast) in enumerate(zip(variation.parameters, variation.contrasts, strict=True)):
        p = parameters[i]
        if mixing.by_copies:
            random["feature"][d] = -1
        elif p.is_taste:
            random["feature"][d] = design.taste_features[p.owner][contrast]
        else:
            random["feature"][d] = design.utility_features[p.owner][p.term]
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
        loadings=variation.loadings,
        points=np.ascontiguousarray(_sobol_points(n_random, mixing.seed)[:, :padded]),
        shifts=shifts.astype(np.uint16),
        shapes=variation.shapes,
        traits=traits_of(design, parameters),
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
    if seed:
        return generate()
    return kept_array(f"sobol-{dimensions}-scipy-{scipy.__version__}", generate)


@cache
def _normal_quantiles() -> Floats:
    return np.asarray(scipy.special.ndtri((np.arange(MOST_DRAWS) + 0.5) / MOST_DRAWS))
