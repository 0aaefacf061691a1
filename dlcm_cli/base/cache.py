"""Where work that is done once per installation is kept, also when the package is read-only."""

import hashlib
import io
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from dlcm_cli.base.arrays import Array
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.files import write_files

_PACKAGE = Path(__file__).parent.parent


def kept_array(name: str, compute: Callable[[], Array]) -> Array:
    if (folder := cache_folder()) is None:
        return compute()
    with suppress(OSError, ValueError, EOFError):
        return np.asarray(np.load(folder / f"{name}.npy"))
    array, content = compute(), io.BytesIO()
    np.save(content, array)
    with suppress(InputError):
        write_files({folder / f"{name}.npy": content.getvalue()})
    return array


@cache
def cache_folder() -> Path | None:
    # Numba notices a change to a kernel's own file but not to the files it calls into.
    sources = [_PACKAGE / "base/compiled.py", *sorted(_PACKAGE.glob("model/kernels/*.py"))]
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
