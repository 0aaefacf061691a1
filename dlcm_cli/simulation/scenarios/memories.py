"""The rules of design/memory.py as the running state of many paths, laid out so that their updates vectorise.

Each keeps Q quantities that are learnt from the same choices, for J alternatives and M paths, of which the
first m are still going. An expectation is the quantity's prior until the alternative has been tried.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.base.compiled import kernel
from dlcm_cli.design.memory import MemoryPoint, exponentials
from dlcm_cli.panel.panel import Panel

_LONGEST_EXACT = 100  # past which a sum of exponentials is the shorter one
_WIDEST_SPAN = 500.0  # of the logarithms of weights that one scale can hold
_FLOOR = 1e-280  # keeps a trace from the denormal numbers, which are slow


class Memory(ABC):
    def __init__(self, priors: Floats, n_alternatives: int, n_paths: int) -> None:
        self.priors = priors
        self.counts = np.zeros((n_alternatives, n_paths))

    def forget(self, paths: Ints) -> None:
        self.counts[:, paths] = 0

    def learn(self, source: Ints, experienced: Floats, now: Floats) -> None:
        """experienced (Q, m) is of the alternative source (m,), or of none where that is -1."""
        taken = source == np.arange(len(self.counts))[:, None]
        self._add(taken, experienced, now)
        self.counts[:, : len(now)] += taken

    @abstractmethod
    def expected(self, now: Floats) -> Floats:
        """(Q, J, m)"""

    @abstractmethod
    def _add(self, taken: Flags, experienced: Floats, now: Floats) -> None: ...


class Delta(Memory):
    def __init__(self, priors: Floats, n_alternatives: int, n_paths: int, rate: float) -> None:
        super().__init__(priors, n_alternatives, n_paths)
        self._rate, self._levels = rate, np.tile(priors[:, None, None], (1, n_alternatives, n_paths))

    def forget(self, paths: Ints) -> None:
        super().forget(paths)
        self._levels[..., paths] = self.priors[:, None, None]

    def expected(self, now: Floats) -> Floats:
        return self._levels[..., : len(now)]

    def _add(self, taken: Flags, experienced: Floats, now: Floats) -> None:
        levels, met = self._levels[..., : len(now)], experienced[:, None]
        sets = np.isnan(self.priors)[:, None, None] & (self.counts[:, : len(now)] == 0)
        levels[:] = np.where(taken, np.where(sets, met, levels + self._rate * (met - levels)), levels)


class Instances(Memory):
    """The last L experiences of each alternative, newest first."""

    def __init__(
        self, priors: Floats, n_alternatives: int, n_paths: int, length: int, decay: float, by_age: Floats
    ) -> None:
        super().__init__(priors, n_alternatives, n_paths)
        self._decay, self._by_age = float(decay), by_age
        self._times = np.zeros((n_alternatives, length, n_paths))
        self._values = np.zeros((n_alternatives, length, len(priors), n_paths))

    def _depths(self, n_paths: int, more: int = 0) -> Ints:
        return np.minimum(self.counts[:, :n_paths].max(axis=1) + more, self._times.shape[1]).astype(np.int64)

    def expected(self, now: Floats) -> Floats:
        out = np.zeros((len(self.priors), len(self.counts), len(now)))
        state = self._times, self._values, self.counts, self._depths(len(now))
        _recall(*state, now, self._by_age, self._decay, self.priors, np.empty((2, len(now))), out)
        return out

    def _add(self, taken: Flags, experienced: Floats, now: Floats) -> None:
        _push(self._times, self._values, self._depths(len(now), 1), taken, experienced, now)


class Traces(Memory):
    """All experiences, each weighted by sum(weights * exp(-rates * age))."""

    def __init__(self, priors: Floats, n_alternatives: int, n_paths: int, rates: Floats, weights: Floats) -> None:
        super().__init__(priors, n_alternatives, n_paths)
        self._rates, self._weights, self._then = rates, weights, np.zeros(n_paths)
        self._traces = np.zeros((len(rates), 1 + len(priors), n_alternatives, n_paths))  # the count, and each sum

    def forget(self, paths: Ints) -> None:
        super().forget(paths)
        self._traces[..., paths] = 0.0

    def expected(self, now: Floats) -> Floats:
        traces, passed = self._traces[..., : len(now)], np.maximum(now - self._then[: len(now)], 0.0)
        traces *= np.exp(-np.outer(self._rates, passed if np.ptp(passed) else passed[:1]))[:, None, None]
        self._then[: len(now)] = now
        totals = np.einsum("r,r...->...", self._weights, traces)
        with np.errstate(all="ignore"):
            return np.where(self.counts[:, : len(now)] > 0, totals[1:] / totals[0], self.priors[:, None, None])

    def _add(self, taken: Flags, experienced: Floats, now: Floats) -> None:
        self._traces[..., : len(now)] += np.where(taken, np.vstack([np.ones(len(now)), experienced])[:, None], _FLOOR)


class Recipe:
    """Which of those serves a panel at one setting of memory."""

    def __init__(self, panel: Panel, memory: MemoryPoint) -> None:
        self._memory, self._n_alternatives = memory, len(panel.alternatives)
        firsts, lasts, clock = panel.sessions[:-1], panel.sessions[1:] - 1, panel.clock
        longest = int((lasts - firsts).max()) + 1
        self.depth = longest if memory.length == "all" else min(int(memory.length), longest)  # of the state kept
        self._by_age = np.maximum(np.arange(longest if clock is None else 0, dtype=np.float64), 1) ** -memory.decay
        self._by_age = self._by_age if self._by_age.min(initial=1.0) > 1e-150 else np.empty(0)
        self._fading: tuple[Floats, Floats] | None = None
        if memory.rate is not None:
            self.depth = 1
        elif self.depth == longest > _LONGEST_EXACT:
            youngest = 1.0 if clock is None else float(np.diff(clock)[~panel.opens[1:]].min())
            oldest = float((lasts - firsts if clock is None else clock[lasts] - clock[firsts]).max())
            if memory.decay * math.log(oldest / youngest) < _WIDEST_SPAN:
                self._fading = exponentials(memory.decay, youngest, oldest)
                self.depth = len(self._fading[0])

    def start(self, priors: Floats, n_paths: int) -> Memory:
        shared, memory = (priors, self._n_alternatives, n_paths), self._memory
        if memory.rate is not None:
            return Delta(*shared, memory.rate)
        return (
            Traces(*shared, *self._fading)
            if self._fading
            else Instances(*shared, self.depth, memory.decay, self._by_age)
        )


@kernel
def _recall(
    times: Floats,
    values: Floats,
    counts: Floats,
    depths: Ints,
    now: Floats,
    by_age: Floats,
    decay: float,
    priors: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """out (Q, J, m), from 0, to the mean of values (J, L, Q, M) weighted by (now - times) ** -decay.

    by_age is that weight at whole ages, or empty. Weights and values are relative to the newest, as in estimation.
    """
    weight, total = scratch[0], scratch[1]
    for j in range(len(counts)):
        own, newest = counts[j], times[j, 0]
        for b in range(len(now)):
            total[b] = by_age[int(now[b] - newest[b]) if own[b] > 0 else 0] if len(by_age) else 1.0
        for past in range(1, depths[j]):
            then = times[j, past]
            for b in range(len(now)):
                if len(by_age):
                    weight[b] = by_age[int(now[b] - then[b]) if past < own[b] else 0] * (past < own[b])
                else:
                    weight[b] = np.power((now[b] - newest[b]) / (now[b] - then[b]), decay) if past < own[b] else 0.0
                total[b] += weight[b]
            for q in range(len(priors)):
                value, latest, mean = values[j, past, q], values[j, 0, q], out[q, j]
                for b in range(len(now)):
                    mean[b] += weight[b] * (value[b] - latest[b])
        for q in range(len(priors)):
            latest, mean, prior = values[j, 0, q], out[q, j], priors[q]
            for b in range(len(now)):
                known = latest[b] + mean[b] / total[b]
                mean[b] = known if own[b] > 0 else prior


@kernel
def _push(times: Floats, values: Floats, depths: Ints, taken: Flags, experienced: Floats, now: Floats) -> None:
    """Where an alternative is taken (J, m), its experiences move down one place to make room for the new one."""
    for j in range(len(taken)):
        moves = taken[j]
        for past in range(depths[j] - 1, -1, -1):
            for q in range(len(experienced) + 1):
                if q < len(experienced):
                    place, newer = values[j, past, q], values[j, past - 1, q] if past else experienced[q]
                else:
                    place, newer = times[j, past], times[j, past - 1] if past else now
                for b in range(len(now)):
                    moved, kept = newer[b], place[b]
                    place[b] = moved if moves[b] else kept
