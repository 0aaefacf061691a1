"""Whether a place can be written to, and what to tell the user when it cannot."""

import errno
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dlcm_cli.base.errors import InputError

WINDOWS = os.name == "nt"

_DESCRIPTOR = re.compile(r"(/dev|/proc/[0-9]+(/task/[0-9]+)?)/fd/[0-9]{1,9}")
_MOST_LINKS = 40
_NOT_WRITTEN = (".xlsx", ".xls", ".parquet", ".gz", ".zip", ".bz2", ".xz", ".zst", ".dta", ".sav", ".rds")
_REMEDIES = {
    errno.ENOSPC: "Free some space, or choose another place.",
    errno.EDQUOT: "Free some space, or choose another place.",
    errno.EACCES: "Check its permissions, or choose another place.",
    errno.EPERM: "Check its permissions, or choose another place.",
    errno.ENAMETOOLONG: "Choose a shorter path.",
}
_LONGEST_WINDOWS_PATH = 240  # of the 260 characters allowed by default, some are needed for a file's name


def require_writable_folder(folder: Path) -> None:
    """Fail now, not after a long fit, if nothing can be saved in the folder."""
    # Not with `tempfile`, which on Windows tries name after name in a folder that it may not write.
    with explaining_write_errors(folder):
        probe = temporary_name(_nearest_writable(folder))
        stream = probe.open("xb")
        try:
            with stream:
                stream.write(b"dlcm")
        finally:
            probe.unlink()


def require_writable_file(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Fail now, not after a long fit, if the file cannot be written or is one of the command's inputs."""
    with explaining_write_errors(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if path.suffix.lower() in _NOT_WRITTEN:
            raise InputError(f"{path}: dlcm does not write {path.suffix} files. End the name with .csv.")
        if path.is_file() and any(source and source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is one of this command's inputs. Write to another file.")
        if (number := descriptor_of(path)) is not None:
            os.write(number, b"")  # fails unless it is open for writing
        elif not is_stream(path):
            require_replaceable(target := Path(os.path.realpath(path)))
            require_writable_folder(target.parent)


def require_replaceable(target: Path) -> None:
    """Check the file itself. A rename would replace it even if it were read-only, and root may write anything."""
    if target.is_symlink():
        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
    if target.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if target.exists() and is_read_only(target):
        raise InputError(f"{target} is read-only, so it is left as it is. Make it writable, or choose another place.")
    if WINDOWS and target.exists():
        target.open("r+b").close()  # fails while Excel has it open
    _nearest_writable(target.parent)


def is_read_only(path: Path) -> bool:
    if WINDOWS and path.is_dir():  # there the attribute only marks a folder with its own icon, such as Documents
        return False
    return not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK))


def is_stream(path: Path) -> bool:
    """Whether this is a pipe, a device or an open descriptor, which is written to and never replaced."""
    with explaining_write_errors(path):
        return bool(_descriptor_entry(path)) or (path.exists() and not path.is_file() and not path.is_dir())


def descriptor_of(path: Path) -> int | None:
    """The number of this process's file descriptor that a path such as /dev/stdout stands for, if any."""
    entry = _descriptor_entry(path)
    is_own = entry and (entry.parts[1] == "dev" or entry.is_relative_to(os.path.realpath("/proc/self")))
    return int(entry.name) if entry and is_own else None


def temporary_name(folder: Path) -> Path:
    return folder / f".dlcm-{os.urandom(6).hex()}.tmp"


@contextmanager
def explaining_write_errors(path: Path) -> Iterator[None]:
    """Turn an OSError in the block into an InputError that names the path, the cause and a remedy."""
    try:
        yield
    except OSError as error:
        if WINDOWS and isinstance(error, PermissionError) and os.path.isfile(path):  # noqa: PTH113 (never raises)
            raise InputError(
                f"{path} cannot be replaced, most likely because it is open in another program, such as Excel. "
                "Close it and run again. The earlier files are unchanged."
            ) from None
        is_too_long = WINDOWS and len(str(path.absolute())) > _LONGEST_WINDOWS_PATH
        remedy = _REMEDIES.get(error.errno or 0) or (
            "Choose a shorter path." if is_too_long else "Choose another place."
        )
        raise InputError(f"{path}: cannot write there ({error.strerror or error}). {remedy}") from None


def _descriptor_entry(path: Path) -> Path | None:
    """Follow links one at a time as far as /dev/fd/N. One more would lead to the file that the shell has opened."""
    for _ in range(_MOST_LINKS):
        path = Path(os.path.realpath(path.parent), path.name)
        if _DESCRIPTOR.fullmatch(str(path)):
            return path
        if not os.path.islink(path):  # noqa: PTH114 (never raises)
            break
        path = path.parent / path.readlink()
    return None


def _nearest_writable(folder: Path) -> Path:
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    # Some systems leave root's own home, and /, without a write bit.
    if is_read_only(existing) and str(existing) not in ("/", "/root"):
        raise OSError(errno.EACCES, f"{existing} is read-only")
    return existing
