"""BFGS with a limit on each step, and a stopping rule in units of log-likelihood.

SciPy's BFGS has neither. Without the limit, one long step can strand a class on a plateau.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.estimation.optimum import Stop
from dlcm_cli.model.model import Evaluation

LONGEST_STEP = 3.0
_TRIALS = 30

Objective = Callable[[Floats], Evaluation]


@dataclass(frozen=True)
class Goal:
    """Stop when the next step is predicted to gain less than `gain`, and no slope exceeds `slope`."""

    gain: float
    slope: float
    iterations: int


class Climb(NamedTuple):
    theta: Floats
    value: float
    inverse: Floats  # (F, F) the estimate of minus the inverse Hessian
    iterations: int
    stop: Stop


def maximise(
    objective: Objective, theta: Floats, here: Evaluation, basis: Floats, inverse: Floats, goal: Goal
) -> Climb:
    """Climb from theta, where the objective is `here`, along the columns of `basis`."""
    if not _is_finite(here):
        return Climb(theta, -np.inf, inverse, 0, "stalled")
    first_inverse, iterations, at_limit = inverse, 0, 0
    while True:
        slope = here.gradient @ basis
        direction = inverse @ slope
        if slope @ direction / 2 < goal.gain and np.abs(slope).max(initial=0.0) <= goal.slope:
            return Climb(theta, here.loglik, inverse, iterations, "tolerance")
        if iterations >= goal.iterations:
            return Climb(theta, here.loglik, inverse, iterations, "cap")
        # The limit gives way only to a run of steps that all reach it: a long slope, or a diverging parameter.
        longest = LONGEST_STEP * 2 ** min(max(at_limit - 2, 0), 40) / max(np.abs(direction).max(), 1e-200)
        found = _line_search(objective, theta, here, basis @ direction, longest)
        if found is None:
            if inverse is first_inverse:
                return Climb(theta, here.loglik, inverse, iterations, "stalled")
            inverse = first_inverse
            continue
        length, here = found
        at_limit = at_limit + 1 if length >= longest else 0
        theta, iterations = theta + length * (basis @ direction), iterations + 1
        inverse = _updated(inverse, length * direction, slope - here.gradient @ basis)


def _line_search(
    objective: Objective, theta: Floats, here: Evaluation, direction: Floats, longest: float
) -> tuple[float, Evaluation] | None:
    """A step that meets the weak Wolfe conditions, or else the longest one tried that rises enough."""
    rise = float(here.gradient @ direction)
    if not 0 < rise < np.inf:
        return None
    noise = 1e-14 * abs(here.loglik)
    low, high, length, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(_TRIALS):
        there = objective(theta + length * direction)
        gain = there.loglik - here.loglik if _is_finite(there) else -np.inf
        remaining = float(there.gradient @ direction) if _is_finite(there) else -np.inf
        # A gain lost in rounding is judged by the slope, which is still accurate.
        if gain > 1e-4 * length * rise or (abs(gain) <= noise and abs(remaining) < 0.9 * rise):
            low, best = length, (length, there)
            if remaining <= 0.9 * rise or length >= longest:
                break
            length = min(4 * length, longest) if high == np.inf else (low + high) / 2
        else:
            high = length
            peak = rise * length**2 / (2 * (rise * length - gain))
            length = min(max(peak, low + 0.1 * (high - low)), (low + high) / 2)
    return best


def _updated(inverse: Floats, step: Floats, change: Floats) -> Floats:
    curvature = step @ change
    if not curvature > 1e-12 * np.linalg.norm(step) * np.linalg.norm(change) + 1e-100:
        return inverse
    image = inverse @ change
    cross = np.outer(step, image / curvature)
    return np.asarray(inverse + (1 + change @ image / curvature) / curvature * np.outer(step, step) - cross - cross.T)


def _is_finite(evaluation: Evaluation) -> bool:
    return bool(np.isfinite(evaluation.loglik) and np.isfinite(evaluation.gradient).all())
