"""A day of riders between every pair of stations on any trains, and how near an assignment comes to their truth."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from benchmarks.metro.riders import Plan, Stations, Track, Vehicle, travel
from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.transit.timetable.timetable import Timetable

_VIEWS = 12  # of the network, among which each pair's riders are divided
_REGULAR = 0.1  # of the trains of the line's commonest pattern


def riders_on(
    timetable: Timetable,
    vehicle: Vehicle,
    stations: Stations,
    entered: Floats,
    rng: np.random.Generator,
    whim: float = 0.4,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The true trips and loads. Routes owe nothing to the assignment's own search for them.

    Each rider takes the way that seems quickest, misjudging each line's times by a factor whose log has sd `whim`.
    """
    weights, homes, works = defaultdict[Plan, float](float), *rng.lognormal(0, 0.6, (2, len(timetable.stations)))
    for plan, seconds in _quickest_ways(timetable, rng, whim):
        weights[plan] += homes[plan[0][0]] * works[plan[-1][-1]] * np.exp(-seconds / 1200) * rng.exponential()
    plans, demand = list(weights), np.array(list(weights.values()))
    chosen = rng.choice(len(plans), len(entered), p=demand / demand.sum())
    trips, loads = travel(timetable, vehicle, stations, plans, chosen, entered, rng)
    return trips.assign(card=[f"K{rider:07}" for rider in trips.index]), loads


class _Pattern(NamedTuple):
    line: int
    stops: Track
    times: Floats  # from the first stop
    headway: float


def _regular_runs(timetable: Timetable) -> Iterator[_Pattern]:
    pattern, examples = timetable.patterns()
    counts, line = np.bincount(pattern), timetable.line[examples]
    span = np.ptp(np.quantile(timetable.departed, [0.01, 0.99]))
    for number, count in enumerate(counts):
        if count >= max(_REGULAR * counts[line == line[number]].max(), span / 3600):
            visits = timetable.visits_of(np.flatnonzero(pattern == number)).reshape(count, -1)
            times = np.median(timetable.departed[visits] - timetable.departed[visits[:, :1]], axis=0)
            yield _Pattern(int(line[number]), tuple(timetable.station[visits[0]].tolist()), times, span / count)


def _quickest_ways(timetable: Timetable, rng: np.random.Generator, whim: float) -> Iterator[tuple[Plan, float]]:
    n, runs = len(timetable.stations), list(_regular_runs(timetable))
    bother = rng.uniform(120, 240, n)  # seconds that a change at each station is felt to cost
    passed = _stations_passed(runs)
    for view in range(_VIEWS):
        felt, cost, tracks = rng.lognormal(0, whim, len(timetable.lines)), np.full((n, n), np.inf), {}
        for line, stops, times, headway in runs:
            for i, j in combinations(range(len(stops)), 2):
                seconds, leg = felt[line] * (times[j] - times[i]) + headway / 2 + bother[stops[i]], stops[i : j + 1]
                if seconds < cost[leg[0], leg[-1]] and len(set(leg)) == len(leg):
                    # Most take the first train that will do. The rest let those that stop more often go.
                    cost[leg[0], leg[-1]], tracks[leg[0], leg[-1]] = seconds, passed(leg) if view % 4 else leg
        total, before = csgraph.dijkstra(csgraph.csgraph_from_dense(cost, np.inf), return_predecessors=True)
        for pair in map(tuple, np.argwhere(before >= 0).tolist()):
            yield tuple(tracks[ends] for ends in pairwise(_path(before, *pair))), total[pair]


def _stations_passed(runs: list[_Pattern]) -> Callable[[Track], Track]:
    """Fills in a train's stops with those of the trains that take little longer between them."""
    quickest = {link: took for run in runs for link, took in zip(pairwise(run.stops), np.diff(run.times), strict=True)}
    between: dict[tuple[int, int], Track] = {link: link[1:] for link in quickest}
    for _, stops, times, _ in runs:
        for i, j in combinations(range(len(stops)), 2):
            if times[j] - times[i] < quickest.get((stops[i], stops[j]), -np.inf) + 80 * (j - i - 1):
                between[stops[i], stops[j]] = stops[i + 1 : j + 1]
    return lambda stops: (stops[0], *(stop for link in pairwise(stops) for stop in between[link]))


def _path(before: Ints, origin: int, destination: int) -> list[int]:
    path = [destination]
    while before[origin, path[-1]] >= 0:
        path.append(int(before[origin, path[-1]]))
    return path[::-1]


def accuracy(
    timetable: Timetable,
    truth: tuple[pd.DataFrame, pd.DataFrame],
    found: tuple[pd.DataFrame, pd.DataFrame],
    busy: float,
) -> dict[str, float]:
    """Of trips and loads. An unassigned journey counts as wrong, and loads are scored where they are `busy` or more.

    Routes are scored in the pairs whose riders went more than one way. A route is right if it passes the right
    stations, wherever along a shared track it changes trains.
    """
    both = truth[0].merge(found[0], "left", on="card", suffixes=("_true", ""))
    assigned, ends = both["route"].notna(), both[["origin_true", "destination_true"]]
    true_way, way = (_ways(timetable, ends.assign(via=both[key].fillna(""))) for key in ("via_true", "via"))
    both["right"] = (way == true_way) & assigned
    choosing = both[true_way.groupby([ends[key] for key in ends]).transform("nunique") > 1]
    bins = choosing.groupby((choosing["route_probability"] * 10).round())[["right", "route_probability"]].sum()
    last, true_last = (both[key].fillna("").str.rpartition(" > ")[2] for key in ("trains", "trains_true"))
    links = truth[1][truth[1]["load"] >= busy].merge(found[1], "left", on=["train", "from"], suffixes=("_true", ""))
    scores = {
        "assigned": assigned.mean(),
        "with_choice": len(choosing) / len(both),
        "route": choosing["right"].mean(),
        "last_train": (last == true_last).mean(),
        "calibration_error": (bins["right"] - bins["route_probability"]).abs().sum() / max(len(choosing), 1),
        "load_error": (links["load"].fillna(0) / links["load_true"] - 1).abs().mean(),
    }
    for key in ("hours", "density", "standing"):
        scores[f"{key}_bias"] = both[key].sum() / max(both.loc[assigned, f"{key}_true"].sum(), 1e-9) - 1
    return {name: float(value) for name, value in scores.items()}


def _ways(timetable: Timetable, routes: pd.DataFrame) -> pd.Series:
    """For each origin, destination and via, a number for the stations passed on the way."""
    number = {name: at for at, name in enumerate(timetable.stations)}
    runs = list(_regular_runs(timetable))
    filled = _stations_passed(runs)

    @cache
    def passed(start: int, end: int) -> Track:
        spans = (
            filled(stops[i : stops.index(end, i) + 1])
            for _, stops, _, _ in runs
            for i in range(len(stops))
            if stops[i] == start and end in stops[i:]
        )
        return min(spans, key=len, default=(start, end))

    codes, distinct = pd.MultiIndex.from_frame(routes).factorize()
    points = ([origin, *filter(None, via.split(" > ")), destination] for origin, destination, via in distinct)
    ways = [frozenset().union(*(passed(number[a], number[b]) for a, b in pairwise(own))) for own in points]
    return pd.Series(np.array([hash(way) for way in ways])[codes], routes.index)
