"""The chance that a train leaves a waiting rider behind."""

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Floats
from dlcm_cli.transit.posterior import Counts
from dlcm_cli.transit.timetable import Timetable

BAND = 1800  # seconds

_FULL = 0.85  # of capacity
_LEANING = 10.0  # riders' worth of trust that a train puts in its platform and time, and those in the network
_LEAST, _AT_FIRST, _IF_RESTORED = 1e-3, 0.02, 0.2


class LeftBehind:
    """Learnt by platform and time of day, apart for full trains, and then for each train that has riders enough."""

    def __init__(self, timetable: Timetable, capacity: Floats) -> None:
        """`capacity` is by visit, in journeys."""
        platform = timetable.station.astype(np.int64) * len(timetable.stations) + np.roll(timetable.station, -1)
        self._band = pd.factorize(platform * 100 + (timetable.departed % 86400 // BAND).astype(int))[0]
        self._capacity, self._restored = capacity, timetable.restored

    def at_first(self) -> Floats:
        return np.where(self._restored, _IF_RESTORED, _AT_FIRST)

    def updated(self, counts: Counts) -> Floats:
        full = (counts.load >= _FULL * self._capacity).astype(int)
        passed, waiting = counts.passed, counts.passed + counts.boarded
        known = ~self._restored
        guess = np.array([50, 5])  # one rider in so many, on a train with room and on a full one
        overall = (np.bincount(full, passed * known, 2) + 1) / (np.bincount(full, waiting * known, 2) + guess)
        group = 2 * self._band + full
        group_passed, group_waiting = (np.bincount(group, riders * known)[group] for riders in (passed, waiting))
        usual = np.where(known, _leaning(group_passed, group_waiting, on=overall[full]), _IF_RESTORED)
        return np.clip(_leaning(passed, waiting, on=usual), _LEAST, 1 - _LEAST)


def _leaning(passed: Array, waiting: Array, on: Floats) -> Floats:
    # Less one rider, or each slow walker would be evidence for having been left behind.
    return (np.maximum(passed - 1, 0) + _LEANING * on) / (waiting + _LEANING)
