"""A column of numbers or dates to values that can be ordered and subtracted."""

import re

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Flags, Floats
from dlcm_cli.base.errors import quoted
from dlcm_cli.panel.numbers import MISSING, distinct_text, to_numbers
from dlcm_cli.panel.table import Column

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_WRITTEN = re.compile(
    r"^(?P<a>[0-9]{1,4}|[a-z]{3,9})[-/. ]*(?<![0-9]{5})(?P<b>(?<![0-9])[0-9]{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"[-/., ]*(?P<c>(?<![0-9])[0-9]{1,4})\.?"
    r"(?:[ t,:]+(?P<hour>[0-9]{1,2})[:.](?P<minute>[0-9]{2})(?:[:.](?P<second>[0-9]{2}(?:\.[0-9]+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?)?$"
)
_ORDERS = {"day_first": "cba", "month_first": "cab", "year_first": "abc"}  # which part is year, month, day
_EPOCH = np.datetime64("1970-01-01")


def to_times(column: Column, convention: str | None) -> Array:
    """Numbers as they are, dates in days, and NaN for a blank."""
    cells = column.cells
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        return _days(pd.to_datetime(cells, utc=True))
    if pd.api.types.is_timedelta64_dtype(cells.dtype):
        return np.asarray(cells / pd.Timedelta(days=1), dtype=np.float64)
    if pd.api.types.is_integer_dtype(cells.dtype) and not cells.hasnans:
        return _unless_compact_dates(cells.to_numpy())
    head_values, head_faulty = to_numbers(cells.iloc[:1000], column.decimal)
    if pd.api.types.is_numeric_dtype(cells.dtype) or head_faulty.sum() <= np.isfinite(head_values).sum():
        values, faulty = to_numbers(cells, column.decimal)
        if faulty.sum() <= np.isfinite(values).sum() or pd.api.types.is_numeric_dtype(cells.dtype):
            column.refuse(faulty, "{} is not a finite number", "Correct the cell.")
            return _unless_compact_dates(values)
    if re.match(r"\d{4}-\d\d-\d\d", str(cells.iloc[0])):
        days = _iso(cells)
        if not (np.isnan(days) & cells.notna().to_numpy()).any():
            return days
    return _written_dates(column, convention)


def _written_dates(column: Column, convention: str | None) -> Floats:
    codes, text = distinct_text(column.cells)
    blank = text.isin(MISSING).to_numpy()
    iso = _iso(text.where(text.str.match(r"\d{4}-\d\d-\d\d")))
    text = text.str.lower().str.replace(r"[\s\u00a0\u202f]+", " ", regex=True).str.replace(_WEEKDAY, "", regex=True)
    parts = text.astype(object).str.extract(_WRITTEN)
    candidates = [convention] if convention else ["day_first", "month_first"]
    if not convention and parts["c"].str.len().eq(2).any() and not text.str.contains(r"[/.]|[a-z]{3}").any():
        candidates.append("year_first")
    readings = {name: np.where(np.isnan(iso), _assemble(parts, _ORDERS[name]), iso) for name in candidates}
    unread: dict[str, Flags] = {name: (np.isnan(days) & ~blank)[codes] for name, days in readings.items()}
    best, *others = sorted(readings, key=lambda name: int(unread[name].sum()))
    column.refuse(
        unread[best],
        "{} is neither a number nor a date" + (f" with `dates: {convention}`" if convention else " like the others"),
        "Write dates one way throughout, such as 2024-03-31 or 2024-03-31 08:15.",
    )
    for other in others:
        differ = ((readings[best] != readings[other]) & ~blank)[codes]
        if not unread[other].any() and differ.any():
            row = int(differ.argmax())
            raise column.error(
                row,
                f"the date {quoted(column.cells.iloc[row])} is ambiguous, and no other date settles it. "
                f"Under data, set `dates: {best}` or `dates: {other}`.",
            )
    return np.asarray(readings[best][codes])


def _assemble(parts: pd.DataFrame, order: str) -> Floats:
    """Days, or NaN. A four-digit year or a month's name says where it stands, whatever the order."""
    numbers = {key: pd.to_numeric(parts[key], errors="coerce") for key in ("a", "b", "c", "hour", "minute", "second")}
    named = {key: parts[key].str[:3].map({name: i + 1 for i, name in enumerate(_MONTHS)}) for key in "ab"}
    value = {key: numbers[key].fillna(named[key]).astype(float) for key in "ab"} | {"c": numbers["c"]}
    cases = [numbers["a"] > 999, named["a"].notna(), named["b"].notna()]
    year, month, day = (
        np.select(cases, [value[key] for key in keys], value[usual])
        for keys, usual in zip(("acc", "bab", "cba"), order, strict=True)
    )
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    year = np.where((year >= 1700) & (year <= 2200), year, np.nan)
    dates = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce", utc=True)
    hour, minute, second = (numbers[key].fillna(0).to_numpy(np.float64) for key in ("hour", "minute", "second"))
    twelve = parts["half"].notna().to_numpy()
    valid = (hour <= np.where(twelve, 12, 24)) & (minute < 60) & (second < 61)
    hour = np.where(twelve, hour % 12 + 12 * parts["half"].eq("pm").to_numpy(bool), hour)
    return np.where(valid, (_days(dates) * 86400 + hour * 3600 + minute * 60 + second) / 86400, np.nan)


def _iso(text: pd.Series) -> Floats:
    return _days(pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True))


def _days(stamps: pd.Series) -> Floats:
    return np.asarray((stamps.dt.tz_localize(None).to_numpy() - _EPOCH) / np.timedelta64(1, "D"))


def _unless_compact_dates(values: Array) -> Array:
    """20240131 and 20240201 are one day apart, not 70."""
    if np.fmin.reduce(values) >= 19000101 and np.fmax.reduce(values) <= 21001231 and not (values % 1 > 0).any():
        parts = {"year": values // 10000, "month": values // 100 % 100, "day": values % 100}
        days = _days(pd.to_datetime(pd.DataFrame(parts), errors="coerce", utc=True))
        if np.array_equal(np.isnan(days), np.isnan(values)):
            return days
    return values
