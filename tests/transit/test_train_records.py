"""Trains that share a name give the runs that unique names give, or are refused; doubtful records are warned of."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.metro.trains import visit_records
from dlcm_cli import InputError
from tests.transit.networks import LINES, assign, codes, over_days, trains
from tests.transit.test_inputs import JOURNEYS, VISITS, assert_same_trips, inputs, with_times

MINUTE = pd.Timedelta(minutes=1)


def runs_of(visits):
    ends = {"line": ("line", "first"), "start": ("station", "first"), "end": ("station", "last")}
    return visits.groupby("train").agg(**ends, begins=("arrived", "min"), ends=("arrived", "max")).sort_values("begins")


def numbered(visits, by):
    runs = runs_of(visits)
    return visits.assign(
        train=visits["train"].map(runs.groupby(by).cumcount()), towards=visits["train"].map(runs["end"])
    )


def by_vehicle(visits, follows, minutes):
    """Each run takes the first vehicle that has been free for so long, and whose last run it may follow."""
    last, vehicle = {}, {}
    for run in runs_of(visits).itertuples():
        free = (at for at, other in last.items() if other.ends + minutes * MINUTE < run.begins and follows(other, run))
        vehicle[run.Index] = next(free, len(last))
        last[vehicle[run.Index]] = run
    assert len(last) < 0.7 * len(vehicle)
    return visits.assign(train=visits["train"].map(vehicle))


def back_and_forth(visits):
    return by_vehicle(visits, lambda a, b: (a.line, a.end) == (b.line, b.start), 2)


NAMINGS = {
    "per line": lambda visits: numbered(visits, "line"),
    "back and forth": back_and_forth,
    "one way": lambda visits: by_vehicle(visits, lambda a, b: (a.line, a.start) == (b.line, b.start), 20),
    "anywhere": lambda visits: by_vehicle(visits, lambda *_: True, 20),
}


def read(folder, visits, **columns):
    visits.to_csv(folder / "visits.csv", index=False)
    return inputs(folder, journeys=JOURNEYS[:1], stop_visits={"file": str(folder / "visits.csv"), **columns})


def rides(timetable):
    """Each run's line, and its links with their times."""
    found = {}
    for at in timetable.links:
        link = *(timetable.stations[s] for s in timetable.station[at : at + 2]), timetable.departed[at]
        run = timetable.run[at]
        found.setdefault(run, [timetable.lines[timetable.line[run]]]).append((*link, timetable.arrived[at + 1]))
    return sorted(found.values())


@pytest.mark.parametrize("naming", NAMINGS)
@pytest.mark.parametrize("name", ["square", "branches", "express", "skip-stop"])
def test_runs_that_share_a_name_are_told_apart(tmp_path, name, naming):
    true = trains(name)
    found = read(tmp_path, NAMINGS[naming](visit_records(true)))
    assert rides(found.trains.load()[0]) == rides(true) and not found.log.notices


@pytest.mark.parametrize("naming", ["per line", "back and forth"])
def test_shared_names_give_the_same_trips(tmp_path, clean, naming):
    found = assign(tmp_path, journeys=JOURNEYS, stop_visits=NAMINGS[naming](VISITS))
    pd.testing.assert_frame_equal(*(each.trips.drop(columns="trains") for each in (found, clean)))


def test_a_turn_with_one_row_serves_both_runs(tmp_path):
    visits = back_and_forth(VISITS).sort_values(["train", "arrived"])
    stop = (visits[["train", "station"]] != visits[["train", "station"]].shift()).any(axis=1).cumsum()
    visits = visits.assign(departed=visits.groupby(stop)["departed"].transform("last"))[~stop.duplicated()]
    assert rides(read(tmp_path, visits).trains.load()[0]) == rides(trains("square"))


def test_a_sequence_that_starts_over_begins_a_run(tmp_path):
    visits = VISITS.assign(sequence=VISITS.groupby("train").cumcount(), line="all")
    shared = by_vehicle(visits, lambda a, b: a.end == b.start or a.end + b.start in ("eg", "ab", "bf", "ga"), 1)
    assert rides(read(tmp_path, shared).trains.load()[0]) == rides(read(tmp_path, visits).trains.load()[0])


@pytest.mark.parametrize("per_line", [False, True])
def test_a_train_that_changes_line_is_one_run(tmp_path, per_line):
    visits = numbered(VISITS, "line") if per_line else VISITS.copy()
    own = VISITS["train"] == "N-010"
    visits["train"] = visits["train"].astype(str).mask(own, "through")
    visits.loc[VISITS.index[own][-2:], "line"] = "S"
    assert rides(read(tmp_path, visits).trains.load()[0]) == rides(trains("square"))


@pytest.mark.parametrize("stations", ["abc", "abcdefgh"])
@pytest.mark.parametrize("laps", [1, 5])
def test_a_loop_is_one_run_however_often_it_goes_round(tmp_path, stations, laps):
    stop, n = np.arange(len(stations) * laps + 1), len(stations)
    arrived = pd.Timestamp("2025-03-04 07:00:07") + pd.to_timedelta(130 * stop + 70 * (stop // n), "s")
    visits = pd.DataFrame({"train": "O", "station": np.array(list(stations))[stop % n], "sequence": stop % n})
    timetable = read(tmp_path, visits.assign(arrived=arrived, departed=arrived + MINUTE / 2)).trains.load()[0]
    assert len(timetable.train) == 1 and timetable.station.tolist() == (stop % n).tolist()


@pytest.mark.parametrize("name", LINES)
def test_trains_that_cannot_be_told_apart_are_refused_until_columns_name_them(tmp_path, name):
    visits = visit_records(trains(name))
    per_direction = numbered(visits, ["line", "start", "end"])
    for tangled in (per_direction, visits.assign(train=visits["line"]), numbered(visits, "line").drop(columns="line")):
        with pytest.raises(InputError, match=r"stop_visits.train.*2025-03-04, '\w+' calls at .*\[number, direction\]"):
            read(tmp_path, tangled)
    per_direction["from"] = visits.groupby("train")["station"].transform("first")
    per_direction["via"] = visits.groupby("train")["station"].transform(lambda stations: stations.iloc[1])
    found = read(tmp_path, per_direction, train=["train", "line", "from", "via", "towards"])
    assert rides(found.trains.load()[0]) == rides(trains(name))


def exactly_timed(lag):
    """Each number is a train each way, of which one sets out `lag` seconds after the other."""
    rows = [
        (number, station, 600 * number + 150 * stop + start)
        for number in range(12)
        for stations, start in (("abcdef", 0), ("fedcba", lag))
        for stop, station in enumerate(stations)
    ]
    visits = pd.DataFrame(rows, columns=["train", "station", "arrived"])
    arrived = pd.Timestamp("2025-03-04 06:00") + pd.to_timedelta(visits["arrived"], "s")
    return visits.assign(arrived=arrived, departed=arrived + MINUTE / 2)


@pytest.mark.parametrize("lag", [0, 10, 300])
def test_opposite_trains_that_always_call_at_once_are_refused(tmp_path, lag):
    with pytest.raises(InputError, match="under one name at once"):
        read(tmp_path, exactly_timed(lag))


@pytest.mark.parametrize("lag", [30, 75, 240, 390, 540, 690])
def test_opposite_trains_that_look_like_one_are_warned_of(tmp_path, lag):
    assert "trains_out_and_back" in {notice.code for notice in read(tmp_path, exactly_timed(lag)).log.notices}


@pytest.mark.parametrize("rename", [lambda visits: visits, back_and_forth])
def test_missing_visits_are_not_taken_for_a_tangle(tmp_path, rename):
    visits = rename(visit_records(trains("express")))
    found = read(tmp_path, visits[np.random.default_rng(0).random(len(visits)) > 0.15])
    assert "tangled_trains" not in {notice.code for notice in found.log.notices}


def test_a_list_of_columns_names_a_train(tmp_path):
    visits = pd.concat([VISITS, VISITS[:3].assign(train="NONREV-1")])
    found = read(tmp_path, visits, train=["line", "train"])
    assert set(found.trains.load()[0].train) == set(VISITS["line"] + "/" + VISITS["train"])
    assert found.log.repairs["Visits of trains not in service, set aside"] == 3
    with pytest.raises(InputError, match=r"stop_visits.train.*no column 'way'"):
        read(tmp_path, VISITS, train=["train", "way"])


def test_one_tangle_among_many_trains_is_set_aside(tmp_path):
    runs = runs_of(VISITS).query("line in ['N', 'S']")
    pair = [runs.query("line == @line").index[10] for line in "NS"]
    found = read(tmp_path, VISITS.drop(columns="line").replace(pair, "twice"))
    assert set(found.trains.load()[0].train) == set(VISITS["train"]) - set(pair)
    assert [notice.code for notice in found.log.notices] == ["tangled_trains"]


def test_trains_recorded_twice_give_the_same_trips(tmp_path, clean):
    visits = pd.concat([VISITS, VISITS, VISITS.assign(train=VISITS["train"] + " rear")])
    assert_same_trips(assign(tmp_path, journeys=JOURNEYS, stop_visits=visits), clean)


def test_swapped_arrivals_and_departures_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"stop_visits.*depart before they arrive.*swapped"):
        read(tmp_path, VISITS, arrived="departed", departed="arrived")


TWO_DAYS = over_days(VISITS, [0, 1])
DOUBTFUL = {
    None: TWO_DAYS,
    "many_repairs": TWO_DAYS.assign(departed=TWO_DAYS["departed"].where(np.arange(len(TWO_DAYS)) % 4 > 0)),
    "missing_service": pd.concat([VISITS, over_days(VISITS[VISITS["line"] != "W"], [1])]),
    "similar_stations": pd.concat([TWO_DAYS.query("line != 'W'"), TWO_DAYS.query("line == 'W'").replace("b", "B Stn")]),
    "coarse_train_times": with_times(TWO_DAYS, lambda times: times.dt.floor("min")),
    "no_dwell": TWO_DAYS.assign(departed=TWO_DAYS["arrived"]),
}


@pytest.mark.parametrize("code", DOUBTFUL)
def test_doubtful_records_are_warned_of(tmp_path, code):
    found = inputs(tmp_path, journeys=over_days(JOURNEYS, [0, 1]), stop_visits=DOUBTFUL[code])
    assert {notice.code for notice in found.log.notices} == {code} - {None}


def test_swapped_origins_and_destinations_are_warned_of(tmp_path, clean):
    swapped = JOURNEYS.rename(columns={"origin": "destination", "destination": "origin"})
    assert "journeys_without_train" in codes(assign(tmp_path, journeys=swapped, stop_visits=VISITS)) - codes(clean)
