"""Reading and writing files so that an interruption or a full disk never harms what is there."""

import hashlib
import json
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dlcm_cli.base.errors import InputError, suggest

Content = str | bytes | Iterable[str]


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
    """Write every file in full beside its target, and only then move them into place, in order."""
    staged: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            with _writing(path):
                if _is_device(path):
                    _write(path, content, sync=False)
                    continue
                target = path.resolve()
                target.parent.mkdir(parents=True, exist_ok=True)
                staged[target] = target.with_name(f".dlcm-{secrets.token_hex(6)}.tmp")
                _write(staged[target], content, sync=True)
                if target.is_file():
                    shutil.copymode(target, staged[target])
        for target, draft in staged.items():
            with _writing(target):
                draft.replace(target)
    finally:
        for draft in staged.values():
            draft.unlink(missing_ok=True)


def require_writable_folder(folder: Path) -> None:
    """Fail now, not after a long fit, if nothing can be saved in the folder."""
    with _writing(folder):
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=existing) as probe:
            probe.write(b"dlcm")
            probe.flush()


def require_writable_file(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    with _writing(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if path.suffix.lower() in (".xlsx", ".xls", ".parquet", ".gz", ".zip"):
            raise InputError(f"{path}: dlcm does not write {path.suffix} files. End the name with .csv.")
        if path.exists() and any(source and source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is one of this command's inputs. Write to another file.")
        if not _is_device(path):
            require_writable_folder(path.parent)


def fingerprint(*parts: Any) -> str:
    """A short hash of JSON-like values, to tell whether saved work belongs to this run."""
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:16]


def read_saved_work(path: Path) -> Any | None:
    """What an earlier run left to resume from, or None if there is nothing usable."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def _write(path: Path, content: Content, sync: bool) -> None:
    with path.open("wb") as stream:
        for piece in [content] if isinstance(content, str | bytes) else content:
            stream.write(piece.encode() if isinstance(piece, str) else piece)
        stream.flush()
        if sync:
            os.fsync(stream.fileno())


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"{path}: cannot write there ({_reason(error)}). Choose another place, or free some space."
        ) from None


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
