"""The report of a fit."""

from collections.abc import Sequence
from pathlib import Path

from dlcm_cli.analysis.compare import Comparison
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
    """Write a fit's report in the folder `out`, with the fits in `compare` beside it, and give the page's path.

    Scenarios and elasticities in the spec's `forecast` section are run for it.
    """
    results = results if isinstance(results, Results) else load_results(results)
    others = [compare] if isinstance(compare, str | Path | Results) else compare
    others = [fit for fit in others if isinstance(fit, Results) or Path(fit) != results.path]
    comparison = Comparison(named_records([*others, results])) if others else None
    require_writable_file(path := page_in(Path(out)))
    asked = results.spec.forecast
    with limit_threads(threads):
        fitted = results.fitted(data, by)
        forecast = results.forecast(data).found if asked and (asked.scenarios or asked.elasticities) else None
        write_report(path, report_page(fitted, reproduce(fitted), comparison, by, forecast))
    if by is not None and len(results.spec.classes) == 1:
        issue([Notice("no_effect", "--by gives the classes' shares by group, and this model has one class.")])
    return path


def page_in(out: Path) -> Path:
    return out if out.suffix.lower() == ".html" else out / "report.html"
