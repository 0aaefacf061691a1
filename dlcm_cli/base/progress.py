"""Progress reports from long computations. The command line shows them, and by default Python does not."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Display = Callable[[str, int | None], AbstractContextManager[Callable[[], None]]]

_PURPOSES = {
    "tables": "reading files",
    "design": "history terms",
    "model": "the likelihood",
    "simulation": "forecasts",
    "transit": "assignment",
}

_display: ContextVar[Display | None] = ContextVar("display", default=None)
_announced: set[str] = set()
announcer: Callable[[str], None] | None = None  # a global, since any thread may announce


def announce(message: str) -> None:
    """Tell the user why they are waiting. A message is shown only once."""
    if announcer and message not in _announced:
        _announced.add(message)
        announcer(message)


def announce_compiling(module: str) -> None:
    package = module.removeprefix("dlcm_cli.").partition(".")[0]
    announce(f"Compiling the code for {_PURPOSES.get(package, package)}. It is kept for later runs.")


@contextmanager
def showing_progress(display: Display | None) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def stage(description: str, total: int | None = None) -> AbstractContextManager[Callable[[], None]]:
    """Report a stage of `total` steps. The block calls the function that it is given after each step."""
    display = _display.get()
    return display(description, total) if display else nullcontext(lambda: None)


def track(items: Iterable[T], description: str, total: int) -> Iterator[T]:
    with stage(description, total) as advance:
        for item in items:
            yield item
            advance()
