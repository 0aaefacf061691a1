"""One service day's assignment, as a task that needs no files."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints
from dlcm_cli.transit.inference.crowding import experiences
from dlcm_cli.transit.inference.learning import Usual, learn
from dlcm_cli.transit.inference.offset_search import alignment
from dlcm_cli.transit.inference.posterior import Posterior, rides_network
from dlcm_cli.transit.network.legs import SLOW, Legs
from dlcm_cli.transit.network.routes import Routes
from dlcm_cli.transit.network.vehicles import Fleet
from dlcm_cli.transit.timetable.timetable import Timetable


@dataclass(frozen=True)
class Shared:
    legs: Legs
    routes: Routes
    fleet: Fleet
    usual: Usual | None = None


@dataclass(frozen=True, eq=False)
class Day:
    """The day's own journeys come first. Those of the days either side follow, where they could share its trains."""

    number: int
    timetable: Timetable
    pattern: Ints  # by run
    first_route: Ints  # by journey
    entered: Floats
    exited: Floats
    n_own: int

    def posterior(self, shared: Shared) -> tuple[Posterior, Ints]:
        """With the journeys in the order that is returned."""
        # By pair, entry and exit. A complex number sorts by both its parts, and faster than lexsort.
        pair_and_entry = self.first_route * 2.0**32 + np.floor(self.entered)
        order = np.argsort(pair_and_entry + 1j * self.exited, kind="stable")
        network = rides_network(self.timetable, self.pattern, shared.legs, shared.routes)
        journeys = self.first_route[order], self.entered[order], self.exited[order]
        return Posterior(self.timetable, shared.routes, network, *journeys), order

    def capacity(self, shared: Shared) -> Floats:
        return shared.fleet.capacity[self.timetable.line[self.timetable.run]]


class Assigned(NamedTuple):
    # By own journey:
    route: Ints  # -1 where no train fits
    probability: Floats
    runs: Ints  # (journeys, legs), filled out with -1
    seconds: Floats  # (journeys, 3): moving, and weighted by density and by standing
    # By visit:
    load: Floats
    waiting: Floats  # but for riders who had a faster train to wait for
    passed: Floats
    # By route, of own journeys:
    riders: Floats
    # By station:
    walks: Floats  # (3, stations, bins): expected counts
    fitted: Floats  # those that the fitted distributions would give
    log_median: Floats
    spread: Floats
    offset: Floats
    converged: Flags
    aligned: Flags


def assign_day(shared: Shared, day: Day) -> Assigned:
    (posterior, order), timetable = day.posterior(shared), day.timetable
    learnt = learn(posterior, day.capacity(shared), shared.usual)
    walks, chances = learnt.walks, learnt.chances
    aligned = not alignment(posterior, walks, chances) < 0
    queries = posterior.queries(walks.offset)
    counts = posterior.counts(queries, chances, by_ride=True)
    seats, floor_area = shared.fleet.seats[timetable.line], shared.fleet.floor_area[timetable.line]
    rides = experiences(
        timetable, seats, floor_area, posterior.network.boarding, posterior.network.alighting, counts.rides
    )
    own, own_counts = order < day.n_own, counts
    if not own.all():
        posterior = posterior.select(np.flatnonzero(own))
        queries = posterior.queries(walks.offset)
        own_counts = posterior.counts(queries, chances)
    found = posterior.likeliest(queries, chances, rides)
    runs = np.append(timetable.run, -1).astype(np.int32)[found.visits]
    back = np.argsort(order[own])
    by_journey: list[Array] = [found.route[back], found.probability[back], runs[back], found.totals[back]]
    fitted = walks.parts.sum(axis=0) * own_counts.walks.sum(axis=2, keepdims=True)
    network = posterior.network
    boarded, passed = (
        np.bincount(network.offer_visit, riders * (network.offer_kind != SLOW), len(counts.load))
        for riders in (counts.boarded, counts.passed)
    )
    return Assigned._make(
        [
            *by_journey,
            *(counts.load, boarded + passed, passed, own_counts.routes, own_counts.walks, fitted),
            *(walks.log_median, walks.spread, walks.offset, np.array(learnt.converged), np.array(aligned)),
        ]
    )
