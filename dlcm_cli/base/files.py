"""Reading and writing files so that an interruption or a full disk never harms what is there."""

import errno
import hashlib
import json
import os
import re
import stat
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO

from dlcm_cli.base.errors import InputError, suggest

Content = str | bytes | Iterable[str] | Iterable[bytes]

_DESCRIPTOR = re.compile(r"(/dev|/proc/[0-9]+(/task/[0-9]+)?)/fd/[0-9]{1,9}")
_MOST_LINKS = 40
_NOT_WRITTEN = (".xlsx", ".xls", ".parquet", ".gz", ".zip", ".bz2", ".xz", ".zst", ".dta", ".sav", ".rds")


def as_path(given: object, what: str, remedy: str) -> Path:
    """For an argument of the Python interface, which may be anything."""
    if not isinstance(given, str | os.PathLike):
        kind = type(given)
        package = kind.__module__.partition(".")[0]
        raise InputError(f"{what} cannot be of type {f'{package}.' * (package != 'builtins')}{kind.__name__}. {remedy}")
    return Path(given)


def read_bytes(path: Path, what: str, most: int = -1) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(most)
    except FileNotFoundError:
        siblings = [p.name for p in path.parent.glob(f"*{path.suffix}")] if path.suffix[1:].isalnum() else []
        hint = suggest(path.name, siblings) if siblings else "Check the path."
        raise InputError(f"{path}: the {what} does not exist. {hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read the {what} ({_reason(error)}). Check the path.") from None


def write_files(files: Mapping[Path, Content]) -> None:
    """Write every file in full beside its target, and only then move them into place, in order.

    A file keeps its target's mode and owner. A pipe, a device or an open descriptor is written to as it is, last.
    """
    streams = {path: content for path, content in files.items() if _is_stream(path)}
    staged: dict[Path, Path] = {}
    try:
        for path in (path for path in files if path not in streams):
            with _writing(path):
                target = Path(os.path.realpath(path))
                _require_replaceable(target)
                target.parent.mkdir(parents=True, exist_ok=True)
                staged[target] = target.with_name(f".dlcm-{os.urandom(6).hex()}.tmp")
                with staged[target].open("xb") as stream:
                    _take_permissions(staged[target], target)
                    _pour(files[path], stream)
                    os.fsync(stream.fileno())
        for target, draft in staged.items():
            with _writing(target):
                draft.replace(target)
    finally:
        for draft in staged.values():
            with suppress(OSError):
                draft.unlink()
    for path, content in streams.items():
        number = descriptor_of(path)
        unread = suppress(BrokenPipeError) if number in (1, 2) else nullcontext()  # as after `| head`
        with _writing(path), unread, path.open("ab") if number is None else os.fdopen(os.dup(number), "wb") as stream:
            _pour(content, stream)


def descriptor_of(path: Path) -> int | None:
    """The descriptor of this process that a path such as /dev/stdout stands for, through however many links."""
    entry = _descriptor_entry(path)
    is_own = entry and (entry.parts[1] == "dev" or entry.is_relative_to(os.path.realpath("/proc/self")))
    return int(entry.name) if entry and is_own else None


def require_writable_folder(folder: Path) -> None:
    """Fail now, not after a long fit, if nothing can be saved in the folder."""
    with _writing(folder), tempfile.TemporaryFile(dir=_nearest_writable(folder)) as probe:
        probe.write(b"dlcm")
        probe.flush()


def require_writable_file(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    with _writing(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if path.suffix.lower() in _NOT_WRITTEN:
            raise InputError(f"{path}: dlcm does not write {path.suffix} files. End the name with .csv.")
        if path.is_file() and any(source and source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is one of this command's inputs. Write to another file.")
        if (number := descriptor_of(path)) is not None:
            os.write(number, b"")  # fails unless it is open for writing
        elif not _is_stream(path):
            _require_replaceable(target := Path(os.path.realpath(path)))
            require_writable_folder(target.parent)


def fingerprint(*parts: Any) -> str:
    """A short hash of JSON-like values, to tell whether saved work belongs to this run."""
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:16]


def read_saved_work(path: Path) -> Any | None:
    """What an earlier run left to resume from, or None if there is nothing usable."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def _descriptor_entry(path: Path) -> Path | None:
    """Followed link by link, since resolving it whole would lead on to the file that the shell has opened."""
    for _ in range(_MOST_LINKS):
        path = Path(os.path.realpath(path.parent), path.name)
        if _DESCRIPTOR.fullmatch(str(path)):
            return path
        if not os.path.islink(path):  # noqa: PTH114 (never raises)
            break
        path = path.parent / path.readlink()
    return None


def _is_stream(path: Path) -> bool:
    with _writing(path):
        return bool(_descriptor_entry(path)) or (path.exists() and not path.is_file() and not path.is_dir())


def _require_replaceable(target: Path) -> None:
    """Renaming would replace a read-only file, and root may write anything, so the mode is read here."""
    if target.is_symlink():
        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
    if target.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if target.exists() and is_read_only(target):
        raise InputError(f"{target} is read-only, so it is left as it is. Make it writable, or choose another place.")
    _nearest_writable(target.parent)


def _nearest_writable(folder: Path) -> Path:
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    # Some systems leave root's own home, and /, without a write bit.
    if is_read_only(existing) and str(existing) not in ("/", "/root"):
        raise OSError(errno.EACCES, f"{existing} is read-only")
    return existing


def is_read_only(path: Path) -> bool:
    return not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK))


def _take_permissions(draft: Path, target: Path) -> None:
    """Before anything is written, so that a private file is never open to others."""
    with suppress(FileNotFoundError):
        old = target.stat()
        for owner in (-1, old.st_uid):  # anyone may keep a group that they are in; only root the owner
            with suppress(OSError, AttributeError):
                os.chown(draft, owner, old.st_gid)
        with suppress(PermissionError):  # a disk that has no modes
            draft.chmod(stat.S_IMODE(old.st_mode))


def _pour(content: Content, stream: BinaryIO) -> None:
    for piece in [content] if isinstance(content, str | bytes) else content:
        stream.write(as_bytes(piece))
    stream.flush()


def as_bytes(text: str | bytes) -> bytes:
    """As UTF-8, in which a byte of a file name that was not UTF-8 shows as an escape."""
    return text.encode(errors="backslashreplace") if isinstance(text, str) else text


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot write there ({_reason(error)}). Choose another place, or free some space."
        ) from None


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
