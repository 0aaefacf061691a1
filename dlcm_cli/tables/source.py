"""Where data come from: a file's bytes or a DataFrame, opened as a Table by what they hold."""

import bz2
import csv
import gzip
import hashlib
import importlib.util
import io
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dlcm_cli.base.errors import InputError, quoted, suggest
from dlcm_cli.base.files import read_bytes
from dlcm_cli.base.text import name_key
from dlcm_cli.tables.delimited import DelimitedTable
from dlcm_cli.tables.table import Column, Hints, SheetError, Table

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}


@dataclass(frozen=True)
class DataFile:
    """A file's name and bytes, which can travel to a machine that cannot see the file."""

    name: str
    content: bytes


def fetch(path: Path) -> DataFile:
    return DataFile(str(path), read_bytes(path, "data file"))


def open_table(data: DataFile | pd.DataFrame, hints: Hints) -> tuple[Table, str]:
    """The table, and the SHA-256 of the file (or of a DataFrame's values)."""
    if isinstance(data, pd.DataFrame):
        return FrameTable("the DataFrame", data, hints), _frame_digest(data)
    return _open_file(data, hints), hashlib.sha256(data.content).hexdigest()


def _open_file(file: DataFile, hints: Hints) -> Table:
    name, content = file.name, file.content
    for mark, decompress in _COMPRESSIONS.items():
        if content.startswith(mark):
            try:
                content = decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{name}: the compressed file is damaged ({error}). Fetch it again.") from None
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\x00" in content):
        return FrameTable(name, _read_parquet(name, content), hints)
    if content.startswith(b"PK\x03\x04"):
        return DelimitedTable(name, _sheet_as_csv(name, content, hints), hints, from_workbook=True)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: this is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return DelimitedTable(name, content, hints)


class FrameTable(Table):
    def __init__(self, name: str, frame: pd.DataFrame, hints: Hints) -> None:
        if any(level is not None and level not in frame.columns for level in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        super().__init__(name, [str(column) for column in frame.columns], "row")
        self._frame = frame
        self._decimal = hints.decimal

    def first_cells(self, position: int) -> pd.Series:
        return self._frame.iloc[:2000, position]

    def read(self, numbers: Collection[int], labels: Collection[int]) -> dict[int, Column]:
        filled = self._frame.notna().any(axis=1).to_numpy()
        if not filled.any():
            raise InputError(f"{self.name}: there are no rows. Check the export.")
        frame = self._frame if filled.all() else self._frame[filled]
        lines = (np.flatnonzero(filled) + 1).astype(np.int32)
        return {
            i: Column(
                self.names[i],
                frame.iloc[:, i].reset_index(drop=True),
                self.name,
                self.unit,
                lines,
                self._decimal or "plain",
            )
            for i in {*numbers, *labels}
        }


def _frame_digest(frame: pd.DataFrame) -> str:
    try:
        hashes = pd.util.hash_pandas_object(frame, index=False)
    except (TypeError, ValueError):
        hashes = pd.util.hash_pandas_object(frame.astype(str).reset_index(), index=False)
    return hashlib.sha256(repr(list(frame.columns)).encode() + hashes.to_numpy().tobytes()).hexdigest()


def _require_extra(name: str, module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise InputError(f"{name}: reading this needs the `{extra}` extra. Run `pip install {module}`.")


def _read_parquet(name: str, content: bytes) -> pd.DataFrame:
    _require_extra(name, "pyarrow", "parquet")
    import pyarrow

    try:
        # Nullable types, so that one blank does not turn 17-digit IDs into rounded floats.
        return pd.read_parquet(pyarrow.BufferReader(content), dtype_backend="numpy_nullable")
    except (OSError, ValueError, KeyError, TypeError, pyarrow.ArrowException) as error:
        raise InputError(f"{name}: not a readable Parquet file ({error}). Export it again.") from None


def _sheet_as_csv(name: str, content: bytes, hints: Hints) -> bytes:
    """The sheet named by data.sheet, or else the only one that has the person column."""
    _require_extra(name, "openpyxl", "excel")
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {}
            for sheet in workbook.worksheets:
                sheet.reset_dimensions()
                sheets[sheet.title] = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows()]
    except (zipfile.BadZipFile, zlib.error, OSError, KeyError, ValueError, SyntaxError, TypeError, EOFError) as error:
        raise InputError(f"{name}: not an .xlsx workbook ({error}). Unzip it, or export it as CSV.") from None
    title = hints.sheet
    if title is None:
        person = name_key(hints.key_columns[0]) if hints.key_columns else ""
        fitting = [t for t, rows in sheets.items() if any(person in map(name_key, row) for row in rows[:200])]
        if len(fitting) > 1:
            raise SheetError(f"{name} has data on the sheets {', '.join(fitting)}. Set `sheet` to one.")
        title = next(iter(fitting or sheets), "")
    if title not in sheets:
        raise SheetError(f"{name} has no sheet {quoted(title)}. {suggest(title, sheets)}")
    width = max(map(len, sheets[title]), default=0)
    text = io.StringIO()
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in sheets[title])
    return text.getvalue().encode()


def _cell_text(cell: object) -> str:
    value, shown_as = getattr(cell, "value", None), getattr(cell, "number_format", None) or ""
    if type(value) is int and set(shown_as) == {"0"}:
        return str(value).zfill(len(shown_as))
    return "" if value is None else " ".join(str(value).split())
