"""The report of a fit."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from markupsafe import escape

from dlcm_cli.analysis.comparison.ranking import Comparison
from dlcm_cli.analysis.forecast.run import forecast
from dlcm_cli.analysis.reproduction import reproduce
from dlcm_cli.api.common import Data, issue
from dlcm_cli.api.comparisons import Fit, named_records
from dlcm_cli.api.fits import load_results
from dlcm_cli.api.results import Results
from dlcm_cli.base.errors import Notice
from dlcm_cli.base.files import require_writable_file
from dlcm_cli.base.threads import limit_threads
from dlcm_cli.output.report.sections import report_page, write_report


def report(
    results: Fit,
    out: str | Path = "report",
    *,
    data: Data = None,
    compare: Sequence[Fit] = (),
    by: str | None = None,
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
        threads: The most cores to use. By default, all of them.

    Returns:
        The path of the page.

    Raises:
        InputError: If the results or the data cannot be read, or the page cannot be written.
    """
    return Path(written_report(results, out, data, compare, by, threads)["report"])


def written_report(
    results: Fit, out: str | Path, data: Data, compare: Sequence[Fit], by: str | None, threads: int | None = None
) -> dict[str, Any]:
    """Write the report, and give what `dlcm report --json` prints."""
    results = results if isinstance(results, Results) else load_results(results)
    others = [compare] if isinstance(compare, str | Path | Results) else compare
    others = [fit for fit in others if isinstance(fit, Results) or Path(fit) != results.path]
    comparison = Comparison(named_records([*others, results])) if others else None
    require_writable_file(path := page_in(Path(out)))
    spec = results.spec
    with limit_threads(threads):
        fitted = results.fitted(data, by)
        found = None
        if spec.forecast and (spec.forecast.scenarios or spec.forecast.elasticities):
            found = forecast(spec, fitted, results._data if data is None else data, results._data)
            issue(found.notices, depth=2)
        page = report_page(fitted, reproduce(fitted), comparison, by, found)
        write_report(path, page)
    notices = page.all_warnings
    if by is not None and len(spec.classes) == 1:
        notices.append(Notice("no_effect", "--by gives the classes' shares by group, and this model has one class."))
        issue(notices[-1:], depth=2)
    for name, theirs in list(comparison.warnings_by_fit.items())[:-1] if comparison else ():
        notices += [Notice(notice.code, f"{name}: {notice.message}") for notice in theirs]
    return {
        "report": str(path),
        "findings": {
            topic.anchor: [escape(text).striptags() for text in topic.sentences]
            for topic in page.topics
            if topic.sentences
        },
        "warnings": [asdict(notice) for notice in dict.fromkeys(notices)],
    }


def page_in(out: Path) -> Path:
    return out if out.suffix.lower() == ".html" else out / "report.html"
