"""Runs compiled kernels, which release the GIL, over ranges of work on several threads."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import chain, islice
from typing import TypeVar

from dlcm_cli.base.container import available_cores
from dlcm_cli.base.errors import require_counts

T = TypeVar("T")
R = TypeVar("R")

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def thread_count() -> int:
    asked = os.environ.get("DLCM_THREADS", "")
    return min(_limit.get() or (asked.isdecimal() and int(asked)) or available_cores(), available_cores())


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    require_counts(1, threads=count)
    token = _limit.set(count or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


def run_in_shares(task: Callable[[int, int], None], n_items: int, worthwhile: int | None = None) -> None:
    """Split range(n_items) among at most `worthwhile` threads, and call task(first, end) for each part.

    Each item must write only its own output, so that the number of threads cannot change a result.
    """
    n_shares = max(1, min(thread_count(), n_items, n_items if worthwhile is None else worthwhile))
    cuts = [n_items * share // n_shares for share in range(n_shares + 1)]
    others = [_pool(os.getpid()).submit(task, cuts[i], cuts[i + 1]) for i in range(1, n_shares)]
    task(cuts[0], cuts[1])
    for future in others:
        future.result()


def map_in_threads(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Apply `work` to each item in parallel. It must not use these threads itself, or they would deadlock.

    This thread takes the first item, and whichever is free the next. If several fail, the error is that of the first.
    """
    results: dict[int, R] = {}
    errors: dict[int, BaseException] = {}
    n_threads = min(thread_count(), len(items))
    waiting = iter(range(n_threads, len(items)))

    def take_turns(first: int, end: int) -> None:
        for i in chain(range(first, end), waiting):
            try:
                results[i] = work(items[i])
            except BaseException as error:  # Ctrl-C too, so that the other threads stop
                errors[i] = error
            if errors:
                return

    run_in_shares(take_turns, n_threads)
    if errors:
        raise errors[min(errors)]
    return [results[i] for i in range(len(items))]


def map_in_waves(work: Callable[[T], R], items: Iterable[T], per_thread: int) -> Iterator[R]:
    """Like map_in_threads, but with only so many items for each thread at a time, so that few results are held."""
    waiting = iter(items)
    while wave := list(islice(waiting, per_thread * thread_count())):
        yield from map_in_threads(work, wave)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(available_cores(), thread_name_prefix="dlcm")
