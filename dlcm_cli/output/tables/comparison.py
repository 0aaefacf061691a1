"""The tables that set models against each other: by fit, by estimates, and by hold-out prediction."""

from dlcm_cli.analysis.compare import Comparison
from dlcm_cli.analysis.validate import Validation
from dlcm_cli.base.errors import counted, listing
from dlcm_cli.estimation.record.results import Record
from dlcm_cli.output.formats.sheet import Row, Sheet, figure, formatted, grouped, loglik, percent, simple_sheet
from dlcm_cli.output.tables.fit import CRITERIA, WEIGHTED_CRITERIA, Labels, p_value
from dlcm_cli.spec.load import load_spec


def comparison_sheets(comparison: Comparison) -> dict[str, Sheet]:
    sheets = {
        "comparison": _fits(comparison),
        "ratio_tests": _ratio_tests(comparison),
        "comparison_estimates": _estimates(comparison),
    }
    return {name: sheet for name, sheet in sheets.items() if sheet.rows}


def _fits(comparison: Comparison) -> Sheet:
    records = list(comparison.records.values())
    rows: list[Row] = [
        ("People", *(f"{r.n_people:,}" for r in records)),
        ("Occasions", *(f"{r.n_occasions:,}" for r in records)),
        ("Free parameters", *(str(r.n_parameters) for r in records)),
        ("Log-likelihood", *(loglik(r.loglik) for r in records)),
    ]
    if any(r.simulation_noise for r in records):
        rows.append(("  simulation noise", *(f"{r.simulation_noise:.3f}" if r.draws_check else "" for r in records)))
    for key, label in CRITERIA.items():
        rows.append((label, *(formatted(getattr(r, key), ".2f") for r in records)))
        if ranks := comparison.ranks(key):
            rows.append(("  rank", *map(str, ranks.values())))
    memories = {
        "Memory length": [str(r.memory_length) if r.uses_memory and r.rate is None else "" for r in records],
        "Decay (mu)": [
            f"{r.decay:g}" if r.uses_memory and r.rate is None and r.memory_length != 1 else "" for r in records
        ],
        "Rate of the delta rule": [f"{r.rate:g}" if r.uses_memory and r.rate is not None else "" for r in records],
    }
    rows += [(label, *cells) for label, cells in memories.items() if any(cells)]
    notes = [notice.message for notice in comparison.own_notices]
    notes += [WEIGHTED_CRITERIA] * any(r.weighted for r in records)
    notes += [
        f"{name} has warnings: {listing(dict.fromkeys(notice.code for notice in notices))}."
        for name, notices in comparison.warnings_by_fit.items()
        if notices
    ]
    untested: dict[str, list[str]] = {}
    for test in comparison.tests:
        if test.reason:
            untested.setdefault(test.reason, []).append(f"{test.restricted} against {test.general}")
    notes += [f"No likelihood-ratio test of {listing(pairs, 6)}: {reason}." for reason, pairs in untested.items()]
    return simple_sheet("Models compared", ("Model", *comparison.records), rows, notes)


def _ratio_tests(comparison: Comparison) -> Sheet:
    rows = [
        (f"{test.restricted} within {test.general}", formatted(test.statistic, ".2f"), str(test.df), p_value(test.p))
        for test in comparison.tests
        if test.p is not None
    ]
    note = "A small p rejects the restrictions. Like the Hessian's errors, it takes the larger model to be right."
    return simple_sheet("Likelihood-ratio tests", ("Models", "Chi-square", "Degrees of freedom", "p"), rows, [note])


def _estimates(comparison: Comparison) -> Sheet:
    records = list(comparison.records.values())
    labels = [Labels(load_spec(r.spec)) for r in records]
    tables = [_with_errors(record, label) for record, label in zip(records, labels, strict=True)]
    parts = ("Initialisation", "Transition", "Choice", "Memory", "Derived")
    headings = dict.fromkeys(heading for table in tables for heading in table)
    rows = [
        (group, (shown, *(table.get((group, label), ("", ""))[line] for table in tables)))
        for part in parts
        for group, label in headings
        if group.startswith(part)
        for line, shown in enumerate((label, ""))
    ]
    notes = ["Standard errors, from the Hessian, are in brackets."]
    if weighted := [name for name, r in comparison.records.items() if r.weighted]:
        notes = [f"Standard errors are in brackets: robust for {listing(weighted)}, since weights are used."]
    notes += dict.fromkeys(note for r, label in zip(records, labels, strict=True) for note in label.notes(r.parameters))
    return Sheet("Estimates compared", ("Parameter", *comparison.records), grouped(rows), notes)


def _with_errors(record: Record, labels: Labels) -> dict[tuple[str, str], tuple[str, str]]:
    """Each estimate and its error, by group and label. A coefficient and its logarithm share a name but not a label."""
    rows = [(r.group, labels(name, r.label), r, labels.why_no_error(name, r)) for name, r in record.parameters.items()]
    derived = [("Derived values", name, row, None) for name, row in record.derived.items()]
    return {
        (group, label): (figure(row.estimate), f"({why or figure(row.robust_se if record.weighted else row.se)})")
        for own in (rows, derived)
        for group, label, row, why in own
    }


def validation_sheet(validation: Validation) -> Sheet:
    rows = [
        (
            score.name,
            formatted(score.log_loss, ".4f"),
            percent(score.hit_rate),
            *(
                (formatted(score.behind_best, "+.4f"), formatted(score.behind_best_se, ".4f"))
                if score.behind_best
                else ("best", "")
            ),
        )
        for score in validation.scores
    ]
    people = counted(validation.n_people, "person", "people")
    notes = [
        f"One step ahead on the same {counted(validation.n_occasions, 'occasion')} of {people}. "
        "Lower log-loss is better; the error of its gap is clustered by person."
        + " Scores are weighted."
        * validation.weighted
    ]
    left_out = [
        f"{counted(own.occasions, 'occasion')} and {counted(own.people, 'person', 'people')} from {name}"
        for name, own in validation.left_out.items()
        if own.occasions
    ]
    if left_out:
        notes.append(f"Each spec is fitted to the occasions that all of them model. Left out: {'; '.join(left_out)}.")
    header = ("Model", "Log-loss", "Hit rate", "Behind the best", "Std. err.")
    return simple_sheet(f"Hold-out prediction: {validation.scheme}", header, rows, notes)
