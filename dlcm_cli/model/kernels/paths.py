"""Viterbi's most probable class path."""

import math

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.compiled import kernel


@kernel
def viterbi(gamma: Floats, xi: Floats, starts: Ints, best: Floats, came_from: Ints, path: Ints) -> None:
    """Given the choices, classes form a Markov chain that starts at gamma and moves by xi / gamma.

    gamma is (K, n) and xi (K K, n); best (2, K) and came_from (K, n) are scratch.
    """
    n_classes = len(gamma)
    for person in range(len(starts) - 1):
        start, end = starts[person], starts[person + 1]
        for s in range(n_classes):
            best[start % 2, s] = math.log(gamma[s, start])
        for t in range(start + 1, end):
            for s in range(n_classes):
                best[t % 2, s], came_from[s, t] = -math.inf, 0
                for r in range(n_classes):
                    if xi[r * n_classes + s, t] > 0.0 and gamma[r, t - 1] > 0.0:
                        value = best[(t - 1) % 2, r] + math.log(xi[r * n_classes + s, t] / gamma[r, t - 1])
                        if value > best[t % 2, s]:
                            best[t % 2, s], came_from[s, t] = value, r
        path[end - 1] = 0
        for s in range(n_classes):
            if best[(end - 1) % 2, s] > best[(end - 1) % 2, path[end - 1]]:
                path[end - 1] = s
        for t in range(end - 1, start, -1):
            path[t - 1] = came_from[path[t], t]
