"""Walking times and gate clocks by station, and their update from expected counts.

A walk is lognormal, but for a few strays that are spread widely round its median and a few dawdlers who take minutes
longer. A fast clock shortens the apparent walk in by as much as it lengthens the walk out, and so would a station's
layout. Three things tell the two apart, none of them exactly: the walks in and out are alike, a walk's spread is in
proportion to its length, and a lognormal starts at zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from dlcm_cli.base.arrays import Floats
from dlcm_cli.transit.inference.itineraries import ACCESS, BINS, CHANGE, EGRESS, SHORTEST, STEP

EDGES = SHORTEST + STEP * np.arange(BINS + 1)
MIDDLES = EDGES[:-1] + STEP / 2
LOG_MEDIANS, SPREADS = (np.log(8.0), np.log(900.0)), (0.05, 1.2)
USUAL_MIX = np.tile([0.97, 0.01, 0.02], (3, 1))

_STRAY_SCALE = 60.0  # seconds
_LEAST_CHANCE = 1e-7  # of any bin; it bounds the kernel's tallies
_IN_AND_OUT = 0.3  # the standard deviation, over stations, of the log ratio of the two walks
_SHAPE_TRUSTED = 500  # riders; more would let a slight misfit of the lognormal decide the clock's offset
_IMPOSSIBLE = 100.0  # the misfit of a walk that an offset would make negative
_MOST_OFFSET = 1800.0  # seconds
_CLOCK_STEPS = np.arange(-24, 24.1, 0.5)


@dataclass(frozen=True)
class Walks:
    log_median: Floats  # (3, stations): access, change, egress
    spread: Floats  # the standard deviation of the logarithm
    offset: Floats  # by station: its gates' time less the trains'
    mix: Floats  # (3, 3): for each kind of walk, the shares that are ordinary, stray and dawdling
    dawdle: float  # the mean of the extra time

    @classmethod
    def guess(cls, n_stations: int, median: float = 80.0) -> "Walks":
        shape, mix = (3, n_stations), np.tile([0.8, 0.17, 0.03], (3, 1))
        return cls(np.full(shape, np.log(median)), np.full(shape, 0.4), np.zeros(n_stations), mix, 300.0)

    @cached_property
    def parts(self) -> Floats:
        """(3 parts, 3 kinds, stations, BINS): the chance of each part of the mixture and each bin."""
        log_median, spread = self.log_median[..., None], self.spread[..., None]
        beyond = MIDDLES - np.exp(log_median)
        parts = np.stack(
            [
                np.diff(ndtr((np.log(np.maximum(EDGES, 1e-9)) - log_median) / spread)),
                np.exp(-np.abs(beyond) / _STRAY_SCALE),
                np.exp(-np.abs(beyond) / self.dawdle) * (beyond > 0),
            ]
        )
        parts[:, CHANGE] *= MIDDLES > 0
        parts *= self.mix.T[..., None, None] / parts.sum(axis=3, keepdims=True)
        parts[1][..., MIDDLES > 0] += _LEAST_CHANCE
        parts[1][[ACCESS, EGRESS], :, : int(-SHORTEST / STEP)] += _LEAST_CHANCE
        return parts

    @property
    def walked(self) -> Floats:
        """(3, stations, BINS + 1): the chance of a walk in any earlier bin."""
        return np.pad(np.cumsum(self.parts.sum(axis=0), axis=2), ((0, 0), (0, 0), (1, 0)))


def updated_walks(walks: Walks, counts: Floats, usual: Walks | None) -> Walks:
    """One step of EM. Stations with few riders lean on their `usual` values, or without those on the network's."""
    ordinary, stray, dawdling = walks.parts * (counts / np.maximum(walks.parts.sum(axis=0), 1e-300))
    totals = np.stack([part.sum(axis=(1, 2)) for part in (ordinary, stray, dawdling)], axis=1)
    totals += 200 * (usual.mix if usual else USUAL_MIX)
    extra = (dawdling * (MIDDLES - np.exp(walks.log_median)[..., None])).sum() + 20 * (usual.dawdle if usual else 300)
    dawdle = float(np.clip(extra / (dawdling.sum() + 20), 120, 900))
    return Walks(*_lognormals(walks, ordinary, usual), totals / totals.sum(axis=1, keepdims=True), dawdle)


def _lognormals(walks: Walks, counts: Floats, usual: Walks | None) -> tuple[Floats, Floats, Floats]:
    """The likeliest log medians, spreads and offsets. A last axis runs over _CLOCK_STEPS."""
    counts = counts * np.minimum(1, _SHAPE_TRUSTED / (counts.sum(axis=2, keepdims=True) + 1e-9))
    n = counts.sum(axis=2, keepdims=True)
    offsets = walks.offset[:, None] + _CLOCK_STEPS
    if usual:
        centre, usual_spread, error = (
            usual.log_median[..., None],
            usual.spread[..., None],
            offsets - usual.offset[:, None],
        )
        near_centre, alike, weight = 0.05**-2, 0.0, 100.0
    else:
        centre, usual_spread, error = _mean(walks.log_median, n, np.log(80)), _mean(walks.spread, n, 0.35), offsets
        centre[[ACCESS, EGRESS]] = (centre[ACCESS] + centre[EGRESS]) / 2
        near_centre, alike, weight = 0.5**-2, _IN_AND_OUT**-2, 20.0
    moved = MIDDLES[:, None] + np.array([1, 0, -1])[:, None, None] * _CLOCK_STEPS
    logs = np.log(np.maximum(moved, 1.0))
    # Not BLAS, whose sums may depend on its threads.
    first, second, impossible = (np.einsum("ksb,kbc->ksc", counts, part) for part in (logs, logs**2, 1.0 * (moved < 1)))
    variance = walks.spread[..., None] ** 2
    for _ in range(2):
        # Reversing the first axis swaps access and egress, and leaves a change tied only to itself.
        pull, precision = first / variance + near_centre * centre, n / variance + near_centre + alike
        log_median = (pull * precision[::-1] + alike * pull[::-1]) / (precision * precision[::-1] - alike**2)
        squares = second - 2 * log_median * first + n * log_median**2 + weight * usual_spread**2
        variance = np.clip(squares / (n + weight), *np.square(SPREADS))
    misfit = 2 * first + squares / variance + (n + weight) * np.log(variance) + near_centre * (log_median - centre) ** 2
    misfit += _IMPOSSIBLE * impossible
    misfit = misfit[ACCESS] + misfit[EGRESS] + alike * (log_median[ACCESS] - log_median[EGRESS]) ** 2
    best = (np.arange(len(offsets)), (clock_prior(error) - misfit / 2).argmax(axis=1))
    offset = np.clip(offsets[best], -_MOST_OFFSET, _MOST_OFFSET)
    return np.clip(log_median[:, *best], *LOG_MEDIANS), np.sqrt(variance[:, *best]), offset


def clock_prior(seconds: Floats) -> Floats:
    """The log density of a clock's error: most are nearly right, and a wrong one can be far out."""
    return -np.log1p((seconds / 10) ** 2)


def _mean(values: Floats, n: Floats, guess: float) -> Floats:
    """Over the network, for each kind of walk, starting from a guess that is worth a few riders."""
    say = np.minimum(n, 100)
    total = (values[..., None] * say).sum(axis=1, keepdims=True)
    return np.asarray((total + 10 * guess) / (say.sum(axis=1, keepdims=True) + 10))
