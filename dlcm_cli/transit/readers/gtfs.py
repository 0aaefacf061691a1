"""A GTFS feed: its stations, its time zone, and the stop visits that it plans for given days."""

import re
import zipfile
import zlib
from collections.abc import Collection, Iterable
from pathlib import Path, PurePosixPath
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Floats, rows_of
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.files import read_bytes
from dlcm_cli.tables.numbers import distinct_text
from dlcm_cli.tables.source import DataFile, open_file
from dlcm_cli.tables.table import Column, Hints
from dlcm_cli.transit.readers.columns import Columns, Log, labels_of, numbers_of, take_columns, words_of
from dlcm_cli.transit.service_days import Clock

_WEEKDAYS = ("thursday", "friday", "saturday", "sunday", "monday", "tuesday", "wednesday")  # from 1 January 1970
BUS_TYPES = r"3|11|[278]\d\d"  # route types, with the extended ones


class Feed:
    """A folder or a zip file."""

    def __init__(self, path: Path, log: Log) -> None:
        self.path, self._log = path, log
        if not path.exists():
            raise InputError(f"{path}: the GTFS feed does not exist. Check the path.")

    def zone(self) -> ZoneInfo | None:
        if not (agency := self.read("agency", ["agency_timezone"], required=False)):
            return None
        try:
            return ZoneInfo(labels_of(agency["agency_timezone"])[0])
        except (KeyError, ValueError, OSError):
            raise agency["agency_timezone"].error(0, "this is not a time zone such as Europe/London.") from None

    def parents(self) -> dict[str, str]:
        """The station of each platform, entrance and boarding area."""
        stops = self.read("stops", ["stop_id"], ["parent_station"], required=False)
        if "parent_station" not in stops:
            return {}
        pairs = zip(labels_of(stops["stop_id"]), labels_of(stops["parent_station"]), strict=True)
        parent = {stop: station for stop, station in pairs if station}
        return {stop: parent.get(above, above) for stop, above in parent.items()}

    def visits(self, days: Iterable[int], clock: Clock, keep_buses: bool) -> pd.DataFrame:
        trips, calendar = self._trips(keep_buses), _Calendar(self)
        planned = self._repeated(self._stop_times(trips.index))
        service, line = (trips[key].reindex(planned["trip"]).to_numpy() for key in ("service", "line"))
        planned = planned.assign(line=line, complete=True).drop(columns="trip")
        parts = [planned.iloc[:0].assign(service=0)]
        for day in days:
            part = planned[pd.Series(service).isin(calendar.running(day)).to_numpy()]
            zero = clock.at(day, 12 * 3600) - 12 * 3600  # GTFS counts from noon less 12 hours, not from midnight
            parts.append(part.assign(service=day, arrived=part["arrived"] + zero, departed=part["departed"] + zero))
        return pd.concat(parts, ignore_index=True)

    def _trips(self, keep_buses: bool) -> pd.DataFrame:
        trips = self.read("trips", ["trip_id", "route_id", "service_id"])
        trip, line, service = (np.asarray(labels_of(trips[key])) for key in ("trip_id", "route_id", "service_id"))
        trips["trip_id"].refuse(pd.Index(trip).duplicated(), "the trip {} is listed twice", "Remove one.")
        bus = np.zeros(len(trip), bool)
        if not keep_buses and (routes := self.read("routes", ["route_id"], ["route_type"], required=False)):
            buses = np.asarray(labels_of(routes["route_id"]))[words_of(routes, "route_type").str.fullmatch(BUS_TYPES)]
            bus = pd.Series(line).isin(buses).to_numpy()
        if bus.all():
            bus = ~bus
        self._log.count("Bus trips set aside", bus.sum())
        return pd.DataFrame({"line": line, "service": service}, trip)[~bus]

    def _stop_times(self, trips: pd.Index) -> pd.DataFrame:
        needed = ["trip_id", "stop_id", "stop_sequence", "arrival_time", "departure_time"]
        columns = self.read("stop_times", needed, ["pickup_type", "drop_off_type"])
        times = pd.DataFrame(
            {
                "trip": np.asarray(labels_of(columns["trip_id"])),
                "station": np.asarray(labels_of(columns["stop_id"], self.parents())),
                "sequence": numbers_of(columns["stop_sequence"]),
                "arrived": _seconds(columns["arrival_time"]),
                "departed": _seconds(columns["departure_time"]),
                "boards": words_of(columns, "pickup_type") != "1",
                "alights": words_of(columns, "drop_off_type") != "1",
            }
        )
        times = times[times["trip"].isin(trips)].sort_values(["trip", "sequence"], ignore_index=True)
        arrived, departed = times["arrived"].fillna(times["departed"]), times["departed"].fillna(times["arrived"])
        # Stops between timing points are spread evenly.
        position = pd.Series(np.arange(len(times), dtype=float))
        timed = position.where(arrived.notna())
        before, since = (values.groupby(times["trip"]).ffill() for values in (timed, departed))
        after, until = (values.groupby(times["trip"]).bfill() for values in (timed, arrived))
        between = (since + (until - since) * (position - before) / (after - before)).round()
        return times.assign(arrived=arrived.fillna(between), departed=departed.fillna(between), train=times["trip"])

    def _repeated(self, times: pd.DataFrame) -> pd.DataFrame:
        """A trip in frequencies.txt is a template for runs, each named by its start."""
        columns = self.read("frequencies", ["trip_id", "start_time", "end_time", "headway_secs"], required=False)
        if not columns:
            return times
        begins, ends = (_seconds(columns[key]) for key in ("start_time", "end_time"))
        headways = numbers_of(columns["headway_secs"])
        columns["headway_secs"].refuse(~(headways >= 1), "{} is not a headway", "Give a positive number of seconds.")
        columns["end_time"].refuse(np.isnan(ends - begins), "the start or the end is blank", "Fill it in.")
        templates, rows = np.asarray(labels_of(columns["trip_id"])), times.groupby("trip").indices
        runs = [
            (trip, int(start))
            for trip, begin, end, headway in zip(templates, begins, ends, headways, strict=True)
            if trip in rows
            for start in np.arange(begin, end, headway)
        ]
        first, lengths = np.array([(rows[trip][0], len(rows[trip])) for trip, _ in runs], int).reshape(-1, 2).T
        shift = np.repeat([start for _, start in runs] - times["departed"].to_numpy()[first], lengths)
        names = [f"{trip}@{start // 3600:02}:{start // 60 % 60:02}:{start % 60:02}" for trip, start in runs]
        copies = times.iloc[rows_of(first, lengths)]
        copies = copies.assign(
            train=np.repeat(names, lengths), arrived=copies["arrived"] + shift, departed=copies["departed"] + shift
        )
        return pd.concat([times[~times["trip"].isin(templates)], copies], ignore_index=True)

    def read(self, name: str, needed: list[str], optional: Collection[str] = (), required: bool = True) -> Columns:
        content = self._content(f"{name}.txt")
        if content is None or b"\n" not in content.strip().replace(b"\r", b"\n"):
            if required:
                raise InputError(f"{self.path}: the GTFS feed has no {name}.txt, or no rows in it. Fetch it again.")
            return {}
        table = open_file(DataFile(str(self.path / f"{name}.txt"), content), Hints(tuple(needed), decimal="point"))
        return take_columns(table, {key: key for key in (*needed, *optional)}, (), optional, self._log)

    def _content(self, name: str) -> bytes | None:
        if self.path.is_dir():
            return read_bytes(self.path / name, "GTFS file") if (self.path / name).exists() else None
        try:
            with zipfile.ZipFile(self.path) as archive:
                members = sorted((m for m in archive.namelist() if PurePosixPath(m).name == name), key=len)
                return archive.read(members[0]) if members else None
        except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, NotImplementedError) as error:
            raise InputError(f"{self.path}: not a GTFS folder or a readable zip file ({error}). Check it.") from None


class _Calendar:
    def __init__(self, feed: Feed) -> None:
        self._weeks = feed.read("calendar", ["service_id", "start_date", "end_date", *_WEEKDAYS], required=False)
        self._dates = feed.read("calendar_dates", ["service_id", "date", "exception_type"], required=False)
        if not self._weeks and not self._dates:
            raise InputError(f"{feed.path}: the GTFS feed has neither calendar.txt nor calendar_dates.txt. Add one.")

    def running(self, day: int) -> set[str]:
        services: set[str] = set()
        if weeks := self._weeks:
            current = (_days(weeks["start_date"]) <= day) & (day <= _days(weeks["end_date"]))
            services = set(labels_of(weeks["service_id"])[current & (numbers_of(weeks[_WEEKDAYS[day % 7]]) == 1)])
        if dates := self._dates:
            today, kind = _days(dates["date"]) == day, numbers_of(dates["exception_type"])
            added, removed = (set(labels_of(dates["service_id"])[today & (kind == code)]) for code in (1, 2))
            services = (services | added) - removed
        return services


def _days(column: Column) -> Floats:
    codes, text = distinct_text(column.cells)
    dates = pd.to_datetime(text.str.replace("-", ""), format="%Y%m%d", errors="coerce").to_numpy("datetime64[D]")[codes]
    column.refuse(np.isnat(dates), "{} is not a date", "Write it like 20240331.")
    return np.asarray(dates.astype(float))


def _seconds(column: Column) -> Floats:
    """Hours run past 24 on a service day that outlasts midnight."""
    codes, text = distinct_text(column.cells)
    matches = [re.fullmatch(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d))?", cell) for cell in text.tolist()]
    seconds = np.array([int(m[1]) * 3600 + int(m[2]) * 60 + int(m[3] or 0) if m else np.nan for m in matches])
    column.refuse((np.isnan(seconds) & (text != "").to_numpy())[codes], "{} is not a time", "Write it like 25:10:00.")
    return np.asarray(seconds[codes])
