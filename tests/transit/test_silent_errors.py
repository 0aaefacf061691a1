"""Input that could be read and assigned without complaint, and still give wrong numbers."""

import pandas as pd
import pytest

from tests.transit.networks import assign, codes, morning
from tests.transit.test_inputs import with_times


@pytest.fixture
def true():
    return morning("square", 24_000, 800, 0, whim=0.6)


def test_a_sample_of_the_taps_gives_the_crowding_once_its_share_is_known(tmp_path):
    true = morning("square", 24_000, 260, 0, whim=0.6)
    sample = {"journeys": true.journeys.sample(frac=0.1, random_state=0), "stop_visits": true.visits}
    vehicles = {"seats": 100, "floor_area": 10}
    assert "never_crowded" in codes(assign(tmp_path, **sample, vehicles=vehicles))
    found = assign(tmp_path, **sample, vehicles=vars(true.vehicle), sampled=0.1)
    both = found.trips.merge(true.trips, on="card")
    for name in ("density", "standing"):
        assert both[f"{name}_x"].mean() == pytest.approx(both[f"{name}_y"].mean(), rel=0.05)
    assert found.loads["load"].sum() == pytest.approx(true.loads["load"].sum(), rel=0.05)
    assert not {"never_crowded", "over_capacity"} & codes(found)


def test_a_lone_rider_counts_once_however_thin_the_sample(tmp_path):
    one = morning().journeys.query("origin == 'a' and destination == 'e'")[:1]
    for seats, standing in ((0, 1), (1, 0), (5, 0)):
        vehicles = {"seats": seats, "floor_area": 2}
        found = assign(tmp_path, journeys=one, stop_visits=morning().visits, vehicles=vehicles, sampled=0.05)
        assert found.trips[["density", "standing"]].to_numpy().tolist() == [[standing / 2, standing]]


@pytest.mark.slow
def test_a_lines_late_times_are_corrected_but_not_when_its_gates_are_at_fault(tmp_path, true):
    late = with_times(true.visits, lambda times: times + pd.to_timedelta(75 * (true.visits["line"] == "N"), "s"))
    half = true.journeys[::2]
    found = assign(tmp_path, journeys=half, stop_visits=late, vehicles=vars(true.vehicle))
    assert found.stations["left_behind"].max() < 0.03 and found.stations["clock_offset"].abs().max() < 25
    assert any("line N whose times were" in what for what in found.repairs) and not codes(found)
    for time, end in (("entered", "origin"), ("exited", "destination")):
        half = half.assign(**{time: half[time] + pd.to_timedelta(75 * half[end].isin(list("ace")), "s")})
    found = assign(tmp_path, journeys=half, stop_visits=true.visits, vehicles=vars(true.vehicle))
    assert not any("line N" in what for what in found.repairs) and codes(found) == {"clock_offsets"}


def test_riders_who_let_trains_with_room_go_are_warned_of_by_platform(tmp_path):
    """These trains do fill up, but the network file says that they are four times the size."""
    true = morning("square", 24_000, 260, 0, whim=0.6)
    found = assign(
        tmp_path, journeys=true.journeys[::2], stop_visits=true.visits, vehicles={"seats": 10, "floor_area": 100}
    )
    worst = true.loads.groupby("from")["left_behind"].sum().idxmax()
    assert f"{worst} towards" in next(n.message for n in found.warnings if n.code == "left_behind_with_room")


def test_taps_cut_to_the_minute_give_the_walks_spread_and_no_offsets(tmp_path, true):
    tables = {"stop_visits": true.visits, "vehicles": vars(true.vehicle)}
    exact = assign(tmp_path / "exact", journeys=true.journeys[::2], **tables).stations
    found = assign(tmp_path, journeys=with_times(true.journeys[::2], lambda times: times.dt.floor("min")), **tables)
    assert not found.stations["offset_identified"].any() and "offsets_unidentified" in codes(found)
    assert (found.stations["egress_seconds"] - exact["egress_seconds"]).abs().mean() < 6
    assert found.stations["egress_spread"].mean() == pytest.approx(exact["egress_spread"].mean(), rel=0.1)
