"""What a rider meets on each ride: time on the move, standing riders per square metre, and the chance of standing."""

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints, starts_of
from dlcm_cli.base.compiled import inlined, kernel
from dlcm_cli.transit.timetable.timetable import Timetable


def experiences(
    timetable: Timetable, seats: Floats, floor_area: Floats, boarding: Ints, alighting: Ints, riders: Floats
) -> Floats:
    """(rides, 3): moving seconds, and those weighted by density and by standing.

    `seats` and `floor_area` are by run. A ride is the visits at which `riders` board and alight.
    """
    n_visits, links = len(timetable.station), timetable.links
    moving = np.zeros(n_visits)
    moving[links] = timetable.arrived[links + 1] - timetable.departed[links]
    load = np.cumsum(np.bincount(boarding, riders, n_visits) - np.bincount(alighting, riders, n_visits))
    density = np.maximum(load - seats[timetable.run], 0) / floor_area[timetable.run]
    found = np.empty((len(riders), 3))
    for column, by_link in enumerate((moving, moving * density)):
        so_far = np.append(0.0, np.cumsum(by_link))
        found[:, column] = so_far[alighting] - so_far[boarding]
    order, standing = np.argsort(boarding, kind="stable"), np.zeros(len(riders))
    first_ride = starts_of(np.bincount(boarding, minlength=n_visits))
    space = np.zeros((3, np.diff(timetable.starts).max(initial=0)))
    rides = (first_ride, alighting[order].astype(np.int64), riders[order].astype(float))
    _stand(timetable.starts, seats.astype(float), moving, *rides, space, standing)
    found[order, 2] = standing
    return found


@kernel
def _stand(
    starts: Ints,
    seats: Floats,
    moving: Floats,
    first: Ints,
    alighting: Ints,
    riders: Floats,
    space: Floats,
    out: Floats,
) -> None:
    """Riders already standing take freed seats before those boarding, each group at random."""
    # By stop: the riders who will alight there, and the chance that one who stood on arriving still stands.
    seated, standing, still_standing = space[0], space[1], space[2]
    for run in range(len(seats)):
        start, n = starts[run], starts[run + 1] - starts[run]
        for k in range(n):
            seated[k], standing[k] = 0.0, 0.0
        for k in range(n):
            free, on_foot, boarders = seats[run], 0.0, 0.0
            for later in range(k + 1, n):
                free -= seated[later]
                on_foot += standing[later]
            still_standing[k] = _without_seat(on_foot, free)
            for later in range(k + 1, n):
                seated[later] += standing[later] * (1 - still_standing[k])
                standing[later] *= still_standing[k]
            for ride in range(first[start + k], first[start + k + 1]):
                boarders += riders[ride]
            stands = _without_seat(boarders, free - on_foot)
            for ride in range(first[start + k], first[start + k + 1]):
                seated[alighting[ride] - start] += riders[ride] * (1 - stands)
                standing[alighting[ride] - start] += riders[ride] * stands
                out[ride] = stands
        for k in range(n):
            for ride in range(first[start + k], first[start + k + 1]):
                stands, out[ride] = out[ride], 0.0
                for link in range(k, alighting[ride] - start):
                    out[ride] += stands * moving[start + link]
                    stands *= still_standing[link + 1]


@inlined
def _without_seat(riders: float, free: float) -> float:
    return 1.0 if free <= 1e-9 else max(riders - free, 0.0) / max(riders, free)
