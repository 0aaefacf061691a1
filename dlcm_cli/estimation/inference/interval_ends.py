"""Where a profile of the log-likelihood falls far enough to end an interval, in as few refits as can be.

Heights are measured as roots, sqrt(2 * fall). A root is the distance from the peak in standard errors,
so it is nearly linear, and the secant method needs two or three refits.
"""

import math
from collections.abc import Callable

from dlcm_cli.estimation.record.results import Z_95

_NEAR = 0.02  # in standard errors; the last secant step removes most of this
_REFITS = 25
_GROWTH = 3.0


def root_of(fall: float) -> float:
    return math.sqrt(2 * min(max(fall, 0.0), 1e12))


def crossing(root_at: Callable[[float], float], known: dict[float, float], first: float, limit: float) -> float | None:
    """The last distance from the peak, on one side, at which the root is 1.96; None if it is less up to `limit`.

    `known` holds the roots at some distances. `first` is the distance to try if there are none.
    """
    roots = {0.0: 0.0} | known
    for _ in range(_REFITS):
        inner = max(distance for distance, root in roots.items() if root <= Z_95)
        outer = min((distance for distance in roots if distance > inner), default=None)
        if inner >= limit:
            return None
        guess = _secant(roots) if len(roots) > 1 else first
        farthest = outer or min(_GROWTH * inner or first, limit)
        if inner <= guess <= farthest and min(abs(root - Z_95) for root in roots.values()) < _NEAR:
            return guess
        if not inner < guess < farthest:
            guess = (inner + outer) / 2 if outer else farthest
        roots[guess] = root_at(guess)
    return outer  # the profile jumps, as it can between two optima


def _secant(roots: dict[float, float]) -> float:
    a, b = sorted(roots, key=lambda distance: abs(roots[distance] - Z_95))[:2]
    return a + (b - a) * (Z_95 - roots[a]) / (roots[b] - roots[a]) if roots[a] != roots[b] else math.inf
