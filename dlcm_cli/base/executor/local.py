"""Runs tasks in one process for each of this machine's cores."""

import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

from dlcm_cli.base import progress
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.executor.interface import Item, Result, SerialExecutor, Shared, unpacked
from dlcm_cli.base.threads import limit_threads, thread_count

_MOST_WORKERS = 61 if os.name == "nt" else sys.maxsize  # Windows cannot wait for more processes
_POLL = 0.2  # seconds


class LocalExecutor:
    """Starts a single-threaded process for each core that may be used."""

    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[tuple[Item, Result]]:
        n_workers = min(thread_count(), len(items), _MOST_WORKERS)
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
            for future in _as_finished(futures):
                yield futures[future], future.result()
        except BrokenProcessPool:
            raise InputError(
                "A worker process died, perhaps for lack of memory. Run again with fewer --threads."
            ) from None
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()


def _as_finished(futures: Collection[Future[Result]]) -> Iterator[Future[Result]]:
    """Like `as_completed`, but in short waits, because on Windows Ctrl-C cannot interrupt a wait."""
    finished: queue.SimpleQueue[Future[Result]] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    for _ in futures:
        found = None
        while found is None:
            with suppress(queue.Empty):
                found = finished.get(timeout=_POLL)
        yield found


@contextmanager
def _without_main() -> Iterator[None]:
    """Hide the caller's script, which each new process would otherwise run again. The tasks need nothing from it."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


_payload = b""


def _start_worker(payload: bytes, announcer: Callable[[str], None] | None, first_worker: Any) -> None:
    global _payload
    _payload = payload
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if first_worker.acquire(block=False):  # only one worker prints messages, or each would appear many times
        progress.announcer = announcer

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _run_here(task: Callable[[Any, Item], Result], item: Item) -> Result:
    with limit_threads(1):
        return task(unpacked(_payload), item)
