"""Finds a line whose train times are recorded on another clock than the other lines'.

At the stations that only this line serves, such an error looks like an offset that all their gates share. At its
interchanges no gate offset can explain it, so moving the line's times there improves the fit.
"""

from collections.abc import Iterator

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.transit.inference.itineraries import ACCESS, EGRESS
from dlcm_cli.transit.inference.learning import Learnt
from dlcm_cli.transit.timetable.timetable import Timetable

_NEARLY_ALL = 0.9  # of a station's visits
_ENOUGH_TAPS, _FEWEST_STATIONS = 50, 2
_SMALLEST = 20.0  # seconds; a smaller offset cannot be told from walking time
_STANDARD_ERRORS = 3.0


def suspect_lines(timetable: Timetable, learnt: Learnt) -> Iterator[tuple[int, float]]:
    """Yield each line whose own stations agree on an offset, and how many seconds late its times would then be."""
    n_stations, n_lines = len(timetable.stations), len(timetable.lines)
    cell = timetable.station * n_lines + timetable.line[timetable.run]
    visits = np.bincount(cell, minlength=n_stations * n_lines).reshape(n_stations, n_lines)
    measured = learnt.walkers[[ACCESS, EGRESS], :n_stations].sum(axis=0) >= _ENOUGH_TAPS
    own = (visits > _NEARLY_ALL * visits.sum(axis=1, keepdims=True)) & measured[:, None]
    offset = learnt.walks.offset[:n_stations]
    centres = {
        line: _median(offset[own[:, line]]) for line in np.flatnonzero(own.sum(axis=0) >= _FEWEST_STATIONS).tolist()
    }
    # All the gates may share an offset, so the line that is nearest to the gates' own time is taken to be right.
    middles, others = [middle for middle, _ in centres.values()], measured & ~own[:, list(centres)].any(axis=1)
    if len(middles) == 1 and others.any():
        middles.append(_median(offset[others])[0])
    right = min(middles, key=abs, default=0.0)
    for line, (middle, error) in centres.items():
        if abs(middle - right) > max(_SMALLEST, _STANDARD_ERRORS * error):
            yield line, float(np.round(right - middle))


def _median(offsets: Floats) -> tuple[float, float]:
    """The median and its rough standard error."""
    middle = float(np.median(offsets))
    return middle, 1.86 * float(np.median(np.abs(offsets - middle))) / np.sqrt(len(offsets))
