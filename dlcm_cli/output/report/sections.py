"""The report of a fit: which findings, warnings, tables and figures answer which question."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from dlcm_cli.analysis.class_weights import Weight
from dlcm_cli.analysis.comparison.ranking import ComparisonResult
from dlcm_cli.analysis.curves import Curve
from dlcm_cli.analysis.reproduction import NotChecked, Reproduction
from dlcm_cli.base.errors import Notice
from dlcm_cli.base.file_sets import replace_set
from dlcm_cli.base.warning_codes import Doubt, undermining
from dlcm_cli.estimation.fitted import Fitted
from dlcm_cli.forecasting.result import ForecastResult
from dlcm_cli.output.figures import by_class as class_figures
from dlcm_cli.output.figures import fit as figures
from dlcm_cli.output.figures.forecast import forecast_picture
from dlcm_cli.output.figures.plotting import FORMATS
from dlcm_cli.output.formats.sheet import Sheet, loglik, printable
from dlcm_cli.output.report import (
    class_sections,
    findings,
    fit_findings,
    parameter_findings,
    response_sections,
    scenario_findings,
    weight_findings,
)
from dlcm_cli.output.report.analyses import Analyses
from dlcm_cli.output.report.page import Exhibit, Page, Topic
from dlcm_cli.output.tables import report as report_tables
from dlcm_cli.output.tables.by_class import compact_sheet, curve_sheet
from dlcm_cli.output.tables.comparison import comparison_sheets
from dlcm_cli.output.tables.fit import DERIVED, drawn_intervals_sheet, fit_sheets
from dlcm_cli.output.tables.forecast import forecast_sheets
from dlcm_cli.output.tables.labels import Labels
from dlcm_cli.output.tables.report import file_name
from dlcm_cli.spec.meaning.parameters import Role, list_parameters
from dlcm_cli.spec.sections.schema import Spec

# By anchor. A warning that no topic takes undermines the whole report, and goes at its head.
_DOUBTS = {
    "classes": Doubt.CLASSES,
    "moves": Doubt.MOVES,
    "drivers": Doubt.DRIVERS,
    "valuations": Doubt.VALUATIONS,
    "scenarios": Doubt.SCENARIOS,
    "memory": Doubt.MEMORY,
    "reproduction": Doubt.REPRODUCTION,
    "sample": Doubt.SAMPLE,
}


def write_report(path: Path, page: Page) -> None:
    replace_set(path.parent, "report", page.files(path), unlisted=_left_by_first_release(path))


def report_page(fitted: Fitted, found: Analyses) -> Page:
    record, spec = fitted.record, fitted.sample.spec
    sheets = fit_sheets(record, diagnostics=False)
    # Each topic takes its own tables out of `sheets`, and what is left goes with the estimates.
    of_classes = sheets.pop("classes", None)
    later = [
        _valuations(fitted, found.weights, sheets),
        found.forecast and _scenarios(found.forecast),
        _memory(fitted, sheets),
        _reproduction(found.check, spec, sheets),
        response_sections.responses(found.responses, spec),
        _curves(found.curves, spec),
        found.comparison and _comparison(found.comparison),
        _sample(fitted, sheets),
        _recipe(fitted, found),
    ]
    first = [
        class_sections.classes(fitted, found, of_classes),
        class_sections.moves(fitted, found, of_classes),
        _drivers(fitted, found, sheets),
    ]
    topics = [_warned(topic, record.warnings) for topic in (*first, *later) if topic]
    summary = f"A {record.model}, estimated on {file_name(record.data.file)}."
    if not fitted.is_on_own_data:
        other = file_name(fitted.sample.panel.origin.name)
        summary += f" What is decoded, simulated or counted by person is of other data: {other}."
    if fitted.sample.spec.data.person is None:
        facts = {}
    else:
        facts = {"People": record.n_people}
    facts["Occasions" if spec.responses else "Choices"] = record.n_occasions
    counts = {"Alternatives": len(record.alternatives), "Responses": len(spec.responses or ())}
    facts |= {name: count for name, count in counts.items() if count}
    facts |= {"Classes": len(record.present_classes), "Free parameters": record.n_parameters}
    placed = {notice for topic in topics for notice in (*topic.warnings, *topic.stated)}
    return Page(
        printable(record.spec.get("title", record.name)),
        summary,
        {name: f"{count:,}" for name, count in facts.items()} | {"Converged": "Yes" if record.converged else "No"},
        [notice for notice in record.warnings if notice not in placed],
        topics,
    )


def _warned(topic: Topic, notices: Sequence[Notice]) -> Topic:
    bearing = undermining(_DOUBTS.get(topic.anchor, Doubt.GENERAL), notices)
    return replace(topic, warnings=list(dict.fromkeys([*topic.warnings, *bearing])))


def _taken(sheets: dict[str, Sheet], names: Iterable[str]) -> list[Exhibit]:
    return [Exhibit(name, sheets.pop(name)) for name in list(names) if name in sheets]


def _drivers(fitted: Fitted, found: Analyses, sheets: dict[str, Sheet]) -> Topic:
    record, spec = fitted.record, fitted.sample.spec
    labels, by_term = Labels(spec), dict[str, list[Weight]]()
    telling = [weight for weight in found.weights if weight_findings.is_of_interest(labels, weight.parameter)]
    for weight in telling or found.weights:
        by_term.setdefault(labels.for_paper(weight.parameter.name), []).append(weight)
    if found.membership:
        shares = class_sections.without_absent_classes(record).class_shares
    else:
        shares = {}
    table = compact_sheet(record, spec, shares)
    for_paper = [Exhibit("compact", table)] if record.parameters else []
    if picture := class_figures.coefficients(by_term, spec):
        for_paper.append(Exhibit("", None, picture))
    estimates = Exhibit("estimates", sheets.pop("estimates", None), None, report_tables.expressions(record, spec))
    own = {"definitions": report_tables.definitions_sheet(spec), "terms": report_tables.terms_sheet(record, spec)}
    own["drawn_intervals"] = drawn_intervals_sheet(record, labels)
    named = [Exhibit(name, sheet, shown=name == "definitions") for name, sheet in own.items() if sheet.rows]
    if "profile_intervals" in sheets:  # on the page, only if the table of estimates lacks any of them
        is_new = not all(record.parameters[name].profiled for name in record.profile_intervals)
        named.append(Exhibit("profile_intervals", sheets.pop("profile_intervals"), shown=is_new))
    if whole := sheets.pop("bootstrap", None):  # on the page, derived values have one table of their own
        named.append(Exhibit("bootstrap", whole, shown=False))
        sheets[""] = replace(whole, sections=[section for section in whole.sections if section.heading != DERIVED])
    favoured = "an alternative, or a class," if len(spec.classes) > 1 else "an alternative"
    favoured = favoured if spec.has_choice else "a class"
    guide = (
        f"Each estimate multiplies its term. A positive one makes {favoured} more likely as the term grows. "
        "Its size depends on the term's units. The findings call an effect clear where its 95% interval leaves out "
        "zero. The first table is for a paper, and the second adds tests and each term's expression."
    )
    if spec.responses:
        guide += " In a response, a positive estimate raises its value, or makes that level more likely than the first."
    if any(p.is_valuation or p.role in (Role.NEST, Role.DECLARED) for p in list_parameters(spec)):
        guide += " Valuations, nests and parameters inside expressions are read differently: see the findings."
    return Topic(
        "drivers",
        "What matters",
        [
            *weight_findings.drivers(record, spec, found.weights),
            *response_sections.effects(record, spec),
            *weight_findings.differences(spec, found.contrasts),
            *parameter_findings.nests_and_parameters(record, spec),
        ],
        question="What drives the choices?" if spec.has_choice else "What drives the responses?",
        guide=guide,
        exhibits=[*for_paper, estimates, *named, *_taken(sheets, sheets)],
    )


def _valuations(fitted: Fitted, weights: Sequence[Weight], sheets: dict[str, Sheet]) -> Topic | None:
    record = fitted.record
    estimated = list(parameter_findings.valuations(record, fitted.sample.spec, weights))
    if not record.derived:
        return Topic("valuations", "Valuations", estimated) if estimated else None
    spec, labels = fitted.sample.spec, Labels(fitted.sample.spec)
    formulas = [report_tables.with_name(labels, name, name, spec.derived[name]) for name in record.derived]
    return Topic(
        "valuations",
        "Valuations",
        [*estimated, *findings.valuations(record, spec)],
        question="What valuations follow from the estimates?",
        guide="Each value is worked out from the estimates by the expression beside it, and is in the units of that "
        "expression. An interval shows sampling error, and takes the model to be right.",
        exhibits=[Exhibit("derived", sheets.pop("derived"), figures.derived(record, spec), formulas)],
    )


def _scenarios(forecast: ForecastResult) -> Topic:
    sheets = forecast_sheets(forecast)
    path = [Exhibit(name, sheets.pop(name), shown=False) for name in ["forecast_path"] if name in sheets]
    guide = (
        "Each person keeps their warm-up, and the model makes every later choice, once as things were (the baseline) "
        "and once under each scenario. Habits, memories and classes all respond to the change."
    )
    if path:
        guide += " The shares on each occasion are in tables/forecast_path.md, beside this page."
    return Topic(
        "scenarios",
        "Scenarios",
        list(scenario_findings.scenarios(forecast)),
        forecast.notices,
        picture=forecast_picture(forecast),
        question="What would a change do?",
        guide=guide,
        exhibits=[*path, *_taken(sheets, sheets)],
    )


def _memory(fitted: Fitted, sheets: dict[str, Sheet]) -> Topic | None:
    record = fitted.record
    sentences = list(findings.memory(record)) if record.uses_memory else []
    sentences += parameter_findings.memories(record, fitted.sample.spec)
    if not sentences:
        return None
    rows = [record.parameters[p.name] for p in list_parameters(fitted.sample.spec) if p.role is Role.MEMORY]
    lacks_error = any(row.error is None and not (row.fixed or row.absent) for row in rows)
    causes = undermining(Doubt.CURVATURE, record.warnings) if lacks_error else []
    topic = Topic("memory", "Memory", sentences, causes)
    if "profile" not in sheets:
        return topic
    return replace(
        topic,
        question="How much do people remember?",
        guide="The model was estimated again at each setting of memory. A higher log-likelihood is a better fit, and "
        "a flat curve means that the data say little about memory.",
        exhibits=[Exhibit("profile", sheets.pop("profile"), figures.profile(record))],
    )


def _reproduction(check: Reproduction | NotChecked, spec: Spec, sheets: dict[str, Sheet]) -> Topic:
    if not spec.has_choice:
        return Topic("reproduction", question="How well does it fit?", exhibits=_taken(sheets, ["fit"]))
    sentences, exhibits = list(fit_findings.reproduction(check, spec)), []
    axes = {
        "shares": "Share of choices",
        "switches": "Switching",
        "runs": "Switching after a run of each length",
        "people": "Choices that follow a leaning",
    }
    for group, axis in axes.items():
        if isinstance(check, Reproduction) and len(table := check.group(group)):
            shares = table.rename(partial(fit_findings.statistic_label, spec, group))
            picture = figures.observed_against_predicted(f"predicted_{group}", shares, axis)
            exhibits.append(Exhibit(picture.name, report_tables.check_sheet(check, group, spec), picture))
    return Topic(
        "reproduction",
        "Fit to the data",
        sentences,
        question="Does the model reproduce the data?",
        guide=report_tables.check_method(check) if isinstance(check, Reproduction) else sentences[0],
        exhibits=[*exhibits, *_taken(sheets, ["fit"])],
    )


def _curves(curves: Sequence[Curve], spec: Spec) -> Topic | None:
    if not curves:
        return None
    exhibits, names = [], []
    for curve in curves:
        name = "curve_" + re.sub(r"\W", "_", curve.column.lower())[:40]
        while name in names:
            name += "_"
        names.append(name)
        exhibits.append(Exhibit("", None, class_figures.curve(name, curve, spec)))
        exhibits.append(Exhibit(name, curve_sheet(curve, spec), shown=False))
    return Topic(
        "curves",
        question="Does it follow the choices along a column?",
        guide="Each share is of the occasions on which the alternative is available, and each prediction takes the "
        "person's earlier choices as they were. A choice counts towards a class by the probability that it was made "
        "in that class, which draws its points towards its line. The numbers are in tables/, beside this page.",
        exhibits=exhibits,
    )


def _comparison(comparison: ComparisonResult) -> Topic:
    sheets = comparison_sheets(comparison)
    return Topic(
        "comparison",
        "Other models",
        list(fit_findings.comparison(comparison)),
        [*comparison.own_notices, *undermining(Doubt.RANK, comparison.warnings_of_others)],
        question="How does it compare with other models?",
        guide="A higher log-likelihood is a closer fit. AIC and BIC charge for each parameter, and lower is better. "
        "This report's model is in the last column.",
        exhibits=_taken(sheets, sheets),
    )


def _sample(fitted: Fitted, sheets: dict[str, Sheet]) -> Topic:
    table, density = sheets.pop("sample"), figures.occasions(fitted.sample)
    lengths = fitted.sample.lengths_as_read
    exhibits = [Exhibit("sample", table, density)]
    if lengths.min() == lengths.max():
        exhibits = [Exhibit("sample", table), Exhibit("", None, density, shown=False)]
    return Topic(
        "sample",
        "Coverage",
        list(findings.coverage(fitted.record, fitted.sample.spec)),
        question="Whose choices were modelled?" if fitted.sample.spec.has_choice else "Who was modelled?",
        guide="Each step shows who is left after it. A person's first occasions may form a warm-up, which supplies "
        "their history but is not itself explained.",
        exhibits=exhibits,
    )


def _recipe(fitted: Fitted, found: Analyses) -> Topic:
    return Topic(
        "recipe",
        question="How can this be reproduced?",
        guide=f"Save the spec below as spec.yaml beside {report_tables.data_file(fitted.record)}, and run the "
        f"commands. With the same software, they give a log-likelihood of {loglik(fitted.record.loglik)}.",
        exhibits=[Exhibit("provenance", report_tables.provenance_sheet(fitted))],
        listings=report_tables.recipe(fitted, found.by, [curve.column for curve in found.curves]),
    )


def _left_by_first_release(path: Path) -> list[Path]:
    """The files of a report that dlcm 0.1 wrote here, which a new report should not leave beside its own.

    That version kept no list of them. They have known names, and were written just before the page.
    """
    with suppress(OSError):
        if b"<h2>Warnings</h2>" in path.read_bytes() and b"estimated with dlcm 0.1.0" in path.read_bytes():
            both = ("derived", "profile", "class_shares")
            pictures = (*both, "transitions", "class_paths")
            tables = (*both, "implied", "bootstrap", "classes", "spells", "comparison", "comparison_estimates")
            names = [f"figures/{name}.{kind}" for name in pictures for kind in FORMATS]
            names += [f"tables/{name}.{kind}" for name in tables for kind in ("md", "tex")]
            found = [file for name in names if (file := path.parent / name).is_file()]
            return [file for file in found if 0 <= path.stat().st_mtime - file.stat().st_mtime < 10]
    return []
