"""Finds a line whose train times are recorded on another clock than the other lines'.

At the stations that only this line serves, such an error looks like an offset that all their gates share. At its
interchanges no gate offset can explain it, so moving the line's times there improves the fit.
"""

from collections.abc import Iterator

import numpy as np

from dlcm_cli.transit.inference.itineraries import ACCESS, EGRESS
from dlcm_cli.transit.inference.learning import Learnt
from dlcm_cli.transit.timetable.timetable import Timetable

_NEARLY_ALL = 0.9  # of a station's visits
_ENOUGH_TAPS, _FEWEST_STATIONS = 50, 2
_SMALLEST = 20.0  # seconds; a smaller offset cannot be told from walking time
_MOST = 0.7  # the share of a line's stations that must be that near to their median


def suspect_lines(timetable: Timetable, learnt: Learnt) -> Iterator[tuple[int, float]]:
    """Yield each line whose own stations agree on an offset, and how many seconds late its times would then be."""
    n_stations, n_lines = len(timetable.stations), len(timetable.lines)
    cell = timetable.station * n_lines + timetable.line[timetable.run]
    visits = np.bincount(cell, minlength=n_stations * n_lines).reshape(n_stations, n_lines)
    measured = learnt.walkers[[ACCESS, EGRESS], :n_stations].sum(axis=0) >= _ENOUGH_TAPS
    own = (visits > _NEARLY_ALL * visits.sum(axis=1, keepdims=True)) & measured[:, None]
    offset = learnt.walks.offset[:n_stations]
    middles = {}
    for line in np.flatnonzero(own.sum(axis=0) >= _FEWEST_STATIONS).tolist():
        middle = float(np.median(offset[own[:, line]]))
        if np.mean(np.abs(offset[own[:, line]] - middle) < _SMALLEST) >= _MOST:
            middles[line] = middle
    # All the gates may share an offset, so the line that is nearest to the gates' own time is taken to be right.
    rivals, others = list(middles.values()), measured & ~own[:, list(middles)].any(axis=1)
    if len(rivals) == 1 and others.any():
        rivals.append(float(np.median(offset[others])))
    right = min(rivals, key=abs, default=0.0)
    yield from ((line, round(right - middle)) for line, middle in middles.items() if abs(middle - right) > _SMALLEST)
