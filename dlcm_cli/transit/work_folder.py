"""The hidden folder in which a run keeps its working files, and which lets an interrupted run resume."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from dlcm_cli.base.errors import InputError

FINISHED_DAY = "day-{}.npz"

_LOCK = "lock"


@contextmanager
def work_folder(out: Path) -> Iterator[Path]:
    """Create and lock the folder inside `out`. Success removes it, and a failure keeps only the finished days."""
    work, is_new = out / ".assigning", not out.exists()
    try:
        work.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{work}: cannot write there ({error.strerror}). Choose another folder.") from None
    lock = FileLock(work / _LOCK, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        problem = f"{out}: another dlcm assign is writing there."
        raise InputError(f"{problem} Wait for it, or choose another folder.") from None
    except (OSError, NotImplementedError):  # some network file systems have no locks
        pass
    try:
        yield work
    except BaseException:
        with suppress(OSError):
            for path in set(work.iterdir()) - {work / _LOCK, *work.glob(FINISHED_DAY.format("*"))}:
                path.unlink()
        lock.release()  # first, because Windows cannot delete a file that is open
        with suppress(OSError):
            (work / _LOCK).unlink(missing_ok=True)
            work.rmdir()
            if is_new:
                out.rmdir()
        raise
    lock.release()
    shutil.rmtree(work, ignore_errors=True)
