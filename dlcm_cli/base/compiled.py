"""Numba settings shared by every kernel, and where compiled code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent.parent
# Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
# Kernels never allocate, so reference counting (_nrt) is off and array views cost nothing.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the result on disk."""
    folder = _cache_folder()
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        return cast(F, numba.njit(cache=folder is not None, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = usual


def subroutine(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: F) -> F:
    """Compile a scalar function into its callers' loops, with its arithmetic in the order written."""
    return cast(F, numba.njit(forceinline=True, **{**_OPTIONS, "fastmath": {"contract"}})(function))


def on_first_compile(announce: Callable[[], None]) -> None:
    """Call `announce` once, if and when a kernel turns out not to be cached."""

    class Listener(event.Listener):
        announced = False

        def on_start(self, _: object) -> None:
            if not self.announced:
                self.announced = True
                announce()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


@cache
def _cache_folder() -> Path | None:
    # Numba notices a change to a kernel's own file but not to the files it calls into.
    sources = [Path(__file__), *sorted(_PACKAGE.glob("model/kernels/*.py"))]
    name = "kernels-" + hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    for parent in _cache_parents():
        try:
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached code is run, so a folder that another user planted in a shared place will not do.
            shared = parent.parent == Path(tempfile.gettempdir())
            if shared and hasattr(os, "getuid") and parent.lstat().st_uid != os.getuid():
                continue
            (parent / name).mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=parent / name).close()
        except OSError:
            continue
        return parent / name
    return None


def _cache_parents() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _PACKAGE / "__pycache__"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    if Path(home).is_absolute():
        yield Path(home, "dlcm")
    yield Path(tempfile.gettempdir(), f"dlcm-{os.getuid() if hasattr(os, 'getuid') else 'cache'}")
