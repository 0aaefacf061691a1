"""Each pair's plausible routes: sequences of legs that are not much slower than the best."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from dlcm_cli.base.arrays import Floats, Ints, rows_of, starts_of
from dlcm_cli.transit.network.legs import Legs
from dlcm_cli.transit.settings import RouteLimits
from dlcm_cli.transit.timetable.timetable import Timetable

Route = tuple[int, ...]  # of legs

_CHANGE = 120.0  # seconds allowed for the walk, before any is learnt
_BOTHER = 180.0  # seconds that a change is felt to cost besides
_SAVING = 90.0  # seconds on trains, for which a rider might change once more or double back
_SPARE_ROUTES, _SPARE_TIME = 3, 2.5  # how many more are tried than are kept, and how many times further off
_TWINS = 2  # other stations along a shared track at which a change is tried
_USED_SHARE, _USED_BY, _USED_BY_IN_ALL = 0.02, 2.0, 50.0  # riders

# A spare route is kept only if riders are seen to take it, and an essential one whatever they do.
SPARE, PLAUSIBLE, ESSENTIAL = 0, 1, 2


class _Found(NamedTuple):
    status: int
    leader: Route  # itself, or the route from which it differs only in where along a shared track it changes


@dataclass(frozen=True)
class Routes:
    """The pair from o to d is numbered o * stations + d. Its routes are consecutive, fastest first."""

    pair: Ints
    seconds: Floats  # typical rides, waits and changes
    starts: Ints  # where each route begins in `legs`
    legs: Ints
    status: Ints  # SPARE, PLAUSIBLE or ESSENTIAL
    way: Ints  # a number shared by twins, which differ only in where along a shared track they change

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

    def worth_keeping(self, share: Floats, riders: Floats, most: int) -> tuple[Ints, Floats]:
        """Of each pair's plausible routes and the spare ones in use, the `most` with the largest shares.

        With their riders. The likeliest of a set of twins stands for them all.
        """
        by_share = np.argsort(-share, kind="stable")
        stands = np.zeros(len(share), bool)
        stands[by_share[np.unique(self.way[by_share], return_index=True)[1]]] = True
        share, riders = (np.where(stands, np.bincount(self.way, values)[self.way], 0.0) for values in (share, riders))
        used = (self.status == SPARE) & (share >= _USED_SHARE)
        # Where many are in use, those vouch for the ones whose pairs have too few riders to tell.
        used &= (riders >= _USED_BY) | (riders[used].sum() >= _USED_BY_IN_ALL)
        wanted = stands & (self.status > SPARE) | used
        order = np.lexsort((-share, self.status < ESSENTIAL, ~wanted, self.pair))
        kept = np.sort(order[wanted[order] & ((self.rank <= most) | (self.status[order] == ESSENTIAL))])
        return kept, riders[kept]

    def select(self, routes: Ints) -> "Routes":
        lengths = np.diff(self.starts)[routes]
        legs = self.legs[rows_of(self.starts[routes], lengths)]
        return Routes(
            self.pair[routes], self.seconds[routes], starts_of(lengths), legs, self.status[routes], self.way[routes]
        )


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
        cut_off = []
        for pair in travelled.tolist() if idle else ():
            running = {route for route in found[pair] if idle.isdisjoint(route)}
            # A twin may stand for its leader only if it runs whenever that does.
            found[pair] = {r: each for r, each in found[pair].items() if r in running or each.leader not in running}
            if found[pair] and not any(each.status and each.leader in running for each in found[pair].values()):
                cut_off.append(pair)
        if cut_off:
            for pair, routes in _Search(legs, *own_waits, limits, n_stations).routes(cut_off).items():
                own = {route: each for route, each in routes.items() if each.status and each.leader == route}
                found[pair] |= own
    time = (legs.seconds + waits[0] + _CHANGE).tolist()
    ranked = sorted((pair, sum(time[leg] for leg in route) - _CHANGE, route) for pair in found for route in found[pair])
    ways: dict[Route, int] = {}
    return Routes(
        np.array([pair for pair, _, _ in ranked], np.int64),
        np.array([seconds for _, seconds, _ in ranked], float),
        starts_of(np.array([len(route) for _, _, route in ranked], int)),
        np.array([leg for _, _, route in ranked for leg in route], np.int64),
        np.array([found[pair][route].status for pair, _, route in ranked], np.int8),
        np.array([ways.setdefault(found[pair][route].leader, len(ways)) for pair, _, route in ranked], np.int64),
    )


def _waits(timetable: Timetable, legs: Legs, runs: Ints) -> tuple[Floats, Floats]:
    """Half of each leg's headway: over the hours when the network runs, and in the leg's busiest hour."""
    hour = (timetable.departed[timetable.starts[runs]] // 3600 % 24).astype(int)
    hourly = legs.trains(runs, hour) / len(np.unique(timetable.day[runs]))
    activity = np.bincount(hour) / len(runs)
    with np.errstate(divide="ignore"):
        return 1800 / (hourly @ activity), 1800 / hourly.max(axis=1)


class _Leg(NamedTuple):
    number: int
    end: int
    usual: float  # seconds, with the wait and a change
    least: float  # in the busiest hour, on the fastest trains
    riding: float
    track: int  # a bit for each station after the first


class _Leader(NamedTuple):
    route: Route
    track: int
    riding: float
    twins: list[Route]


class _Search:
    """From each origin, routes in order of their usual time, of which a station accepts the first few."""

    def __init__(self, legs: Legs, usual_wait: Floats, least_wait: Floats, limits: RouteLimits, n: int) -> None:
        self._limits, self._n_stations, self._junction = limits, n, legs.junction.tolist()
        usual, least = legs.seconds + usual_wait + _CHANGE, legs.quickest + least_wait + _CHANGE
        self._graph = np.full((n, n), np.inf)
        np.minimum.at(self._graph, (legs.start, legs.end), usual)
        self._leaving: list[list[_Leg]] = [[] for _ in range(n)]
        for leg in np.flatnonzero(np.isfinite(usual)).tolist():
            times = (float(seconds[leg]) for seconds in (usual, least, legs.quickest))
            track = sum(1 << station for station in set(legs.track[leg][1:]))
            self._leaving[legs.start[leg]].append(_Leg._make((leg, int(legs.end[leg]), *times, track)))

    def routes(self, pairs: Iterable[int]) -> dict[int, dict[Route, _Found]]:
        by_origin, found = defaultdict(list), dict[int, dict[Route, _Found]]()
        for pair in pairs:
            by_origin[pair // self._n_stations].append(pair)
        fastest = csgraph.dijkstra(csgraph.csgraph_from_dense(self._graph, np.inf), indices=list(by_origin))
        for (origin, own), best in zip(by_origin.items(), fastest, strict=True):
            reached = self._from(origin, best)
            found |= {pair: reached[pair % self._n_stations] for pair in own}
        return found

    def _from(self, origin: int, best: Floats) -> list[dict[Route, _Found]]:
        within, most = 60 * self._limits.within, self._limits.most + _SPARE_ROUTES
        # The allowance grows with the journey, and a route's first legs may use all of it.
        plausible = (best + np.clip(0.25 * best, within, 2 * within) + 1e-6).tolist()
        hopeless = (best + _SPARE_TIME * within + 1e-6).tolist()
        accepted: list[dict[Route, _Found]] = [{} for _ in best]
        leaders: list[list[_Leader]] = [[] for _ in best]
        least_riding = [np.inf] * len(best)
        queue: list[tuple[float, Route, int, float, float, int, bool]] = [(0, (), origin, 0, 0, 1 << origin, False)]
        while queue:
            usual, route, station, least, riding, track, doubles_back = heapq.heappop(queue)
            if doubles_back and riding > least_riding[station] - _SAVING:
                continue
            # On the same track, a slower route is a different one only if it saves a change or time on trains.
            alike = (each for each in leaders[station] if each.track == track and riding > each.riding - _SAVING)
            if leader := next((each for each in alike if len(each.route) <= len(route)), None):
                twin = len(leader.route) == len(route) and riding < leader.riding + _SAVING
                if not twin or len(leader.twins) >= _TWINS:
                    continue
                leader.twins.append(route)
                accepted[station][route] = accepted[station][leader.route]
            elif len(leaders[station]) >= most:
                continue
            else:
                more_changes = max((len(route) - len(each.route) for each in leaders[station]), default=0)
                likely = least + _BOTHER * max(more_changes, 0) <= plausible[station] and not doubles_back
                status = (PLAUSIBLE if likely else SPARE) if leaders[station] else ESSENTIAL
                accepted[station][route] = _Found(status, route)
                leaders[station].append(_Leader(route, track, riding, []))
            least_riding[station] = min(least_riding[station], riding)
            if route and not self._junction[station]:
                continue
            for leg, end, leg_usual, leg_least, leg_riding, leg_track in self._leaving[station]:
                back = bool(track & leg_track)
                if least + leg_least <= hopeless[end] and not (back and riding + leg_riding >= least_riding[end]):
                    times = (least + leg_least, riding + leg_riding)
                    heapq.heappush(queue, (usual + leg_usual, (*route, leg), end, *times, track | leg_track, back))
        return accepted
