"""The sum over a journey's itineraries, by a forward and a backward pass over each route's legs.

A ride is one train on one leg. On a leg, with rides j in order of departure and q the chance of being left behind:

    reach[i, j] = board[i] * P(the walk from ride i of the leg before ends after j-1 leaves, and before j does)
    wait[i, j]  = reach[i, j] + wait[i, j-1] * q[j-1]
    board[j]    = (1 - q[j]) * sum over i of wait[i, j]

Riders from i let j go by if that change is banned, so for them q[j] is 1.
The entry tap stands in for the leg before the first. The likelihood is the sum of board[j] on the last leg, each
times the density of the walk from that ride to the exit tap.

Workspace.first is unsigned, which spares the compiler a test for counting from the end.
"""

from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.compiled import inlined, kernel
from dlcm_cli.transit.network.transfers import Bans, is_banned
from dlcm_cli.transit.timetable.timetable import ARRIVAL, DEPARTURE

ACCESS, CHANGE, EGRESS = 0, 1, 2
# Walks are tabulated in bins of STEP seconds. They start below zero because no recorded time is exact.
SHORTEST, STEP, BINS = -32.0, 4.0, 512
FITS = 1e-9  # a journey whose likelihood per second is lower fits no train
# Tallies are whole numbers of 1/UNIT riders, so that their sums do not depend on how threads share the work.
UNIT = float(2**24)
_MOST_RIDES = 128  # on one leg of one journey
CHUNK = 256  # journeys that a thread takes at a time


class Queries(NamedTuple):
    """Journeys, with their times on the trains' clock."""

    first_route: Ints
    n_routes: Ints
    entered: Floats
    exited: Floats


class Network(NamedTuple):
    """The routes, their legs, and each leg's rides in order of departure. `_starts` say where each group begins."""

    route_starts: Ints
    route_legs: Ints
    route_places: Ints  # like `route_legs`: the place of the walk before each leg
    route_exits: Ints  # by route: the place of the walk out
    quickest: Floats  # by leg
    ride_starts: Ints  # by leg
    departs: Floats  # by ride
    arrives: Floats
    boarding: Ints  # a visit
    alighting: Ints
    # Riders on one platform let a train go with different chances, since some could take another line or an express.
    # An offer is a visit together with one such kind of rider.
    offer: Ints
    offer_visit: Ints  # by offer
    offer_kind: Ints
    groups: Ints  # (visits, 2)
    bans: Bans  # between groups


class Chances(NamedTuple):
    """The parameters that EM learns, as the kernels need them."""

    share: Floats  # by route
    walked: Floats  # (3, places, BINS + 1): the chance of a walk in any earlier bin
    left_behind: Floats  # by offer


class Tally(NamedTuple):
    """Posterior counts."""

    routes: Ints
    # (3, places, BINS + 1). For egress, counts by bin. Access and change walks are only known to lie in an
    # interval, so these hold the steps of a factor that, times a bin's prior chance, gives its count.
    walks: Ints
    boarded: Ints  # by offer
    passed: Ints
    alighted: Ints  # by visit
    rides: Ints  # may be empty, and is then not counted


class Workspace(NamedTuple):
    """One thread's scratch space. In the arrays of (routes, legs + 1, rides), step 0 is the entry tap."""

    weight: Floats  # by route
    latest: Floats  # by leg
    first: Ints  # (routes, legs + 1): the first ride that could have been taken
    n: Ints
    time: Floats  # when each ride arrives
    board: Floats
    chance: Floats  # of each ride, given the route
    after_boarding: Floats  # (legs + 1, rides): the chance of the rest of the journey
    after_waiting: Floats  # by ride: the same for a rider who is on the platform as it leaves
    then: Ints  # the likeliest next ride


def workspace(most_routes: int, most_legs: int) -> Workspace:
    steps, rides = (most_routes, most_legs + 1), (most_legs + 1, _MOST_RIDES + 1)
    return Workspace(
        weight=np.zeros(most_routes),
        latest=np.zeros(most_legs + 1),
        first=np.zeros(steps, np.uint32),
        n=np.zeros(steps, np.int64),
        time=np.zeros((most_routes, *rides)),
        board=np.zeros((most_routes, *rides)),
        chance=np.zeros((most_routes, *rides)),
        after_boarding=np.zeros(rides),
        after_waiting=np.zeros(rides[1]),
        then=np.zeros(rides, np.int64),
    )


@kernel
def weigh(
    share: int, n_shares: int, queries: Queries, net: Network, p: Chances, w: Workspace, likelihood: Floats, out: Tally
) -> None:
    """For one thread's share of the journeys, find the likelihood and, unless `out` is empty, add the counts."""
    for chunk in range(share * CHUNK, len(likelihood), n_shares * CHUNK):
        for n in range(chunk, min(chunk + CHUNK, len(likelihood))):
            total = likelihood[n] = forward(n, queries, net, p, w)
            if total < FITS or len(out.routes) == 0:
                continue
            for r in range(queries.n_routes[n]):
                if w.weight[r] > 1e-7 * total:
                    route = queries.first_route[n] + r
                    out.routes[route] += _whole(UNIT * w.weight[r] / total)
                    backward(route, r, queries.exited[n], net, p, w)
                    _count(route, r, queries.exited[n], UNIT * p.share[route] / total, net, p, w, out)


@inlined
def _whole(value: float) -> int:
    return int(value + 0.5)


@inlined
def bins_within(seconds: float) -> int:
    """The number of bins whose walks would be over within this time."""
    return min(max(int((seconds - SHORTEST) / STEP + 0.5), 0), BINS)


@inlined
def _bin(seconds: float) -> int:
    """The bin of a walk, or -1 outside them all."""
    position = (seconds - SHORTEST) / STEP
    return int(position) if 0 <= position < BINS else -1


@inlined
def _egress_density(p: Chances, place: int, seconds: float) -> float:
    at = _bin(seconds)
    return (p.walked[EGRESS, place, at + 1] - p.walked[EGRESS, place, at]) / STEP if at >= 0 else 0.0


@inlined
def may_change(net: Network, step: int, arrival: int, departure: int) -> bool:
    """Whether riders can go from the one ride to the other, which is on leg `step` of their route."""
    if step == 1 or len(net.bans.banned) == 0:
        return True
    before, after = net.groups[net.alighting[arrival], ARRIVAL], net.groups[net.boarding[departure], DEPARTURE]
    return not is_banned(net.bans, before, after)


@inlined
def forward(n: int, queries: Queries, net: Network, p: Chances, w: Workspace) -> float:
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
            w.time[r, step, count], w.board[r, step, count] = net.arrives[first + count], 0.0
            earliest = min(earliest, net.arrives[first + count])
            count += 1
        w.first[r, step], w.n[r, step] = first, count
        kind, place = ACCESS if step == 1 else CHANGE, net.route_places[before + step]
        for i in range(w.n[r, step - 1]):
            walked, waiting = 0.0, 0.0
            for j in range(count):
                by_then = p.walked[kind, place, bins_within(net.departs[first + j] - w.time[r, step - 1, i])]
                waiting += w.board[r, step - 1, i] * (by_then - walked)
                walked = by_then
                if may_change(net, step, w.first[r, step - 1] + i, first + j):
                    left = waiting * p.left_behind[net.offer[first + j]]
                    w.board[r, step, j] += waiting - left
                    waiting = left
    total, place = 0.0, net.route_exits[route]
    for j in range(w.n[r, n_legs]):
        total += w.board[r, n_legs, j] * _egress_density(p, place, exited - w.time[r, n_legs, j])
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
def backward(route: int, r: int, exited: float, net: Network, p: Chances, w: Workspace) -> None:
    """Fill in `w.after_boarding` for `route`, which is the journey's r-th."""
    before = net.route_starts[route] - 1
    n_legs = net.route_starts[route + 1] - net.route_starts[route]
    place = net.route_exits[route]
    for j in range(w.n[r, n_legs]):
        w.after_boarding[n_legs, j] = _egress_density(p, place, exited - w.time[r, n_legs, j])
    for step in range(n_legs, 1, -1):
        first, place = w.first[r, step], net.route_places[before + step]
        for i in range(w.n[r, step - 1]):
            walked, waiting, total = 0.0, 0.0, 0.0
            for j in range(w.n[r, step]):
                by_then = p.walked[CHANGE, place, bins_within(net.departs[first + j] - w.time[r, step - 1, i])]
                waiting += by_then - walked
                walked = by_then
                if may_change(net, step, w.first[r, step - 1] + i, first + j):
                    left = waiting * p.left_behind[net.offer[first + j]]
                    total += (waiting - left) * w.after_boarding[step, j]
                    waiting = left
            w.after_boarding[step - 1, i] = total


@inlined
def _count(route: int, r: int, exited: float, scale: float, net: Network, p: Chances, w: Workspace, out: Tally) -> None:
    before = net.route_starts[route] - 1
    n_legs = net.route_starts[route + 1] - net.route_starts[route]
    for step in range(1, n_legs + 1):
        first = w.first[r, step]
        for j in range(w.n[r, step]):
            riders = _whole(scale * w.board[r, step, j] * w.after_boarding[step, j])
            if riders > 0:
                out.boarded[net.offer[first + j]] += riders
                out.alighted[net.alighting[first + j]] += riders
                if len(out.rides):
                    out.rides[first + j] += riders
                if step == n_legs:
                    out.walks[EGRESS, net.route_exits[route], _bin(exited - w.time[r, step, j])] += riders
        for i in range(w.n[r, step - 1]):
            arrived = scale * w.board[r, step - 1, i]
            if step == 1 or _whole(arrived * w.after_boarding[step - 1, i]) > 0:
                _count_waits(r, step, i, net.route_places[before + step], arrived, net, p, w, out)


@inlined
def _count_waits(
    r: int, step: int, i: int, place: int, arrived: float, net: Network, p: Chances, w: Workspace, out: Tally
) -> None:
    """Count the walks of those who `arrived` by ride i of the leg before, and the trains that left them behind."""
    first, count, arrival = w.first[r, step], w.n[r, step], w.first[r, step - 1] + i
    w.after_waiting[count] = 0.0
    for j in range(count - 1, -1, -1):
        q = p.left_behind[net.offer[first + j]] if may_change(net, step, arrival, first + j) else 1.0
        w.after_waiting[j] = (1 - q) * w.after_boarding[step, j] + q * w.after_waiting[j + 1]
    kind, low, waiting = ACCESS if step == 1 else CHANGE, 0, 0.0
    for j in range(count):
        high = bins_within(net.departs[first + j] - w.time[r, step - 1, i])
        if p.walked[kind, place, high] > p.walked[kind, place, low]:
            factor = _whole(arrived * w.after_waiting[j])
            out.walks[kind, place, low] += factor
            out.walks[kind, place, high] -= factor
            waiting += arrived * (p.walked[kind, place, high] - p.walked[kind, place, low])
        low = high
        if may_change(net, step, arrival, first + j):
            waiting *= p.left_behind[net.offer[first + j]]
            out.passed[net.offer[first + j]] += _whole(waiting * w.after_waiting[j + 1])
