"""Reads journeys, and finds those that cannot be assigned whatever the trains did."""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.text import tidy
from dlcm_cli.transit.log import Log
from dlcm_cli.transit.readers.columns import cards_of, labels_of, read_section
from dlcm_cli.transit.service_days import Clock
from dlcm_cli.transit.settings import Settings

LONGEST = 4 * 3600  # seconds between a journey's taps


class Reason(IntEnum):
    """Why a journey was not assigned. Where several reasons apply, the first is given."""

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


def read_journeys(settings: Settings, clock: Clock, log: Log) -> Iterator[pd.DataFrame]:
    assert settings.journeys
    keys = ("card", "origin", "destination", "entered", "exited")
    for columns in read_section(settings, "journeys", log, keys, optional=("card",)):
        if "card" not in columns:
            log.count("Journeys read without a column 'card'", len(columns["origin"].cells))
        entered, exited = clock.read(columns, ("entered", "exited"), settings.journeys.dates, log).T
        origin, destination = (labels_of(columns[key], tidy) for key in ("origin", "destination"))
        yield journey_frame(cards_of(columns, "card"), origin, destination, entered, exited)


def journey_frame(*columns: object, reason: object = Reason.assigned) -> pd.DataFrame:
    """A table of card, origin, destination, entered and exited. A blank label is "", and a blank time NaN."""
    frame = pd.DataFrame(dict(zip(("card", "origin", "destination", "entered", "exited"), columns, strict=True)))
    return frame.assign(reason=reason).astype({"reason": np.int8, "origin": "category", "destination": "category"})


def screened(journeys: pd.DataFrame, number: Mapping[str, int], stations: Sequence[str]) -> pd.DataFrame:
    """Add each journey's `pair` of stations, and any `reason` that can be given without looking at the trains.

    `number` gives the station that each label means, and is negative for the others.
    """
    origin, destination = (_numbered(journeys[key], number) for key in ("origin", "destination"))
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
    # A card cannot enter twice in one second. Of the rows that say it did, one with no other fault is kept.
    card = pd.factorize(journeys["card"])[0]
    rows = np.flatnonzero((np.bincount(card)[card] > 1) & (journeys["card"] != "").to_numpy() & (given == 0))
    rows = rows[np.argsort(reason[rows] > 0, kind="stable")]
    moment = np.floor(np.where(np.isnan(entered), -exited, entered))[rows]
    reason[rows[pd.DataFrame({"card": card[rows], "at": moment}).duplicated().to_numpy()]] = Reason.duplicate
    pair = np.where(reason == 0, origin * len(stations) + destination, -1)
    return journeys.assign(reason=reason, pair=pair).astype({"origin": "category", "destination": "category"})


def _numbered(labels: pd.Series, number: Mapping[str, int]) -> Ints:
    codes, distinct = pd.factorize(labels)
    return np.array([number[label] for label in distinct], np.int64)[codes]
