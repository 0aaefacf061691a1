"""Where work that is done once per installation is kept. A cache that is damaged, full or read-only costs only time."""

import hashlib
import io
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

from dlcm_cli.base.arrays import Array
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.files import require_writable_folder, write_files

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^[ \t]*(?:from|import) dlcm_cli\.([\w.]+)(?: import (\([^)]*|.*))?", re.MULTILINE)
# The compiler uses these, but nothing of theirs reaches a kernel.
_BYSTANDERS = ("base.cache", "base.errors", "base.progress", "base.rehearsal")
_PATIENCE = 30  # seconds, after which a process that is compiling is taken to have been stopped


def recall(name: str) -> bytes | None:
    """What was kept under this name, unless a single bit of it has changed."""
    for folder in _folders():
        with suppress(OSError):
            kept = (folder / name).read_bytes()
            if kept[:32] == hashlib.sha256(kept[32:]).digest():
                return kept[32:]
    return None


def keep(name: str, content: bytes) -> None:
    """In the first folder that has room for it, if any does."""
    for folder in _folders(create=True):
        with suppress(InputError):
            write_files({folder / name: hashlib.sha256(content).digest() + content})
            return


@contextmanager
def claimed(name: str, while_waiting: Callable[[], None]) -> Iterator[None]:
    """Waits for any other process that is making this, though not for ever, and makes others wait in turn."""
    with ExitStack() as held:
        for folder in _folders(create=True):
            with suppress(OSError, ImportError):  # a folder that is read-only, or a system without locks
                import fcntl

                (path := folder / f"{name}.lock").parent.mkdir(parents=True, exist_ok=True)
                lock, deadline = held.enter_context(path.open("a")), time.monotonic() + _PATIENCE
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    while_waiting()
                    time.sleep(0.02)
                break
        yield


def kept_array(name: str, compute: Callable[[], Array]) -> Array:
    place = f"{folder_for(compute.__module__)}/{name}.npy"
    if (kept := recall(place)) is not None:
        return np.asarray(np.load(io.BytesIO(kept)))
    array, content = compute(), io.BytesIO()
    np.save(content, array)
    keep(place, content.getvalue())
    return array


@cache
def folder_for(module: str) -> str:
    """A name that changes with the module's source, and with that of every dlcm module it imports, however deep.

    A kernel takes in functions and constants from those modules.
    """
    reached = [module.removeprefix("dlcm_cli.")]
    for name in reached:
        reached += [other for other in _source_of(name)[1] if other not in (*reached, *_BYSTANDERS)]
    return f"{reached[0]}-{hashlib.sha256(b''.join(_source_of(name)[0] for name in reached)).hexdigest()[:12]}"


@cache
def _source_of(module: str) -> tuple[bytes, tuple[str, ...]]:
    """A module's text and what it imports, each name of which may be a module too; nothing if there is no file."""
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
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "dlcm")
        with suppress(InputError):
            require_writable_folder(Path(chosen, "dlcm"))
            return
    yield _PACKAGE / "__pycache__" / "kept"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    if Path(home).is_absolute():
        yield Path(home, "dlcm")
    with suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir(), f"dlcm-{os.getuid()}")
        if create:
            private.mkdir(mode=0o700, exist_ok=True)
        # Cached code is run, so a folder that another user planted in this shared place will not do.
        if private.lstat().st_uid == os.getuid():
            yield private
