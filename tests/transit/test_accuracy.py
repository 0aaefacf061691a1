"""Routes found, and the truth recovered, on networks of each kind."""

import numpy as np
import pandas as pd
import pytest

from dlcm_cli import InputError
from dlcm_cli.transit.inference.day import Shared
from dlcm_cli.transit.network.legs import find_legs
from dlcm_cli.transit.network.routes import find_routes
from dlcm_cli.transit.network.transfers import Transfers
from dlcm_cli.transit.results.rows import route_frame
from dlcm_cli.transit.settings import RouteLimits
from dlcm_cli.transit.timetable.store import Patterns
from tests.transit.networks import assign, codes, morning, over_days, trains


@pytest.mark.parametrize(
    ("name", "pair", "vias"),
    [
        ("square", "ae", [""]),
        ("square", "aj", ["b > g", "d > i"]),
        ("ring", "cg", ["", "a"]),  # round the other way, the runs end at a
        ("ring", "ik", [""]),
        ("branches", "bd", [""]),
        ("branches", "eh", ["d"]),
        ("express", "ad", [""]),
        ("skip-stop", "dg", [""]),
        ("skip-stop", "bc", ["a", "d"]),  # no train stops at both, so riders double back
    ],
)
def test_a_pairs_plausible_routes(name, pair, vias):
    timetable = trains(name)
    origin, destination = map(timetable.stations.index, pair)
    legs, pairs = (
        find_legs(patterns := Patterns.of(timetable)),
        np.array([origin * len(timetable.stations) + destination]),
    )
    routes = find_routes(patterns, legs, {0: pairs}, RouteLimits(), Transfers())
    kept, _ = routes.worth_keeping(1 / routes.seconds, np.zeros(len(routes.pair)), 5)
    found = route_frame(Shared(legs, routes.select(kept), None), timetable.stations)["via"]
    assert sorted(found) == vias
    assert (np.diff(routes.seconds) >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "capacity", "clock_error"),
    [("square", 800, 90), ("square", 260, 0), ("ring", 400, 240), ("branches", 500, 90), ("express", 500, 90)],
)
def test_routes_trains_loads_and_clocks_are_recovered(tmp_path, name, capacity, clock_error):
    true = morning(name, 24_000, capacity, clock_error, whim=0.6)
    found = assign(tmp_path, journeys=true.journeys, stop_visits=true.visits, vehicles=vars(true.vehicle))
    scores = true.scores(found)
    assert scores["assigned"] > 0.998 and scores["route"] > 0.85 and scores["last_train"] > 0.95
    assert scores["calibration_error"] < 0.03 and scores["load_error"] < 0.04
    assert abs(scores["hours_bias"]) < 0.01 and max(abs(scores["density_bias"]), abs(scores["standing_bias"])) < 0.05
    assert np.abs(found.stations["clock_offset"] - true.stations.offset).max() < 30
    assert ("clock_offsets" in codes(found)) == (clock_error > 0) and codes(found) <= {"clock_offsets"}
    left, truly = found.loads["left_behind"].sum(), true.loads["left_behind"].sum()
    assert name != "square" or left == pytest.approx(truly, rel=0.2, abs=100)


def test_a_minor_routes_share_is_not_starved_and_a_slow_route_in_use_is_kept(tmp_path):
    true = morning("square", 24_000, 800, 90, whim=0.6)
    found = assign(tmp_path, journeys=true.journeys, stop_visits=true.visits, routes={"within": 4})
    counts = true.trips.value_counts(["origin", "destination", "via"]).rename("true").reset_index()
    minor = counts[counts["true"] < 0.4 * counts.groupby(["origin", "destination"])["true"].transform("sum")]
    riders = minor.merge(found.routes, "left")["riders"].sum()
    assert minor["true"].sum() > 300 and riders == pytest.approx(minor["true"].sum(), rel=0.1)


def test_a_diversion_on_one_day_adds_its_route_and_ranks_hold_for_all_days(tmp_path):
    true = morning(n=2500, capacity=100, whim=1.0)
    diverted = true.trips[~true.trips["trains"].str.contains("W")]
    days = {
        "journeys": pd.concat([true.journeys[:1500], over_days(diverted[true.journeys.columns][-1000:], [1])]),
        "stop_visits": pd.concat([true.visits, over_days(true.visits.query("line != 'W'"), [1])]),
    }
    found = assign(tmp_path, **days, routes={"within": 0})
    assert found.counts["no_route"] == 0 and len(found.unassigned) < 5
    assert found.trips.groupby(["od", "route"])["via"].nunique().max() == 1


def moved(journeys, seconds):
    return journeys.assign(**{key: journeys[key] + pd.Timedelta(seconds=seconds) for key in ("entered", "exited")})


@pytest.mark.slow
def test_gates_that_share_a_large_offset_are_corrected_but_a_time_zone_is_refused(tmp_path):
    true = morning(n=2500, capacity=100)
    found = assign(tmp_path, journeys=moved(true.journeys, 700), stop_visits=true.visits)
    assert true.scores(found)["last_train"] > 0.95 and abs(found.stations["clock_offset"].median() - 700) < 20
    with pytest.raises(InputError, match="60 minutes earlier"):
        assign(tmp_path, journeys=moved(true.journeys, 3600), stop_visits=true.visits)


@pytest.mark.slow
def test_each_day_has_its_own_clocks_and_one_that_fits_no_trains_is_named(tmp_path):
    true = morning(n=2500, capacity=100)
    reset = true.journeys.iloc[1:].copy()
    for time, station in (("entered", "origin"), ("exited", "destination")):
        reset.loc[reset[station] == "c", time] += pd.Timedelta(seconds=150)
    days = [true.journeys.iloc[:-1], over_days(reset.iloc[1:], [1]), over_days(moved(true.journeys[:900], 1500), [2])]
    found = assign(tmp_path / "two", journeys=pd.concat(days[:2]), stop_visits=over_days(true.visits, range(2)))
    station = found.stations.set_index("station").loc["c"]
    assert station["clock_offset_max"] - station["clock_offset_min"] == pytest.approx(150, abs=15)
    found = assign(tmp_path, journeys=pd.concat(days[::2]), stop_visits=over_days(true.visits, range(3)))
    assert "On 2025-03-06, the taps" in next(n.message for n in found.warnings if n.code == "taps_do_not_fit")


def test_an_offset_is_not_vouched_for_where_riders_only_leave(tmp_path):
    true = morning(n=2500, capacity=100)
    found = assign(tmp_path, journeys=true.journeys.query("origin != 'c'"), stop_visits=true.visits)
    identified = found.stations.set_index("station")["offset_identified"]
    assert not identified["c"] and identified.sum() > 6 and "offsets_unidentified" in codes(found)


def test_thin_data_settle(clean):
    assert morning().scores(clean)["last_train"] > 0.95 and "assignment_unsettled" not in codes(clean)


def test_an_understated_capacity_is_reported_and_not_imposed(tmp_path):
    true = morning(n=2500, capacity=100)
    found = assign(
        tmp_path, journeys=true.journeys, stop_visits=true.visits, vehicles={**vars(true.vehicle), "capacity": 25}
    )
    assert "over_capacity" in codes(found) and true.scores(found)["load_error"] < 0.04
