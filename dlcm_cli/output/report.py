"""The report: one self-contained HTML page, with its figures and tables also as separate files."""

import base64
from pathlib import Path

import jinja2
import yaml

from dlcm_cli.analysis.compare import Comparison
from dlcm_cli.base.file_sets import replace_set
from dlcm_cli.base.files import Content
from dlcm_cli.estimation.fitted import Fitted
from dlcm_cli.output.comparison_sheets import comparison_sheets
from dlcm_cli.output.figures import draw_figures
from dlcm_cli.output.fit_sheets import fit_sheets
from dlcm_cli.output.sample_sheets import decode_sheets
from dlcm_cli.output.saving import table_files


def page_in(out: Path) -> Path:
    return out if out.suffix.lower() == ".html" else out / "report.html"


def write_report(page: Path, fitted: Fitted, comparison: Comparison | None = None, by: str | None = None) -> None:
    """The folders figures/ and tables/ go beside the page."""
    record = fitted.record
    sheets = fit_sheets(record)
    if len(record.class_shares) > 1:
        sheets |= decode_sheets(fitted, by=by)
    if comparison:
        sheets |= comparison_sheets(comparison)
    pictures = list(draw_figures(fitted))
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dlcm_cli.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
    html = templates.get_template("report.html").render(
        record=record,
        data_name=Path(fitted.sample.panel.origin.name).name,
        sheets=sheets.values(),
        pictures=pictures,
        spec=yaml.safe_dump(
            fitted.sample.spec.changed("data", file=None).resolved(), sort_keys=False, allow_unicode=True
        ),
    )
    files: dict[Path, Content] = table_files(page.parent / "tables", sheets)
    for picture in pictures:
        files |= picture.files(page.parent / "figures")
    replace_set(page.parent, "report", files | {page: html})
