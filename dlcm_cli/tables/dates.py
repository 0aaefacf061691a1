"""A column of numbers or dates to values that can be ordered and subtracted."""

import re

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array
from dlcm_cli.base.errors import quoted
from dlcm_cli.tables.numbers import to_numbers
from dlcm_cli.tables.table import Column
from dlcm_cli.tables.written_dates import days_of, read_dates

_YEAR, _MONTH, _DAY = r"(199\d|20\d\d)", r"(0[1-9]|1[0-2])", r"([0-2]\d|3[01])"
_EITHER = r"(0?[1-9]|[12]\d|3[01])"
# Dates that look like numbers: how to spell the number, its shape, and the same date with separators.
_SURELY_DATES = [
    (".0f", rf"((?:19|20)\d\d){_MONTH}{_DAY}", r"\1-\2-\3"),
    (".0f", rf"{_YEAR}{_MONTH}{_DAY}([01]\d|2[0-3])([0-5]\d)", r"\1-\2-\3 \4:\5"),
    (".0f", rf"{_YEAR}{_MONTH}{_DAY}([01]\d|2[0-3])([0-5]\d)([0-5]\d)", r"\1-\2-\3 \4:\5:\6"),
]
_PERHAPS_DATES = [(".0f", rf"{_EITHER}{_DAY}{_YEAR}", r"\1/\2/\3"), (".4f", rf"([1-9]|1[0-2])\.{_YEAR}", r"\1/\2")]
_DATES_IF_SAID = [(".0f", r"(\d\d?)(\d\d)(\d\d)", r"\1/\2/\3")]


def to_times(column: Column, convention: str | None) -> Array:
    """Numbers as they are, dates in days, and NaN for a blank."""
    cells = column.cells
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        return days_of(cells)
    if pd.api.types.is_timedelta64_dtype(cells.dtype):
        return np.asarray(cells / pd.Timedelta(days=1), dtype=np.float64)
    if pd.api.types.is_integer_dtype(cells.dtype) and not cells.hasnans:
        return _unless_dates(column, cells.to_numpy(), convention)
    head_values, head_faulty = to_numbers(cells.iloc[:1000], column.decimal)
    if pd.api.types.is_numeric_dtype(cells.dtype) or head_faulty.sum() <= np.isfinite(head_values).sum():
        values, faulty = to_numbers(cells, column.decimal)
        if faulty.sum() <= np.isfinite(values).sum() or pd.api.types.is_numeric_dtype(cells.dtype):
            column.refuse(faulty, "{} is not a finite number", "Correct the cell.")
            return _unless_dates(column, values, convention)
    if re.match(r"\d{4}-\d\d-\d\d", str(cells.iloc[0])):
        days = days_of(cells)
        if not (np.isnan(days) & cells.notna().to_numpy()).any():
            return days
    return read_dates(column, convention)


def _unless_dates(column: Column, values: Array, convention: str | None) -> Array:
    """20240131 and 20240201 are one day apart, and 31012024 comes before 01022024."""
    forms = [] if convention == "numbers" else _SURELY_DATES + _PERHAPS_DATES + (_DATES_IF_SAID if convention else [])
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    for form in forms:
        style, shape, separated = form
        if not all(re.fullmatch(shape, format(end, style)) for end in ends):
            continue
        codes, distinct = pd.factorize(values)
        text = pd.Series([format(value, style) for value in distinct], dtype=object)
        if not (text.str.fullmatch(shape).all() and np.allclose(text.astype(float), distinct, rtol=1e-14)):
            continue
        spelt = pd.Series(np.append(text.str.replace(f"^{shape}$", separated, regex=True), "")[codes])
        if form in _SURELY_DATES:
            days = days_of(spelt)
            return days if np.array_equal(np.isnan(days), codes < 0) else values
        if convention:
            return read_dates(column, convention, spelt)
        raise column.error(
            0,
            f"{quoted(column.cells.iloc[0])} and the values below it could be numbers or dates. "
            "Under data, set `dates: day_first`, `dates: month_first` or `dates: numbers`.",
        )
    return values
