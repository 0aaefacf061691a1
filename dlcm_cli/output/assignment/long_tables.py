"""Writes CSV files of millions of rows quickly, by turning each distinct value into text only once."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Ints, starts_of
from dlcm_cli.base.compiled import kernel
from dlcm_cli.base.files import explaining_write_errors
from dlcm_cli.output.formats.spreadsheet import guarded_text

_ROWS_AT_ONCE = 100_000
_NEEDS_CARE = re.compile(r'[,"\r\n]|\0[\s=+\-@]')
_COMMA, _NEW_LINE = b",\n"


class Text(NamedTuple):
    """Some adjacent columns as CSV text. Row i is `content[starts[rows[i]] : starts[rows[i] + 1]]`, with its comma."""

    names: list[str]
    content: Array  # bytes
    starts: Ints
    rows: Ints

    def take(self, rows: Ints) -> "Text":
        return self._replace(rows=self.rows[rows])


def as_text(table: pd.DataFrame) -> Text:
    """Times are written to the second."""
    columns = [_column_text(column) for _, column in table.items()]
    return Text(list(table.columns), *_side_by_side(columns), np.arange(len(table)))


def append_rows(path: Path, *parts: Text) -> None:
    """Write the parts side by side at the end of the file, after a header if it is empty."""
    with explaining_write_errors(path), path.open("ab") as stream:
        if not stream.tell():
            stream.write(",".join(name for part in parts for name in part.names).encode() + b"\n")
        for first in range(0, len(parts[0].rows), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            content, starts = _side_by_side([part._replace(rows=part.rows[rows]) for part in parts])
            content[starts[1:] - 1] = _NEW_LINE
            stream.write(content.data)


def _side_by_side(parts: Sequence[Text]) -> tuple[Array, Ints]:
    """The content and the starts of the joined rows."""
    starts = starts_of(np.sum([np.diff(part.starts)[part.rows] for part in parts], axis=0))
    content, filled = np.empty(starts[-1], np.uint8), starts[:-1].copy()
    for part in parts:
        _copy(part.content, part.starts, np.ascontiguousarray(part.rows, np.int64), filled, content)
    return content, starts


@kernel
def _copy(content: Array, starts: Ints, rows: Ints, filled: Ints, out: Array) -> None:
    for row in range(len(rows)):
        source, target = content[starts[rows[row]] : starts[rows[row] + 1]], out[filled[row] :]
        for at in range(len(source)):
            target[at] = source[at]
        filled[row] += len(source)


def _column_text(column: pd.Series) -> Text:
    if column.name == "card":  # nearly all differ, so looking for repeats would cost more than it saves
        codes, distinct = np.arange(len(column)), column
    else:
        codes, distinct = pd.factorize(column)
    if column.dtype.kind == "M":
        text = [stamp.replace("T", " ") for stamp in np.datetime_as_string(distinct.to_numpy(), "s").tolist()]
    elif column.dtype.kind in "biuf":
        text = list(map(str, distinct.tolist()))
    else:
        whole = "\0".join(["", *(text := np.asarray(distinct, object).tolist())])
        if _NEEDS_CARE.search(whole) or whole.count("\0") > len(text):
            text = [_quoted(cell.replace("\0", "")) for cell in guarded_text(pd.Series(text, dtype=object))]
    # One more entry, which is blank, serves the missing values.
    content = np.frombuffer("\0".join([*text, "", ""]).encode(errors="replace"), np.uint8).copy()
    ends = np.flatnonzero(content == 0)
    content[ends] = _COMMA
    return Text([str(column.name)], content, np.append(0, ends + 1), np.where(codes < 0, len(text), codes))


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if "," in cell or '"' in cell or "\n" in cell else cell
