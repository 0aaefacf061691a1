"""Finds each pair's plausible routes: the sequences of legs that are not much slower than the best.

Where one leg ends at another station than the next begins, the rider walks between the two. Likewise the first leg may
begin, and the last may end, a walk away from the gates. Each walk has a *place*: a station, or such a passage.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from dlcm_cli.base.arrays import Floats, Ints, rows_of, starts_of
from dlcm_cli.transit.network.legs import Legs
from dlcm_cli.transit.network.transfers import Transfers
from dlcm_cli.transit.settings import RouteLimits
from dlcm_cli.transit.timetable.store import Patterns

Route = tuple[int, ...]  # of legs

_CHANGE = 120.0  # seconds allowed for the walk, before any is learnt
_PASSAGE = 60.0  # seconds allowed besides, for a walk from one station to another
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
    places: Ints  # like `legs`: the place of the walk before each
    exits: Ints  # the place of each route's last walk
    passages: Ints  # (n, 2): the two stations of each place that is a passage. These are numbered after the stations
    n_stations: int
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
    def n_places(self) -> int:
        return self.n_stations + len(self.passages)

    @property
    def rank(self) -> Ints:
        return np.arange(len(self.pair)) - self.first + 1

    def legs_of(self, route: int) -> list[int]:
        return list(self.legs[self.starts[route] : self.starts[route + 1]].tolist())

    def over_pair(self, values: Floats) -> Floats:
        """For each route, the sum over its pair's routes."""
        return np.bincount(self.first, values, len(values)).astype(float)[self.first]

    def worth_keeping(self, share: Floats, riders: Floats, most: int) -> tuple[Ints, Floats]:
        """Of each pair's plausible routes and the spare ones in use, pick the `most` with the largest shares.

        Return their numbers and their riders. The likeliest of a set of twins stands for them all.
        """
        by_share = np.argsort(-share, kind="stable")
        stands = np.zeros(len(share), bool)
        stands[by_share[np.unique(self.way[by_share], return_index=True)[1]]] = True
        share, riders = (np.where(stands, np.bincount(self.way, values)[self.way], 0.0) for values in (share, riders))
        used = (self.status == SPARE) & (share >= _USED_SHARE)
        # If spare routes carry many riders in all, they are kept even where a pair has too few riders to tell.
        used &= (riders >= _USED_BY) | (riders[used].sum() >= _USED_BY_IN_ALL)
        wanted = stands & (self.status > SPARE) | used
        order = np.lexsort((-share, self.status < ESSENTIAL, ~wanted, self.pair))
        kept = np.sort(order[wanted[order] & ((self.rank <= most) | (self.status[order] == ESSENTIAL))])
        return kept, riders[kept]

    def select(self, routes: Ints) -> "Routes":
        lengths = np.diff(self.starts)[routes]
        rows = rows_of(self.starts[routes], lengths)
        by_route = {key: getattr(self, key)[routes] for key in ("pair", "seconds", "exits", "status", "way")}
        return replace(self, starts=starts_of(lengths), legs=self.legs[rows], places=self.places[rows], **by_route)


def find_routes(
    patterns: Patterns, legs: Legs, pairs: Mapping[int, Ints], limits: RouteLimits, transfers: Transfers
) -> Routes:
    """`pairs` holds those travelled on each day. A day on which none of a pair's routes runs adds its own."""
    waits, n_stations = _waits(patterns.runs, legs), len(legs.junction)
    wanted = np.unique(np.concatenate([np.zeros(0, int), *pairs.values()]))
    found = _Search(legs, *waits, limits, transfers).routes(wanted.tolist())
    for day, travelled in pairs.items():
        if (runs := patterns.runs[patterns.runs["day"] == day]).empty:
            continue
        own_waits = _waits(runs, legs)
        idle = set(np.flatnonzero(np.isinf(own_waits[0])).tolist())
        cut_off = []
        for pair in travelled.tolist() if idle else ():
            running = {route for route in found[pair] if idle.isdisjoint(route)}
            # A twin may stand for its leader only if it runs whenever that does.
            found[pair] = {r: each for r, each in found[pair].items() if r in running or each.leader not in running}
            if found[pair] and not any(each.status and each.leader in running for each in found[pair].values()):
                cut_off.append(pair)
        if cut_off:
            for pair, routes in _Search(legs, *own_waits, limits, transfers).routes(cut_off).items():
                own = {route: each for route, each in routes.items() if each.status and each.leader == route}
                found[pair] |= own
    return _ranked(found, legs, (legs.seconds + waits[0] + _CHANGE).tolist(), n_stations)


def _ranked(found: dict[int, dict[Route, _Found]], legs: Legs, leg_seconds: list[float], n_stations: int) -> Routes:
    start, end = legs.start.tolist(), legs.end.tolist()
    passages, ways, ranked = dict[tuple[int, int], int](), dict[tuple[int, Route], int](), []
    for pair, routes in found.items():
        origin, destination = divmod(pair, n_stations)
        for route in routes:
            walks = zip(
                (origin, *(end[leg] for leg in route)), (*(start[leg] for leg in route), destination), strict=True
            )
            places = [a if a == b else passages.setdefault((a, b), n_stations + len(passages)) for a, b in walks]
            walking = _PASSAGE * sum(place >= n_stations for place in places) - _CHANGE
            ranked.append((pair, sum(leg_seconds[leg] for leg in route) + walking, route, places))
    ranked.sort()
    return Routes(
        pair=np.array([pair for pair, *_ in ranked], np.int64),
        seconds=np.array([seconds for _, seconds, *_ in ranked], float),
        starts=starts_of(np.array([len(route) for *_, route, _ in ranked], int)),
        legs=np.array([leg for *_, route, _ in ranked for leg in route], np.int64),
        places=np.array([place for *_, places in ranked for place in places[:-1]], np.int64),
        exits=np.array([places[-1] for *_, places in ranked], np.int64),
        passages=np.array(list(passages), np.int64).reshape(-1, 2),
        n_stations=n_stations,
        status=np.array([found[pair][route].status for pair, _, route, _ in ranked], np.int8),
        way=np.array([ways.setdefault((p, found[p][route].leader), len(ways)) for p, _, route, _ in ranked], np.int64),
    )


def _waits(runs: pd.DataFrame, legs: Legs) -> tuple[Floats, Floats]:
    """Half of each leg's headway: over the hours when the network runs, and in the leg's busiest hour."""
    hour = (runs["begins"].to_numpy() // 3600 % 24).astype(int)
    hourly = legs.trains(runs["pattern"].to_numpy(), hour) / runs["day"].nunique()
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
    """From each origin, takes routes in order of their usual time, and keeps the first few that reach each station."""

    def __init__(
        self, legs: Legs, usual_wait: Floats, least_wait: Floats, limits: RouteLimits, transfers: Transfers
    ) -> None:
        self._limits, self._n_stations, self._no_change = limits, (n := len(legs.junction)), transfers.no_change
        self._junction, self._passages = legs.junction.tolist(), defaultdict[int, list[int]](list)
        # Riders between joined stations are taken to have walked, unless one train runs from the one to the other.
        ridden = set(zip(legs.start.tolist(), legs.end.tolist(), strict=True))
        self._on_foot = {a * n + b for a, b in transfers.walks - ridden}
        usual, least = legs.seconds + usual_wait + _CHANGE, legs.quickest + least_wait + _CHANGE
        self._graph = np.full((n, n), np.inf)
        np.minimum.at(self._graph, (legs.start, legs.end), usual)
        for here, there in sorted(transfers.walks):
            self._passages[here].append(there)
            self._graph[here, there] = _PASSAGE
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
            found |= {pair: {} if pair in self._on_foot else reached[pair % self._n_stations] for pair in own}
        return found

    def _from(self, origin: int, best: Floats) -> list[dict[Route, _Found]]:
        within, most = 60 * self._limits.within, self._limits.most + _SPARE_ROUTES
        # The allowance grows with the journey, and a route's first legs may use all of it.
        plausible = (best + np.clip(0.25 * best, within, 2 * within) + 1e-6).tolist()
        hopeless = (best + _SPARE_TIME * within + 1e-6).tolist()
        accepted: list[dict[Route, _Found]] = [{} for _ in best]
        leaders: list[list[_Leader]] = [[] for _ in best]
        least_riding = [np.inf] * len(best)
        # Each entry holds the usual time, the route, the station reached, the least time, the time on trains, the
        # stations passed as bits, whether its last leg doubles back, and whether it ends with a passage.
        queue: list[tuple[float, Route, int, float, float, int, bool, bool]] = []

        def go_on(usual: float, route: Route, station: int, least: float, riding: float, track: int) -> None:
            for leg, end, leg_usual, leg_least, leg_riding, leg_track in self._leaving[station]:
                if least + leg_least <= hopeless[end]:
                    back = bool(track & leg_track)
                    if not (back and riding + leg_riding >= least_riding[end]):
                        times = (least + leg_least, riding + leg_riding)
                        heapq.heappush(
                            queue, (usual + leg_usual, (*route, leg), end, *times, track | leg_track, back, False)
                        )

        go_on(0.0, (), origin, 0.0, 0.0, 1 << origin)
        for there in self._passages[origin]:
            go_on(_PASSAGE, (), there, _PASSAGE, 0.0, 1 << origin | 1 << there)
        while queue:
            usual, route, station, least, riding, track, doubles_back, walked = heapq.heappop(queue)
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
            if walked or (self._junction[station] and station not in self._no_change):
                go_on(usual, route, station, least, riding, track)
            for there in () if walked else self._passages[station]:
                if not track >> there & 1 and least + _PASSAGE <= hopeless[there]:
                    times = (least + _PASSAGE, riding)
                    heapq.heappush(
                        queue, (usual + _PASSAGE, route, there, *times, track | 1 << there, doubles_back, True)
                    )
        return accepted
