"""A command's files in a folder, which replace those of its last run there and leave all others alone."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from dlcm_cli.base.files import Content, as_bytes, is_read_only, read_saved_work, write_files


def replace_set(folder: Path, command: str, files: Mapping[Path, Content]) -> None:
    """Write files within the folder, and remove those of the last run that would pass for part of this one.

    A hidden list holds each file's hash. A file that is not on it, or has been changed since, is the user's.
    """
    listing = folder / f".dlcm-{command}.json"
    earlier = read_saved_work(listing)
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

    write_files({**{path: hashed(path, content) for path, content in files.items()}, listing: listed()})
    for name, digest in earlier.items() if isinstance(earlier, dict) else ():
        path = folder / name
        with suppress(OSError, ValueError):
            is_ours = path not in files and path.resolve().is_relative_to(folder.resolve()) and path.is_file()
            if is_ours and hashlib.sha256(path.read_bytes()).hexdigest() == digest:
                remove_stale(path)


def remove_stale(path: Path) -> None:
    """Unless the user has taken it over, by making it read-only or a link."""
    with suppress(OSError):
        if not (path.is_symlink() or is_read_only(path)):
            path.unlink()
