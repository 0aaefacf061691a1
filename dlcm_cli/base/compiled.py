"""Kernels: Python functions that run as machine code, which is kept on disk.

Numba is imported only to compile, since importing it takes longer than many a fit. A kernel takes arrays, numbers
and tuples of them, named or not, by position. It gives back nothing, or numbers, and never allocates or raises.
"""

import hashlib
import sys
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any, TypeVar, cast

from dlcm_cli.base import cache
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.native import machine
from dlcm_cli.base.native.arguments import Kind, guards_of, kind_of
from dlcm_cli.base.progress import announce_compiling
from dlcm_cli.base.rehearsal import start_rehearsal

F = TypeVar("F", bound=Callable[..., Any])

NUMBA_VERSIONS = "0.61", "0.69"  # from, and up to: base/native relies on its insides


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and may reorder sums so that they vectorise."""
    return cast(F, Compiled(function))


def subroutine(function: F) -> F:
    """Compile a function that kernels call."""
    return cast(F, Compiled(function))


def inlined(function: F) -> F:
    """Compile a scalar function into its callers' loops, with its arithmetic in the order written."""
    return cast(F, Compiled(function, inline=True))


class Compiled:
    """Has a version in machine code for each kind of arguments that it has met."""

    def __init__(self, function: Callable[..., Any], inline: bool = False) -> None:
        update_wrapper(self, function)
        self.function, self.inline = function, inline
        self._versions: tuple[Callable[[tuple[Any, ...]], Any], ...] = ()
        self._loaded: dict[str, machine.Entry] = {}

    def __call__(self, *arguments: Any) -> Any:
        for version in self._versions:
            if (result := version(arguments)) is not NotImplemented:
                return result
        version = partial(self._entry(kind_of(arguments)), guards_of(arguments))
        self._versions = (version, *self._versions)
        return version(arguments)

    def _entry(self, kind: Kind) -> machine.Entry:
        key = repr((kind, machine.description(), sys.version, _identity(self.function)))
        folder = cache.folder_for(self.function.__module__)
        name = f"{folder}/{self.function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"
        if name not in self._loaded:
            if (code := cache.recall(name)) is None:
                announce_compiling(self.function.__module__)
                start_rehearsal()
                code = self._compiled(kind, name)
            self._loaded[name] = machine.load(code)
        return self._loaded[name]

    def _compiled(self, kind: Kind, name: str) -> bytes:
        try:
            from dlcm_cli.base.native.compiler import machine_code

            return machine_code(self, kind, name)
        except Exception as error:
            from importlib.metadata import version

            (low, high), found = NUMBA_VERSIONS, version("numba")
            if low <= ".".join(found.split(".")[:2]) < high:
                raise
            remedy = f"Run: pip install 'numba>={low},<{high}'"
            raise InputError(f"dlcm cannot compile its code with Numba {found}. {remedy}") from error

    @property
    def _numba_type_(self) -> Any:
        """What Numba asks for when it meets this function inside another."""
        from dlcm_cli.base.native.compiler import callable_type

        return callable_type(self)

    def __reduce__(self) -> str:
        return self.function.__qualname__


class Intrinsic:
    """Decorates the definition of a Numba intrinsic, which prefers literals, without importing Numba."""

    def __init__(self, definition: Callable[..., Any]) -> None:
        self.definition = definition

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self.definition.__name__} runs only inside a kernel")

    @property
    def _numba_type_(self) -> Any:
        from dlcm_cli.base.native.compiler import intrinsic_type

        return intrinsic_type(self.definition)


def _identity(value: Any) -> Any:
    """What tells apart the kernels that one factory makes: the values that they close over."""
    function = value.function if isinstance(value, Compiled) else value
    if not hasattr(function, "__code__"):
        return value.tolist() if hasattr(value, "tolist") else value
    closure = [_identity(cell.cell_contents) for cell in function.__closure__ or ()]
    return function.__module__, function.__qualname__, function.__code__.co_firstlineno, closure
