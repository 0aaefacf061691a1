"""Each pair's plausible routes: sequences of legs that are not much slower than the best."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from dlcm_cli.base.arrays import Floats, Ints, starts_of
from dlcm_cli.transit.legs import Legs
from dlcm_cli.transit.settings import RouteLimits
from dlcm_cli.transit.timetable import Timetable

Route = tuple[int, ...]  # of legs

_CHANGE = 120.0  # seconds allowed for the walk, before any is learnt


@dataclass(frozen=True)
class Routes:
    """The pair from o to d is numbered o * stations + d. Its routes are consecutive, fastest first."""

    pair: Ints
    seconds: Floats  # typical rides, waits and changes
    starts: Ints  # where each route begins in `legs`
    legs: Ints

    @cached_property
    def first(self) -> Ints:
        """The fastest route of each route's pair."""
        return np.searchsorted(self.pair, self.pair)

    @cached_property
    def count(self) -> Ints:
        """How many routes each route's pair has."""
        return np.searchsorted(self.pair, self.pair, "right") - self.first

    @property
    def rank(self) -> Ints:
        return np.arange(len(self.pair)) - self.first + 1

    def legs_of(self, route: int) -> list[int]:
        return list(self.legs[self.starts[route] : self.starts[route + 1]].tolist())

    def over_pair(self, values: Floats) -> Floats:
        """For each route, the sum over its pair's routes."""
        return np.bincount(self.first, values, len(values)).astype(float)[self.first]


def find_routes(timetable: Timetable, legs: Legs, pairs: Mapping[int, Ints], limits: RouteLimits) -> Routes:
    """`pairs` holds those travelled on each day. A day on which none of a pair's routes runs adds its own."""
    n_stations = len(timetable.stations)
    waits = _waits(timetable, legs, np.arange(len(timetable.train)))
    wanted = np.unique(np.concatenate([np.zeros(0, int), *pairs.values()]))
    found = _Search(legs, *waits, limits, n_stations).routes(wanted.tolist())
    for day, travelled in pairs.items():
        if not len(runs := np.flatnonzero(timetable.day == day)):
            continue
        own_waits = _waits(timetable, legs, runs)
        idle = set(np.flatnonzero(np.isinf(own_waits[0])).tolist())
        cut_off = [p for p in travelled.tolist() if found[p] and not any(map(idle.isdisjoint, found[p]))]
        if cut_off:
            for pair, routes in _Search(legs, *own_waits, limits, n_stations).routes(cut_off).items():
                found[pair] += routes
    time = (legs.seconds + waits[0] + _CHANGE).tolist()
    ranked = sorted((pair, sum(time[leg] for leg in route) - _CHANGE, route) for pair in found for route in found[pair])
    return Routes(
        np.array([pair for pair, _, _ in ranked], np.int64),
        np.array([seconds for _, seconds, _ in ranked], float),
        starts_of(np.array([len(route) for _, _, route in ranked], int)),
        np.array([leg for _, _, route in ranked for leg in route], np.int64),
    )


def _waits(timetable: Timetable, legs: Legs, runs: Ints) -> tuple[Floats, Floats]:
    """Half of each leg's headway: over the hours when the network runs, and in the leg's busiest hour."""
    hour = (timetable.departed[timetable.starts[runs]] // 3600 % 24).astype(int)
    hourly = legs.trains(runs, hour) / len(np.unique(timetable.day[runs]))
    activity = np.bincount(hour) / len(runs)
    with np.errstate(divide="ignore"):
        return 1800 / (hourly @ activity), 1800 / hourly.max(axis=1)


class _Search:
    """From each origin, routes in order of their usual time, of which a station accepts the first few."""

    def __init__(self, legs: Legs, usual_wait: Floats, least_wait: Floats, limits: RouteLimits, n: int) -> None:
        self._limits, self._n_stations, self._junction = limits, n, legs.junction.tolist()
        usual, least = (legs.seconds + wait + _CHANGE for wait in (usual_wait, least_wait))
        self._graph = np.full((n, n), np.inf)
        np.minimum.at(self._graph, (legs.start, legs.end), usual)
        self._leaving: list[list[tuple[int, int, float, float, int]]] = [[] for _ in range(n)]
        for leg in np.flatnonzero(np.isfinite(usual)).tolist():
            track = sum(1 << station for station in set(legs.track[leg][1:]))
            self._leaving[legs.start[leg]].append(
                (leg, int(legs.end[leg]), float(usual[leg]), float(least[leg]), track)
            )

    def routes(self, pairs: Iterable[int]) -> dict[int, list[Route]]:
        by_origin, found = defaultdict(list), defaultdict[int, list[Route]](list)
        for pair in pairs:
            by_origin[pair // self._n_stations].append(pair)
        fastest = csgraph.dijkstra(csgraph.csgraph_from_dense(self._graph, np.inf), indices=list(by_origin))
        for (origin, own), best in zip(by_origin.items(), fastest, strict=True):
            for may_double_back in (False, True):
                if due := [p for p in own if not found[p] and np.isfinite(best[p % self._n_stations])]:
                    reached = self._from(origin, best, may_double_back)
                    found.update({pair: reached[pair % self._n_stations] for pair in due})
        return found

    def _from(self, origin: int, best: Floats, may_double_back: bool) -> list[list[Route]]:
        within, most = 60 * self._limits.within, 1 if may_double_back else self._limits.most
        # The allowance grows with the journey, and a route's first legs may use all of it.
        plausible, hopeless = (best + np.clip(0.25 * best, within, 2 * within)).tolist(), (best + 2 * within).tolist()
        accepted: list[list[Route]] = [[] for _ in best]
        legs_by_track: list[dict[int, int]] = [{} for _ in best]
        queue: list[tuple[float, Route, int, float, int]] = [(0.0, (), origin, 0.0, 1 << origin)]
        while queue:
            usual, route, station, least, track = heapq.heappop(queue)
            known = legs_by_track[station]
            # On the same track, a slower route is a different one only if it saves a change.
            if len(route) >= known.get(track, 99) or (track not in known and len(known) >= most):
                continue
            known[track] = len(route)
            if route and least <= plausible[station] + 1e-6 and len(accepted[station]) < most:
                accepted[station].append(route)
            if route and not self._junction[station]:
                continue
            for leg, end, leg_usual, leg_least, leg_track in self._leaving[station]:
                if least + leg_least <= hopeless[end] + 1e-6 and (may_double_back or not track & leg_track):
                    heapq.heappush(queue, (usual + leg_usual, (*route, leg), end, least + leg_least, track | leg_track))
        return accepted
