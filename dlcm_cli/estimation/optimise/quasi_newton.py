"""BFGS with a limit on each step, bounds, and a stopping rule in units of log-likelihood.

SciPy has no method with the first or the last. Without the limit, one long step can strand a class on a plateau.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.estimation.optimise.coordinates import Coordinates
from dlcm_cli.estimation.optimise.optimum import Stop
from dlcm_cli.estimation.optimise.parameter_map import ParameterMap
from dlcm_cli.model.model import Evaluation

LONGEST_STEP = 3.0
_TRIALS = 30
_RECENT, _HOPE = 10, 20
_CRAWL_STEPS, _CRAWL_GAIN = 20, 1e-3

Objective = Callable[[Floats], Evaluation]


@dataclass(frozen=True)
class Goal:
    """Stop when the next step is predicted to gain less than `gain`, and no slope exceeds `slope`."""

    gain: float
    slope: float
    iterations: int
    rival: float = -np.inf  # give up when this value is out of reach

    def is_hopeless(self, values: list[float]) -> bool:
        """Whether the rival would still be ahead after many more rises like that of the last few steps."""
        return len(values) > _RECENT and values[-1] + _HOPE * (values[-1] - values[-1 - _RECENT]) < self.rival


class Climb(NamedTuple):
    theta: Floats
    value: float
    inverse: Floats  # (F, F) the estimate of minus the inverse Hessian
    iterations: int
    stop: Stop


def maximise(
    objective: Objective, theta: Floats, here: Evaluation, coordinates: Coordinates, inverse: Floats, goal: Goal
) -> Climb:
    """Climb from theta, where the objective is `here`, along the coordinates and within their box."""
    if not _is_finite(here):
        return Climb(theta, -np.inf, inverse, 0, "stalled")
    basis, box = coordinates.basis, coordinates.map
    first_inverse, values, at_limit = inverse, [here.loglik], 0
    stop: Stop
    while True:
        slope, direction, step = box.ascent(theta, basis, inverse, here.gradient @ basis)
        if slope @ direction / 2 < goal.gain and np.abs(slope).max(initial=0.0) <= goal.slope:
            stop = "tolerance"
            break
        if len(values) > goal.iterations or goal.is_hopeless(values):
            stop = "cap" if len(values) > goal.iterations else "behind"
            break
        if _is_crawling(values, len(slope)):
            stop = "stalled"
            break
        # The limit on a step doubles after several steps in a row have reached it, as on a long slope.
        longest = LONGEST_STEP * 2 ** min(max(at_limit - 2, 0), 40) / max(np.abs(direction).max(), 1e-200)
        found = _line_search(objective, box, theta, here, step, longest)
        if found is None:
            if inverse is first_inverse:
                stop = "stalled"
                break
            inverse = first_inverse
            continue
        length, there = found
        at_limit = at_limit + 1 if length >= longest else 0
        inverse = _updated(inverse, length * direction, (here.gradient - there.gradient) @ basis)
        theta, here = box.moved(theta, length * step), there
        values.append(here.loglik)
    return Climb(theta, here.loglik, inverse, len(values) - 1, stop)


def _is_crawling(values: list[float], n_free: int) -> bool:
    """Whether many steps have gained next to nothing, as on a curved ridge that rises without end.

    Near a real peak, BFGS needs only a few steps for each parameter.
    """
    window = _CRAWL_STEPS * (n_free + 2)
    return len(values) > window and values[-1] - values[-1 - window] < _CRAWL_GAIN


def _line_search(
    objective: Objective, box: ParameterMap, theta: Floats, here: Evaluation, direction: Floats, longest: float
) -> tuple[float, Evaluation] | None:
    """A step that meets the weak Wolfe conditions, or else the longest one tried that rises enough."""
    rise = float(here.gradient @ direction)
    if not 0 < rise < np.inf:
        return None
    noise, room = 1e-14 * abs(here.loglik), box.room(theta, direction).min()
    longest = min(longest, room)
    low, high, length, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(_TRIALS):
        there = objective(box.moved(theta, length * direction))
        gain = there.loglik - here.loglik if _is_finite(there) else -np.inf
        remaining = float(there.gradient @ direction) if _is_finite(there) else -np.inf
        # Where the gain is within rounding error, the slope decides, since it is still accurate.
        if gain > 1e-4 * length * rise or (abs(gain) <= noise and (abs(remaining) < 0.9 * rise or length == room)):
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
