"""Trains that run irregularly, and the stop visits that they would leave on record."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import starts_of
from dlcm_cli.transit.timetable.timetable import Timetable

_BRAKING = 25.0  # seconds that a stop costs, besides its dwell


@dataclass(frozen=True)
class Line:
    name: str
    stops: Sequence[str]
    headway: float = 240.0  # seconds
    link: float = 120.0  # the usual running time between stops
    both_ways: bool = True
    skips: Collection[str] = ()  # stops that its trains pass
    slow_days: float = 0.0  # the standard deviation, over days, of the log of running times


def run_trains(lines: Sequence[Line], start: float, end: float, rng: np.random.Generator) -> Timetable:
    """Trains that set out between two times, in seconds since 1970. None overtakes another of its line."""
    stations = sorted({stop for line in lines for stop in line.stops})
    names = list(dict.fromkeys(line.name for line in lines))
    runs = []
    for line in lines:
        for stops in (line.stops, line.stops[::-1])[: 1 + line.both_ways]:
            gaps = line.headway * (0.3 + rng.gamma(5, 0.14, int(2 * (end - start) / line.headway) + 2))
            numbers = np.array([stations.index(stop) for stop in stops])
            calls = np.array([stop not in line.skips for stop in stops])
            pace, ahead = line.link * rng.lognormal(0, line.slow_days), np.full(len(stops), -np.inf)
            for sets_out in (first := start + np.cumsum(gaps))[first < end]:
                running = pace * rng.lognormal(0, 0.08, len(stops)) - _BRAKING * ~calls
                dwell = rng.uniform(20, 40, len(stops)) * calls
                arrived = sets_out + np.cumsum(running + dwell) - running[0] - dwell
                arrived += np.maximum.accumulate(np.maximum(ahead + 30 - arrived, 0))
                ahead = arrived + dwell
                runs.append((names.index(line.name), numbers[calls], arrived[calls], ahead[calls]))
    line_of, *by_visit = zip(*runs, strict=True)
    station, arrived, departed = (np.concatenate(values) for values in by_visit)
    every = np.ones(len(station), bool)
    return Timetable(
        stations,
        names,
        np.array([f"{names[line]}-{number:03}" for number, line in enumerate(line_of)], object),
        np.array(line_of),
        np.full(len(runs), int(start // 86400)),
        starts_of(np.array([len(stops) for stops in by_visit[0]])),
        station,
        arrived.round(),
        departed.round(),
        every,
        every,
        ~every,
    )


def visit_records(timetable: Timetable) -> pd.DataFrame:
    columns = {
        "train": timetable.train[timetable.run],
        "line": np.array(timetable.lines)[timetable.line[timetable.run]],
        "station": np.array(timetable.stations)[timetable.station],
        "arrived": timetable.arrived.astype("datetime64[s]"),
        "departed": timetable.departed.astype("datetime64[s]"),
    }
    return pd.DataFrame(columns)
