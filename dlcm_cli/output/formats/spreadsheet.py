"""Tables as CSV in which no cell runs as a formula when a spreadsheet opens it."""

from collections.abc import Iterator

import pandas as pd

_CHUNK_ROWS = 100_000
_FORMULA_SIGNS = ("=", "+", "-", "@")
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


def csv_chunks(table: pd.DataFrame, index: bool = False, decimal_comma: bool = False) -> Iterator[str]:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe. Floats keep every digit."""
    if index:
        table = table.reset_index(allow_duplicates=True)
    safe = pd.DataFrame({i: _guarded_column(table.iloc[:, i]) for i in range(table.shape[1])})
    names = guarded_text(pd.Series(table.columns, dtype=object)).tolist()
    marks = {"sep": ";", "decimal": ","} if decimal_comma else {}
    for start in range(0, max(len(safe), 1), _CHUNK_ROWS):
        yield safe.iloc[start : start + _CHUNK_ROWS].to_csv(
            index=False, header=start == 0 and names, lineterminator="\n", **marks
        )


def _guarded_column(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column.dtype) or pd.api.types.is_datetime64_any_dtype(column.dtype):
        return column
    codes, labels = pd.factorize(column)
    guarded = guarded_text(pd.Series(labels.tolist(), dtype=object))
    return pd.Series(
        pd.api.extensions.take(guarded.to_numpy(dtype=object), codes, allow_fill=True), column.index, dtype=object
    )


def guarded_text(labels: pd.Series) -> pd.Series:
    text = labels.astype(str).str.replace("\r", "\n")  # the csv module would leave a lone carriage return unquoted
    is_formula = text.str.lstrip().str.startswith(_FORMULA_SIGNS) | text.str.startswith("\t")
    if not is_formula.any():
        return text
    return text.mask(is_formula & ~text.str.fullmatch(_NUMBER), "'" + text)
