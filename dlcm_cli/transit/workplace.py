"""The hidden folder in which a run keeps its work, and what it leaves there if it is interrupted."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dlcm_cli.base.errors import InputError

FINISHED_DAY = "day-{}.npz"


@contextmanager
def workplace(out: Path) -> Iterator[Path]:
    """Removed at the end. After a failure, only the finished days stay."""
    work, is_new = out / ".assigning", not out.exists()
    try:
        work.mkdir(parents=True, exist_ok=True)
        handle = os.open(work, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"{work}: cannot write there ({error.strerror}). Choose another folder.") from None
    try:
        _claim(handle, out)
        try:
            yield work
        except BaseException:
            with suppress(OSError):
                for path in set(work.iterdir()) - set(work.glob(FINISHED_DAY.format("*"))):
                    path.unlink()
                work.rmdir()
                if is_new:
                    out.rmdir()
            raise
        shutil.rmtree(work, ignore_errors=True)
    finally:
        os.close(handle)


def _claim(handle: int, out: Path) -> None:
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"{out}: another dlcm assign is writing there. Wait for it, or choose another folder."
        ) from None
    except OSError:  # a file system without locks
        pass
