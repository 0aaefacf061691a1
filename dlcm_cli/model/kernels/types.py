"""What the kernels read and write.

Every logit has options, and each option has a *slot*: a row of the scratch arrays. A logit's last
option is its base, with utility zero: the chosen alternative, or the reference class.

    choice in class k          slots k J + m        rivals m = 0 .. J - 2, then the chosen one
    move from class r to s     slot K J + r K + s
    initial class s            slot K J + K K + s   columns are people, not rows
"""

from typing import NamedTuple

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints

# The scaled recursions add FLOOR to every probability. They also bound what that does to the
# likelihood, by FLOOR times a sum called the risk, and are rerun in logarithms if it could show.
FLOOR = 1e-140
RISK_LIMIT = 1e120
UNAVAILABLE = -1e300
LANE_MULTIPLE = 16  # draws are padded to this, so that vector loops have no scalar remainder


class Logits(NamedTuple):
    n_classes: int  # K
    n_alternatives: int  # J
    x: Floats
    x_initial: Floats
    closed: Flags
    starts: Ints
    entries: Ints  # (E, 3) slot, feature, parameter: one product in one utility; sorted by slot
    table: Ints  # (2 K + 1, 5) choices, moves, initial: first entry, end entry, first slot, options, is random


class Draws(NamedTuple):
    n_draws: int  # R
    random: Ints  # (D, 4) class, law (0 normal, 1 lognormal, -1 negative lognormal), mean's parameter, feature
    loadings: Ints  # (Q, 3) coefficient, standard normal, parameter
    points: Array  # (D, R padded) Sobol points, as 16-bit fractions
    shifts: Array  # (N, D) each person's digital shift
    normal: Floats  # (65536,) the normal quantile at the middle of each fraction


class Rows(NamedTuple):
    """Scratch with a column for each row of a block."""

    prob: Floats  # (slots, C)
    log_prob: Floats  # (slots, C)
    weight: Floats  # (slots, C) posterior weights, which scoring turns into residuals
    alpha: Floats  # (K, C) forward variables
    spare: Floats  # (3, C)
    carry: Floats  # (2, K) backward variables


class Lanes(NamedTuple):
    """Scratch with a column for each of B draws, for one person of T rows."""

    base: Floats  # (2, K J, T) utility from the coefficients that are not random: at theta, at a trial
    z: Floats  # (D, B)
    beta: Floats  # (D, B)
    slope: Floats  # (D, B) the score with respect to beta
    prob: Floats  # (T K J, B)
    log_chosen: Floats  # (T K, B)
    posterior: Floats  # (T K, B) forward variables, then weights over draw and class together
    inverse: Floats  # (T, B) one over each row's scaling constant
    carry: Floats  # (2 K, B) backward variables
    spare: Floats  # (5, B)


class Output(NamedTuple):
    """The last two are filled only if they are not empty."""

    loglik: Floats  # (blocks,)
    score: Floats  # (blocks, P)
    posterior: Floats  # (K + K K, n) gamma, then xi
    coefficients: Floats  # (N, D) posterior means
