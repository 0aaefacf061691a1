"""One occasion of many paths, under D sets of parameters at once.

A path is one person's simulated sequence. Its class and its set of parameters are both hidden: belief[d, k] is D
times their joint probability given the path so far. Choices are drawn from the mixture over both, so the paths serve
every set, each with the weight sum_k belief[d, k], which is at most D (Veach and Guibas's balance heuristic).
With D = 1 the weight is 1, and this is the forward filter.

Loops run over WIDTH paths at a time, so that they vectorise.
"""

from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.base.compiled import kernel, subroutine
from dlcm_cli.model.kernels.elementary import LARGEST_EXPONENT, exp, larger, log

WIDTH = 128
CLOSED = -1e300
# One coefficient times one feature. `memory` is the column of `blend` that scales it; `random` is -1 if it is not.
ENTRY = np.dtype([(name, np.int64) for name in ("owner", "target", "feature", "parameter", "random", "memory")])
RANDOM = np.dtype([("mean", np.int64), ("sign", np.int64)])  # the sign of a lognormal, and 0 for a normal
LOADING = np.dtype([("random", np.int64), ("normal", np.int64), ("parameter", np.int64)])
_NEGLIGIBLE = 1e-200  # arithmetic on denormal numbers is slow


class Rules(NamedTuple):
    """K classes, J alternatives and R random coefficients."""

    theta: Floats  # (D, P)
    blend: Floats  # (D, 1 + memories) a 1, then each set's weight on the terms at each memory
    moves: np.ndarray  # ENTRY; the owner K is the start of a chain
    utilities: np.ndarray  # ENTRY
    numeraires: np.ndarray  # (K,) ENTRY, or empty
    random: np.ndarray  # (R,) RANDOM
    loadings: np.ndarray  # LOADING
    allowed: Flags  # (K + 1, K)
    choosable: Flags  # (K, J)
    draws_choices: bool  # False where no term depends on them


class Occasion(NamedTuple):
    """The next row of m paths."""

    x: Floats  # (features, J, m) of the utilities
    w: Floats  # (features, m) of class membership
    closed: Floats  # (J, m) 0, or CLOSED
    fresh: Floats  # (m,) 1 where a chain starts
    modelled: Floats  # (m,) 1, or 0 in a warm-up
    normals: Floats  # (R, m)
    uniforms: Floats  # (m,)
    groups: Floats  # (G, m) each path's weight in some sums


class Outputs(NamedTuple):
    """F = J + K + 1 figures: the probability of each alternative and of each class, and the surplus."""

    sums: Floats  # (G, D, F) added to
    each: Floats  # (F, m) under the first set of parameters
    choice: Ints  # (m,)


class Scratch(NamedTuple):
    chances: Floats  # (D, K, J, WIDTH) of each alternative within each class
    figures: Floats  # (F, WIDTH)
    mixture: Floats  # (J, WIDTH) the chance of each alternative, times D
    picked: Floats  # (J, WIDTH) 1 / that chance for the one drawn, and otherwise 0
    coefficients: Floats  # (R, WIDTH)
    moves: Floats  # (K, WIDTH) the chance of each class, from one origin
    top: Floats  # (WIDTH,) a logit's largest utility
    total: Floats  # (WIDTH,) its sum of exp(utility - top)
    mass: Floats  # (WIDTH,)


def scratch_for(rules: Rules) -> Scratch:
    (n_classes, n_alternatives), n_random = rules.choosable.shape, len(rules.random)
    rows = n_alternatives + n_classes + 1, n_alternatives, n_alternatives, n_random, n_classes
    chances = np.zeros((len(rules.theta), n_classes, n_alternatives, WIDTH))
    figures, mixture, picked, coefficients, moves = (np.zeros((count, WIDTH)) for count in rows)
    return Scratch(chances, figures, mixture, picked, coefficients, moves, *np.zeros((3, WIDTH)))


@subroutine
def _softmax(u: Floats, n: int, top: Floats, total: Floats) -> None:
    """Utilities u (options, n) to probabilities, in place. The logsum is top + log(total)."""
    if len(u) == 2:
        first, second = u[0], u[1]
        for b in range(n):
            a, c = first[b], second[b]
            lesser = exp(-abs(a - c))
            top[b], total[b], greater = larger(a, c), 1.0 + lesser, 1.0 / (1.0 + lesser)
            first[b], second[b] = greater * (1.0 if a >= c else lesser), greater * (lesser if a >= c else 1.0)
        return
    for b in range(n):
        top[b], total[b] = CLOSED, 0.0
    for j in range(len(u)):
        for b in range(n):
            top[b] = larger(top[b], u[j, b])
    for j in range(len(u)):
        for b in range(n):
            u[j, b] = exp(u[j, b] - top[b])
            total[b] += u[j, b]
    for j in range(len(u)):
        for b in range(n):
            u[j, b] /= total[b]


@subroutine
def _move(rules: Rules, d: int, row: Occasion, first: int, n: int, origins: int, belief: Floats, work: Scratch) -> None:
    """belief[s] <- sum_r belief[r] P(s | r), or at the start of a chain, (sum_r belief[r]) P(s). Also into figures."""
    (n_classes, n_alternatives), mass, u = rules.choosable.shape, work.mass, work.moves
    after, fresh, modelled = work.figures[n_alternatives:], row.fresh[first:], row.modelled[first:]
    for k in range(n_classes):
        for b in range(n):
            after[k, b] = belief[k, b] * (1.0 - modelled[b])
    for origin in range(origins):
        for b in range(n):
            mass[b] = 0.0
        for k in range(n_classes):
            if origin == n_classes:
                for b in range(n):
                    mass[b] += belief[k, b] * fresh[b]
            elif origin == k:
                for b in range(n):
                    mass[b] = belief[k, b] * (modelled[b] - fresh[b])
            start = 0.0 if rules.allowed[origin, k] else CLOSED
            for b in range(n):
                u[k, b] = start
        for entry in rules.moves:
            scale = rules.theta[d, entry.parameter] * rules.blend[d, entry.memory]
            if entry.owner == origin and scale != 0:
                w, target = row.w[entry.feature, first:], u[entry.target]
                for b in range(n):
                    target[b] += scale * w[b]
        _softmax(u, n, work.top, work.total)
        for k in range(n_classes):
            for b in range(n):
                after[k, b] += mass[b] * u[k, b]
    for k in range(n_classes):
        for b in range(n):
            belief[k, b] = after[k, b]


@subroutine
def _draw_coefficients(rules: Rules, d: int, row: Occasion, first: int, n: int, out: Floats) -> None:
    """mean + L z, or for a lognormal, sign * exp(mean + L z)."""
    for r in range(len(rules.random)):
        mean = rules.theta[d, rules.random[r].mean]
        for b in range(n):
            out[r, b] = mean
    for loading in rules.loadings:
        spread, z, own = rules.theta[d, loading.parameter], row.normals[loading.normal, first:], out[loading.random]
        for b in range(n):
            own[b] += spread * z[b]
    for r in range(len(rules.random)):
        sign = rules.random[r].sign
        if sign != 0:
            for b in range(n):
                out[r, b] = sign * exp(-larger(-out[r, b], -LARGEST_EXPONENT))


@subroutine
def _choose(rules: Rules, d: int, k: int, row: Occasion, first: int, n: int, belief: Floats, work: Scratch) -> None:
    """chances[d, k], and the class's part of the figures: belief[k] times those, and times logsum / |numeraire|."""
    u, own, surplus = work.chances[d, k], belief[k], work.figures[len(work.figures) - 1]
    for j in range(len(u)):
        closed, barred = row.closed[j, first:], 0.0 if rules.choosable[k, j] else CLOSED
        for b in range(n):
            u[j, b] = closed[b] + barred
    for entry in rules.utilities:
        blend = rules.blend[d, entry.memory]
        if entry.owner == k and blend != 0:
            for j in range(len(u)):
                x = row.x[entry.feature, j, first:]
                if entry.random < 0:
                    scale = blend * rules.theta[d, entry.parameter]
                    for b in range(n):
                        u[j, b] += scale * x[b]
                else:
                    coefficient = work.coefficients[entry.random]
                    for b in range(n):
                        u[j, b] += blend * coefficient[b] * x[b]
    _softmax(u, n, work.top, work.total)
    for j in range(len(u)):
        for b in range(n):
            work.figures[j, b] += own[b] * u[j, b]
    if len(rules.numeraires):
        random, fixed = rules.numeraires[k].random, rules.theta[d, rules.numeraires[k].parameter]
        for b in range(n):
            work.mass[b] = fixed if random < 0 else work.coefficients[random, b]
        for b in range(n):
            surplus[b] += own[b] * (work.top[b] + log(work.total[b])) / abs(work.mass[b])


@subroutine
def _draw_choices(row: Occasion, first: int, n: int, beliefs: Floats, work: Scratch, choice: Ints) -> None:
    """y from the mixture, and then belief[d, k] <- belief[d, k] P(y | d, k) / P(y)."""
    (n_sets, n_classes, n_alternatives, _), likelihood = work.chances.shape, work.mass
    for b in range(n):
        left, drawn = row.uniforms[first + b] * n_sets, 0
        for j in range(n_alternatives):
            drawn = j if left >= 0 and work.mixture[j, b] > 0 else drawn
            left -= work.mixture[j, b]
            work.picked[j, b] = 0.0
        choice[first + b] = drawn
        work.picked[drawn, b] = row.modelled[first + b] * n_sets / work.mixture[drawn, b]
    modelled = row.modelled[first:]
    for d in range(n_sets):
        for k in range(n_classes):
            belief, chances = beliefs[d, k], work.chances[d, k]
            for b in range(n):
                likelihood[b] = 1.0 - modelled[b]
            for j in range(n_alternatives):
                for b in range(n):
                    likelihood[b] += work.picked[j, b] * chances[j, b]
            for b in range(n):
                updated = belief[b] * likelihood[b]
                belief[b] = updated if updated > _NEGLIGIBLE else 0.0


@kernel
def advance(rules: Rules, row: Occasion, beliefs: Floats, work: Scratch, out: Outputs) -> None:
    """Move each path's class, add up its figures, and draw its choice. beliefs is (blocks, D, K, WIDTH)."""
    (n_classes, n_alternatives), figures = rules.choosable.shape, work.figures
    for first in range(0, len(row.modelled), WIDTH):
        n, block = min(WIDTH, len(row.modelled) - first), beliefs[first // WIDTH]
        starting, active = False, False
        for b in range(n):
            starting, active = starting or row.fresh[first + b] > 0, active or row.modelled[first + b] > 0
        for d in range(len(rules.theta) * active):
            _move(rules, d, row, first, n, n_classes + starting, block[d], work)
            _draw_coefficients(rules, d, row, first, n, work.coefficients)
            for f in range(len(figures)):
                if not n_alternatives <= f < n_alternatives + n_classes:
                    for b in range(n):
                        figures[f, b] = 0.0
            for k in range(n_classes):
                _choose(rules, d, k, row, first, n, block[d], work)
            for j in range(n_alternatives):
                for b in range(n):
                    work.mixture[j, b] = figures[j, b] + (work.mixture[j, b] if d > 0 else 0.0)
            for f in range(len(figures)):
                if d == 0:
                    each = out.each[f, first:]
                    for b in range(n):
                        each[b] = figures[f, b]
                for g in range(len(row.groups)):
                    weights, total = row.groups[g, first:], 0.0
                    for b in range(n):
                        total += weights[b] * figures[f, b]
                    out.sums[g, d, f] += total
        if active and rules.draws_choices:
            _draw_choices(row, first, n, block, work, out.choice)
