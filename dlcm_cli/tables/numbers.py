"""Cells to numbers, however a spreadsheet spelt them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.base.text import FLAGS

# `plain` is a point that nothing in the file confirms, so 1,234 cannot be read.
# `unknown` leaves 1.234 unreadable too: a semicolon or tab file may group thousands with it.
Decimal = Literal["point", "comma", "plain", "unknown"]

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "NaT")
NO_LABEL = (*MISSING, ".", "-", "?", "\u2013", "\u2014")
_NO_NUMBER = {*(word.casefold() for word in NO_LABEL), "none"}
MISSING_CODE = r"-?9{2,}[789](\.9+)?|-?99(\.9+)?|-9|-?8{4,}"
_ASCII = {0x2212: ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_GAPS = "[ '\u00a0\u202f\u2009\u2019]"


def _grouped(separator: str, mark: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+(?:{mark}[0-9]*)?"


GROUPED_OR_DECIMAL = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"


def guess_decimal(used: Sequence[Sequence[str]], others: Sequence[Sequence[str]], delimiter: str) -> Decimal:
    """The decimal mark that a sample of the used columns shows, or failing that, of the others."""
    for columns in (used, others):
        shown = Counter(_mark_shown(cell.strip()) for column in columns for cell in column)
        if shown["."] or shown[","]:
            return "comma" if shown[","] > shown["."] else "point"
    marks, beside_hundreds = set(), False
    for column in used:
        own = {cell.strip()[-4] for cell in column if re.fullmatch(GROUPED_OR_DECIMAL, cell.strip())}
        marks |= own
        # 950 beside 1,200 suggests thousands as much as decimals.
        beside_hundreds |= bool(own) and any(re.fullmatch(r"[+-]?[0-9]{2,3}", cell.strip()) for cell in column)
    if delimiter == "," or not marks:
        return "unknown" if delimiter == ";" else "plain"
    if beside_hundreds:
        return "unknown"
    return "plain" if delimiter != ";" else "comma" if marks == {","} else "unknown"


def _mark_shown(cell: str) -> str | None:
    match = re.fullmatch(r"[+\-\u2212]?[0-9., '\u00a0\u202f]*?([.,])[0-9]+(?:[eE][+-]?[0-9]+)?", cell[:40])
    if not match or re.fullmatch(GROUPED_OR_DECIMAL, cell):
        return None
    if cell.count(mark := match[1]) == 1:
        return mark
    return {",": ".", ".": ","}[mark] if re.fullmatch(_grouped(re.escape(mark), "$"), cell) else None


def to_numbers(cells: pd.Series, decimal: Decimal) -> tuple[Floats, Flags]:
    """Values, with NaN for anything that is not a finite number; and which of those are not just blank."""
    if pd.api.types.is_numeric_dtype(cells.dtype) and not pd.api.types.is_complex_dtype(cells.dtype):
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        if "float32" in str(cells.dtype).lower():  # widened as it prints, or 0.7 would fall short of 0.7
            distinct, positions = np.unique(values, return_inverse=True)
            values = distinct.astype(np.float32).astype(str).astype(np.float64)[positions]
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
        if re.fullmatch(MISSING_CODE, f"{extreme:.15g}"):
            others = values[(values != extreme) & ~np.isnan(values)]
            alone_below_zero = extreme < 0 and (others >= 0).all()
            if others.size and (alone_below_zero or abs(extreme) > 4 * np.abs(others).max()):
                return float(extreme)
    return None
