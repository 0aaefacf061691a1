"""Runs a kernel with Numba's `njit` and its cache, and makes that cache safe to rely on.

By itself, Numba's cache misses a change to a subroutine in another file, runs damaged code, and can mix up two
versions of a kernel that two processes save at once. So Numba only ever sees a temporary copy of the cache. The lasting
copy is one archive for each kernel, which has a checksum and is named after all the source that the kernel uses.
"""

import io
import tempfile
import threading
import zipfile
from collections import namedtuple
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from dlcm_cli.base import cache
from dlcm_cli.base.compiled.waiting import explained_and_interruptible
from dlcm_cli.base.files import fingerprint

Function = Callable[..., Any]

_one_at_a_time = threading.RLock()


def register_subroutine(function: Function, implement: Function, options: dict[str, Any]) -> None:
    """A constant argument gets its own compiled version, in which loops of that length can be unrolled."""
    overload(function, strict=False, prefer_literal=True, **options)(implement)


def prepare_kernel(function: Function, options: dict[str, Any]) -> Function:
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    version = fingerprint(_identity(function), numba.__version__, numba.config.BOUNDSCHECK)
    archive = f"{cache.folder_for(function.__module__)}/{function.__name__.strip('<>')}-{version}.zip"
    if function.__closure__:  # machine code is looked up by name, which all the kernels of one factory share
        function.__qualname__ += f"_{version}"
    dispatcher: Any = numba.njit(nogil=True, **options)(function)
    load_or_compile = dispatcher.compile

    def compile_with_cache(signature: Any) -> Any:
        with _one_at_a_time, explained_and_interruptible(function.__module__), _cached_in(archive, dispatcher):
            with suppress(OSError):  # the code is compiled, but Numba could not save it
                load_or_compile(signature)
            return load_or_compile(signature)

    dispatcher.compile = compile_with_cache  # Numba calls this whenever it meets new types of arguments
    return dispatcher


@contextmanager
def _cached_in(archive: str, dispatcher: Any) -> Iterator[None]:
    """Unpack the archive as the kernel's cache folder, and pack it again if the block compiles anything."""
    n_compiled, folder = dispatcher.stats.cache_misses.total(), None
    with ExitStack() as cleanup:
        with suppress(OSError, RuntimeError):  # with no temporary folder, or no source file, nothing is cached
            temporary = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="dlcm-", ignore_cleanup_errors=True))
            cleanup.callback(setattr, numba.config, "CACHE_DIR", numba.config.CACHE_DIR)
            numba.config.CACHE_DIR = temporary
            dispatcher.enable_caching()
            folder = Path(dispatcher.stats.cache_path)
            if (kept := cache.recall(archive)) is not None:
                _unpack(kept, folder)
        yield
        if folder and dispatcher.stats.cache_misses.total() > n_compiled:
            cache.keep(archive, _packed(folder))


def _unpack(content: bytes, folder: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            (draft := folder / "draft").write_bytes(archive.read(name))
            draft.replace(folder / Path(name).name)  # so that a full disk leaves no file cut short


def _packed(folder: Path) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for path in folder.glob("*.nb[ic]"):
            archive.writestr(path.name, path.read_bytes())
    return content.getvalue()


def _identity(value: Any) -> Any:
    """Tells apart the kernels that one factory makes, by the values that they close over."""
    if not hasattr(value, "__code__"):
        return repr(value.tolist() if hasattr(value, "tolist") else value)
    closure = [_identity(cell.cell_contents) for cell in value.__closure__ or ()]
    return value.__module__, value.__code__.co_qualname, value.__code__.co_firstlineno, closure


def _interpreted(function: Function) -> Function:
    """The kernel as ordinary Python. Like compiled code, it overflows silently and reads fields as attributes."""

    def readable(value: Any) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(readable, value))
        if isinstance(value, np.ndarray) and value.dtype.names:
            record = namedtuple("record", value.dtype.names)  # type: ignore[misc]
            return list(map(record._make, value.tolist()))
        return value

    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*readable(arguments))

    return call
