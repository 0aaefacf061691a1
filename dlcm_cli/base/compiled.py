"""Numba settings shared by every kernel, and how compiled code is kept."""

import hashlib
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, ClassVar, TypeVar, cast

import numba
from numba.core import event, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from dlcm_cli.base import cache
from dlcm_cli.base.progress import announce

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
# Kernels never allocate, so reference counting (_nrt) is off and array views cost nothing.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


_PURPOSES = {"tables": "reading files", "design": "history terms", "model": "the likelihood", "transit": "assignment"}


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the result on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        dispatcher._cache = _KernelCache(function)
        dispatcher.compile = _interruptible()(dispatcher.compile)
    return cast(F, dispatcher)


def subroutine(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: F) -> F:
    """Compile a scalar function into its callers' loops, with its arithmetic in the order written."""
    return cast(F, numba.njit(forceinline=True, **{**_OPTIONS, "fastmath": {"contract"}})(function))


class _KernelCache(NullCache):
    """In place of Numba's own, which dies of a damaged file or a full disk, and loads the whole compiler to read."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._folder = function, cache.folder_for(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        if kept := cache.recall(self._name(signature, context.codegen())):
            with suppress(Exception):
                if b"NRT_" in kept:  # it calls Numba's runtime, which only the whole compiler sets up
                    context.refresh()
                return CompileResult._rebuild(context, *pickle.loads(kept))
        package = self._function.__module__.removeprefix("dlcm_cli.").partition(".")[0]
        announce(f"Compiling the code for {_PURPOSES.get(package, package)}. This is done once per installation.")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # addresses that hold in this process only
            cache.keep(self._name(signature, compiled.codegen), serialize.dumps(compiled._reduce()))

    def _name(self, signature: Any, codegen: Any) -> str:
        machine = (codegen.magic_tuple(), numba.__version__, sys.version, numba.config.OPT, numba.config.BOUNDSCHECK)
        key = hashlib.sha256(repr((signature, machine, _identity(self._function))).encode()).hexdigest()
        return f"{self._folder}/{self._function.__name__}-{key[:16]}.nbc"


def _identity(value: Any) -> Any:
    """What tells apart the kernels that one factory makes: the values that they close over."""
    function = getattr(value, "py_func", value)
    if not hasattr(function, "__code__"):
        return value.tolist() if hasattr(value, "tolist") else value
    closure = [_identity(cell.cell_contents) for cell in function.__closure__ or ()]
    return function.__module__, function.__qualname__, function.__code__.co_firstlineno, closure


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
def _interruptible() -> Iterator[None]:
    """Holds Ctrl-C and SIGTERM, which would otherwise strike in one of LLVM's callbacks and be ignored there."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers: dict[int, Any] = {number: usual for number in numbers if callable(usual := signal.getsignal(number))}
    listener = _BetweenPasses(handlers)
    for number in handlers:
        signal.signal(number, lambda number, _: listener.arrived.append(number))
    try:
        with event.install_listener("numba:run_pass", listener):
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        listener.on_start()
