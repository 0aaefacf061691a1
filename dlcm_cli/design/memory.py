"""What a person expects of each alternative, under each rule of learning."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.design import kernels
from dlcm_cli.panel.panel import Panel

_SLOW_RATES = 12  # that stand for all those under 1 / oldest
_WIDEST_SPAN = 600.0  # of the logarithms of weights that one scale can hold


class MemoryPoint(NamedTuple):
    """One setting of memory. With a rate the rule is delta, and length and decay play no part."""

    length: int | str
    decay: float
    rate: float | None = None

    @property
    def value(self) -> float:
        """That of the rule's parameter."""
        return self.decay if self.rate is None else self.rate

    def at(self, value: float) -> "MemoryPoint":
        return self._replace(decay=float(value)) if self.rate is None else self._replace(rate=float(value))


class Recall(NamedTuple):
    expected: Floats  # (J, m)
    tried: Flags  # (J, m) whether any experience stands behind it


class Learner:
    """Expectations of one quantity. Give it all of a panel's rows at once, or each person's next row in turn."""

    def __init__(self, panel: Panel, step: Ints, memory: MemoryPoint, prior: str, in_turn: bool) -> None:
        self._panel, self._step, self._memory, self._prior = panel, step, memory, float(prior or "nan")
        self._clock = np.empty(0) if panel.clock is None else plain(panel.clock)
        lengths, n_alternatives = panel.lengths, len(panel.alternatives)
        # People who come whole can use one state after another.
        self._slots = panel.person if in_turn else np.zeros(panel.n_rows, np.int32)
        shape = (len(lengths) if in_turn else 1, n_alternatives)
        self._newest, self._levels = np.empty(shape, np.int64), np.empty(shape)
        self._long: Flags | None = None
        if memory.rate is not None:
            return
        self._links = np.empty(panel.n_rows, np.int64)
        longest = int(lengths.max())
        self._by_age = (
            np.maximum(np.arange(longest if panel.clock is None else 0, dtype=np.float64), 1) ** -memory.decay
        )
        self._length = longest if memory.length == "all" else int(memory.length)
        is_long = lengths > _longest_exact(panel)
        if self._length >= longest and is_long.any() and memory.decay > -0.5:
            youngest, oldest = _ages(panel)
            if memory.decay * math.log(oldest / youngest) < _WIDEST_SPAN:
                self._long = np.repeat(is_long, lengths)
                self._rates, self._weights = exponentials(memory.decay, youngest, oldest)
                self._traces = np.empty((*shape, 2, len(self._rates)))

    def recall(self, rows: Ints, source: Floats, experienced: Floats) -> Recall:
        """Before each of these rows. source (n,) is the alternative that a row's experience (n,) is of, or -1."""
        if self._long is None or (long := self._long[rows]).all():
            return self._recall(rows, source, experienced, self._long is not None)
        out = self._blank(len(rows))
        for part, is_long in ((long, True), (~long, False)):
            out.expected[:, part], out.tried[:, part] = self._recall(rows[part], source, experienced, is_long)
        return out

    def _recall(self, rows: Ints, source: Floats, experienced: Floats, is_long: bool) -> Recall:
        out, memory = self._blank(len(rows)), self._memory
        shared = rows, self._slots, self._step, plain(source), plain(experienced), self._prior, self._newest, *out
        if memory.rate is not None:
            kernels.delta_rule(*shared, float(memory.rate), self._levels)
        elif is_long:
            fades = np.exp(-self._rates)
            kernels.fading_traces(*shared, self._clock, self._rates, self._weights, fades, self._traces)
        else:
            kernels.instances(*shared, self._clock, self._by_age, self._length, float(memory.decay), self._links)
        return out

    def _blank(self, size: int) -> Recall:
        shape = len(self._panel.alternatives), size
        return Recall(np.empty(shape), np.empty(shape, dtype=bool))


def _longest_exact(panel: Panel) -> int:
    """About where the exact sum stops being the quicker one. Under a clock each of its weights costs a power."""
    return 32 * len(panel.alternatives) if panel.clock is None else 40


def _ages(panel: Panel) -> tuple[float, float]:
    """The least and the greatest age that an experience can have."""
    firsts, lasts = panel.starts[:-1], panel.starts[1:] - 1
    if panel.clock is None:
        return 1.0, float((lasts - firsts).max())
    return float(np.diff(panel.clock)[~panel.opens[1:]].min()), float((panel.clock[lasts] - panel.clock[firsts]).max())


@lru_cache(maxsize=16)
def exponentials(decay: float, youngest: float, oldest: float) -> tuple[Floats, Floats]:
    """Rates and weights for which sum(weights * exp(-rates * t)) is (t / youngest) ** -decay, to 12 digits.

    t ** -mu is the integral of exp(mu s - t exp(s)) / Gamma(mu) over all s, on which the trapezoidal rule
    converges geometrically (Beylkin and Monzon 2005). Its endless slow rates are interpolated by a few, one of
    them 0, and their total weight has a closed form that passes smoothly through mu = 0.
    """
    step = 2 * math.pi / math.sqrt(400 + 80 * decay)
    fastest = (40 + 3 * decay) * oldest / youngest
    logs = step * np.arange(-math.ceil(80 / step), math.ceil(math.log(fastest) / step) + 1)  # of rate * oldest
    shrink = decay * math.log(youngest / oldest) - math.lgamma(1 + decay)
    rates, weights = np.exp(logs), step * decay * np.exp(decay * logs + shrink)
    slow = logs <= 0
    few = (1 - np.cos(np.linspace(0, np.pi, _SLOW_RATES))) / 2
    shares = np.zeros(_SLOW_RATES)
    for i in range(1, _SLOW_RATES):
        others = np.delete(few, i)
        shares[i] = weights[slow] @ np.prod((rates[slow, None] - others) / (few[i] - others), axis=1)
    shares[0] = math.exp(shrink) * (step * decay / -math.expm1(-step * decay) if decay else 1.0) - shares.sum()
    return np.append(few, rates[~slow]) / oldest, np.append(shares, weights[~slow])


def plain(values: Floats) -> Floats:
    """Contiguous and writable, so that one compiled kernel serves every caller."""
    return np.require(values, np.float64, ["C", "W"])
