"""What the kernels read and write, in the notation of docs/model.md.

numbering.py says how the logits are numbered, and which *slot* each of their options has.

A *column* is one set of values of the terms: a row of the panel, or for the initial logit a chain. Rows
of a block that are alike may share a column. A *lane* is one draw of a person's coefficients.

The kernels' `theta` is longer than the model's: the P parameters are followed by the number 1, and then by the
logarithm of each share that an alternative has in a nest. Scores have the same length.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints

# The scaled recursion adds FLOOR to every probability. It also bounds what that does to the
# likelihood, by FLOOR times a sum called the risk, and is rerun in logarithms if it could show.
FLOOR = 1e-140
RISK_LIMIT = 1e120
UNAVAILABLE = -1e300
WIDEST = 128  # draws at a time: enough to amortise each loop, few enough to stay in cache
SHAPES = ("normal", "uniform", "triangular")
LANE_MULTIPLE = 16  # draws are padded to this, so that vector loops have no scalar remainder


def _record(fields: str) -> np.dtype[Any]:
    return np.dtype([(name, np.int64) for name in fields.split()], align=True)


# Its first n_masks options each have a row of Logits.closed. A constant logit is set once, in the scratch.
LOGIT = _record(
    "first_slot n_options first_entry end_entry first_slope end_slope first_mask n_masks "
    "is_initial is_random is_constant"
)
# One product in one option's utility: theta[parameter] * theta[times] * x[feature]. `times` is a numeraire's
# coefficient, or else the 1 in theta. An offset has that 1 in both places.
ENTRY = _record("slot feature parameter times")
# The same product with a term's slope in place of the term, which gives the utility's slope in theta[target].
SLOPE = _record("slot feature parameter times target")
# Whole people that are worked on together. `index` is their place in Output.
BLOCK = _record("index first_person end_person first_column n_columns first_chain n_chains")
# A coefficient that differs between draws. `sign` is that of a lognormal, and otherwise 0. `times` is the place
# among these of the numeraire that multiplies it, or -1. A taste has no mean, and one that is drawn for copies of
# people has no feature. Each has -1 in that place.
RANDOM = _record("owner sign mean feature times")
# Where the slope in theta[target] of such a coefficient's term is held.
RANDOM_SLOPE = _record("coefficient feature target")
# A nest, whose lambda is theta[parameter], and one alternative in it, with the logarithm of its share in theta[share].
NEST = _record("first_link end_link parameter")
LINK = _record("alternative share")
# theta[parameter] is what a random coefficient takes of a row of Lanes.z: a standard normal, or a person's trait.
LOADING = _record("coefficient normal parameter")

Logit: TypeAlias = Any
Block: TypeAlias = Any


class Form(NamedTuple):
    """The sizes and switches fixed at compile time. Each is a tuple's length, which Numba sees as part of its type."""

    classes: tuple[int, ...]  # K long, so that loops over classes unroll; or empty, to serve any K
    logs: tuple[int, ...]  # not empty if the recursion runs in logarithms


class Nesting(NamedTuple):
    """In a class with nests, an alternative that is in none has one to itself."""

    first_nests: Ints  # (K + 1,) where each class's nests begin
    nests: Array  # NEST
    links: Array  # LINK


class Logits(NamedTuple):
    n_alternatives: int  # J
    logits: Array  # LOGIT
    entries: Array  # ENTRY, sorted by slot and then parameter
    slopes: Array  # SLOPE, sorted by slot
    nesting: Nesting | None  # None spares a model without nests the time to compile their code
    choice: Ints  # (columns,) the alternative in each choice's last slot; empty without nests
    offset: Floats  # (slots,) UNAVAILABLE for a forbidden move, and otherwise 0
    x: Floats  # (features, columns)
    x_initial: Floats  # (initial terms, S)
    closed: Flags  # (masks, columns)
    column: Ints  # (n,) each row's column within its block; empty if every row has its own
    starts: Ints  # (N + 1,) each person's first row
    first_chains: Ints  # (N + 1,) each person's first chain
    chains: Ints  # (S + 1,) each chain's first row
    weights: Floats  # (N,) what each person's log-likelihood is multiplied by
    # (K, n) the log density of each row's responses, less that in the row's likeliest class; empty without responses
    log_factor: Floats = np.empty((0, 0))


class Draws(NamedTuple):
    n_draws: int  # R
    random: Array  # (E,) RANDOM, as in draws.Variation
    slopes: Array  # RANDOM_SLOPE
    loadings: Array  # LOADING
    points: Array  # (D, R padded) Sobol points, as 16-bit fractions
    shifts: Array  # (N, D) each person's digital shift
    shapes: Ints  # (D,) what each normal is turned into, as a place in SHAPES
    traits: Floats  # (N, W) what the warm-up says of each person, by which the means of their coefficients shift
    normal: Floats  # (65536,) the normal quantile at the middle of each fraction
    cuts: Ints  # (N, K + 1) each class's proposal makes the draws up to the next cut, and the prior the rest; or empty
    centres: Floats  # (N, K, D) each proposal's mean, among standard normals
    factors: Floats  # (N, K, D, D) its lower Cholesky factor


class Normaliser(NamedTuple):
    """What a softmax works with, for each column or lane."""

    top: Floats  # the largest utility
    total: Floats  # the sum of exp(utility - top)
    inverse: Floats  # 1 / total
    log_total: Floats


class NestWork(NamedTuple):
    """What a nested logit with M nests and L links works with, for each column or lane."""

    choice: Floats  # the alternative in the last slot
    within: Floats  # (L, C) P(alternative | nest)
    log_within: Floats  # (L, C)
    nest: Floats  # (M, C) the nest's logsum, and then P(nest)
    through: Floats  # (M, C) P(nest | the choice in the last slot)
    log_last: Floats  # (M, C) log P(that choice | nest)
    entropy: Floats  # (M, C) of the choice within the nest


class Rows(NamedTuple):
    """Scratch for the C columns of a block."""

    prob: Floats  # (slots, C)
    log_prob: Floats  # (slots, C)
    taken: Floats  # (slots, C) the count of how often the option is taken, in expectation under the posterior
    residual: Floats  # (slots, C) the slope of the log-likelihood in the option's utility
    trials: Floats  # (C,) one logit's counts, summed over its options
    emission: Floats  # (T, K, 1) one person's P(y_t | s_t = k), or its logarithm
    nest_slopes: Floats  # (K, J - 1 + M + L, C) as choice_rule.choose gives them
    normaliser: Normaliser
    nests: NestWork


class Normals(NamedTuple):
    """Scratch for B draws of one person."""

    z: Floats  # (D + W, B) standard normals or the variates made of them, and then the person's traits
    standardised: Floats  # (D, B) z as one proposal sees it
    log_ratio: Floats  # (B,) the density of z under that proposal, over that under the prior
    log_weight: Floats  # (B,) the density of z under the prior, over that under which it was drawn


class Lanes(NamedTuple):
    """Scratch for B draws of one person with T rows."""

    fixed_utility: Floats  # (K J, T) the part that does not depend on the draw
    normals: Normals
    beta: Floats  # (E, B) random coefficients
    effect: Floats  # (E, B) what multiplies each term: beta, times its numeraire's if it has one
    slope: Floats  # (E, B) of the log-likelihood in that
    rival: Floats  # (T, K, J - 1, B) the probabilities of the alternatives not chosen
    chosen: Floats  # (T, K, B) that of the chosen one
    log_chosen: Floats  # (T, K, B)
    residual: Floats  # (B,) of one rival on one row
    nest_slopes: Floats  # (T, K, J - 1 + M + L, B)
    normaliser: Normaliser
    nests: NestWork


class Trellis(NamedTuple):
    """Scratch for the recursion over one person's T rows, in B lanes."""

    alpha: Floats  # (T + 1, K, B) P(class | choices so far), starting before the first row
    inverse: Floats  # (T, B) one over P(y_t | earlier choices)
    gamma: Floats  # (T, K, B) the posterior probability of the class and the draw together
    loglik: Floats  # (B,)
    share: Floats  # (B,) the weight of each lane in the posterior
    spare: Floats  # (3, max(K, 3), B)


class Scratch(NamedTuple):
    rows: Rows
    lanes: Lanes
    trellis: Trellis


class Counts(NamedTuple):
    """Expected counts under a posterior, which are the weights of EM's logits."""

    by_column: Floats  # (K + K K, columns) gamma, then xi
    by_chain: Floats  # (K, S) gamma on each chain's first row
    by_row: Floats = np.empty((0, 0))  # (K, n) gamma on every row, which weighs its responses; empty without them


class Output(NamedTuple):
    """The arrays of the last two are filled only if they are not empty."""

    loglik: Floats  # (blocks,)
    score: Floats  # (blocks, P)
    exact: Flags  # (blocks,) false where the block must be run again in logarithms
    counts: Counts
    coefficients: Floats  # (blocks, E) posterior means

    @classmethod
    def empty(cls, n_blocks: int, n_parameters: int) -> "Output":
        nothing, score = np.empty((0, 0)), np.zeros((n_blocks, n_parameters))
        exact, counts = np.zeros(n_blocks, bool), Counts(nothing, nothing)
        return cls(np.zeros(n_blocks), score, exact, counts, nothing)
