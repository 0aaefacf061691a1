"""Ctrl-C and SIGTERM during a compilation."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from numba.core import event


class _BetweenPasses(event.Listener):
    """Acts on held signals between the compiler's passes, where an exception is safe."""

    arrived: ClassVar[list[int]] = []

    def __init__(self, handlers: dict[int, Any]) -> None:
        self._handlers, self._seen, self._thread = handlers, len(self.arrived), threading.current_thread()

    def on_start(self, _: object = None) -> None:
        while self._thread is threading.current_thread() and self._seen < len(self.arrived):
            number, self._seen = self.arrived[self._seen], self._seen + 1
            self._handlers.get(number, signal.default_int_handler)(number, None)

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """Holds Ctrl-C and SIGTERM, which would otherwise strike in one of LLVM's callbacks and be ignored there.

    Calling what it yields acts on those that have arrived.
    """
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers: dict[int, Any] = {number: usual for number in numbers if callable(usual := signal.getsignal(number))}
    listener = _BetweenPasses(handlers)
    for number in handlers:
        signal.signal(number, lambda number, _: listener.arrived.append(number))
    try:
        with event.install_listener("numba:run_pass", listener):
            yield listener.on_start
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        listener.on_start()
