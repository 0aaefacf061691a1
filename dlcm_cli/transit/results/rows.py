"""A day's outcome as rows of trips.csv, loads.csv and unassigned.csv."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Ints
from dlcm_cli.transit.inference.day import Shared
from dlcm_cli.transit.readers.journeys import Reason
from dlcm_cli.transit.run import Outcome
from dlcm_cli.transit.service_days import Clock

TRIPS = ["card", "entered", "origin", "destination", "od", "direction", "route", "n_routes", "via"]
TRIPS += ["route_probability", "trains", "hours", "density", "standing"]
LOADS = ["train", "line", "from", "to", "departed", "load", "left_behind", "restored"]
UNASSIGNED = ["card", "entered", "reason", "origin", "destination", "exited"]

_THEN = " > "


def route_frame(shared: Shared, stations: list[str]) -> pd.DataFrame:
    """A row for each route, in the order of their numbers."""
    routes, legs, names = shared.routes, shared.legs, np.array(stations, object)
    origin, destination = (names[end] for end in np.divmod(routes.pair, len(stations)))
    own_legs = [routes.legs_of(route) for route in range(len(routes.pair))]
    lines = [_THEN.join(legs.heading[leg] for leg in own) for own in own_legs]
    spans = zip(routes.first.tolist(), routes.count.tolist(), strict=True)
    text = {
        "origin": origin,
        "destination": destination,
        "od": origin + _THEN + destination,
        "direction": [" | ".join(sorted(set(lines[first : first + count]))) for first, count in spans],
        "via": [_THEN.join(names[legs.end[own[:-1]]]) for own in own_legs],
        "lines": lines,
    }
    frame = pd.DataFrame({name: pd.Categorical(values) for name, values in text.items()})
    return frame.assign(route=routes.rank, n_routes=routes.count, minutes=(routes.seconds / 60).round(1))


def trip_frame(outcome: Outcome, routes: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    if not outcome.assigned or not outcome.day:
        return pd.DataFrame(columns=TRIPS)
    found, journeys = outcome.assigned, outcome.journeys[outcome.journeys["reason"] == Reason.assigned]
    fits = found.route >= 0
    moving, crowded, standing = found.seconds[fits].T
    trips = routes.iloc[found.route[fits]].reset_index(drop=True)
    return trips.assign(
        card=journeys["card"].array,
        entered=clock.stamps(journeys["entered"].to_numpy()),
        route_probability=found.probability[fits].round(4),
        trains=_joined(found.runs[fits], outcome.day.timetable.train),
        hours=(moving / 3600).round(5),
        density=np.abs(crowded / np.maximum(moving, 1e-3)).round(4),
        standing=(standing / np.maximum(moving, 1e-3)).round(4),
    )[TRIPS]


def load_frame(outcome: Outcome, clock: Clock, days: Collection[int]) -> pd.DataFrame:
    """A run belongs to the day on which it starts; if that is not one of the `days`, to the day of its riders."""
    if not outcome.assigned or not outcome.day:
        return pd.DataFrame(columns=LOADS)
    timetable, found = outcome.day.timetable, outcome.assigned
    ridden = np.bincount(timetable.run, found.load, len(timetable.day)) > 0.005
    own = (timetable.day == outcome.day.number) | (ridden & ~np.isin(timetable.day, list(days)))
    links = timetable.links[own[timetable.run[timetable.links]]]
    run, stations = timetable.run[links], np.array(timetable.stations, object)
    columns = [timetable.train[run], np.array(timetable.lines, object)[timetable.line[run]]]
    columns += [stations[timetable.station[links]], stations[timetable.station[links + 1]]]
    columns += [clock.stamps(timetable.departed[links]), found.load[links].round(2), found.passed[links].round(2)]
    columns += [timetable.restored[links] | timetable.restored[links + 1]]
    return pd.DataFrame(dict(zip(LOADS, columns, strict=True)))


def unassigned_frame(outcome: Outcome, clock: Clock) -> pd.DataFrame:
    journeys = outcome.journeys[outcome.journeys["reason"] != Reason.assigned]
    times = {key: clock.stamps(journeys[key].to_numpy()) for key in ("entered", "exited")}
    reasons = pd.Categorical.from_codes(journeys["reason"], [reason.name for reason in Reason])
    return journeys.assign(reason=reasons, **times)[UNASSIGNED]


def _joined(runs: Ints, names: Array) -> pd.Categorical:
    """Each row's trains, spelt once for each sequence of them."""
    codes, text = np.zeros(len(runs), np.int64), np.array([""], object)
    for step, column in enumerate(runs.T):
        codes, distinct = pd.factorize(codes * (len(names) + 1) + column + 1)
        before, train = np.divmod(distinct, len(names) + 1)
        text = text[before] + np.append("", _THEN + names if step else names).astype(object)[train]
    merged, distinct = pd.factorize(text)
    return pd.Categorical.from_codes(merged[codes], distinct)
