"""Viterbi's most probable class path."""

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.compiled import kernel


@kernel
def viterbi(gamma: Floats, xi: Floats, chains: Ints, best: Floats, came_from: Ints, path: Ints) -> None:
    """best_t(s) = the largest over r of best_t-1(r) + log(xi_t(r, s) / gamma_t-1(r)), from best_1 = log gamma_1.

    Given the choices, the classes form that Markov chain.
    gamma is (K, n) and xi (K, K, n); best (2, K) and came_from (K, n) are scratch.
    """
    n_classes = len(gamma)
    for chain in range(len(chains) - 1):
        start, end = chains[chain], chains[chain + 1]
        for s in range(n_classes):
            best[start % 2, s] = np.log(gamma[s, start])
        for t in range(start + 1, end):
            for s in range(n_classes):
                best[t % 2, s], came_from[s, t] = -np.inf, 0
                for r in range(n_classes):
                    if xi[r, s, t] > 0.0 and gamma[r, t - 1] > 0.0:
                        value = best[(t - 1) % 2, r] + np.log(xi[r, s, t] / gamma[r, t - 1])
                        if value > best[t % 2, s]:
                            best[t % 2, s], came_from[s, t] = value, r
        path[end - 1] = 0
        for s in range(n_classes):
            if best[(end - 1) % 2, s] > best[(end - 1) % 2, path[end - 1]]:
                path[end - 1] = s
        for t in range(end - 1, start, -1):
            path[t - 1] = came_from[path[t], t]
