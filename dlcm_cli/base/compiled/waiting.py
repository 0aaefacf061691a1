"""While Numba compiles a kernel: tell the user why they are waiting, and let Ctrl-C stop the wait."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from dlcm_cli.base.progress import announce_compiling


class _OnStart(event.Listener):
    def __init__(self, action: Callable[[], None]) -> None:
        self._action, self._thread = action, threading.current_thread()

    def on_start(self, _: object) -> None:
        if threading.current_thread() is self._thread:
            self._action()

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def explained_and_interruptible(module: str) -> Iterator[None]:
    """Announce any compilation in the block, and act on Ctrl-C and SIGTERM between the compiler's passes.

    Left alone, a signal is often handled inside a callback from LLVM, where Python ignores the exception it raises.
    """
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers: dict[int, Any] = {number: usual for number in numbers if callable(usual := signal.getsignal(number))}
    arrived: list[int] = []

    def handle_arrived() -> None:
        for number in arrived:
            handlers[number](number, None)

    for number in handlers:
        signal.signal(number, lambda number, _: arrived.append(number))
    try:
        with (
            event.install_listener("numba:compile", _OnStart(lambda: announce_compiling(module))),
            event.install_listener("numba:run_pass", _OnStart(handle_arrived)),
        ):
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        handle_arrived()
