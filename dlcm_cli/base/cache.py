"""Keeps compiled kernels and tables of draws between runs. A damaged, full or read-only cache costs only time."""

import getpass
import hashlib
import io
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs

from dlcm_cli.base.arrays import Array
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.files import write_files

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^[ \t]*(?:from|import) dlcm_cli\.([\w.]+)(?: import (\([^)]*|.*))?", re.MULTILINE)
# Kernels' files import these for types and tools, but no code or constant of theirs is compiled.
_NEVER_COMPILED = ("base.arrays", "base.compiled.jit", "base.errors", "base.progress", "base.threads")


def recall(name: str) -> bytes | None:
    """What was kept under this name, or None if it is missing or fails its checksum."""
    for folder in _folders():
        with suppress(OSError):
            kept = (folder / name).read_bytes()
            if kept[:32] == hashlib.sha256(kept[32:]).digest():
                return kept[32:]
    return None


def keep(name: str, content: bytes) -> None:
    """Save the content in the first cache folder that can be written, if any can."""
    for folder in _folders(create=True):
        with suppress(InputError):
            write_files({folder / name: hashlib.sha256(content).digest() + content})
            return


def kept_array(name: str, compute: Callable[[], Array]) -> Array:
    """The result of `compute`, which runs only if the cache does not have it."""
    place = f"{folder_for(compute.__module__)}/{name}.npy"
    if (kept := recall(place)) is not None:
        return np.asarray(np.load(io.BytesIO(kept)))
    array, content = compute(), io.BytesIO()
    np.save(content, array)
    keep(place, content.getvalue())
    return array


@cache
def folder_for(module: str) -> str:
    """A folder name that changes with the source of the module, or of any dlcm module that it imports in turn.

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


def _folders(create: bool = False) -> Iterator[Path]:
    """The cache folders, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folder = Path(chosen, "dlcm").absolute()
        if _is_private(folder, create=True) and os.access(folder, os.W_OK):
            yield folder
            return
    yield _PACKAGE / "__pycache__" / "kept"
    with suppress(OSError, KeyError, RuntimeError):  # a user who has no home folder
        if _is_private(folder := platformdirs.user_cache_path("dlcm", appauthor=False), create):
            yield folder
    with suppress(OSError, KeyError):
        user = os.getuid() if sys.platform != "win32" else getpass.getuser()
        if _is_private(folder := Path(tempfile.gettempdir(), f"dlcm-{user}"), create):
            yield folder


def _is_private(folder: Path, create: bool) -> bool:
    """Cached code is run, so no other user may be able to write it. Windows keeps users' folders apart by itself."""
    try:
        if create:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
        if sys.platform != "win32":
            if status.st_uid != os.getuid():
                return False
            if status.st_mode & 0o077:
                folder.chmod(0o700)
    except OSError:
        return False
    return True
