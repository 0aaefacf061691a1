"""Many independent fits: in this process, on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import lru_cache
from types import ModuleType
from typing import Any, Protocol, TypeVar

from dlcm_cli.base import progress
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.threads import limit_threads, thread_count

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[tuple[Item, Result]]:
        """Each item with task(shared, item), as it finishes. `shared` is sent once and must not be changed."""
        ...


def choose_executor(scheduler: str | None) -> Executor:
    if scheduler is None:
        return LocalExecutor()
    from dlcm_cli.base.cluster import DaskExecutor

    return DaskExecutor(scheduler)


class SerialExecutor:
    """One item at a time, with the kernels threaded."""

    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[tuple[Item, Result]]:
        for item in items:
            yield item, task(shared, item)


class LocalExecutor:
    """A single-threaded process for each core allowed."""

    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[tuple[Item, Result]]:
        n_workers = min(thread_count(), len(items))
        if n_workers < 2:
            yield from SerialExecutor().map(task, shared, items)
            return
        others = set(multiprocessing.active_children())
        context = multiprocessing.get_context("spawn")
        setting = (pickle.dumps(shared), progress.announcer, context.Lock())
        pool = ProcessPoolExecutor(n_workers, context, _start_worker, setting)
        try:
            with _without_main():
                futures = {pool.submit(_run_here, task, item): item for item in items}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BrokenProcessPool:
            raise InputError(
                "A worker process died, perhaps for lack of memory. Run again with fewer --threads."
            ) from None
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()


@contextmanager
def _without_main() -> Iterator[None]:
    """A new process would first run the caller's script again, and the tasks need nothing from it."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


_payload = b""


def _start_worker(payload: bytes, announcer: Callable[[str], None] | None, voice: Any) -> None:
    global _payload
    _payload = payload
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if voice.acquire(block=False):  # one worker speaks for all
        progress.announcer = announcer

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _run_here(task: Callable[[Any, Item], Result], item: Item) -> Result:
    with limit_threads(1):
        return task(unpacked(_payload), item)


@lru_cache(maxsize=1)
def unpacked(payload: bytes) -> Any:
    return pickle.loads(payload)
