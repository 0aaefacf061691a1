"""Journeys, and the reasons for which one may be left unassigned."""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.text import Matcher, loose_label_key
from dlcm_cli.transit.readers.columns import Log, cards_of, labels_of, name_key, read_section
from dlcm_cli.transit.service_days import Clock
from dlcm_cli.transit.settings import Settings

LONGEST = 4 * 3600  # seconds between a journey's taps


class Reason(IntEnum):
    """Where several apply, the first is given."""

    assigned = 0
    duplicate = 1
    no_card = 2
    no_entry = 3
    no_exit = 4
    unknown_station = 5
    same_station = 6
    too_long = 7
    no_service = 8
    no_route = 9
    exit_before_entry = 10
    no_train = 11


def read_journeys(settings: Settings, clock: Clock, parents: Mapping[str, str], log: Log) -> Iterator[pd.DataFrame]:
    assert settings.journeys
    keys, times = ("card", "origin", "destination", "entered", "exited"), ("entered", "exited")
    for columns in read_section(settings, "journeys", log, keys, times, optional=()):
        entered, exited = clock.read([columns[key] for key in times], settings.journeys.dates, log).T
        origin, destination = (labels_of(columns[key], parents) for key in ("origin", "destination"))
        yield journey_frame(cards_of(columns["card"]), origin, destination, entered, exited)


def journey_frame(*columns: object, reason: object = Reason.assigned) -> pd.DataFrame:
    """A blank label is "", and a blank time NaN."""
    frame = pd.DataFrame(dict(zip(("card", "origin", "destination", "entered", "exited"), columns, strict=True)))
    return frame.assign(reason=reason).astype({"reason": np.int8, "origin": "category", "destination": "category"})


def screened(journeys: pd.DataFrame, stations: Sequence[str]) -> pd.DataFrame:
    """With each journey's pair of stations, and any reason that can be given without a look at the trains."""
    origin, destination = (station_numbers(journeys[key], stations) for key in ("origin", "destination"))
    entered, exited = journeys["entered"].to_numpy(), journeys["exited"].to_numpy()
    faults = {
        Reason.no_entry: np.isnan(entered) | (journeys["origin"] == "").to_numpy(),
        Reason.no_exit: np.isnan(exited) | (journeys["destination"] == "").to_numpy(),
        Reason.unknown_station: (origin < 0) | (destination < 0),
        Reason.same_station: origin == destination,
        Reason.too_long: exited - entered > LONGEST,
    }
    given = journeys["reason"].to_numpy()
    reason = np.where(given > 0, given, np.select(list(faults.values()), list(faults), 0)).astype(np.int8)
    # A card enters once at a time. Of the rows that say otherwise, a sound one is kept.
    card = pd.factorize(journeys["card"])[0]
    rows = np.flatnonzero((np.bincount(card)[card] > 1) & (journeys["card"] != "").to_numpy() & (given == 0))
    rows = rows[np.argsort(reason[rows] > 0, kind="stable")]
    moment = np.floor(np.where(np.isnan(entered), -exited, entered))[rows]
    reason[rows[pd.DataFrame({"card": card[rows], "at": moment}).duplicated().to_numpy()]] = Reason.duplicate
    pair = np.where(reason == 0, origin * len(stations) + destination, -1)
    return journeys.assign(reason=reason, pair=pair).astype({"origin": "category", "destination": "category"})


def station_numbers(labels: pd.Series, stations: Sequence[str]) -> Ints:
    matcher = Matcher(stations, name_key, loose_label_key)
    codes, distinct = pd.factorize(labels)
    return np.array([-1 if (found := matcher.one(label)) is None else found for label in distinct], np.int64)[codes]
