"""Commands that apply a fit to a panel: decode, predict and report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from dlcm_cli.base.errors import InputError, quoted
from dlcm_cli.base.files import require_writable_file
from dlcm_cli.cli import options
from dlcm_cli.cli.terminal import NOT_CONVERGED, say, show, warn, working, write_csv

if TYPE_CHECKING:
    from dlcm_cli.estimation.fitted import Fitted


def decode(
    spec: options.SpecPath,
    results: options.SavedFit = None,
    data: options.Data = None,
    out: options.CsvOut = None,
    summary: Annotated[bool, Option("--summary", help="Print the summary in place of the CSV.")] = False,
    by: options.GroupBy = None,
    trip_groups: Annotated[
        str, Option("--trip-groups", metavar="N,N", help="Bounds of the groups by trip count.")
    ] = "10,20",
    overrides: options.Overrides = None,
    threads: options.Threads = None,
) -> None:
    """Give each occasion's most likely class and class probabilities, with a summary."""
    from dlcm_cli.analysis import decode as decoding
    from dlcm_cli.output.sample_sheets import decode_sheets

    bounds = [part.strip() for part in trip_groups.split(",")]
    if not all(bound.isdecimal() and len(bound) < 10 for bound in bounds):
        raise InputError(f"--trip-groups {quoted(trip_groups)}: give whole numbers, such as 10,20.")
    with working(threads):
        fitted = load_fitted(spec, overrides, results, data, out, by)
        if out or not summary:
            write_csv(decoding.decode(fitted), out)
        show(decode_sheets(fitted, sorted(set(map(int, bounds))), by).values(), stderr=not (out or summary))
    _finish(fitted, results)


def predict(
    spec: options.SpecPath,
    results: Annotated[Path, Option("--results", metavar="FILE", help="A saved results.json.")],
    data: options.Data = None,
    out: options.CsvOut = None,
    overrides: options.Overrides = None,
    threads: options.Threads = None,
) -> None:
    """Give one-step-ahead choice probabilities, on the fitted data or on new data."""
    from dlcm_cli.analysis import predict as predicting

    with working(threads):
        fitted = load_fitted(spec, overrides, results, data, out)
        write_csv(predicting.predict(fitted), out)
    _finish(fitted, results)


def report(
    spec: options.SpecPath,
    results: options.SavedFit = None,
    data: options.Data = None,
    out: Annotated[
        Path, Option("--out", metavar="DIR", help="The folder for report.html, figures/ and tables/.")
    ] = Path("report"),
    compare: Annotated[
        list[Path] | None, Option("--compare", metavar="RESULTS", help="Set this saved fit beside it. Repeatable.")
    ] = None,
    by: options.GroupBy = None,
    overrides: options.Overrides = None,
    threads: options.Threads = None,
) -> None:
    """Write one HTML page, with figures and LaTeX and Markdown tables beside it."""
    from dlcm_cli.analysis import compare as comparing
    from dlcm_cli.output.report import write_report

    if compare and not results:
        raise InputError("--compare sets saved fits side by side, so it needs --results too.")
    page = out if out.suffix.lower() == ".html" else out / "report.html"
    comparison = comparing.compare([*compare, results]) if compare and results else None
    with working(threads):
        fitted = load_fitted(spec, overrides, results, data, page, by)
        write_report(page, fitted, comparison, by)
    say(f"Wrote {page}")
    _finish(fitted, results)


def load_fitted(
    spec: Path,
    overrides: list[str] | None,
    results: Path | None,
    data: Path | None,
    out: Path | None,
    by: str | None = None,
) -> "Fitted":
    from dlcm_cli.design.sample import load_sample
    from dlcm_cli.estimation.fitted import estimate_sample, restore
    from dlcm_cli.estimation.results import read_record, results_file
    from dlcm_cli.spec.load import load_spec

    loaded = load_spec(spec, overrides or ())
    if out:
        require_writable_file(out, (spec, data, loaded.data_path, results and results_file(results)))
    if results:
        return restore(loaded, read_record(results), data, by)
    return estimate_sample(load_sample(loaded, data, group_by=by))


def _finish(fitted: "Fitted", results: Path | None) -> None:
    warn(fitted.record.warnings)
    if results is None and not fitted.record.converged:
        raise Exit(NOT_CONVERGED)
