"""The offline page on which to judge an assignment."""

from collections.abc import Mapping, Sequence

from dlcm_cli.base.errors import Notice, counted
from dlcm_cli.base.version import __version__
from dlcm_cli.output.assignment_figures import train_diagrams, walk_histograms
from dlcm_cli.output.page import Exhibit, Page, Topic
from dlcm_cli.output.sheet import Sheet, formatted, percent, simple_sheet
from dlcm_cli.transit.journeys import Reason
from dlcm_cli.transit.run import Run
from dlcm_cli.transit.totals import WALKS, Totals

_CONCERNS = {
    "unassigned": ("many_unassigned", "unknown_stations", "taps_alternated", "ambiguous_times"),
    "loads": ("over_capacity",),
    "walks": ("clock_offsets", "offsets_unidentified"),
    "routes": ("no_route_choice", "spec_kept"),
}


def assignment_page(run: Run, totals: Totals, sheets: Mapping[str, Sheet], notices: Sequence[Notice]) -> str:
    warnings = {topic: [n for n in notices if n.code in codes] for topic, codes in _CONCERNS.items()}
    total, assigned = totals.reasons.total(), totals.reasons[Reason.assigned]
    topics = [
        Topic(
            "unassigned",
            "Journeys",
            [f"{assigned:,} of {counted(total, 'journey')} were assigned to trains, and {total - assigned:,} not."],
            warnings["unassigned"],
            "What was not assigned?",
            "unassigned.csv lists each such journey with its reason. Loads leave them out.",
            [Exhibit(name, sheets[name]) for name in ("journeys", "repairs")],
        ),
        Topic("routes", "Routes", [_routes_sentence(totals)], warnings["routes"]),
    ]
    if totals.busiest and assigned:
        topics += [_loads(run, totals, warnings["loads"]), _walks(totals, warnings["walks"])]
    timetable = run.inputs.timetable
    facts = {"Journeys": total, "Days": totals.n_days, "Stations": len(totals.stations), "Trains": len(timetable.train)}
    return Page(
        "From taps to trips",
        f"Each journey's route, trains and crowding, as dlcm {__version__} inferred them from its two taps.",
        {name: f"{count:,}" for name, count in facts.items()},
        [notice for notice in notices if all(notice.code not in codes for codes in _CONCERNS.values())],
        topics,
    ).html()


def _routes_sentence(totals: Totals) -> str:
    if totals.mean_probability is None:
        return "No trip had a choice of route."
    return (
        f"{counted(totals.n_with_choice, 'trip')} had a choice of route. By the model's own probabilities, "
        f"{percent(totals.mean_probability)} of their routes are right."
    )


def _loads(run: Run, totals: Totals, warnings: Sequence[Notice]) -> Topic:
    assert totals.busiest
    day, load = totals.busiest
    capacity = day.capacity(run.shared)
    fullest = f"On the busiest day, the fullest train carried {percent((load / capacity).max())} of its capacity."
    return Topic(
        "loads",
        "Loads",
        [fullest],
        warnings,
        "How full were the trains?",
        "Each stroke is a train. One that follows a long gap should be fuller than its neighbours. "
        "A gap with no full train after it suggests a train missing from the records.",
        [Exhibit(each.name, picture=each) for each in train_diagrams(day.timetable, load, capacity, run.inputs.clock)],
    )


def _walks(totals: Totals, warnings: Sequence[Notice]) -> Topic:
    stations = totals.station_table().dropna(subset="clock_offset")
    rows = [
        [
            row["station"],
            f"{row['entries']:,}",
            f"{row['exits']:,}",
            *(formatted(row[f"{walk}_seconds"], ".0f") for walk in WALKS),
            f"{round(row['clock_offset']):+d}" + " ?" * (not row["offset_identified"]),
            percent(row["left_behind"]),
        ]
        for row in stations.to_dict("records")
    ]
    header = ("Station", "Entries", "Exits", "Walk in", "Change", "Walk out", "Clock", "Left behind")
    note = "Walks are medians and clocks offsets, in seconds. A ? marks an offset that cannot be told from the walks."
    longest = stations["egress_seconds"].dropna()
    return Topic(
        "walks",
        "Walks",
        [f"The median walk from train to gate takes {longest.min():.0f} to {longest.max():.0f} seconds, by station."],
        warnings,
        "Do the walks fit?",
        "The walk out is the one to judge, because a tap ends it. A second hump there suggests a far exit, or a clock "
        "that was reset. The other walks are seen only through the train caught, so their bars lean on the curve.",
        [
            Exhibit("walks", picture=walk_histograms(totals)),
            Exhibit("stations", simple_sheet("Stations", header, rows, [note])),
        ],
    )
