"""Cells to numbers, however a spreadsheet spelt them."""

import re
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.base.text import FLAGS

# `plain` is a point that nothing in the file confirms, so 1,234 cannot be read.
# `unknown` leaves 1.234 unreadable too: it is what a semicolon file without other evidence gets.
Decimal = Literal["point", "comma", "plain", "unknown"]

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "NaT")
_NO_NUMBER = {*(word.casefold() for word in MISSING), "none", ".", "-", "?", "\u2013", "\u2014"}
_ASCII = {0x2212: ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_GAPS = "[ '\u00a0\u202f\u2009\u2019]"


def _grouped(separator: str, mark: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+(?:{mark}[0-9]*)?"


GROUPED_OR_DECIMAL = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"


def guess_decimal(cells: Iterable[str], delimiter: str) -> Decimal:
    """The decimal mark that a sample of numeric cells shows."""
    sure = {".": 0, ",": 0}
    unsure: set[str] = set()
    for cell in map(str.strip, cells):
        if match := re.fullmatch(r"[+\-\u2212]?[0-9., '\u00a0\u202f]*?([.,])[0-9]+(?:[eE][+-]?[0-9]+)?", cell):
            mark = match[1]
            if re.fullmatch(GROUPED_OR_DECIMAL, cell):
                unsure.add(mark)
            elif cell.count(mark) == 1:
                sure[mark] += 1
            elif re.fullmatch(_grouped(re.escape(mark), "$"), cell):
                sure["." if mark == "," else ","] += 1
    if sure["."] or sure[","]:
        return "comma" if sure[","] > sure["."] else "point"
    if delimiter == ";":
        return "comma" if unsure == {","} else "unknown"
    return "plain"


def to_numbers(cells: pd.Series, decimal: Decimal) -> tuple[Floats, Flags]:
    """Values, with NaN for anything that is not a finite number; and which of those are not just blank."""
    if pd.api.types.is_numeric_dtype(cells.dtype) and not pd.api.types.is_complex_dtype(cells.dtype):
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        infinite = np.isinf(values)
        return (np.where(infinite, np.nan, values) if infinite.any() else values), infinite
    codes, text = distinct_text(cells)
    text = text.str.translate(_ASCII).str.lower()
    blank = text.isin(_NO_NUMBER).to_numpy()
    values = pd.to_numeric(_with_points(text, decimal), errors="coerce").to_numpy(np.float64, na_value=np.nan)
    values = np.where(np.isfinite(values), values, text.map(FLAGS).to_numpy(np.float64, na_value=np.nan))
    return values[codes], (np.isnan(values) & ~blank)[codes]


def distinct_text(cells: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each cell's position among the distinct cells, and those as trimmed text, with "" for missing."""
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:
        codes, distinct = pd.factorize(cells.astype(str))
    text = pd.Series(np.append(np.asarray(distinct, dtype=object), ""), dtype=object).astype(str)
    return np.where(codes < 0, len(distinct), codes), text.str.strip()


def _with_points(text: pd.Series, decimal: Decimal) -> pd.Series:
    text = text.mask(text.str.fullmatch(_grouped(_GAPS, "[.,]")), text.str.replace(_GAPS, "", regex=True))
    if decimal == "comma":
        readable = ~text.str.contains(".", regex=False) | text.str.fullmatch(_grouped(r"\.", ","))
        return text.str.replace(".", "", regex=False).str.replace(",", ".", regex=False).where(readable, "")
    if decimal == "point":
        return text.mask(text.str.fullmatch(_grouped(",", r"\.")), text.str.replace(",", "", regex=False))
    dotted = text.str.contains(".", regex=False)
    if decimal == "unknown" and text[dotted].str.fullmatch(GROUPED_OR_DECIMAL).all():
        return text.mask(dotted, "")
    return text


def missing_code(values: Floats) -> float | None:
    """A value such as 99999 or -99 that stands far outside the rest of a column, if there is one."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    for extreme in (high, low):
        if re.fullmatch(r"-?9{2,}[789](\.9+)?|-?99(\.9+)?|-9|-?8{4,}", f"{extreme:.15g}"):
            others = values[(values != extreme) & ~np.isnan(values)]
            alone_below_zero = extreme < 0 and (others >= 0).all()
            if others.size and (alone_below_zero or abs(extreme) > 4 * np.abs(others).max()):
                return float(extreme)
    return None
