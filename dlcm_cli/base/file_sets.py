"""Saves a command's files in a folder, replacing those of its last run there and leaving all others alone."""

import hashlib
import json
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from dlcm_cli.base.files import Content, as_bytes, is_read_only, read_saved_work, write_files


def replace_set(folder: Path, command: str, files: Mapping[Path, Content], unlisted: Iterable[Path] = ()) -> None:
    """Write files within the folder and remove those left from the command's last run there, all or nothing.

    A hidden list records each file's hash. A file that is not on it, or has changed since, is the user's and stays.
    Early versions of dlcm kept no list, so where there is none, `unlisted` says which files the last run wrote.
    """
    listing = folder / f".dlcm-{command}.json"
    recorded = read_saved_work(listing)
    earlier = _unchanged(folder, recorded, files) if isinstance(recorded, dict) else unlisted
    stale = [path for path in earlier if path not in files and _is_removable(path)]
    hashes: dict[str, str] = {}

    def hashed(path: Path, content: Content) -> Iterator[bytes]:
        digest = hashlib.sha256()
        pieces: Iterable[str | bytes] = [content] if isinstance(content, str | bytes) else content
        for piece in map(as_bytes, pieces):
            digest.update(piece)
            yield piece
        hashes[path.relative_to(folder).as_posix()] = digest.hexdigest()

    def listed() -> Iterator[bytes]:  # read last, once every hash is known
        yield json.dumps(hashes, indent=1, sort_keys=True).encode()

    write_files({**{path: hashed(path, content) for path, content in files.items()}, listing: listed()}, stale)


def remove_stale(path: Path) -> None:
    """Delete a file that dlcm no longer needs, if that is possible."""
    with suppress(OSError):
        if _is_removable(path):
            path.unlink()


def _unchanged(folder: Path, hashes: Mapping[str, str], skipped: Container[Path]) -> Iterator[Path]:
    """The listed files that are inside the folder and still have their hash."""
    for name, digest in hashes.items():
        with suppress(OSError, ValueError):
            path = folder / name
            if path not in skipped and path.resolve().is_relative_to(folder.resolve()) and path.is_file():
                with path.open("rb") as stream:
                    is_unchanged = hashlib.file_digest(stream, "sha256").hexdigest() == digest
                if is_unchanged:
                    yield path


def _is_removable(path: Path) -> bool:
    """The user has taken a file over if they made it read-only or a link."""
    return path.is_file() and not (path.is_symlink() or is_read_only(path))
