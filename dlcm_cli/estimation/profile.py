"""What the log-likelihood along the memory grid says about the decay."""

import numpy as np

from dlcm_cli.base.errors import Notice
from dlcm_cli.design.sample import Sample
from dlcm_cli.design.values import MemoryPoint
from dlcm_cli.estimation.results import Z_95, DecayInterval, GridPoint

_MISSED = 1.0  # log-likelihood lost by keeping to the grid


def decay_is_searched(sample: Sample, best: MemoryPoint) -> bool:
    return sample.uses_memory and len(sample.spec.memory.decay) > 1 and best.length != 1


def full_grid(sample: Sample, logliks: dict[MemoryPoint, float]) -> list[GridPoint]:
    """Every point that was asked for. At length 1, the one fit stands for all decays."""
    return [
        GridPoint(decay=decay, memory_length=point.length, loglik=loglik)
        for point, loglik in logliks.items()
        for decay in (sample.spec.memory.decay if point.length == 1 and sample.uses_memory else [point.decay])
    ]


def decay_interval(logliks: dict[MemoryPoint, float], best: MemoryPoint) -> DecayInterval:
    """The 95% likelihood-ratio interval at the best length, exact for a quadratic profile.

    The peak usually lies between grid points, so it comes from a parabola through the nearest three.
    The ends interpolate the root of the deviance from that peak.
    """
    decays = np.array([point.decay for point in logliks if point.length == best.length])
    heights = np.maximum([logliks[MemoryPoint(best.length, decay)] - logliks[best] for decay in decays], -1e12)
    peak, rise = best.decay, 0.0
    if len(decays) > 2:
        middle = int(np.clip(np.searchsorted(decays, peak), 1, len(decays) - 2))
        (a, b, c), (at_a, at_b, at_c) = decays[middle - 1 : middle + 2], heights[middle - 1 : middle + 2]
        slope = (at_b - at_a) / (b - a)
        bend = ((at_c - at_b) / (c - b) - slope) / (c - a)
        if bend < 0 and a < (vertex := (a + b - slope / bend) / 2) < c:
            peak, rise = float(vertex), max(float(at_a + (vertex - a) * (slope + bend * (vertex - b))), 0.0)
    at = int(np.searchsorted(decays, peak))
    decays, roots = np.insert(decays, at, peak), np.insert(np.sqrt(2 * np.maximum(rise - heights, 0.0)), at, 0.0)
    inside = np.flatnonzero(roots <= Z_95)

    def end(inner: int, outer: int) -> float | None:
        if not 0 <= outer < len(decays):
            return None
        return float(np.interp(Z_95, roots[[inner, outer]], decays[[inner, outer]]))

    low, high = end(inside[0], inside[0] - 1), end(inside[-1], inside[-1] + 1)
    return DecayInterval(low=low, high=high, peak=peak, peak_loglik=logliks[best] + rise)


def profile_notices(sample: Sample, best: MemoryPoint, loglik: float, interval: DecayInterval | None) -> list[Notice]:
    memory, notices = sample.spec.memory, []
    if interval and interval.peak_loglik - loglik > _MISSED:
        message = (
            f"The profile seems to peak between grid points, near a decay of {interval.peak:.3g} and about "
            f"{interval.peak_loglik - loglik:.1f} higher. The estimates are for {best.decay:g}, "
            "and the interval is rough. Use a finer memory.decay there."
        )
        notices.append(Notice("coarse_grid", message))
    if interval and best.decay in (memory.decay[0], memory.decay[-1]):
        remedy = (
            "Extend memory.decay on that side." if best.decay else "Zero means no forgetting, and is the least allowed."
        )
        notices.append(Notice("grid_edge", f"The best decay, {best.decay:g}, is at an end of the grid. {remedy}"))
    at_end = best.length in (memory.length[0], memory.length[-1]) and best.length not in (1, "all")
    if sample.uses_memory and len(memory.length) > 1 and at_end:
        message = f"The best memory length, {best.length}, is at an end of the list. Extend memory.length on that side."
        notices.append(Notice("grid_edge", message))
    if sample.uses_memory and best.length == 1 and len(memory.decay) > 1:
        message = (
            "With a memory length of 1 the only memory has all the weight, so the decay (mu) cannot matter: "
            "it is neither estimated nor counted in AIC and BIC. Use a longer memory to learn about it."
        )
        notices.append(Notice("decay_irrelevant", message))
    return notices
