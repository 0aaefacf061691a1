"""Keeps compiled kernels and tables of draws between runs. A damaged, full or read-only cache costs only time."""

import getpass
import hashlib
import io
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs

from dlcm_cli.base.arrays import Array
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.files import require_writable_folder, write_files

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^[ \t]*(?:from|import) dlcm_cli\.([\w.]+)(?: import (\([^)]*|.*))?", re.MULTILINE)
# Kernels' files import these for types and tools, but no code or constant of theirs is compiled.
_NEVER_COMPILED = ("base.arrays", "base.compiled.jit", "base.errors", "base.progress", "base.threads")
_PATIENCE = 300  # seconds to wait for another process's compilation, in case that process has been suspended
_POLL = 0.005  # seconds. Threads often load one kernel at once, which takes about this long


def folder_for(module: str, name: str) -> Path | None:
    """Where to keep something that this module's code makes, or None if no cache can be written."""
    root = _root()
    return root / version_of(module) / name if root else None


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Keep other processes out of the folder, and empty it first if it is not as the last holder left it."""
    from filelock import FileLock

    seal = folder.with_name(f"{folder.name}.sha256")
    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # some network disks have no locks
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(f"{folder}.lock", timeout=_PATIENCE).acquire(poll_interval=_POLL))
        found = None
        with suppress(OSError):
            if (checksum := _checksum(folder)) == seal.read_bytes():
                found = checksum
        if found is None:
            shutil.rmtree(folder, ignore_errors=True)
        try:
            yield
        finally:
            with suppress(OSError):
                if (checksum := _checksum(folder)) != found:
                    seal.write_bytes(checksum)


def kept_array(name: str, compute: Callable[[], Array]) -> Array:
    """The result of `compute`, which runs only if the cache does not have it."""
    if not (folder := folder_for(compute.__module__, name)):
        return compute()
    with holding(folder):
        with suppress(OSError):
            return np.asarray(np.load(folder / "array.npy"))
        array, content = compute(), io.BytesIO()
        np.save(content, array)
        with suppress(InputError):
            write_files({folder / "array.npy": content.getvalue()})
        return array


def _checksum(folder: Path) -> bytes:
    return hashlib.sha256(
        b"".join(path.name.encode() + path.read_bytes() for path in sorted(folder.iterdir()))
    ).digest()


@cache
def version_of(module: str) -> str:
    """A name that changes with the source of the module, or of any dlcm module that it imports in turn.

    Compiled code holds copies of functions and constants from those modules, so it is stale once they change.
    """
    reached = [module.removeprefix("dlcm_cli.")]
    for name in reached:
        reached += [other for other in _source_of(name)[1] if other not in (*reached, *_NEVER_COMPILED)]
    return f"{reached[0]}-{hashlib.sha256(b''.join(_source_of(name)[0] for name in reached)).hexdigest()[:12]}"


@cache
def _source_of(module: str) -> tuple[bytes, tuple[str, ...]]:
    """A module's source, and the dlcm modules that it imports. Both are empty if there is no such file."""
    path = _PACKAGE.joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    if not path.exists():  # a module outside the package, such as a test
        path = Path(getattr(sys.modules.get(module), "__file__", None) or path)
    try:
        source = path.read_bytes()
    except OSError:
        return b"", ()
    imported: list[bytes] = []
    for home, names in _IMPORT.findall(source):
        is_package = _PACKAGE.joinpath(*home.decode().split(".")).is_dir()
        imported += [home, *(home + b"." + name for name in re.findall(rb"\w+", names) if is_package)]
    return source, tuple(name.decode() for name in dict.fromkeys(imported))


@cache
def _root() -> Path | None:
    """The first cache folder that can be written."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen and _is_own(folder := Path(chosen, "dlcm").absolute()):
        return folder
    if _is_own(folder := _PACKAGE / "__pycache__" / "kept"):
        return folder
    with suppress(OSError, KeyError, RuntimeError):  # a user who has no home folder
        if _is_own(folder := platformdirs.user_cache_path("dlcm", appauthor=False)):
            return folder
    with suppress(OSError, KeyError):
        user = os.getuid() if sys.platform != "win32" else getpass.getuser()
        if _is_own(folder := Path(tempfile.gettempdir(), f"dlcm-{user}")):
            return folder
    return None


def _is_own(folder: Path) -> bool:
    """Cached code is run, so no other user may be able to write it. Windows keeps users' folders apart by itself."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if sys.platform != "win32":
            status = folder.lstat()
            if status.st_uid != os.getuid():
                return False
            if status.st_mode & 0o077:
                folder.chmod(0o700)
        require_writable_folder(folder)
    except (OSError, InputError):
        return False
    return True
