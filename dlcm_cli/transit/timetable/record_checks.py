"""Warnings about train records that can be read, but may not be what the trains did."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.errors import Notice, listing, quoted
from dlcm_cli.transit.log import Log
from dlcm_cli.transit.names import name_key
from dlcm_cli.transit.service_days import DAY, Clock, date_of
from dlcm_cli.transit.timetable.timetable import Timetable

_MANY_REPAIRS = 0.1  # for each visit kept
_ENOUGH, _NEARLY_ALL = 100, 0.9  # visits, and a share of them
_BUSY_HOUR, _REGULAR = 10, 3  # entries in an hour, and a line's runs in an hour
_BESIDE_THE_NAME = re.compile(
    r"\b(station|stn|(north|south|east|west|in|out)bound|[nsew]b|(platform|plat|track) ?\w{1,2})\b|[^\w\s]"
)


def busy_hours(entered: Floats, clock: Clock) -> Ints:
    """The hours of the day in which many riders entered."""
    return np.flatnonzero(np.bincount(_hour(entered, clock), minlength=24) >= _BUSY_HOUR)


class RecordChecks:
    """Gathers counts from each batch of days, and judges them together."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._n_visits = clock, 0
        self._no_dwell, self._whole_minutes = np.zeros((2, 2), int)  # how many visits were so, and of how many
        self._hourly_runs: list[pd.Series] = []  # by day, hour and line

    def add(self, timetable: Timetable) -> None:
        self._n_visits += len(timetable.station)
        between = np.intersect1d(timetable.links, timetable.links + 1, assume_unique=True)
        self._no_dwell += ((timetable.departed[between] == timetable.arrived[between]).sum(), len(between))
        recorded = timetable.arrived[timetable.links + 1][~timetable.restored[timetable.links + 1]]
        self._whole_minutes += ((recorded % 60 == 0).sum(), len(recorded))
        when = {"day": self._clock.day(timetable.departed), "hour": _hour(timetable.departed, self._clock)}
        runs = pd.DataFrame(when | {"run": timetable.run}).drop_duplicates()
        runs["line"] = np.array(timetable.lines, object)[timetable.line[runs["run"]]]
        self._hourly_runs.append(runs.groupby(["day", "hour", "line"]).size())

    def warnings(
        self, stations: list[str], joined: Collection[tuple[int, int]], hours: Mapping[int, Ints], log: Log
    ) -> Iterator[Notice]:
        """`joined` holds the pairs of stations with a walk between them, and `hours` each day's busy hours."""
        if log.faults.total() > _MANY_REPAIRS * max(self._n_visits, _ENOUGH):
            what, number = log.faults.most_common(1)[0]
            message = (
                f"The train times needed {log.faults.total():,} repairs for {self._n_visits:,} stop visits, most "
                f"often {quoted(what)} ({number:,}). Hours and loads rest on them. Check the export and its columns."
            )
            yield Notice("many_repairs", message)
        yield from self._missing_service(hours)
        yield from _similar_stations(stations, joined)
        if _nearly_all(*self._no_dwell):
            message = (
                "Trains depart at the moment that they arrive, so `hours` counts their time at stations as time on the "
                "move. Give both times if you can, or leave the unknown one blank."
            )
            yield Notice("no_dwell", message)
        if _nearly_all(*self._whole_minutes) and not log.has_warned("planned_times"):
            message = (
                "The train times are in whole minutes, so they are either planned or cut short. The trains found are "
                "less sure, and the walks and clock offsets take up the error. Give times to the second if you can."
            )
            yield Notice("coarse_train_times", message)

    def _missing_service(self, hours: Mapping[int, Ints]) -> Iterator[Notice]:
        """Warn of hours with riders in which a line has no train, though it has several on at least half the days."""
        cells = pd.DataFrame([(day, hour) for day, own in hours.items() for hour in own], columns=["day", "hour"])
        if cells.empty:
            return
        counts = pd.concat(self._hourly_runs).groupby(["day", "hour", "line"]).sum().unstack(fill_value=0)
        counts = counts.reindex(pd.MultiIndex.from_frame(cells), fill_value=0)
        missing = (counts == 0) & ((counts >= _REGULAR).groupby("hour").transform("mean") >= 0.5)
        days = missing.groupby("day").any()
        gaps = [f"{days.columns[line]} on {date_of(days.index[day])}" for day, line in np.argwhere(days.to_numpy())]
        if gaps:
            message = (
                f"In hours with riders, a line that runs on other days has no trains: {listing(gaps)}. Unless it was "
                "closed, its riders are put on other lines or left unassigned. Add its trains, or leave out those days."
            )
            yield Notice("missing_service", message)


def _nearly_all(count: int, total: int) -> bool:
    return total > _ENOUGH and count > _NEARLY_ALL * total


def _hour(seconds: Floats, clock: Clock) -> Ints:
    return (clock.local(seconds) % DAY // 3600).astype(np.int64)


def _similar_stations(stations: list[str], joined: Collection[tuple[int, int]]) -> Iterator[Notice]:
    alike = defaultdict(list)
    for number, name in enumerate(stations):
        bare = _BESIDE_THE_NAME.sub(" ", name_key(name).replace("_", " "))
        alike["".join(bare.split())].append(number)
    groups = [
        " and ".join(stations[number] for number in group)
        for bare, group in alike.items()
        if not bare.isdigit() and any(pair not in joined for pair in combinations(group, 2))
    ]
    if groups:
        message = (
            f"The trains name stations that may be one: {listing(groups)}. Nobody can change between them. If they "
            "are one, give them one name under `stations`, or join them under `transfers`."
        )
        yield Notice("similar_stations", message)
