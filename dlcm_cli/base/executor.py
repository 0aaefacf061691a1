"""Many independent fits: in this process, on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol, TypeVar

from dlcm_cli.base.errors import InputError
from dlcm_cli.base.threads import limit_threads, thread_count
from dlcm_cli.base.version import __version__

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
    return DaskExecutor(scheduler) if scheduler else LocalExecutor()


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
        pool = ProcessPoolExecutor(
            n_workers, multiprocessing.get_context("spawn"), _start_worker, (pickle.dumps(shared),)
        )
        try:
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


@dataclass(frozen=True)
class DaskExecutor:
    address: str

    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[tuple[Item, Result]]:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs the `dask` extra. Run `pip install 'dask[distributed]'`.") from None
        try:
            client = distributed.Client(self.address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {self.address} ({error}). Check the address.") from None
        with client:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                # As a task, not scattered: the scheduler keeps a copy, so losing every worker loses nothing.
                payload = client.submit(bytes, pickle.dumps(shared), pure=False)
            futures = {client.submit(_run, __version__, task, payload, item, pure=False): item for item in items}
            try:
                for future in distributed.as_completed(futures, loop=client.loop):
                    yield futures[future], future.result()
            except (distributed.KilledWorker, distributed.CancelledError) as error:
                raise InputError(f"The cluster gave up ({error}). Check its workers' memory, and run again.") from None


_payload = b""


def _start_worker(payload: bytes) -> None:
    global _payload
    _payload = payload
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _run_here(task: Callable[[Any, Item], Result], item: Item) -> Result:
    return _run(__version__, task, _payload, item)


def _run(version: str, task: Callable[[Any, Item], Result], payload: bytes, item: Item) -> Result:
    if version != __version__:
        raise InputError(f"A worker has dlcm {__version__} and this machine {version}. Install the same on both.")
    with limit_threads(1):
        return task(_unpacked(payload if isinstance(payload, bytes) else bytes(payload)), item)


@lru_cache(maxsize=1)
def _unpacked(payload: bytes) -> Any:
    return pickle.loads(payload)
