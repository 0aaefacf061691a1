"""What every executor does, and the simplest one."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, Protocol, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[tuple[Item, Result]]:
        """Yield each item with task(shared, item) as it finishes. `shared` is sent once and must not be changed."""
        ...


class SerialExecutor:
    """Runs one task at a time in this process, where each may use several threads."""

    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[tuple[Item, Result]]:
        for item in items:
            yield item, task(shared, item)


@lru_cache(maxsize=1)
def unpacked(payload: bytes) -> Any:
    """The shared data, which a worker unpickles once for all its tasks."""
    return pickle.loads(payload)
