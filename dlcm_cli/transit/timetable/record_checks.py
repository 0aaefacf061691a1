"""Warnings about train records that can be read, but may not be what the trains did."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.errors import Notice, listing, quoted
from dlcm_cli.transit.readers.columns import Log, name_key
from dlcm_cli.transit.service_days import DAY, Clock
from dlcm_cli.transit.timetable.timetable import Timetable

_MANY_REPAIRS = 0.1  # for each visit kept
_ENOUGH, _NEARLY_ALL = 100, 0.9  # visits, and a share of them
_BUSY_HOUR, _REGULAR = 10, 3  # entries in an hour, and a line's runs in one
_BESIDE_THE_NAME = re.compile(
    r"\b(station|stn|(north|south|east|west|in|out)bound|[nsew]b|(platform|plat|track) ?\w{1,2})\b|[^\w\s]"
)


def busy_hours(entered: Floats, clock: Clock) -> Ints:
    """The hours of the clock in which many riders entered."""
    return np.flatnonzero(np.bincount(_hour(entered, clock), minlength=24) >= _BUSY_HOUR)


def record_warnings(timetable: Timetable, hours: Mapping[int, Ints], clock: Clock, log: Log) -> Iterator[Notice]:
    """`hours` holds each day's busy hours."""
    yield from _many_repairs(timetable, log)
    yield from _missing_service(timetable, hours, clock)
    yield from _similar_stations(timetable.stations)
    yield from _coarse_times(timetable, log)


def _coarse_times(timetable: Timetable, log: Log) -> Iterator[Notice]:
    between = np.intersect1d(timetable.links, timetable.links + 1, assume_unique=True)
    if len(between) > _ENOUGH and np.mean(timetable.departed[between] == timetable.arrived[between]) > _NEARLY_ALL:
        message = (
            "Trains depart at the moment that they arrive, so `hours` counts their time at stations as time on the "
            "move. Give both times if you can, or leave the unknown one blank."
        )
        yield Notice("no_dwell", message)
    recorded = timetable.arrived[timetable.links + 1][~timetable.restored[timetable.links + 1]]
    planned = any(notice.code == "planned_times" for notice in log.notices)
    if not planned and len(recorded) > _ENOUGH and np.mean(recorded % 60 == 0) > _NEARLY_ALL:
        message = (
            "The train times are in whole minutes, so they are either planned or cut short. The trains found are less "
            "sure, and the walks and clock offsets take up the error. Give actual times to the second if you can."
        )
        yield Notice("coarse_train_times", message)


def _hour(seconds: Floats, clock: Clock) -> Ints:
    return (clock.local(seconds) % DAY // 3600).astype(np.int64)


def _many_repairs(timetable: Timetable, log: Log) -> Iterator[Notice]:
    if log.faults.total() > _MANY_REPAIRS * max(len(timetable.station), _ENOUGH):
        what, number = log.faults.most_common(1)[0]
        message = (
            f"The train times needed {log.faults.total():,} repairs for {len(timetable.station):,} stop visits, most "
            f"often {quoted(what)} ({number:,}). Hours and loads rest on them. Check the export and its columns."
        )
        yield Notice("many_repairs", message)


def _missing_service(timetable: Timetable, hours: Mapping[int, Ints], clock: Clock) -> Iterator[Notice]:
    """Hours with riders in which a line has no train, though it has several on at least half of such days."""
    cells = pd.DataFrame([(day, hour) for day, own in hours.items() for hour in own], columns=["day", "hour"])
    if cells.empty:
        return
    visits = {"run": timetable.run, "day": clock.day(timetable.departed), "hour": _hour(timetable.departed, clock)}
    runs = pd.DataFrame(visits).drop_duplicates()
    counts = pd.crosstab([runs["day"], runs["hour"]], timetable.line[runs["run"]])
    counts = counts.reindex(pd.MultiIndex.from_frame(cells), fill_value=0)
    missing = (counts == 0) & ((counts >= _REGULAR).groupby("hour").transform("mean") >= 0.5)
    days = missing.groupby("day").any()
    gaps = [
        f"{timetable.lines[days.columns[line]]} on {np.datetime64(int(days.index[day]), 'D')}"
        for day, line in np.argwhere(days.to_numpy())
    ]
    if gaps:
        message = (
            f"In hours with riders, a line that runs on other days has no trains: {listing(gaps)}. Unless it was "
            "closed, its riders are put on other lines or left unassigned. Add its trains, or leave out those days."
        )
        yield Notice("missing_service", message)


def _similar_stations(stations: list[str]) -> Iterator[Notice]:
    alike = defaultdict(list)
    for name in stations:
        bare = _BESIDE_THE_NAME.sub(" ", name_key(name).replace("_", " "))
        alike["".join(bare.split())].append(name)
    if groups := [" and ".join(names) for bare, names in alike.items() if len(names) > 1 and not bare.isdigit()]:
        message = (
            f"The trains name stations that may be one: {listing(groups)}. Nobody can change between them. If they "
            "are one, give them one name, or a `gtfs` feed in which they have one parent_station."
        )
        yield Notice("similar_stations", message)
