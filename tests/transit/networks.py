"""Small simulated networks, and their files."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

import dlcm_cli
from benchmarks.metro.all_pairs import accuracy, riders_on
from benchmarks.metro.riders import Stations, Vehicle
from benchmarks.metro.trains import Line, run_trains, visit_records
from dlcm_cli.transit.timetable.timetable import Timetable

HOUR = 3600
MIDNIGHT = float(np.datetime64("2025-03-04T00:00:00").astype(int))
JOURNEY = ["card", "origin", "destination", "entered", "exited"]
VEHICLES = {"seats": 10, "floor_area": 10, "capacity": 60}

# Each letter is a station.
LINES = {
    "square": [Line("N", "abcde", 300), Line("S", "fghij", 300), Line("W", "bkg", 300), Line("E", "dli", 300)],
    "ring": [Line("O", "abcdefgha", 300), Line("X", "ibjfk", 300)],
    "branches": [Line("A", "abcdef", 400), Line("A", "abcdgh", 400), Line("A", "bcd", 600), Line("B", "icdjf", 400)],
    "express": [Line("L", "abcdefghij", 300), Line("X", "abcdefghij", 400, skips="bcefhi"), Line("C", "aklg", 300)],
    "skip-stop": [
        Line("A", "abcdefg", 400, skips="be"),
        Line("B", "abcdefg", 400, skips="cf"),
        Line("C", "ahijd", 300),
    ],
}


def trains(name, hours=3.5, seed=0):
    return run_trains(LINES[name], MIDNIGHT + 6 * HOUR, MIDNIGHT + (6 + hours) * HOUR, np.random.default_rng(seed))


@dataclass(frozen=True)
class Morning:
    timetable: Timetable
    stations: Stations
    vehicle: Vehicle
    trips: pd.DataFrame
    loads: pd.DataFrame

    @property
    def journeys(self):
        return self.trips[JOURNEY].reset_index(drop=True)

    @property
    def visits(self):
        return visit_records(self.timetable)

    def scores(self, found):
        return accuracy(self.timetable, (self.trips, self.loads), (found.trips, found.loads), self.vehicle.capacity / 2)


@cache
def morning(name="square", n=800, capacity=60, clock_error=0, whim=0.4):
    rng, timetable = np.random.default_rng(1), trains(name)
    stations, vehicle = Stations.drawn(len(timetable.stations), clock_error, rng), Vehicle(10, 10, capacity)
    entered = MIDNIGHT + HOUR * rng.uniform(6.5, 8.3, n)
    return Morning(timetable, stations, vehicle, *riders_on(timetable, vehicle, stations, entered, rng, whim))


def network(folder, vehicles=VEHICLES, **keys):
    """Saves each DataFrame as the file of the key that it is given for."""
    folder.mkdir(exist_ok=True)
    for key, table in keys.items():
        if isinstance(table, pd.DataFrame):
            table.to_csv(path := folder / f"{key}.csv", index=False)
            keys[key] = str(path)
    return keys | {"vehicles": vehicles}


def assign(folder, **keys):
    return dlcm_cli.assign(network(folder, **keys), folder / "out")


def over_days(table, days):
    times = table.select_dtypes("datetime").columns
    return pd.concat(table.assign(**{key: table[key] + pd.Timedelta(days=day) for key in times}) for day in days)


def codes(found):
    return {notice.code for notice in found.warnings}
