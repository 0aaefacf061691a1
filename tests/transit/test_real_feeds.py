"""Interchanges, through trains, names, and the corners of GTFS and TIDES."""

import numpy as np
import pandas as pd
import pytest

from dlcm_cli import InputError
from dlcm_cli.transit.readers import gtfs_trips, stop_visits
from tests.transit.networks import assign, codes, morning, over_days
from tests.transit.test_inputs import JOURNEYS, VISITS, inputs, journeys_of, with_times, write_feed
from tests.transit.test_train_records import rides

DAY = "2025-03-04"
CALENDAR = "service_id,date,exception_type | s,20250304,1"


def stop_times(**trips):
    """Each trip is its start in minutes after 08:00, and its stops, which are two minutes apart."""
    rows = [
        f"{trip},{at},{stop},08:{start + 2 * at:02}:00,08:{start + 2 * at:02}:20"
        for trip, (start, stops) in trips.items()
        for at, stop in enumerate(stops.split())
    ]
    return " | ".join(["trip_id,stop_sequence,stop_id,arrival_time,departure_time", *rows])


def journey(origin, destination, minutes=13, card="c"):
    return f"{card},{origin},{destination},{DAY} 07:59:00,{DAY} 08:{minutes:02}:00"


def two_lines(folder, stops="stop_id | A", **more):
    tables = {
        "calendar_dates": CALENDAR,
        "stops": stops,
        "routes": "route_id,route_short_name,route_long_name,route_type | r,Red,Airport line,1 | g,Green,,1 | b,9,,3",
        "trips": "trip_id,route_id,service_id | R,r,s | G,g,s",
        "stop_times": stop_times(R=(0, "A B X"), G=(8, "Y E F")),
    }
    return write_feed(folder / "feed", **tables | more)


def placed(x, y, metres):
    return f"stop_id,stop_name,stop_lat,stop_lon | X,{x},60,10 | Y,{y},60,{10 + metres / 55_600}"


TRANSFERS = "from_stop_id,to_stop_id,transfer_type"


@pytest.mark.parametrize(
    ("tables", "joined"),
    [
        ({}, False),
        ({"transfers": f"{TRANSFERS} | X,Y,2"}, True),
        ({"transfers": f"{TRANSFERS} | X1,Y1,", "stops": "stop_id,parent_station | X1,X | Y1,Y"}, True),
        ({"transfers": f"{TRANSFERS} | X,E,2 | E,Y,0"}, True),
        ({"pathways": "from_stop_id,to_stop_id,pathway_mode | X,Y,1"}, True),
        ({"pathways": "from_stop_id,to_stop_id,pathway_mode | X,Y,7"}, False),
        ({"stops": placed("Cross", "CROSS (Green)", 280)}, True),
        ({"stops": placed("Cross", "Cross", 320)}, False),
        ({"stops": placed("Cross", "Market", 20)}, False),
        ({"stops": placed("Cross", "Cross", 20), "transfers": f"{TRANSFERS} | X,Y,3"}, False),
        ({"stops": placed("Cross", "Cross", 280), "transfers": f"{TRANSFERS} | A,F,2"}, False),
    ],
)
def test_what_joins_two_stations(tmp_path, tables, joined):
    read = inputs(tmp_path, journeys=journeys_of(journey("A", "F")), gtfs=two_lines(tmp_path, **tables))
    assert (tuple(map(read.trains.stations.index, "XY")) in read.transfers.walks) == joined
    assert not joined or any(what.startswith("Pairs of stations joined") for what in read.log.repairs)


def test_joined_stations_keep_their_gates_and_the_page_shows_names(tmp_path):
    feed = two_lines(tmp_path, placed("Cross", "Cross", 50))
    rows = [journey("A", "F"), journey("X", "F", card="in"), journey("A", "Y", 6, "out"), journey("X", "Y", 2, "walk")]
    found = assign(tmp_path, journeys=journeys_of(*rows, journey("cross", "F", card="name")), gtfs=feed)
    assert found.trips[["via", "trains"]].to_numpy().tolist() == [["X ~ Y", "R > G"], ["", "G"], ["", "R"], ["", "G"]]
    assert found.unassigned["reason"].tolist() == ["same_station"]
    assert found.stations.set_index("station").loc["X", ["entries", "name"]].tolist() == [2, "Cross"]
    assert "Cross (X) to Cross (Y)" in found.page.read_text()


def test_a_walk_between_stations_has_a_law_of_its_own(tmp_path):
    """The platforms of one line at b are renamed, and its riders' own gates have a clock 100 s fast."""
    true = morning("square", 24_000, 800, 0, whim=0.6)
    visits = true.visits.assign(
        station=true.visits["station"].mask((true.visits["line"] == "W") & (true.visits["station"] == "b"), "b2")
    )
    journeys, trains = true.journeys, true.trips["trains"].str.split(" > ").reset_index(drop=True)
    for end, time, train in (("origin", "entered", 0), ("destination", "exited", -1)):
        own = (journeys[end] == "b") & trains.str[train].str.startswith("W")
        journeys.loc[own, end] = "b2"
        journeys.loc[own, time] += pd.Timedelta(seconds=100)
    found = assign(
        tmp_path, journeys=journeys, stop_visits=visits, transfers=[["b", "b2"]], vehicles=vars(true.vehicle)
    )
    both = found.trips.merge(true.trips, on="card")
    assert len(both) > 0.998 * len(journeys) and (both["trains_x"] == both["trains_y"]).mean() > 0.85
    offsets = found.stations.set_index("station")["clock_offset"]
    assert offsets["b2"] - offsets["b"] == pytest.approx(100, abs=25)
    walk = true.stations.median_walk[1, true.timetable.stations.index("b")]
    assert found.transfers["change_seconds"].tolist() == pytest.approx([walk, walk], rel=0.15)


@pytest.mark.parametrize(
    ("block", "link", "second", "stays"),
    [
        ("k", "", (5, "X E F"), True),
        ("", "4", (5, "X E F"), True),
        ("", "4", (5, "Y E F"), True),
        ("k", "5", (5, "X E F"), False),
        ("k", "", (5, "X B A"), False),
        ("k", "", (25, "X E F"), False),
        ("", "", (5, "X E F"), False),
    ],
)
def test_when_riders_stay_aboard(tmp_path, block, link, second, stays):
    feed = two_lines(
        tmp_path,
        trips=f"trip_id,route_id,service_id,block_id | R,r,s,{block} | G,g,s,{block}",
        stop_times=stop_times(R=(0, "A B X"), G=second),
        transfers=f"from_trip_id,to_trip_id,transfer_type | R,{'G' if link else 'other'},{link or 4}",
    )
    timetable = inputs(tmp_path, journeys=journeys_of(journey("A", "F")), gtfs=feed).trains.load()[0]
    assert len(timetable.train) == 2 - stays
    # Each link keeps its own trip's name and line, and times never go back.
    assert timetable.train_at[timetable.links][[0, 1, -2, -1]].tolist() == list("RRGG")
    assert timetable.lines[timetable.line_at[timetable.links[-1]]] == "g"
    assert (np.diff(np.stack([timetable.arrived, timetable.departed], 1)[: timetable.starts[1]].ravel()) >= 0).all()


NAMED = (
    "stop_id,stop_code,stop_name | A,B,Ash | B,X,Birch | X,7,High St | Y,8,High St | E,9,Elm | F,10,Fir | bus,11,Ash"
)


@pytest.mark.parametrize(
    ("labels", "stations"),
    [
        (["ash", "Birch", "High St", "Nowhere"], ["A", "B", None, None]),
        (["B", "X", "7", "09"], ["A", "B", "X", "E"]),  # codes, two of which are also other stops' IDs
        (["A", "B", "X", "bus"], ["A", "B", "X", None]),
        (["Gate 4", "gate 5"], ["E", "A"]),
    ],
)
def test_taps_may_name_stations_as_people_do(tmp_path, labels, stations):
    (tmp_path / "names.csv").write_text("Gate 4,Elm\nGate 5,A\n")
    journeys = journeys_of(*(journey(label, "Fir", card=label) for label in labels))
    read = inputs(tmp_path, journeys=journeys, gtfs=two_lines(tmp_path, NAMED), stations=str(tmp_path / "names.csv"))
    pairs = read.journeys.get(read.journeys.days[0])["pair"]
    assert [read.trains.stations[pair // 6] if pair >= 0 else None for pair in pairs] == stations
    assert ("Several stations are called High St" in str(read.log.notices)) == ("High St" in labels)


def test_ids_that_differ_in_case_or_as_numbers_are_different(tmp_path):
    feed = two_lines(tmp_path, stop_times=stop_times(R=(0, "x 1 1.0"), G=(8, "X 01 F")))
    assert len(inputs(tmp_path, journeys=journeys_of(journey("x", "F")), gtfs=feed).trains.stations) == 6


@pytest.mark.parametrize("name", ["r", "Red", "airport line"])
def test_faults_in_trips_that_are_set_aside_do_no_harm(tmp_path, name):
    feed = two_lines(
        tmp_path,
        trips="trip_id,route_id,service_id | R,r,s | G,g,s | G,g,s | U,b,odd | old,r,never",
        calendar_dates=f"{CALENDAR} | odd,soon,1",
        frequencies="trip_id,start_time,end_time,headway_secs | U,,,0",
        stop_times=stop_times(R=(0, "A B X")) + "".join(f" | {trip},first,A,noon,noon" for trip in ("G", "U", "old")),
    )
    found = assign(
        tmp_path,
        journeys=journeys_of(journey("A", "X", 5)),
        gtfs=feed,
        lines=[name],
        vehicles={name: {"seats": 0, "floor_area": 4}},
    )
    assert found.trips["density"].tolist() == [0.25]


def test_an_expired_feed_gives_its_dates(tmp_path):
    feed, late = two_lines(tmp_path), journey("A", "X").replace("03-04", "06-01")
    with pytest.raises(InputError, match="from 2025-03-04 to 2025-03-04, but the taps are on 2025-06-01"):
        inputs(tmp_path, journeys=journeys_of(late), gtfs=feed)
    assert inputs(tmp_path, journeys=journeys_of(late, journey("A", "X")), gtfs=feed).log.has_warned("outside_feed")


def test_times_wrap_at_midnight_and_untimed_stops_go_by_distance(tmp_path):
    header = "trip_id,stop_sequence,stop_id,arrival_time,departure_time,shape_dist_traveled"
    times = (
        f"{header} | R,1,A,23:56:00,23:56:00,0 | R,2,B,,,1 | R,3,C,23:59:50,00:00:10,10 | R,4,D,00:02:00,00:02:00,12"
    )
    feed = two_lines(tmp_path, stop_times=times)
    timetable = inputs(tmp_path, journeys=journeys_of(journey("A", "D")), gtfs=feed).trains.load()[0]
    assert (timetable.arrived - timetable.arrived[0]).tolist() == [0, 23, 230, 360]


def tides(folder, fares, **more):
    visits = [
        f"{DAY},{trip},{stop},{DAY}T08:0{2 * at}:00,{DAY}T08:0{2 * at}:20"
        for trip, stops in (("R", ["A", "NA", "B", "C"]), ("U", ["A bay", "C bay"]))
        for at, stop in enumerate(stops)
    ]
    header = "token_id,event_timestamp,fare_action,stop_id,device_id,vehicle_id,trip_id_performed,num_riders"
    tables = {
        "stop_visits.csv": [
            "service_date,trip_id_performed,stop_id,actual_arrival_time,actual_departure_time",
            *visits,
            f"{DAY},U,D,soon,",
        ],
        "trips_performed.csv": [
            "service_date,trip_id_performed,route_id,route_type,vehicle_id",
            f"{DAY},R,r,Rail,v1",
            f"{DAY},U,u,Bus,v2",
        ],
        "devices.csv": [
            "device_id,stop_id,vehicle_id,device_type",
            "gate,A,NA,Fare gate",
            "box,NA,v2,Other",
            "fb,NA,NA,Farebox",
        ],
        "stops.txt": ["stop_id,parent_station", "A bay,A", "C bay,C"],
        "fare_transactions.csv": [header, f"c,{DAY}T07:59:00,Enter,{fares}", f"c,{DAY}T08:07:00,Exit,C,NA,NA,NA,1"],
    }
    for name, rows in (tables | more).items():
        (folder / name).write_text("\n".join(rows) + "\n")
    return inputs(folder, tides=str(folder))


@pytest.mark.parametrize(
    ("fares", "rides_a_train"),
    [
        ("A,,,,1", True),
        ("NA,gate,NaN,NA,NA", True),
        ("A,,v1,R,1", True),
        ("A,,,,0", False),
        ("A bay,,,,1", False),
        ("A,,v2,,1", False),
        ("A,,v9,,1", False),
        ("A,,,U,1", False),
        ("A,box,,,1", False),
        ("A,fb,,,1", False),
    ],
)
def test_which_tides_taps_are_rail_riders(tmp_path, fares, rides_a_train):
    read = tides(tmp_path, fares)
    assert sum(read.sound.sizes.values()) == rides_a_train and read.trains.stations == list("ABC")


def test_parts_of_a_tides_table_may_differ_in_format(tmp_path):
    taps = {"token_id": "d", "event_timestamp": [f"{DAY}T07:58", f"{DAY}T08:05"], "fare_action": ["Enter", "Exit"]}
    for suffix in ("csv.gz", "csv"):  # the second is a copy
        pd.DataFrame(taps | {"stop_id": ["A", "B"]}).to_csv(tmp_path / f"fare_transactions_2.{suffix}", index=False)
    assert sum(tides(tmp_path, "A,,,,1").journeys.sizes.values()) == 2


@pytest.mark.parametrize("source", ["stop_visits", "gtfs"])
def test_days_read_in_batches_give_the_same_trains(tmp_path, monkeypatch, source):
    """The trains run through the start of the service day, and the second day alone has line W."""
    night = [with_times(table, lambda times: times - pd.Timedelta(hours=4.5)) for table in (JOURNEYS, VISITS)]
    visits = pd.concat([over_days(night[1].query("line != 'W'"), [0, 2, 3, 30]), over_days(night[1], [1])])
    trains = {"stop_visits": visits}
    if source == "gtfs":
        trains = {
            "gtfs": two_lines(tmp_path, calendar_dates=f"{CALENDAR} | s,20250303,1 | s,20250305,1 | s,20250307,1")
        }
    whole = inputs(tmp_path / "whole", journeys=over_days(night[0], range(4)), **trains)
    for module in (stop_visits, gtfs_trips):
        monkeypatch.setattr(module, "BATCH", 5)
    batched = inputs(tmp_path / "batched", journeys=over_days(night[0], range(4)), **trains)
    assert rides(batched.trains.load()[0]) == rides(whole.trains.load()[0]) and batched.log.repairs == whole.log.repairs
    assert sorted(batched.trains.patterns.runs["pattern"].value_counts()) == sorted(
        whole.trains.patterns.runs["pattern"].value_counts()
    )
    assert (
        source == "gtfs" or whole.log.repairs["Visits on days without taps, set aside"] == (VISITS["line"] != "W").sum()
    )


def test_one_name_for_two_stations_merges_them(tmp_path, clean):
    visits = pd.concat([VISITS.query("line != 'W'"), VISITS.query("line == 'W'").replace("b", "B Stn")])
    found = assign(tmp_path, journeys=JOURNEYS, stop_visits=visits, stations={"B Stn": "b"})
    assert found.trips.equals(clean.trips) and codes(found) == codes(clean)
