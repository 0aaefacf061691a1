"""One time line for taps and trains, in seconds since 1970, and the service days that cut it."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Floats, Ints
from dlcm_cli.base.errors import Notice
from dlcm_cli.tables.dates import to_instants
from dlcm_cli.tables.table import Column
from dlcm_cli.transit.readers.columns import Log

DAY = 86400
NO_DAY = -(10**6)

_EPOCH = datetime(1970, 1, 1)
_QUARTER = 900  # clocks change on the quarter hour
_NEAR = 4 * 3600


class Clock:
    """Without a zone, times count as written: all with an offset, of which the first is then the local one, or none."""

    def __init__(self, zone: tzinfo | None, day_starts: int) -> None:
        self.zone, self._day_starts, self._named = zone, day_starts, zone is not None
        self._zoned: bool | None = None

    def read(self, columns: list[Column], convention: str | None, log: Log, whose: Array | None = None) -> Floats:
        """(rows, columns). Times run on across a row, and down the rows that share a value of `whose`."""
        read = [self._read(column, convention, log) for column in columns]
        seconds, repeat = (np.stack(parts, axis=1) for parts in zip(*read, strict=True))
        if repeat.any():
            owner = np.arange(len(seconds)) if whose is None else pd.factorize(whose)[0]
            seconds = _settled(seconds.ravel(), repeat.ravel(), np.repeat(owner, len(columns))).reshape(seconds.shape)
            row, at = divmod(int(np.argmax(repeat > 0)), len(columns))
            message = (
                "this time, like others near it, occurs twice as the clocks go back. Each was read so as to lie "
                "nearest its neighbours, or else as the first. Times with offsets would settle it."
            )
            log.warn(Notice("ambiguous_times", str(columns[at].error(row, message))))
        return seconds

    def local(self, seconds: Floats) -> Floats:
        """What the station's clocks showed, counted as if they showed UTC."""
        zone = self.zone or UTC
        return seconds + _by_quarter(seconds, lambda at: at.replace(tzinfo=UTC).astimezone(zone))

    def stamps(self, seconds: Floats) -> Array:
        return np.floor(self.local(seconds)).astype("datetime64[s]")

    def day(self, seconds: Floats) -> Ints:
        """The service date, in days since 1970."""
        return np.nan_to_num((self.local(seconds) - self._day_starts) // DAY, nan=NO_DAY).astype(np.int64)

    def at(self, day: int, seconds: int | None = None) -> float:
        """When the clocks show this time on this date; by default, when the service day starts."""
        shown = _EPOCH + timedelta(int(day), self._day_starts if seconds is None else seconds)
        return shown.replace(tzinfo=self.zone or UTC).timestamp()

    def _read(self, column: Column, convention: str | None, log: Log) -> tuple[Floats, Floats]:
        """The seconds, and how much later each could be where the clocks repeat an hour."""
        instants = to_instants(column, convention)
        seconds, zoned = instants.seconds, instants.zoned
        known, remedy = ~np.isnan(seconds), "Add a key such as `timezone: Europe/London` to the network file."
        if not self._named:
            column.refuse(known & instants.unix, "{} is in Unix seconds, which do not tell the local time", remedy)
            if self._zoned is None and known.any():
                self._zoned = bool(zoned[known.argmax()])
                self.zone = timezone(timedelta(seconds=instants.offset[known.argmax()])) if self._zoned else None
            problem = "{} has no offset, but other times do" if self._zoned else "{} has an offset, but others do not"
            column.refuse(known & (zoned != self._zoned), problem, remedy)
            if self.zone and (other := zoned & (instants.offset != self.local(np.zeros(1))[0])).any():
                message = f"this offset is not the first one read, so every time written out is in {self.zone}."
                log.warn(Notice("mixed_offsets", str(column.error(int(other.argmax()), f"{message} {remedy}"))))
            return seconds, np.zeros(len(seconds))
        first, second = (
            np.where(zoned, 0, _by_quarter(seconds, lambda at, fold=fold: at.replace(tzinfo=self.zone, fold=fold)))  # type: ignore[misc]
            for fold in (0, 1)
        )
        return seconds - first, np.maximum(first - second, 0)


def _by_quarter(seconds: Floats, zoned: Callable[[datetime], datetime]) -> Floats:
    """The offset from UTC at each time, looked up once for each quarter of an hour."""
    codes, quarters = pd.factorize(seconds // _QUARTER)
    offsets = (zoned(_EPOCH + timedelta(seconds=quarter * _QUARTER)).utcoffset() for quarter in quarters)
    return np.array([*((offset or timedelta()).total_seconds() for offset in offsets), 0.0])[codes]


def _settled(seconds: Floats, repeat: Floats, owner: Ints) -> Floats:
    """Each owner's times pass from the first reading to the second at the point that makes their steps shortest."""
    doubtful = repeat > 0
    nights = np.unique(seconds[doubtful] // 3600) * 3600
    near = np.flatnonzero(np.isin(owner, owner[doubtful]))
    near = near[(np.abs(seconds[near, None] - nights) < _NEAR).any(axis=1)]
    settled = seconds.copy()
    for rows in pd.Series(near).groupby(owner[near]).indices.values():
        own = near[rows]
        readings = seconds[own] + repeat[own] * (np.arange(len(own)) >= np.arange(len(own), -1, -1)[:, None])
        steps = np.diff(readings, axis=1)
        settled[own] = readings[np.where(steps < -300, DAY, np.abs(steps)).sum(axis=1).argmin()]
    return settled
