"""What a rider meets on a train: time on the move, standing riders per square metre, and the chance of standing.

Loads are sums of posterior weights, scaled up if the taps are a sample. A rider who may have been on a train is thus
part of its load already, with some weight. Given that they were on it, that weight is replaced by exactly one rider.
"""

from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints, starts_of
from dlcm_cli.base.compiled import inlined, kernel
from dlcm_cli.transit.timetable.timetable import Timetable


class Crowding(NamedTuple):
    """The state of the train at each visit."""

    moving: Floats  # seconds to the next stop
    excess: Floats  # the load on leaving, less the seats
    floor_area: Floats
    free: Floats  # the seats that are free once riders have alighted
    on_foot: Floats  # the riders who stay aboard, and were standing
    boarders: Floats


def crowding_of(
    timetable: Timetable, seats: Floats, floor_area: Floats, boarding: Ints, alighting: Ints, riders: Floats
) -> Crowding:
    """`seats` and `floor_area` are by run. The others are by ride: its first and last visits, and its riders."""
    n_visits, links = len(timetable.station), timetable.links
    moving, free, on_foot = np.zeros((3, n_visits))
    moving[links] = timetable.arrived[links + 1] - timetable.departed[links]
    boarders = np.bincount(boarding, riders, n_visits).astype(float)
    excess = np.cumsum(boarders - np.bincount(alighting, riders, n_visits)) - seats[timetable.run]
    crowding = Crowding(moving, excess, floor_area[timetable.run].astype(float), free, on_foot, boarders)
    taken = np.flatnonzero(riders)
    taken = taken[np.argsort(boarding[taken], kind="stable")]
    rides = (
        starts_of(np.bincount(boarding[taken], minlength=n_visits)),
        alighting[taken].astype(np.int64),
        riders[taken],
    )
    seated, standing = np.zeros((2, n_visits))
    _allot_seats(timetable.starts, seats.astype(float), *rides, seated, standing, crowding)
    return crowding


def experiences(crowding: Crowding, boarding: Ints, alighting: Ints, weight: float = 1.0) -> Floats:
    """(rides, 3): the result of `experience` for each ride, for a rider who has this weight in the loads."""
    found, own = np.zeros((len(boarding), 3)), np.full(len(crowding.moving), weight)
    _each_experience(crowding, boarding.astype(np.int32), alighting.astype(np.int32), own, found)
    return found


@inlined
def experience(crowding: Crowding, boarding: int, alighting: int, own: Floats) -> tuple[float, float, float]:
    """One ride's seconds on the move, and those seconds weighted by density and by the chance of standing.

    `own` is the rider's weight in the load on leaving each visit.
    """
    seats = crowding.free[boarding] - crowding.on_foot[boarding]
    others = crowding.boarders[boarding] - own[boarding]  # negative if part of the weight boarded earlier
    stands = _without_seat(max(others, 0.0) + 1, seats - min(others, 0.0))
    weight_stands = _without_seat(crowding.boarders[boarding], seats)  # the chance that the loads gave that weight
    moving, crowded, standing = 0.0, 0.0, 0.0
    for visit in range(boarding, alighting):
        if visit > boarding and stands > 0:
            on_foot = crowding.on_foot[visit] - own[visit] * weight_stands + stands
            free = crowding.free[visit] + own[visit] * (1 - weight_stands) - (1 - stands)
            stands *= _without_seat(on_foot, free)
            weight_stands *= _without_seat(crowding.on_foot[visit], crowding.free[visit])
        seconds = crowding.moving[visit]
        moving += seconds
        crowded += seconds * max(crowding.excess[visit] - own[visit] + 1, 0.0) / crowding.floor_area[visit]
        standing += seconds * stands
    return moving, crowded, standing


@kernel
def _each_experience(crowding: Crowding, boarding: Ints, alighting: Ints, own: Floats, out: Floats) -> None:
    for ride in range(len(boarding)):
        out[ride, 0], out[ride, 1], out[ride, 2] = experience(crowding, boarding[ride], alighting[ride], own)


@kernel
def _allot_seats(
    starts: Ints,
    seats: Floats,
    first_ride: Ints,
    alighting: Ints,
    riders: Floats,
    seated: Floats,
    standing: Floats,
    out: Crowding,
) -> None:
    """Fill in `out.free` and `out.on_foot`. Riders already standing take freed seats first, and then those boarding.

    `seated` and `standing` start at zero, and count the riders aboard by the visit at which they will alight.
    """
    for run in range(len(seats)):
        end = starts[run + 1]
        for visit in range(starts[run], end):
            free, on_foot = seats[run], 0.0
            for later in range(visit + 1, end):
                free -= seated[later]
                on_foot += standing[later]
            out.free[visit], out.on_foot[visit] = free, on_foot
            still_standing = _without_seat(on_foot, free)
            for later in range(visit + 1, end):
                seated[later] += standing[later] * (1 - still_standing)
                standing[later] *= still_standing
            stands = _without_seat(out.boarders[visit], free - on_foot)
            for ride in range(first_ride[visit], first_ride[visit + 1]):
                seated[alighting[ride]] += riders[ride] * (1 - stands)
                standing[alighting[ride]] += riders[ride] * stands


@inlined
def _without_seat(riders: float, free: float) -> float:
    """The share of these riders who find no seat among the free ones."""
    return 1.0 if free <= 1e-9 else max(riders - free, 0.0) / max(riders, free)
