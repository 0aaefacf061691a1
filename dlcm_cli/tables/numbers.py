"""Converts cells to numbers, allowing for decimal commas, thousands separators, and words such as yes and no."""

import decimal as exact
import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints, gather
from dlcm_cli.base.text import FLAGS
from dlcm_cli.tables.labelled import Labelled, is_factor, labelled_values, spelling

# A file's decimal mark. Besides `point` and `comma`, there are two degrees of doubt, which refuse ambiguous cells:
# `plain` assumes a point that nothing in the file confirms, and refuses 1,234.
# `unknown` refuses 1.234 too, since a file with semicolons or tabs may use the point for thousands.
Decimal = Literal["point", "comma", "plain", "unknown"]

_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "NaT", *_SPREADSHEET_ERRORS)
NO_LABEL = (*MISSING, ".", "-", "?", "\u2013", "\u2014")
_NO_NUMBER = {*(word.casefold() for word in NO_LABEL), "none"}
MISSING_CODE = r"-?9{2,}[789](\.9+)?|-?99(\.9+)?|-9|-?8{4,}"
_ASCII = {0x2212: ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_GAPS = "[ '\u00a0\u202f\u2009\u2019]"


def _grouped(separator: str, mark: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+(?:{mark}[0-9]*)?"


GROUPED_OR_DECIMAL = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WITH_A_MARK = re.compile(r"[+\-\u2212]?[0-9., '\u00a0\u202f]*?([.,])[0-9]+(?:[eE][+-]?[0-9]+)?")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?")
_BY_GAPS, _BY_POINTS, _BY_COMMAS = (
    re.compile(_grouped(*pair)) for pair in ((_GAPS, "[.,]"), (r"\.", ","), (",", r"\."))
)
_STRAY = 0.05  # a mark seen in less than this share of the ambiguous cells is a typo, and does not decide them


def guess_decimal(used: Sequence[Sequence[str]], others: Sequence[Sequence[str]], delimiter: str) -> Decimal:
    """The decimal mark shown by the first rows of the columns in use, or failing that, by those of the others."""
    used = [[cell.strip() for cell in column] for column in used]
    doubtful = [Counter(cell[-4] for cell in column if GROUPED_OR_DECIMAL.fullmatch(cell)) for column in used]
    marks = sum(doubtful, Counter())
    for columns in (used, others):
        shown = Counter(_mark_shown(cell.strip()) for column in columns for cell in column)
        if columns is others and delimiter == ",":
            shown[","] = 0  # more likely a list, such as "1,2"
        mark, separator = ",." if shown[","] > shown["."] else ".,"
        if shown[mark] > _STRAY * marks[separator]:
            return "comma" if mark == "," else "point"
    if delimiter == "," or not marks:
        return "unknown" if delimiter == ";" else "plain"
    # 950 beside 1,200 suggests thousands as much as decimals.
    beside = (cell for column, own in zip(used, doubtful, strict=True) if own for cell in column)
    if any(re.fullmatch(r"[+-]?[0-9]{2,3}", cell) for cell in beside):
        return "unknown"
    if delimiter != ";":
        return "plain"
    return "comma" if set(marks) == {","} else "unknown"


@lru_cache(maxsize=4096)
def _mark_shown(cell: str) -> str | None:
    """The decimal mark that this cell proves, if any: 2,5 and 1.200.000 prove a comma, and 1,200 proves nothing."""
    if GROUPED_OR_DECIMAL.fullmatch(cell) or not (match := _WITH_A_MARK.fullmatch(cell[:40])):
        return None
    if cell.count(mark := match[1]) == 1:
        return mark
    if re.fullmatch(_grouped(re.escape(mark), "$"), cell):
        return {",": ".", ".": ","}[mark]
    return None


def to_numbers(cells: pd.Series, decimal: Decimal) -> tuple[Floats, Flags]:
    """The values, with NaN for anything but a finite number; and flags for the cells that are faulty, not blank.

    Only text is parsed: a cell that has a type keeps its value, whatever the decimal mark.
    """
    if cells.dtype.kind in "biuf":
        values = _widened(cells)
        infinite = np.isinf(values)
        return (np.where(infinite, np.nan, values) if infinite.any() else values), infinite
    codes, distinct = distinct_cells(cells)
    distinct = [cell.code if isinstance(cell, Labelled) else cell for cell in distinct]
    distinct = [spelling(cell).translate(_ASCII).strip().lower() if is_text(cell) else cell for cell in distinct]
    if decimal == "unknown":
        dotted = (cell for cell in distinct if isinstance(cell, str) and "." in cell and cell not in _NO_NUMBER)
        decimal = "unknown" if all(map(GROUPED_OR_DECIMAL.fullmatch, dotted)) else "plain"
    values = np.array([_parsed(cell, decimal) if isinstance(cell, str) else _typed(cell) for cell in distinct])
    blank = np.array([isinstance(cell, str) and cell in _NO_NUMBER for cell in distinct])
    values[np.isinf(values)] = np.nan
    return values[codes], (np.isnan(values) & ~blank)[codes]


def to_flags(cells: pd.Series, decimal: Decimal) -> tuple[Floats, Flags]:
    """As `to_numbers`, but the labels yes and no outrank their codes, which may be 1 and 2.

    Beside those, another label such as "Don't know" is then no flag. Only "No" for 0 leaves the others their codes.
    """
    answers = {(value.code, FLAGS[key]) for value in labelled_values(cells) if (key := str(value).lower()) in FLAGS}
    if is_factor(cells) or (answers and answers != {(0, 0)}):
        cells = cells.astype(object).map(str, na_action="ignore")
    return to_numbers(cells, decimal)


def is_text(cell: object) -> bool:
    return isinstance(cell, str | bytes)


def distinct_cells(cells: pd.Series) -> tuple[Ints, list]:
    """Each cell's position in a list of the distinct cells; and that list, whose last entry, "", is for blanks."""
    try:
        if isinstance(cells.dtype, pd.CategoricalDtype):
            codes, distinct = _categories_in_use(cells.array)
        else:
            codes, distinct = pd.factorize(pd.Series(_widened(cells)) if cells.dtype.kind == "f" else cells)
    except (TypeError, NotImplementedError):  # cells such as lists
        hashable = [cell if pd.api.types.is_scalar(cell) else str(cell) for cell in cells]
        codes, distinct = pd.factorize(pd.Series(hashable, dtype=object))
    values = _widened(distinct) if distinct.dtype.kind == "f" else distinct
    codes[codes < 0] = len(distinct)
    return codes, [*values.tolist(), ""]


def _categories_in_use(cells: pd.Categorical) -> tuple[Ints, pd.Index]:
    """Gives what pd.factorize does, but without hashing every row."""
    in_use = np.zeros(len(cells.categories) + 1, dtype=bool)
    in_use[cells.codes] = True
    positions = np.append(np.cumsum(in_use[:-1]) - 1, -1).astype(np.int32)
    return gather(positions, cells.codes), cells.categories[in_use[:-1]]


def distinct_text(cells: pd.Series) -> tuple[Ints, pd.Series]:
    """As `distinct_cells`, with each distinct cell as trimmed text."""
    codes, distinct = distinct_cells(cells)
    return codes, pd.Series([(cell if type(cell) is str else spelling(cell)).strip() for cell in distinct], dtype=str)


def _widened(cells: pd.Series | pd.Index) -> Floats:
    """As doubles. A single-precision 0.7 becomes 0.7, and not 0.699999988, so that `x >= 0.7` holds for it."""
    stored = getattr(cells.dtype, "numpy_dtype", getattr(cells.dtype, "subtype", cells.dtype))
    if stored.kind != "f" or stored.itemsize >= 8:
        return cells.to_numpy(dtype=np.float64, na_value=np.nan)
    codes, distinct = pd.factorize(cells.to_numpy(dtype=np.float32, na_value=np.nan), use_na_sentinel=False)
    narrow: Array = distinct.astype(stored)
    whole = narrow == np.trunc(narrow)  # exact already, and a large one prints rounded
    return np.where(whole, narrow, narrow.astype(str).astype(np.float64))[codes]


def _typed(cell: object) -> float:
    if not isinstance(cell, Real | np.bool_ | exact.Decimal) or isinstance(cell, np.timedelta64):
        return math.nan
    try:
        return float(str(cell) if isinstance(cell, np.float32 | np.float16) else cell)
    except OverflowError:
        return math.inf


def _parsed(text: str, decimal: Decimal) -> float:
    """One cell's number, or NaN. It uses Python's parser, since pandas did not round correctly before 3.1."""
    if _BY_GAPS.fullmatch(text):
        text = re.sub(_GAPS, "", text)
    if "." in text and (decimal == "unknown" or (decimal == "comma" and not _BY_POINTS.fullmatch(text))):
        return math.nan
    if decimal == "comma":
        text = text.replace(".", "").replace(",", ".")
    elif decimal == "point" and _BY_COMMAS.fullmatch(text):
        text = text.replace(",", "")
    return float(text) if _NUMBER.fullmatch(text) else float(FLAGS.get(text, math.nan))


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
