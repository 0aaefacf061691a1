"""Cuts a simulation into batches that depend on the work alone, so that the threads cannot change a result."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.progress import stage
from dlcm_cli.base.threads import run_in_shares, thread_count

T = TypeVar("T")

_PATHS = 12_000  # with fewer, the interpreter's work on each occasion would tell; more would leave the cache
_MOST_NUMBERS = 16_000_000  # that a batch holds
_WORTH_SHARING = 1_000_000  # numbers
_WAVE = 2  # batches for each thread between two chances to show progress, or to stop


def in_batches(task: Callable[[int, Ints], T], people: Ints, copies: int, size: int, description: str) -> Iterator[T]:
    """task(number, some people, longest first), in order. Each has `copies` paths, and a path holds `size` numbers.

    `people` are longest first too, and may repeat.
    """
    count = -(-len(people) * copies // int(np.clip(_MOST_NUMBERS // size, copies, _PATHS)))
    count += count % 2 * (len(people) * copies * size > _WORTH_SHARING)  # so that two threads end together
    batches = np.array_split(people, min(count, len(people)) or 1)
    done: dict[int, T] = {}
    with stage(description, len(batches)) as advance:
        for first in range(0, len(batches) if len(people) else 0, wave := _WAVE * thread_count()):
            waiting = iter(range(first, min(first + wave, len(batches))))

            def run(low: int, high: int, waiting: Iterator[int] = waiting) -> None:
                for i in waiting:  # whichever thread is free takes the next
                    done[i] = task(i, batches[i])

            run_in_shares(run, min(wave, len(batches) - first))
            for i in sorted(done):
                yield done.pop(i)
                advance()
