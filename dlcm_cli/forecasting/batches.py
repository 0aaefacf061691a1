"""Cuts a simulation into batches for threads. The cuts do not depend on the number of threads, so nor do results."""

from collections.abc import Callable, Iterator, Sequence
from operator import call
from typing import TypeVar

import numpy as np

from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.progress import track
from dlcm_cli.base.threads import map_in_waves

T = TypeVar("T")

_PATHS = 12_000  # in a batch. With fewer, Python's overhead would show, and more would not fit the processor's cache.
_MOST_NUMBERS = 16_000_000  # that a batch holds
_WORTH_SHARING = 1_000_000  # numbers in all, from which a second thread pays
_WAVE = 2  # batches that each thread runs before progress is shown, and Ctrl-C is noticed
_USUAL_ALTERNATIVES = 20


def affordable(rows: int, n_alternatives: int) -> int:
    """So many rows, or fewer among many alternatives, where each costs more and the shares are small and vary less."""
    return rows * _USUAL_ALTERNATIVES // max(n_alternatives, _USUAL_ALTERNATIVES)


def batches_of(people: Ints, copies: int, size: int) -> list[Ints]:
    """`people` are in order of length, longest first, and may repeat.

    Each has `copies` simulated paths, and a path holds about `size` numbers.
    """
    if not len(people):
        return []
    count = -(-len(people) * copies // int(np.clip(_MOST_NUMBERS // size, copies, _PATHS)))
    if count % 2 and len(people) * copies * size > _WORTH_SHARING:
        count += 1  # so that two threads end together
    return np.array_split(people, min(count, len(people)))


def results_of(tasks: Sequence[Callable[[], T]], description: str) -> Iterator[T]:
    """Runs the tasks on threads, a few at a time, and yields their results in order."""
    return track(map_in_waves(call, tasks, _WAVE), description, len(tasks))
