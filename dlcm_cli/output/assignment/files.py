"""The files and summary tables of an assignment."""

from collections.abc import Iterator
from pathlib import Path

from dlcm_cli.base.errors import Notice
from dlcm_cli.base.files import Content, read_bytes, write_files
from dlcm_cli.base.progress import track
from dlcm_cli.output.assignment.page import assignment_page
from dlcm_cli.output.assignment.starter import is_untouched, starter_spec
from dlcm_cli.output.formats.long_tables import append_rows
from dlcm_cli.output.formats.sheet import Section, Sheet, percent, simple_sheet
from dlcm_cli.output.formats.spreadsheet import csv_chunks
from dlcm_cli.transit.readers.journeys import Reason
from dlcm_cli.transit.results import rows
from dlcm_cli.transit.results.frequent_riders import FrequentRiders
from dlcm_cli.transit.results.totals import Totals
from dlcm_cli.transit.run import Run

TABLES = ("trips", "loads", "unassigned", "routes", "stations", "platforms")
PAGE, SPEC = "assignment.html", "spec.yaml"

_REASONS = {
    Reason.duplicate: "Repeats another",
    Reason.no_card: "A tap without a card",
    Reason.no_entry: "No entry",
    Reason.no_exit: "No exit",
    Reason.unknown_station: "A station that no train serves",
    Reason.same_station: "Left where it entered",
    Reason.too_long: "Over four hours",
    Reason.no_service: "No trains on that day",
    Reason.no_route: "No route",
    Reason.exit_before_entry: "Left before it entered",
    Reason.no_train: "Fits no train",
}


def write_assignment(run: Run, out: Path, work: Path) -> tuple[Totals, dict[str, Sheet], list[Notice]]:
    """The long tables grow in `work` a day at a time, and no file in `out` changes until all are whole."""
    totals, frequent, clock = Totals(run), FrequentRiders(), run.inputs.clock
    routes = rows.route_frame(run.shared, totals.stations)
    drafts = {name: work / f"{name}.csv" for name in TABLES[:3]}
    write_files(dict.fromkeys(drafts.values(), ""))
    for outcome in track(run.outcomes(), "Writing", len(run.inputs.journeys.days)):
        trips = rows.trip_frame(outcome, routes, clock)
        tables = (trips, rows.load_frame(outcome, clock, run.days), rows.unassigned_frame(outcome, clock))
        for path, table in zip(drafts.values(), tables, strict=True):
            append_rows(path, table)
        totals.add(outcome)
        frequent.add(trips)
    files: dict[Path, Content] = {out / path.name: _pieces(path) for path in drafts.values()}
    short = (totals.route_table(routes), totals.station_table(), totals.platform_table())
    files |= {out / f"{name}.csv": csv_chunks(table) for name, table in zip(TABLES[3:], short, strict=True)}
    notices, spec = run.inputs.log.notices + totals.notices(), starter_spec(frequent)
    edited = (out / SPEC).exists() and not is_untouched(read_bytes(out / SPEC, "spec"))
    if edited:
        notices.append(
            Notice("spec_kept", f"{SPEC} has been edited, so it was left as it is. Delete it for a new one.")
        )
    elif spec:
        files[out / SPEC] = spec
    else:
        notices.append(Notice("no_route_choice", f"No trips chose between routes, so there is no {SPEC}."))
    sheets = _sheets(run, totals)
    write_files(files | {out / PAGE: assignment_page(run, totals, short[0], sheets, notices)})
    if not edited and not spec:
        (out / SPEC).unlink(missing_ok=True)
    return totals, sheets, notices


def _pieces(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        yield from iter(lambda: stream.read(2**22), b"")
    path.unlink()


def _sheets(run: Run, totals: Totals) -> dict[str, Sheet]:
    reasons, timetable = totals.reasons, run.inputs.timetable
    total, assigned = reasons.total(), reasons[Reason.assigned]
    counts = {"In the files": total, "Assigned, in trips.csv": assigned, "Unassigned": total - assigned}
    why = {f"{_REASONS[reason]} ({reason.name})": reasons[reason] for reason in _REASONS if reasons[reason]}
    facts = {
        "Days": f"{totals.n_days:,}" + f", of which {run.resumed:,} from an interrupted run" * bool(run.resumed),
        "Stations": f"{len(timetable.stations):,}",
        "Lines": f"{len(timetable.lines):,}",
        "Trains": f"{len(timetable.train):,}",
        "Trips with a choice of route": f"{totals.n_with_choice:,}",
        "Their mean route_probability": percent(totals.mean_probability),
    }
    journeys = [
        Section(heading, [[name, f"{count:,}", percent(count / max(total, 1))] for name, count in part.items()])
        for heading, part in (("", counts), ("Reasons, in unassigned.csv", why))
        if part
    ]
    repairs = ([what, f"{count:,}"] for what, count in run.inputs.log.repairs.items())
    return {
        "network": simple_sheet("Assignment", (), facts.items()),
        "journeys": Sheet("Journeys", ("Outcome", "Journeys", "Share"), journeys),
        "repairs": simple_sheet("Records read, repaired or set aside", ("Records", "Count"), repairs),
    }
