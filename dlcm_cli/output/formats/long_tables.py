"""Tables of millions of rows whose columns repeat their values, appended to CSV by spelling each value once."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array
from dlcm_cli.base.errors import InputError
from dlcm_cli.output.formats.spreadsheet import guarded_text

_ROWS_AT_ONCE = 250_000
_NEEDS_CARE = re.compile(r'[,"\r\n]|\0[\s=+\-@]')


def append_rows(path: Path, table: pd.DataFrame) -> None:
    """With a header if the file is empty. Times are written to the second."""
    try:
        with path.open("a", encoding="utf-8", errors="replace", newline="") as stream:
            if not stream.tell():
                stream.write(",".join(table.columns) + "\n")
            for start in range(0, len(table), _ROWS_AT_ONCE):
                columns = [_cells(column).tolist() for _, column in table.iloc[start : start + _ROWS_AT_ONCE].items()]
                stream.write("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")
    except OSError as error:
        raise InputError(f"{path}: cannot write there ({error.strerror}). Free some space.") from None


def _cells(column: pd.Series) -> Array:
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "M":
        text = [stamp.replace("T", " ") for stamp in np.datetime_as_string(distinct.to_numpy(), "s").tolist()]
    elif column.dtype.kind in "biuf":
        text = list(map(str, distinct.tolist()))
    elif _NEEDS_CARE.search("\0" + "\0".join(text := np.asarray(distinct, object).tolist())):
        text = list(map(_quoted, guarded_text(pd.Series(text, dtype=object))))
    return np.array([*text, ""], object)[codes]


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if "," in cell or '"' in cell or "\n" in cell else cell
