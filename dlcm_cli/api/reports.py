"""The report of a fit."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from markupsafe import escape

from dlcm_cli.analysis import class_weights, curves, trajectories
from dlcm_cli.analysis.class_summary import class_summary
from dlcm_cli.analysis.comparison.ranking import ComparisonResult
from dlcm_cli.analysis.reproduction import reproduce
from dlcm_cli.analysis.response_shares import response_shares
from dlcm_cli.api.common import Data, issue
from dlcm_cli.api.comparisons import Fit, named_records
from dlcm_cli.api.fits import load_results
from dlcm_cli.api.results import Results
from dlcm_cli.base.errors import Notice
from dlcm_cli.base.files import require_writable_file
from dlcm_cli.base.threads import limit_threads
from dlcm_cli.base.warning_codes import has_warning
from dlcm_cli.estimation.fitted import Fitted
from dlcm_cli.forecasting.result import ForecastResult
from dlcm_cli.forecasting.run import forecast
from dlcm_cli.output.report.analyses import Analyses, Membership
from dlcm_cli.output.report.sections import report_page, write_report
from dlcm_cli.panel.source import open_table

_PEOPLE_SHOWN, _OCCASIONS_SHOWN = 30, 150  # in the figure of class paths


def report(
    results: Fit,
    out: str | Path = "report",
    *,
    data: Data = None,
    compare: Sequence[Fit] = (),
    by: str | None = None,
    curve: str | Sequence[str] = (),
    threads: int | None = None,
) -> Path:
    """Write a fit's findings as one HTML page, with its figures and tables in folders beside it.

    The scenarios and elasticities in the spec's `forecast` section are run for the report.

    Args:
        results: The fit, or the path of its results.json or of the folder that holds it.
        out: The folder to write in, or the path of the page if it ends in .html.
        data: A DataFrame or file to apply the fit to, in place of the data that it was estimated on.
        compare: Other fits, or their paths, to rank this one against.
        by: A column of the data. The classes' shares are also given for each of its values.
        curve: One or more columns along which to draw observed against predicted choices, by class.
        threads: The most cores to use. By default, all of them.

    Returns:
        The path of the page.

    Raises:
        InputError: If the results or the data cannot be read, or the page cannot be written.
    """
    return Path(written_report(results, out, data, compare, by, curve, threads)["report"])


def written_report(
    results: Fit,
    out: str | Path,
    data: Data,
    compare: Sequence[Fit],
    by: str | None,
    curve: str | Sequence[str],
    threads: int | None = None,
) -> dict[str, Any]:
    """Write the report, and give what `dlcm report --json` prints."""
    results = results if isinstance(results, Results) else load_results(results)
    others = [compare] if isinstance(compare, str | Path | Results) else compare
    others = [fit for fit in others if isinstance(fit, Results) or Path(fit) != results.path]
    comparison = ComparisonResult(named_records([*others, results])) if others else None
    require_writable_file(path := page_in(Path(out)))
    spec = results.spec
    with limit_threads(threads):
        columns = dict.fromkeys([curve] if isinstance(curve, str) else curve or ())
        fitted, source = results.fitted_with_source(data, by)
        if columns:
            source = open_table(spec, source)  # once for all the curves
        drawn = [curves.curve(fitted, source, column) for column in columns]
        found = None
        if spec.forecast and (spec.forecast.scenarios or spec.forecast.elasticities):
            found = forecast(spec, fitted, source, results._data)
            issue(found.notices, depth=2)
        page = report_page(fitted, _analyses(fitted, drawn, found, comparison, by))
        write_report(path, page)
    notices = page.all_warnings
    if by is not None and not _has_class_shares(fitted):
        notices.append(Notice("no_effect", "--by gives the classes' shares by group, and this report has no shares."))
        issue(notices[-1:], depth=2)
    if comparison:
        notices += comparison.warnings_of_others
    return {
        "report": str(path),
        "findings": {
            topic.anchor: [escape(text).striptags() for text in topic.sentences]
            for topic in page.topics
            if topic.sentences
        },
        "warnings": [asdict(notice) for notice in dict.fromkeys(notices)],
    }


def _analyses(
    fitted: Fitted,
    drawn: list[curves.Curve],
    found: ForecastResult | None,
    comparison: ComparisonResult | None,
    by: str | None,
) -> Analyses:
    record, spec, membership = fitted.record, fitted.sample.spec, None
    if _has_class_shares(fitted):
        paths = trajectories.some_paths(fitted, _PEOPLE_SHOWN, _OCCASIONS_SHOWN)
        membership = Membership(class_summary(fitted, by=by), *trajectories.shares_by_occasion(fitted), paths)
    else:  # a class's curve would show its size
        drawn = [replace(each, table=each.table[each.table["class"] == curves.EVERYONE]) for each in drawn]
    return Analyses(
        check=reproduce(fitted),
        weights=class_weights.weights(record, spec),
        contrasts=class_weights.contrasts(record, spec),
        behaviour=trajectories.behaviour(fitted) if _has_classes(fitted) and spec.has_choice else None,
        membership=membership,
        curves=drawn,
        forecast=found,
        comparison=comparison,
        by=by,
        responses=response_shares(fitted),
    )


def _has_classes(fitted: Fitted) -> bool:
    return len(fitted.record.present_classes) > 1


def _has_class_shares(fitted: Fitted) -> bool:
    """Tastes that are left out pass for habit, so then every class's share is known to be wrong."""
    return _has_classes(fitted) and not has_warning("lasting_tastes", fitted.record.warnings)


def page_in(out: Path) -> Path:
    return out if out.suffix.lower() == ".html" else out / "report.html"
