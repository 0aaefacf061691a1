"""What the log-likelihood along the memory grid says about the decay."""

import numpy as np

from dlcm_cli.base.errors import Notice
from dlcm_cli.design.sample import Sample
from dlcm_cli.design.values import MemoryPoint
from dlcm_cli.estimation.results import Z_95, DecayInterval, GridPoint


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
    """The 95% likelihood-ratio interval at the best length.

    Between grid points it interpolates the root of the deviance, which is linear for a quadratic profile.
    """
    decays = np.array([point.decay for point in logliks if point.length == best.length])
    roots = np.sqrt([2 * max(logliks[best] - logliks[MemoryPoint(best.length, decay)], 0.0) for decay in decays])
    inside = np.flatnonzero(roots <= Z_95)

    def end(inner: int, outer: int) -> float | None:
        if not 0 <= outer < len(decays):
            return None
        return float(np.interp(Z_95, roots[[inner, outer]], decays[[inner, outer]]))

    return DecayInterval(low=end(inside[0], inside[0] - 1), high=end(inside[-1], inside[-1] + 1))


def profile_notices(sample: Sample, best: MemoryPoint) -> list[Notice]:
    memory, notices = sample.spec.memory, []
    if decay_is_searched(sample, best) and best.decay in (memory.decay[0], memory.decay[-1]):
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
