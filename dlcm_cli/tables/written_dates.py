"""Dates and times written as text, in days. A date that can be read two ways is an error."""

import re

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.base.errors import quoted
from dlcm_cli.tables.numbers import MISSING, distinct_text
from dlcm_cli.tables.table import Column

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# Each rewrites a form that lacks a part, or has a needless one, as the form that _WRITTEN reads.
_REWRITES = {
    r"[\s\u00a0\u202f]+": " ",
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +": "",
    r"^([0-9]{4})[-/m]([0-9]{1,2})$": r"\1/\2/1",
    r"^([0-9]{1,2})[-/.]([0-9]{4})$": r"\2/\1/1",
    r"^([a-z]{3,9})[-/ ]([0-9]{2}|[0-9]{4})$": r"1 \1 \2",
    r"^([0-9]{1,2}:[0-9]{2})": r"1970/1/1 \1",
}
_WRITTEN = re.compile(
    r"^(?P<a>[0-9]{1,4}|[a-z]{3,9})[-/. ]*(?P<b>(?<![0-9])[0-9]{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"[-/., ]*(?P<c>(?<![0-9])[0-9]{1,4})\.?"
    r"(?:[ t,:]+(?P<hour>[0-9]{1,2})[:.](?P<minute>[0-9]{2})(?:[:.](?P<second>[0-9]{2}(?:\.[0-9]+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?P<offset>[+-][0-9]{2}:?[0-9]{2})?)?$"
)
_ORDERS = {"day_first": "cba", "month_first": "cab", "year_first": "abc"}  # which part is year, month, day
_EPOCH = np.datetime64("1970-01-01")


def days_of(stamps: pd.Series) -> Floats:
    """From anything that pandas takes for ISO dates or their parts; NaN where it does not."""
    style = None if isinstance(stamps, pd.DataFrame) else "ISO8601"
    utc = pd.to_datetime(stamps, format=style, errors="coerce", utc=True)
    return np.asarray((utc.dt.tz_localize(None).to_numpy() - _EPOCH) / np.timedelta64(1, "D"))


def read_dates(column: Column, convention: str | None, spelt: pd.Series | None = None) -> Floats:
    """`spelt` stands in for cells that were read as numbers."""
    codes, text = distinct_text(column.cells if spelt is None else spelt)
    blank = text.isin(MISSING).to_numpy()
    iso = days_of(text.where(text.str.match(r"\d{4}-\d\d-\d\d")))
    text = text.astype(object).str.lower()
    for pattern, replacement in _REWRITES.items():
        text = text.str.replace(pattern, replacement, regex=True)
    parts = text.str.extract(_WRITTEN)
    readings = {
        name: np.where(np.isnan(iso), _assemble(parts, order), iso)
        for name, order in _ORDERS.items()
        if name == convention or convention not in _ORDERS
    }
    unread: dict[str, Flags] = {name: (np.isnan(days) & ~blank)[codes] for name, days in readings.items()}
    best, *others = sorted(readings, key=lambda name: int(unread[name].sum()))
    how = f" with `dates: {convention}`" if convention else " like the others" * bool(np.isfinite(readings[best]).any())
    column.refuse(
        unread[best], "{} is neither a number nor a date" + how, "Use numbers, or dates such as 2024-03-31 08:15."
    )
    for other in others:
        differ = ((readings[best] != readings[other]) & ~blank)[codes]
        # Nearly any 30/01/24 could be year first, but that is worth asking only if it does not scatter the dates.
        scatters = (
            other == "year_first" and differ.any() and np.ptp(readings[other][~blank]) > np.ptp(readings[best][~blank])
        )
        if differ.any() and not unread[other].any() and not scatters:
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
    named = {key: parts[key].astype(str).str[:3].map({name: i + 1 for i, name in enumerate(_MONTHS)}) for key in "ab"}
    value = {key: numbers[key].fillna(named[key]).astype(float) for key in "ab"} | {"c": numbers["c"]}
    cases = [numbers["a"] > 999, named["a"].notna(), named["b"].notna()]
    year, month, day = (
        np.select(cases, [value[key] for key in keys], value[usual])
        for keys, usual in zip(("acc", "bab", "cba"), order, strict=True)
    )
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    sound = (year >= 1700) & (year <= 2200) & (month <= 12) & (day <= 31)
    days = days_of(pd.DataFrame({"year": np.where(sound, year, np.nan), "month": month, "day": day}))
    hour, minute, second = (numbers[key].fillna(0).to_numpy(np.float64) for key in ("hour", "minute", "second"))
    twelve = parts["half"].notna().to_numpy()
    valid = (hour <= np.where(twelve, 12, 24)) & (minute < 60) & (second < 61)
    hour = np.where(twelve, hour % 12 + 12 * parts["half"].eq("pm").to_numpy(bool), hour)
    offset = (
        pd.to_numeric(parts["offset"].astype(str).str.replace(":", ""), errors="coerce").fillna(0).to_numpy(np.float64)
    )
    minute = minute - np.trunc(offset / 100) * 60 - np.fmod(offset, 100)
    return np.where(valid, (days * 86400 + hour * 3600 + minute * 60 + second) / 86400, np.nan)
