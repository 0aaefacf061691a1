"""Where one run of an optimiser ended."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from dlcm_cli.base.arrays import Floats

# Two runs whose log-likelihoods are this close are taken to have found the same optimum.
SAME_OPTIMUM = 0.01

Stop = Literal["tolerance", "cap", "stalled"]


@dataclass(frozen=True)
class Optimum:
    theta: Floats
    loglik: float = float("-inf")
    stop: Stop = "cap"
    em_iterations: int = 0
    newton_iterations: int = 0
    starts: int = 0  # how many starts led here

    @property
    def iterations(self) -> int:
        return self.em_iterations + self.newton_iterations


def distinct(optima: Iterable[Optimum]) -> list[Optimum]:
    """Best first, with runs that found the same optimum merged."""
    merged: list[Optimum] = []
    for optimum in sorted(optima, key=lambda optimum: -optimum.loglik):
        if merged and merged[-1].loglik - optimum.loglik < SAME_OPTIMUM:
            # A run that ended of its own accord speaks for the optimum, rather than one cut short beside it.
            kept = optimum if merged[-1].stop != "tolerance" and optimum.stop == "tolerance" else merged[-1]
            merged[-1] = replace(kept, starts=merged[-1].starts + optimum.starts)
        else:
            merged.append(optimum)
    return merged


def contenders(optima: list[Optimum], most: int) -> list[Optimum]:
    """The first few of some distinct optima, unless they are too far behind to overtake the best."""
    margin = max(50.0, 0.01 * abs(optima[0].loglik))
    return optima[:1] + [optimum for optimum in optima[1:most] if optimum.loglik > optima[0].loglik - margin]
