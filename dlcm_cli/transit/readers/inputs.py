"""Whichever files the settings name, to a timetable and each day's journeys."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.errors import Notice
from dlcm_cli.base.progress import stage, track
from dlcm_cli.transit.day_store import DayStore
from dlcm_cli.transit.readers.columns import Log
from dlcm_cli.transit.readers.gtfs import Feed
from dlcm_cli.transit.readers.journeys import read_journeys, screened
from dlcm_cli.transit.readers.taps import pair_taps, read_taps
from dlcm_cli.transit.readers.tides import Tides
from dlcm_cli.transit.service_days import NO_DAY, Clock
from dlcm_cli.transit.settings import Settings
from dlcm_cli.transit.timetable.record_checks import busy_hours, record_warnings
from dlcm_cli.transit.timetable.repairs import repaired
from dlcm_cli.transit.timetable.runs import into_runs, read_visits, untimed
from dlcm_cli.transit.timetable.timetable import Timetable


@dataclass(frozen=True)
class Inputs:
    clock: Clock
    timetable: Timetable
    journeys: DayStore
    pairs: dict[int, Ints]  # those travelled on each day
    sizes: dict[int, int]  # each day's journeys that may yet be assigned
    truncation: float  # the seconds that a tap's time has lost, on average
    log: Log


def read_inputs(settings: Settings, folder: Path) -> Inputs:
    """The journeys are kept in `folder`."""
    log, store = Log(), DayStore(folder, "journeys")
    # Without a feed, a TIDES folder may bring its own stops.txt and agency.txt.
    feed = Feed(settings.resolve(settings.gtfs), log) if settings.gtfs else None
    if not feed and settings.tides and settings.resolve(settings.tides).is_dir():
        feed = Feed(settings.resolve(settings.tides), log)
    parents = feed.parents() if feed else {}
    zone = ZoneInfo(settings.timezone) if settings.timezone else feed.zone() if feed else None
    clock = Clock(zone, settings.day_starts)
    tides = Tides(settings.resolve(settings.tides), clock, parents, log) if settings.tides else None
    with stage("Reading the taps") as advance:
        if settings.journeys:
            for journeys in read_journeys(settings, clock, parents, log):
                _store_by_day(journeys, store, clock)
                advance()
        else:
            taps = tides.taps() if tides and not settings.taps else read_taps(settings, clock, parents, log)
            _pair(taps, DayStore(folder, "taps"), store, clock)
    with stage("Reading the train times"):
        visits = _visits(settings, clock, parents, log, tides, feed, [day for day in store.days if day != NO_DAY])
        runs = into_runs(visits, settings, clock, log)
        if runs.empty:
            key = next(key for key in ("stop_visits", "tides", "gtfs") if getattr(settings, key))
            when = " on the days of the taps" if key == "gtfs" else ""
            raise settings.error((key,), f"no train in service has times at two stations{when}. Check the export.")
        timetable = repaired(runs, untimed(visits), clock, log)
    pairs, sizes, hours, to_the_minute = {}, {}, {}, True
    for day in track(store.days, "Checking the journeys", len(store.days)):
        store.put(day, journeys := screened(store.take(day), timetable.stations))
        travelled = journeys["pair"].to_numpy()[journeys["pair"] >= 0]
        pairs[day], sizes[day] = np.sort(pd.unique(travelled)), len(travelled)
        hours[day] = busy_hours(journeys["entered"].to_numpy()[journeys["pair"] >= 0], clock)
        to_the_minute &= not (journeys[["entered", "exited"]].to_numpy() % 60 > 0).any()
    to_the_minute &= sum(sizes.values()) > 100  # a few could be round by chance, or made up
    log.count("Journeys timed to the minute, taken at its middle", to_the_minute * sum(sizes.values()))
    for notice in record_warnings(timetable, hours, clock, log):
        log.warn(notice)
    return Inputs(clock, timetable, store, pairs, sizes, 30.0 * to_the_minute, log)


def _store_by_day(journeys: pd.DataFrame, store: DayStore, clock: Clock) -> None:
    store.add(journeys, clock.day(journeys["entered"].fillna(journeys["exited"]).to_numpy()))


def _pair(parts: Iterable[pd.DataFrame], taps: DayStore, journeys: DayStore, clock: Clock) -> None:
    for part in parts:
        taps.add(part, clock.day(part["time"].to_numpy()))
    still_open, days = None, taps.days
    for day in days:
        day_ends = clock.at(day + 1) if day + 1 in days else np.inf
        paired, still_open = pair_taps(pd.concat([still_open, taps.take(day)], ignore_index=True), day_ends)
        _store_by_day(paired, journeys, clock)


def _visits(
    settings: Settings,
    clock: Clock,
    parents: Mapping[str, str],
    log: Log,
    tides: Tides | None,
    feed: Feed | None,
    days: list[int],
) -> pd.DataFrame:
    if settings.stop_visits:
        return read_visits(settings, clock, parents, log)
    if tides:
        visits, planned = tides.visits(keep_buses=settings.lines is not None)
    else:
        assert feed
        nearby = sorted({day + step for day in days for step in (-1, 0, 1)})
        visits, planned = feed.visits(nearby, clock, keep_buses=settings.lines is not None), True
        starts = visits.groupby(["service", "train"])["departed"].transform("min").to_numpy()
        # Of the days either side, only the runs that could carry one of these days' riders.
        visits = visits[np.any([np.isin(clock.day(starts + 3600 * hours), days) for hours in (-1, 0, 3)], axis=0)]
    if planned:
        message = (
            "The train times are planned, not actual. Where trains ran early or late, riders are put on the wrong "
            "ones, and loads and route_probability claim more than is known. Give stop_visits if you can."
        )
        log.warn(Notice("planned_times", message))
    return visits
