"""The forward-backward pass against a list of every itinerary, and standing against a lottery for seats."""

from collections import defaultdict
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dlcm_cli.transit.inference.crowding import experiences
from dlcm_cli.transit.inference.itineraries import ACCESS, CHANGE, EGRESS, FITS, STEP, Chances
from dlcm_cli.transit.inference.posterior import Posterior, rides_network
from dlcm_cli.transit.inference.walks import EDGES, MIDDLES, USUAL_MIX, Walks
from dlcm_cli.transit.network.legs import find_legs
from dlcm_cli.transit.network.routes import find_routes
from dlcm_cli.transit.settings import RouteLimits
from tests.transit.networks import HOUR, MIDNIGHT, trains


def rides_along(timetable, track):
    """The visits of boarding and alighting, from the trains' own stops."""
    for first, end in zip(timetable.starts, timetable.starts[1:], strict=False):
        stops = timetable.station[first:end].tolist()
        for i, j in product(range(len(stops)), repeat=2):
            short_cut = timetable.arrived[first + j] - timetable.departed[first + i] < 60 * (
                len(track) - 1
            )  # on a ring
            if (stops[i], stops[j]) == (track[0], track[-1]) and set(stops[i:j]) <= set(track) and not short_cut:
                yield first + i, first + j


def itineraries(timetable, tracks, walks, left_behind, time, exited, kind=ACCESS):
    """Each as its chance, its rides, the visits at which it was left behind, and its chance by each walk's bin."""
    rides = sorted(rides_along(timetable, tracks[0]), key=lambda ride: timetable.departed[ride[0]])
    departs = timetable.departed[[ride[0] for ride in rides]]
    first_met, walk = np.searchsorted(departs, time + MIDDLES), walks[kind, tracks[0][0]]
    for taken, ride in enumerate(rides):
        arrives = timetable.arrived[ride[1]]
        if departs[taken] < time + EDGES[0] or arrives + EDGES[0] > exited:
            continue
        if len(tracks) > 1:
            rests = list(itineraries(timetable, tracks[1:], walks, left_behind, arrives, exited, CHANGE))
        else:
            out = walks[EGRESS, tracks[0][-1]] * (EDGES[:-1] <= exited - arrives) * (exited - arrives < EDGES[1:])
            rests = [(out.sum() / STEP, (), (), [(EGRESS, tracks[0][-1], out)])]
        for met in np.unique(first_met[first_met <= taken]):
            passed, bins = tuple(visit for visit, _ in rides[met:taken]), walk * (first_met == met)
            chance = bins.sum() * left_behind[list(passed)].prod() * (1 - left_behind[ride[0]])
            for rest, later, more, walked in rests:
                if chance * rest > 0:
                    yield chance * rest, (ride, *later), passed + more, [(kind, tracks[0][0], bins), *walked]


@pytest.mark.parametrize("name", ["square", "ring", "express"])
def test_the_passes_give_what_listing_every_itinerary_gives(name):
    rng, timetable, n = np.random.default_rng(0), trains(name, hours=1.5), 25
    n_stations, n_visits, legs = len(timetable.stations), len(timetable.station), find_legs(timetable)
    pairs = rng.choice(np.flatnonzero(~np.eye(n_stations, dtype=bool)), n)
    routes = find_routes(timetable, legs, {0: pairs}, RouteLimits(most=1))
    first_route, offset = np.searchsorted(routes.pair, pairs), rng.integers(-60, 60, n_stations) + 0.0
    entered = MIDNIGHT + HOUR * rng.uniform(6.3, 6.6, n)
    exited = entered + routes.seconds[first_route] + rng.uniform(-100, 800, n)
    shape = (3, n_stations)
    walks = Walks(np.log(rng.uniform(50, 150, shape)), rng.uniform(0.2, 0.6, shape), offset, USUAL_MIX, 300.0)
    odds, left_behind = rng.uniform(0.2, 1, len(routes.pair)), rng.uniform(0, 0.7, n_visits)
    network = rides_network(timetable, legs.pattern, legs, routes)
    posterior = Posterior(timetable, routes, network, first_route, entered, exited)
    chances = Chances(odds / routes.over_pair(odds), walks.walked, left_behind[network.offer_visit])
    counts = posterior.counts(posterior.queries(offset), chances)
    best = posterior.likeliest(posterior.queries(offset), chances, (network.arrives - network.departs)[:, None])

    riders, walked, (load, passed) = np.zeros(len(odds)), np.zeros(counts.walks.shape), np.zeros((2, n_visits))
    by_bin, n_in_doubt = np.diff(walks.walked), 0
    for journey, pair in enumerate(pairs):
        times = entered[journey] - offset[pair // n_stations], exited[journey] - offset[pair % n_stations]
        listed = [
            (route, chances.share[route] * chance, *rest)
            for route in np.flatnonzero(routes.pair == pair)
            for chance, *rest in itineraries(
                timetable, [legs.track[leg] for leg in routes.legs_of(route)], by_bin, left_behind, *times
            )
        ]
        total = sum(chance for _, chance, *_ in listed)
        assert counts.likelihood[journey] == pytest.approx(total, rel=1e-8, abs=1e-18)
        if total < FITS:
            assert best.route[journey] == -1
            continue
        by_route = defaultdict(lambda: defaultdict(float))
        for route, chance, rides, left, bins in listed:
            riders[route] += chance / total
            by_route[route][rides] += chance / total
            passed[list(left)] += chance / total
            for boarding, alighting in rides:
                load[boarding:alighting] += chance / total
            for kind, station, own in bins:
                walked[kind, station] += own / own.sum() * chance / total
        route = max(by_route, key=lambda route: sum(by_route[route].values()))
        own, probability = by_route[route], sum(by_route[route].values())
        n_in_doubt += probability < 0.99
        assert (best.route[journey], best.probability[journey]) == (route, pytest.approx(probability))
        assert [v for v in best.visits[journey] if v >= 0] == [ride[0] for ride in max(own, key=own.get)]
        seconds = sum(p * (timetable.arrived[b] - timetable.departed[a]) for rides, p in own.items() for a, b in rides)
        assert best.totals[journey, 0] == pytest.approx(seconds / probability)
    assert n_in_doubt and passed.sum() > 1
    assert_allclose(counts.routes, riders, atol=1e-5)
    assert_allclose(counts.load, load, atol=1e-5)
    assert_allclose(np.bincount(network.offer_visit, counts.passed, n_visits), passed, atol=1e-5)
    assert_allclose(counts.walks, walked, atol=1e-5)


def one_train():
    timetable = trains("express", hours=0.2).select(np.array([0]))
    boarding, alighting = np.triu_indices(len(timetable.station), 1)
    return timetable, boarding, alighting, timetable.arrived[1:] - timetable.departed[:-1]


@pytest.mark.parametrize("seats", [0, 4.5, 20, 35, 500])
def test_on_each_link_the_chances_of_standing_sum_to_the_load_less_the_seats(seats):
    timetable, boarding, alighting, _ = one_train()
    riders = np.random.default_rng(0).exponential(2, len(boarding))
    for link in range(len(timetable.station) - 1):
        times = 1.0 * (np.arange(len(timetable.station)) > link)  # so that only this link takes time
        timed = type(timetable)(**vars(timetable) | {"arrived": times, "departed": times})
        _, density, standing = experiences(timed, np.array([seats]), np.array([7.0]), boarding, alighting, riders).T
        aboard = (boarding <= link) & (link < alighting)
        assert standing @ riders == pytest.approx(max(riders[aboard].sum() - seats, 0))
        assert_allclose(density, aboard * max(riders[aboard].sum() - seats, 0) / 7)


def test_standing_matches_a_lottery_in_which_those_aboard_sit_first():
    rng, (timetable, boarding, alighting, seconds), seats, n = np.random.default_rng(0), one_train(), 15, 4000
    seated, stood = np.zeros((n, len(boarding)), bool), np.zeros(len(boarding))
    for link, took in enumerate(seconds):
        aboard = (boarding <= link) & (link < alighting)
        claim = np.where(aboard, 2 * seated + (boarding < link) + rng.random(seated.shape), -1)
        seated = aboard & (np.argsort(np.argsort(-claim)) < seats)
        stood += took * (aboard & ~seated).mean(axis=0)
    met = experiences(timetable, np.array([seats]), np.ones(1), boarding, alighting, np.ones(len(boarding)))
    # The expected number of freed seats stands in for the random one, which costs a little on later links.
    assert_allclose(met[:, 2] / met[:, 0], stood / met[:, 0], atol=0.04)
    assert np.ptp(stood / met[:, 0]) > 0.5
