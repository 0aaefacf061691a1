"""The sum over a journey's itineraries, by a forward and a backward pass over each route's legs.

A ride is one train on one leg. On a leg, with rides j in order of departure and q the chance of being left behind:

    reach[j] = sum over rides i of the leg before: board[i] * P(the walk from i ends after j-1 leaves, before j does)
    wait[j]  = reach[j] + wait[j-1] * q[j-1]
    board[j] = wait[j] * (1 - q[j])

The entry tap stands in for the leg before the first. The likelihood is the sum of board[j] on the last leg, each
times the density of the walk from that ride to the exit tap.
"""

from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.compiled import inlined, kernel

ACCESS, CHANGE, EGRESS = 0, 1, 2
# Walks are tabulated in bins of STEP seconds. They start below zero because no recorded time is exact.
SHORTEST, STEP, BINS = -32.0, 4.0, 512
FITS = 1e-9  # a journey whose likelihood per second is lower fits no train
# Tallies are whole numbers of 1/UNIT riders, so that their sums do not depend on how threads share the work.
UNIT = float(2**24)
_MOST_RIDES = 128  # on one leg of one journey
_CHUNK = 256


class Queries(NamedTuple):
    """Journeys, with their times on the trains' clock."""

    first_route: Ints
    n_routes: Ints
    entered: Floats
    exited: Floats


class Network(NamedTuple):
    route_starts: Ints
    route_legs: Ints
    leg_start: Ints  # a station
    leg_end: Ints
    quickest: Floats  # by leg
    ride_starts: Ints  # by leg
    departs: Floats  # by ride
    arrives: Floats
    boarding: Ints  # a visit
    alighting: Ints
    # An offer is a visit as seen by the riders who have the same other trains to wait for.
    offer: Ints
    offer_visit: Ints  # by offer
    offer_kind: Ints


class Chances(NamedTuple):
    share: Floats  # by route
    walked: Floats  # (3, stations, BINS + 1): the chance of a walk in any earlier bin
    left_behind: Floats  # by offer


class Tally(NamedTuple):
    """Posterior counts."""

    routes: Ints
    # (3, stations, BINS + 1). For egress, counts by bin. Access and change walks are only known to lie in an
    # interval, so these hold the steps of a factor that, times a bin's prior chance, gives its count.
    walks: Ints
    boarded: Ints  # by offer
    passed: Ints
    alighted: Ints  # by visit
    rides: Ints  # may be empty, and is then not counted


class Likeliest(NamedTuple):
    route: Ints  # -1 for a journey that fits no train
    probability: Floats
    visits: Ints  # (journeys, legs): where each train was boarded, then -1
    totals: Floats  # (journeys, kinds): posterior means, given the route, of sums over the rides


class Workspace(NamedTuple):
    """Each of (routes, legs + 1, rides) has the entry tap as its step 0."""

    weight: Floats  # by route
    latest: Floats  # by leg
    first: Ints  # (routes, legs + 1): the first ride that could have been taken
    n: Ints
    time: Floats  # when each ride arrives
    board: Floats
    wait: Floats
    after_boarding: Floats  # (legs + 1, rides): the chance of the rest of the journey
    after_waiting: Floats
    then: Ints  # the likeliest next ride


def workspace(most_routes: int, most_legs: int) -> Workspace:
    steps, rides = (most_routes, most_legs + 1), (most_legs + 1, _MOST_RIDES + 1)
    return Workspace(
        weight=np.zeros(most_routes),
        latest=np.zeros(most_legs + 1),
        first=np.zeros(steps, np.int64),
        n=np.zeros(steps, np.int64),
        time=np.zeros((most_routes, *rides)),
        board=np.zeros((most_routes, *rides)),
        wait=np.zeros((most_routes, *rides)),
        after_boarding=np.zeros(rides),
        after_waiting=np.zeros(rides),
        then=np.zeros(rides, np.int64),
    )


@kernel
def weigh(
    share: int, n_shares: int, queries: Queries, net: Network, p: Chances, w: Workspace, likelihood: Floats, out: Tally
) -> None:
    """Each journey's likelihood and, unless `out` is empty, its posterior counts. Shares take chunks in turn."""
    for chunk in range(share * _CHUNK, len(likelihood), n_shares * _CHUNK):
        for n in range(chunk, min(chunk + _CHUNK, len(likelihood))):
            total = likelihood[n] = _forward(n, queries, net, p, w)
            if total < FITS or len(out.routes) == 0:
                continue
            for r in range(queries.n_routes[n]):
                if w.weight[r] > 1e-7 * total:
                    route = queries.first_route[n] + r
                    out.routes[route] += _whole(UNIT * w.weight[r] / total)
                    _backward(route, r, queries.exited[n], net, p, w)
                    _count(route, r, queries.exited[n], UNIT * p.share[route] / total, net, p, w, out)


@kernel
def describe(
    share: int, n_shares: int, queries: Queries, net: Network, p: Chances, w: Workspace, by_ride: Floats, out: Likeliest
) -> None:
    """`by_ride` (rides, kinds) holds what is to be summed over a journey's rides."""
    for chunk in range(share * _CHUNK, len(out.route), n_shares * _CHUNK):
        for n in range(chunk, min(chunk + _CHUNK, len(out.route))):
            total = _forward(n, queries, net, p, w)
            if total < FITS:
                continue
            r = 0
            for other in range(queries.n_routes[n]):
                if w.weight[other] > w.weight[r]:
                    r = other
            route = queries.first_route[n] + r
            out.route[n], out.probability[n] = route, w.weight[r] / total
            _backward(route, r, queries.exited[n], net, p, w)
            n_legs = net.route_starts[route + 1] - net.route_starts[route]
            for step in range(1, n_legs + 1):
                for j in range(w.n[r, step]):
                    ride = w.first[r, step] + j
                    chance = w.board[r, step, j] * w.after_boarding[step, j] * p.share[route] / w.weight[r]
                    for k in range(by_ride.shape[1]):
                        out.totals[n, k] += chance * by_ride[ride, k]
            _best_continuations(route, r, net, p, w)
            j = 0
            for step in range(n_legs):
                j = w.then[step, j]
                out.visits[n, step] = net.boarding[w.first[r, step + 1] + j]


@inlined
def _whole(value: float) -> int:
    return int(value + 0.5)


@inlined
def _cut(seconds: float) -> int:
    """How many bins of walks are over in this time."""
    return int(min(max((seconds - SHORTEST) / STEP + 0.5, 0.0), BINS))


@inlined
def _bin(seconds: float) -> int:
    """The bin of a walk, or -1 outside them all."""
    position = (seconds - SHORTEST) / STEP
    return int(position) if 0 <= position < BINS else -1


@inlined
def _egress_density(p: Chances, station: int, seconds: float) -> float:
    at = _bin(seconds)
    return (p.walked[EGRESS, station, at + 1] - p.walked[EGRESS, station, at]) / STEP if at >= 0 else 0.0


@inlined
def _forward(n: int, queries: Queries, net: Network, p: Chances, w: Workspace) -> float:
    """The journey's likelihood, with each route's part of it left in `w.weight`."""
    total = 0.0
    for r in range(queries.n_routes[n]):
        route = queries.first_route[n] + r
        w.weight[r] = p.share[route] * _forward_on(route, r, queries.entered[n], queries.exited[n], net, p, w)
        total += w.weight[r]
    return total


@inlined
def _forward_on(route: int, r: int, entered: float, exited: float, net: Network, p: Chances, w: Workspace) -> float:
    before = net.route_starts[route] - 1
    n_legs = net.route_starts[route + 1] - net.route_starts[route]
    latest = exited - SHORTEST
    for step in range(n_legs, 0, -1):
        latest -= net.quickest[net.route_legs[before + step]]
        w.latest[step] = latest
    w.n[r, 0], w.time[r, 0, 0], w.board[r, 0, 0] = 1, entered, 1.0
    earliest = entered + SHORTEST
    for step in range(1, n_legs + 1):
        if earliest > w.latest[step]:
            return 0.0
        leg = net.route_legs[before + step]
        end = net.ride_starts[leg + 1]
        first = _first_from(net.departs, net.ride_starts[leg], end, earliest)
        count, earliest = 0, np.inf
        while first + count < end and count < _MOST_RIDES and net.departs[first + count] <= w.latest[step]:
            w.time[r, step, count], w.wait[r, step, count] = net.arrives[first + count], 0.0
            earliest = min(earliest, net.arrives[first + count])
            count += 1
        w.first[r, step], w.n[r, step] = first, count
        kind, station = ACCESS if step == 1 else CHANGE, net.leg_start[leg]
        for i in range(w.n[r, step - 1]):
            walked = 0.0
            for j in range(count):
                by_then = p.walked[kind, station, _cut(net.departs[first + j] - w.time[r, step - 1, i])]
                w.wait[r, step, j] += w.board[r, step - 1, i] * (by_then - walked)
                walked = by_then
        left = 0.0
        for j in range(count):
            w.wait[r, step, j] += left
            left = w.wait[r, step, j] * p.left_behind[net.offer[first + j]]
            w.board[r, step, j] = w.wait[r, step, j] - left
    total, station = 0.0, net.leg_end[net.route_legs[before + n_legs]]
    for j in range(w.n[r, n_legs]):
        total += w.board[r, n_legs, j] * _egress_density(p, station, exited - w.time[r, n_legs, j])
    return total


@inlined
def _first_from(times: Floats, low: int, high: int, time: float) -> int:
    """A binary search whose loop has no branch to mispredict."""
    size = high - low
    while size > 1:
        half = size >> 1
        low += half if times[low + half - 1] < time else 0
        size -= half
    return low + 1 if size == 1 and times[low] < time else low


@inlined
def _backward(route: int, r: int, exited: float, net: Network, p: Chances, w: Workspace) -> None:
    before = net.route_starts[route] - 1
    n_legs = net.route_starts[route + 1] - net.route_starts[route]
    station = net.leg_end[net.route_legs[before + n_legs]]
    for j in range(w.n[r, n_legs]):
        w.after_boarding[n_legs, j] = _egress_density(p, station, exited - w.time[r, n_legs, j])
    for step in range(n_legs, 0, -1):
        first, count = w.first[r, step], w.n[r, step]
        w.after_waiting[step, count] = 0.0
        for j in range(count - 1, -1, -1):
            q = p.left_behind[net.offer[first + j]]
            w.after_waiting[step, j] = (1 - q) * w.after_boarding[step, j] + q * w.after_waiting[step, j + 1]
        station = net.leg_start[net.route_legs[before + step]]
        for i in range(w.n[r, step - 1] if step > 1 else 0):
            walked, total = 0.0, 0.0
            for j in range(count):
                by_then = p.walked[CHANGE, station, _cut(net.departs[first + j] - w.time[r, step - 1, i])]
                total += (by_then - walked) * w.after_waiting[step, j]
                walked = by_then
            w.after_boarding[step - 1, i] = total


@inlined
def _count(route: int, r: int, exited: float, scale: float, net: Network, p: Chances, w: Workspace, out: Tally) -> None:
    before = net.route_starts[route] - 1
    n_legs = net.route_starts[route + 1] - net.route_starts[route]
    for step in range(1, n_legs + 1):
        leg, first = net.route_legs[before + step], w.first[r, step]
        for j in range(w.n[r, step]):
            offer = net.offer[first + j]
            left = w.wait[r, step, j] - w.board[r, step, j]
            out.passed[offer] += _whole(scale * left * w.after_waiting[step, j + 1])
            riders = _whole(scale * w.board[r, step, j] * w.after_boarding[step, j])
            if riders > 0:
                out.boarded[offer] += riders
                out.alighted[net.alighting[first + j]] += riders
                if len(out.rides):
                    out.rides[first + j] += riders
                if step == n_legs:
                    out.walks[EGRESS, net.leg_end[leg], _bin(exited - w.time[r, step, j])] += riders
        kind, station = ACCESS if step == 1 else CHANGE, net.leg_start[leg]
        for i in range(w.n[r, step - 1]):
            low = 0
            for j in range(w.n[r, step]):
                high = _cut(net.departs[first + j] - w.time[r, step - 1, i])
                if p.walked[kind, station, high] > p.walked[kind, station, low]:
                    factor = _whole(scale * w.board[r, step - 1, i] * w.after_waiting[step, j])
                    out.walks[kind, station, low] += factor
                    out.walks[kind, station, high] -= factor
                low = high


@inlined
def _best_continuations(route: int, r: int, net: Network, p: Chances, w: Workspace) -> None:
    """The backward pass with the best next ride in place of the sum over them."""
    before = net.route_starts[route] - 1
    for step in range(net.route_starts[route + 1] - net.route_starts[route], 0, -1):
        kind, station = ACCESS if step == 1 else CHANGE, net.leg_start[net.route_legs[before + step]]
        for i in range(w.n[r, step - 1]):
            walked, waiting, best = 0.0, 0.0, -1.0
            for j in range(w.n[r, step]):
                ride = w.first[r, step] + j
                by_then = p.walked[kind, station, _cut(net.departs[ride] - w.time[r, step - 1, i])]
                waiting += by_then - walked
                walked, q = by_then, p.left_behind[net.offer[ride]]
                chance = waiting * (1 - q) * w.after_boarding[step, j]
                if chance > best:
                    best, w.then[step - 1, i] = chance, j
                waiting *= q
            w.after_boarding[step - 1, i] = best
