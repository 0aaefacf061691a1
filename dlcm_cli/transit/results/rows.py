"""The columns of trips.csv, candidates.csv, loads.csv and unassigned.csv, for one day at a time."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Floats, Ints
from dlcm_cli.transit.inference.day import Assigned, Shared
from dlcm_cli.transit.network.routes import Routes
from dlcm_cli.transit.readers.journeys import Reason
from dlcm_cli.transit.run import Outcome
from dlcm_cli.transit.service_days import Clock
from dlcm_cli.transit.timetable.timetable import Timetable

OF_ROUTE = ["origin", "destination", "od", "direction", "route", "n_routes", "via"]
MET = ["hours", "density", "standing"]
OF_CANDIDATE = ["route_probability", "trains", *MET]
LOADS = ["train", "line", "from", "to", "departed", "load", "left_behind", "restored"]
UNASSIGNED = ["card", "entered", "reason", "origin", "destination", "exited"]

_THEN, _WALK = " > ", " ~ "


def route_frame(shared: Shared, stations: list[str]) -> pd.DataFrame:
    """A row for each route, in the order of their numbers."""
    routes, legs, names = shared.routes, shared.legs, np.array(stations, object)
    origin, destination = (names[end] for end in np.divmod(routes.pair, len(stations)))
    places = np.array([*stations, *(_WALK.join(names[passage]) for passage in routes.passages)], object)[routes.places]
    headings, spans = np.array(legs.heading, object)[routes.legs], np.stack([routes.starts[:-1], routes.starts[1:]], 1)
    lines = [_THEN.join(headings[first:end]) for first, end in spans.tolist()]
    pairs = zip(routes.first.tolist(), routes.count.tolist(), strict=True)
    text = {
        "origin": origin,
        "destination": destination,
        "od": origin + _THEN + destination,
        "direction": [" | ".join(sorted(set(lines[first : first + count]))) for first, count in pairs],
        "via": [_THEN.join(places[first + 1 : end]) for first, end in spans.tolist()],
        "lines": lines,
    }
    frame = pd.DataFrame({name: pd.Categorical(values) for name, values in text.items()})
    return frame.assign(route=routes.rank, n_routes=routes.count, minutes=(routes.seconds / 60).round(1))


def usual_frame(routes: Routes, leg_totals: Floats) -> pd.DataFrame:
    """For each route, the usual values of every route of its pair: usual_hours_1, usual_hours_2 and so on.

    A route's usual values are the means over all who rode its legs, so they say little of any one rider.
    """
    per_rider = (leg_totals[:, :3] / np.maximum(leg_totals[:, 3:], 1e-12))[routes.legs]
    route = np.repeat(np.arange(len(routes.pair)), np.diff(routes.starts))
    usual = _met(np.stack([np.bincount(route, column, len(routes.pair)) for column in per_rider.T], axis=1))
    return pd.DataFrame(
        {
            f"usual_{name}_{rank + 1}": np.where(
                rank < routes.count, values.take(routes.first + rank, mode="clip"), np.nan
            )
            for name, values in usual.items()
            for rank in range(routes.count.max(initial=1))
        }
    )


def rider_frame(outcome: Outcome, clock: Clock) -> pd.DataFrame:
    """The card and time of entry of each journey that was tried, as `Assigned.journey` numbers them."""
    journeys = outcome.journeys[
        outcome.journeys["reason"].isin([Reason.assigned, Reason.exit_before_entry, Reason.no_train])
    ]
    return journeys[["card"]].assign(entered=clock.stamps(journeys["entered"].to_numpy()))


def candidate_frame(found: Assigned, timetable: Timetable) -> pd.DataFrame:
    codes, trains = pd.factorize(timetable.train_at)
    taken = _joined(np.append(codes, -1).astype(np.int32)[found.visits], trains)
    # Small likelihoods keep more digits, since only their ratios matter.
    likelihood = np.where(
        found.likelihood < 0.01, np.maximum(found.likelihood.round(6), 1e-6), found.likelihood.round(4)
    )
    columns = {"route_probability": found.probability.round(4), "trains": taken, **_met(found.seconds)}
    return pd.DataFrame(columns | {"likelihood": likelihood})


def _met(seconds: Floats) -> dict[str, Floats]:
    moving, crowded, standing = seconds.T
    means = (np.abs(total / np.maximum(moving, 1e-3)).round(4) for total in (crowded, standing))
    return dict(zip(MET, ((moving / 3600).round(5), *means), strict=True))


def load_frame(outcome: Outcome, clock: Clock, days: Collection[int], sampled: float) -> pd.DataFrame:
    """A run belongs to the day on which it starts; if that is not one of the `days`, to the day of its riders."""
    if not outcome.assigned or not outcome.timetable:
        return pd.DataFrame(columns=LOADS)
    timetable, found = outcome.timetable, outcome.assigned
    ridden = np.bincount(timetable.run, found.load, len(timetable.day)) > 0.005
    own = (timetable.day == outcome.number) | (ridden & ~np.isin(timetable.day, list(days)))
    links = timetable.links[own[timetable.run[timetable.links]]]
    columns = [timetable.train_at[links], pd.Categorical.from_codes(timetable.line_at[links], timetable.lines)]
    columns += [pd.Categorical.from_codes(timetable.station[end], timetable.stations) for end in (links, links + 1)]
    columns += [clock.stamps(timetable.departed[links]), found.load[links].round(2)]
    columns += [(found.passed[links] / sampled).round(2), timetable.restored[links] | timetable.restored[links + 1]]
    return pd.DataFrame(dict(zip(LOADS, columns, strict=True)))


def unassigned_frame(outcome: Outcome, clock: Clock) -> pd.DataFrame:
    journeys = outcome.journeys[outcome.journeys["reason"] != Reason.assigned]
    times = {key: clock.stamps(journeys[key].to_numpy()) for key in ("entered", "exited")}
    reasons = pd.Categorical.from_codes(journeys["reason"], [reason.name for reason in Reason])
    return journeys.assign(reason=reasons, **times)[UNASSIGNED]


def _joined(trains: Ints, names: Array) -> pd.Categorical:
    """Each row's trains as text, which is built once for each distinct sequence. -1 fills out a row."""
    codes, text = np.zeros(len(trains), np.int64), np.array([""], object)
    for step, column in enumerate(trains.T):
        codes, distinct = pd.factorize(codes * (len(names) + 1) + column + 1)
        before, train = np.divmod(distinct, len(names) + 1)
        text = text[before] + np.append("", _THEN + names if step else names).astype(object)[train]
    merged, distinct = pd.factorize(text)
    return pd.Categorical.from_codes(merged[codes], pd.Index(distinct, object))
