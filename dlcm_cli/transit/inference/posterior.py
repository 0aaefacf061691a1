"""Journeys on a set of trains, and the passes over them that give likelihoods, counts and likeliest itineraries."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints, rows_of, scramble, starts_of
from dlcm_cli.base.threads import run_in_shares, thread_count
from dlcm_cli.transit.inference import itineraries
from dlcm_cli.transit.inference.itineraries import BINS, EGRESS, UNIT, Chances, Likeliest, Network, Queries, Tally
from dlcm_cli.transit.network.legs import Legs
from dlcm_cli.transit.network.routes import Routes
from dlcm_cli.transit.timetable.timetable import Timetable

_JOURNEYS_PER_THREAD = 4_000


@dataclass(frozen=True)
class Counts:
    """Expected numbers of riders."""

    likelihood: Floats  # by journey
    routes: Floats
    walks: Floats  # (3, stations, BINS)
    boarded: Floats  # by offer
    passed: Floats
    load: Floats  # by visit, on leaving
    rides: Floats


def rides_network(timetable: Timetable, pattern: Ints, legs: Legs, routes: Routes) -> Network:
    """Every ride on the legs that routes use. `pattern` is that of each of the timetable's runs."""
    calls = legs.calls[np.isin(legs.calls[:, 1], routes.legs)]
    n_runs = np.bincount(pattern, minlength=legs.pattern.max() + 1)
    repeats = n_runs[calls[:, 0]]
    runs = np.argsort(pattern, kind="stable")[rows_of(starts_of(n_runs)[calls[:, 0]], repeats)]
    leg = np.repeat(calls[:, 1], repeats)
    boarding, alighting = (timetable.starts[runs] + np.repeat(calls[:, end], repeats) for end in (2, 3))
    turn = np.argsort(np.argsort(timetable.departed, kind="stable"))
    order = np.argsort(leg * len(turn) + turn[boarding])
    boarding, alighting = boarding[order].astype(np.int32), alighting[order].astype(np.int32)
    departs, arrives = timetable.departed[boarding], timetable.arrived[alighting]
    quickest = np.full(len(legs.start), np.inf)
    np.minimum.at(quickest, leg[order], arrives - departs)
    starts = starts_of(np.bincount(leg, minlength=len(legs.start)))
    key = 3 * boarding + np.repeat(calls[:, 4].astype(np.int32), repeats)[order]
    occurs = np.bincount(key) > 0
    rides = (departs, arrives, boarding, alighting, (np.cumsum(occurs, dtype=np.int32) - 1)[key])
    offers = np.divmod(np.flatnonzero(occurs), 3)
    return Network(routes.starts, routes.legs, legs.start, legs.end, quickest, starts, *rides, *offers)


@dataclass(frozen=True)
class Posterior:
    """The passes are quickest with the journeys in order of pair and time."""

    timetable: Timetable
    routes: Routes
    network: Network
    first_route: Ints  # by journey
    entered: Floats  # by the gates' clocks
    exited: Floats

    @cached_property
    def ends(self) -> tuple[Ints, Ints]:
        """Each journey's origin and destination."""
        origin, destination = np.divmod(self.routes.pair, len(self.timetable.stations))
        return origin[self.first_route], destination[self.first_route]

    def sample(self, size: int) -> "Posterior":
        """About so many of the journeys, picked without regard to their order."""
        n = len(self.entered)
        return self.select(np.flatnonzero(scramble(np.arange(n), 1) / 2.0**64 * n <= size))

    def select(self, journeys: Ints) -> "Posterior":
        return replace(
            self, first_route=self.first_route[journeys], entered=self.entered[journeys], exited=self.exited[journeys]
        )

    def queries(self, offset: Floats) -> Queries:
        origin, destination = self.ends
        n_routes = self.routes.count[self.first_route]
        return Queries(self.first_route, n_routes, self.entered - offset[origin], self.exited - offset[destination])

    def likelihood(self, queries: Queries, chances: Chances) -> Floats:
        return self._weigh(queries, chances, (0, (0, 0, 0), 0, 0, 0, 0))[0]

    def counts(self, queries: Queries, chances: Chances, by_ride: bool = False) -> Counts:
        n_visits, n_rides = len(self.timetable.station), len(self.network.departs) * by_ride
        visit = self.network.offer_visit
        shapes = (len(self.routes.pair), chances.walked.shape, len(visit), len(visit), n_visits, n_rides)
        likelihood, tally = self._weigh(queries, chances, shapes)
        walks = np.cumsum(tally.walks, axis=2)[..., :BINS] * np.diff(chances.walked)
        walks[EGRESS] = tally.walks[EGRESS, :, :BINS]
        load = np.cumsum(np.bincount(visit, tally.boarded, n_visits) - tally.alighted)
        counts = (tally.routes, walks, tally.boarded, tally.passed, load)
        return Counts(likelihood, *(count / UNIT for count in (*counts, tally.rides)))

    def likeliest(self, queries: Queries, chances: Chances, by_ride: Floats) -> Likeliest:
        n, n_shares = len(queries.entered), self._n_shares(queries)
        visits = np.full((n, self._most[1]), -1, np.int32)
        found = Likeliest(np.full(n, -1, np.int32), np.zeros(n), visits, np.zeros((n, by_ride.shape[1])))

        def task(share: int, _: int) -> None:
            space = itineraries.workspace(*self._most)
            itineraries.describe(share, n_shares, queries, self.network, chances, space, by_ride, found)

        run_in_shares(task, n_shares)
        return found

    def _weigh(self, queries: Queries, chances: Chances, shapes: tuple) -> tuple[Floats, Tally]:
        n_shares, likelihood = self._n_shares(queries), np.zeros(len(queries.entered))
        tallies = [Tally(*(np.zeros(shape, np.int64) for shape in shapes)) for _ in range(n_shares)]

        def task(share: int, _: int) -> None:
            space = itineraries.workspace(*self._most)
            itineraries.weigh(share, n_shares, queries, self.network, chances, space, likelihood, tallies[share])

        run_in_shares(task, n_shares)
        return likelihood, Tally(*(sum(parts[1:], parts[0]) for parts in zip(*tallies, strict=True)))

    @cached_property
    def _most(self) -> tuple[int, int]:
        """Routes of a pair, and legs of a route."""
        return int(self.routes.count.max(initial=1)), int(np.diff(self.routes.starts).max(initial=1))

    @staticmethod
    def _n_shares(queries: Queries) -> int:
        return min(thread_count(), len(queries.entered) // _JOURNEYS_PER_THREAD + 1, 16)
