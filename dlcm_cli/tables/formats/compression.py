"""Compressed files, told by their first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import IO, cast

from dlcm_cli.base.errors import InputError, listing
from dlcm_cli.tables.formats.typed import readable_as, require_extra

_OPENERS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open, rb"\xfd7zXZ": lzma.open}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
ZIP_MARK = b"PK\x03\x04"


def unpacking(name: str, stream: IO[bytes], head: bytes) -> IO[bytes] | None:
    """What a stream that starts with `head` holds, or None if it is not compressed."""
    for mark, opener in _OPENERS.items():
        if re.match(mark, head):
            return cast(IO[bytes], opener(stream))  # type: ignore[operator]
    if head.startswith(_ZSTANDARD):
        require_extra(name, "pyarrow", "parquet")
        import pyarrow

        return cast(IO[bytes], pyarrow.CompressedInputStream(stream, "zstd"))
    if not head.startswith(ZIP_MARK):
        return None
    archive = zipfile.ZipFile(stream)
    members = [member for member in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", member)]
    if "[Content_Types].xml" in members:  # a workbook
        return None
    if len(members) != 1:
        raise InputError(f"{name}: this archive holds {listing(members, 4) or 'nothing'}. Unzip it, or export as CSV.")
    return archive.open(members[0])


def unpacked(name: str, content: bytes) -> bytes:
    with readable_as(name, "compressed file", "Fetch it again."):
        for _ in range(3):  # R compresses its own files, which may be compressed again
            if (stream := unpacking(name, io.BytesIO(content), content[:16])) is None:
                break
            content = stream.read()
    return content
