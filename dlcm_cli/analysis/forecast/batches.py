"""Cuts a simulation into batches that depend on the work alone, so that the threads cannot change a result."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from dlcm_cli.base.arrays import Ints, blocks_of, starts_of
from dlcm_cli.base.progress import stage
from dlcm_cli.base.threads import run_in_shares, thread_count

T = TypeVar("T")

_ROWS = 120_000  # of all a batch's paths; more would leave the cache
_PATHS = 2_000  # with fewer, the interpreter's work on each occasion would outweigh the arithmetic
_MOST_CELLS = 4_000_000  # rows times alternatives, for long sequences
_WAVE = 2  # batches for each thread between two chances to show progress, or to stop


def in_batches(
    task: Callable[[int, Ints], T], people: Ints, lengths: Ints, copies: int, n_alternatives: int, description: str
) -> Iterator[T]:
    """task(number, some people), in order. `people` may repeat, and `lengths` (N,) are everyone's."""
    people = people[np.argsort(-lengths[people], kind="stable")]
    own = lengths[people] * copies
    rows = np.minimum(np.maximum(_ROWS, _PATHS * lengths[people]), _MOST_CELLS // n_alternatives)
    filled = starts_of(np.ceil(own / rows * 2**30).astype(np.int64))
    n_batches = -(-int(filled[-1]) // 2**30)
    n_batches += n_batches % 2 * (n_batches > 1)  # so that two threads end together
    cuts = blocks_of(filled, -(-int(filled[-1]) // n_batches))
    done: dict[int, T] = {}
    with stage(description, len(cuts) - 1) as advance:
        for first in range(0, len(cuts) - 1, wave := _WAVE * thread_count()):

            def run(low: int, high: int, first: int = first) -> None:
                for i in range(first + low, first + high):
                    done[i] = task(i, people[cuts[i] : cuts[i + 1]])

            run_in_shares(run, min(wave, len(cuts) - 1 - first))
            for i in sorted(done):
                yield done.pop(i)
                advance()
