"""Writes CSV files of millions of rows with pyarrow, turning each distinct value into text only once."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv

from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.files import explaining_write_errors
from dlcm_cli.base.threads import map_in_waves
from dlcm_cli.output.formats.spreadsheet import guarded_text

_ROWS_AT_ONCE = 25_000
_WAVE = 2  # pieces that each thread makes before they are written


class Text(NamedTuple):
    """Some rows of adjacent columns, as text."""

    names: list[str]
    columns: list[Any]  # pyarrow's arrays
    rows: Ints
    needs_quotes: bool

    def take(self, rows: Ints) -> "Text":
        return self._replace(rows=self.rows[rows])


def as_text(table: pd.DataFrame) -> Text:
    """Times are written to the second."""
    columns = [_column_text(column) for _, column in table.items()]
    needs_quotes = any(compute.match_substring_regex(column.dictionary, '[,"\n]').true_count for column in columns)
    return Text(list(table.columns), columns, np.arange(len(table)), needs_quotes)


def append_rows(path: Path, *parts: Text) -> None:
    """Write the parts side by side at the end of the file, after a header if it is empty."""
    names = [name for part in parts for name in part.names]
    # pyarrow quotes either every cell of text or none.
    options = csv.WriteOptions(
        include_header=False, quoting_style="needed" if any(part.needs_quotes for part in parts) else "none"
    )

    def lines_from(first: int) -> Any:
        columns = [column.take(part.rows[first : first + _ROWS_AT_ONCE]) for part in parts for column in part.columns]
        csv.write_csv(pa.table(columns, names), lines := pa.BufferOutputStream(), options)
        return lines.getvalue()

    with explaining_write_errors(path), path.open("ab") as stream:
        if not stream.tell():
            stream.write(",".join(names).encode() + b"\n")
        stream.writelines(map_in_waves(lines_from, range(0, len(parts[0].rows), _ROWS_AT_ONCE), _WAVE))


def _column_text(column: pd.Series) -> Any:
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "M":
        text = [stamp.replace("T", " ") for stamp in np.datetime_as_string(distinct.to_numpy(), "s").tolist()]
    elif column.dtype.kind in "biuf":
        text = list(map(str, distinct.tolist()))
    else:
        text = guarded_text(pd.Series(distinct))
    labels = pa.chunked_array(pa.array(text, pa.string())).combine_chunks()
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int32(), mask=codes < 0), labels)
