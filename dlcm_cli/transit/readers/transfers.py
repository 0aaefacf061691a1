"""Finds the pairs of stations that riders can walk between without passing the gates."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations, permutations

import numpy as np
from scipy.sparse import csgraph

from dlcm_cli.base.errors import quoted, suggest
from dlcm_cli.transit.log import Log
from dlcm_cli.transit.names import AMBIGUOUS, Names, feed_stations, match_stations, name_key
from dlcm_cli.transit.network.transfers import Transfers
from dlcm_cli.transit.readers.gtfs_feed import Feed
from dlcm_cli.transit.settings import Settings

Pairs = set[tuple[int, int]]

# Metres between stations of one name. The shorter limit is for names that only begin alike, and for a feed that
# lists its own walks, since a pair that it leaves out is then more likely two stations on one street.
_NEAR, _VERY_NEAR = 300.0, 150.0
_METRES_PER_DEGREE = 111_200.0
_LARGEST_COMPLEX = 8  # stations; a longer chain of walks is not taken to be one interchange


def find_transfers(settings: Settings, feed: Feed | None, stations: Sequence[str], names: Names, log: Log) -> Transfers:
    """A walk goes both ways unless the feed forbids one. Walks from A to B and from B to C imply one from A to C."""
    given, listed, near, forbidden = _given(settings, stations, names), Pairs(), Pairs(), Pairs()
    if feed:
        number = {station: at for at, station in enumerate(stations)} | feed_stations(stations, names)

        def numbered(pairs: set[tuple[str, str]]) -> Pairs:
            ends = ((number.get(names.station(a)), number.get(names.station(b))) for a, b in pairs)
            return {(a, b) for a, b in ends if a is not None and b is not None}

        allowed, banned = feed.walks()
        listed = {(a, b) for a, b in numbered(allowed) if a != b}
        # A ban between two platforms of one station, or between two lines' platforms, leaves the other changes open.
        forbidden = numbered(
            {(a, b) for a, b in banned if a == b == names.station(a) or names.station(a) != names.station(b)}
        )
        forbidden -= listed
        near = set(_alike_and_near(feed, number, names, _VERY_NEAR if listed else _NEAR))
    joined = np.zeros((len(stations), len(stations)), bool)
    for pairs, source in (
        (given, "`transfers`"),
        (listed - forbidden, "the feed's walks"),
        (near, "name and distance"),
    ):
        new = {(min(pair), max(pair)) for pair in pairs if not joined[pair]}
        new -= {(min(pair), max(pair)) for pair in forbidden} if pairs is near else set()
        log.count(f"Pairs of stations joined by {source}", len(new))
        for a, b in new:
            joined[a, b] = joined[b, a] = True
    complex_of = csgraph.connected_components(joined)[1]
    implied = (complex_of[:, None] == complex_of) & (np.bincount(complex_of)[complex_of] <= _LARGEST_COMPLEX) & ~joined
    np.fill_diagonal(implied, False)
    log.count("Pairs of stations joined by way of a third", implied.sum() // 2)
    walks = {(a, b) for a, b in np.argwhere(joined | implied).tolist()} - (forbidden - given)
    return Transfers(frozenset(walks), frozenset(a for a, b in forbidden if a == b))


def _given(settings: Settings, stations: Sequence[str], names: Names) -> Pairs:
    number = match_stations({name for group in settings.transfers for name in group}, stations, names)
    for name, station in number.items():
        if station == AMBIGUOUS:
            raise settings.error(("transfers",), f"several stations are called {quoted(name)}. Give a stop_id.")
        if station < 0 and settings.lines is None:  # otherwise it may be on a line that was left out
            raise settings.error(("transfers",), f"no train stops at {quoted(name)}. {suggest(name, stations)}")
    groups = ({number[name] for name in group if number[name] >= 0} for group in settings.transfers)
    return {(a, b) for group in groups for a, b in permutations(group, 2)}


def _alike_and_near(feed: Feed, number: dict[str, int], names: Names, limit: float) -> Iterator[tuple[int, int]]:
    places = feed.places()
    # A remark in brackets often names the line, as in "Central (Red)".
    words = {
        stop: re.findall(r"\w+", re.sub(r"\(.*?\)", "", name_key(names.stop_names[stop])))
        for stop in number
        if stop in places
    }
    for one, other in combinations([stop for stop in words if words[stop]], 2):
        shorter, longer = sorted((words[one], words[other]), key=len)
        if shorter == longer[: len(shorter)]:
            north, east = np.subtract(places[one], places[other])
            metres = _METRES_PER_DEGREE * np.hypot(north, east * np.cos(np.radians(places[one][0])))
            if metres <= (limit if shorter == longer else _VERY_NEAR):
                yield number[one], number[other]
