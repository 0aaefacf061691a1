"""The tables that set models against each other: by fit, by estimates, and by hold-out prediction."""

from collections.abc import Iterator, Sequence

from dlcm_cli.analysis.compare import Comparison
from dlcm_cli.analysis.validate import Validation
from dlcm_cli.estimation.results import Derived, Estimate
from dlcm_cli.output.fit_sheets import CRITERIA
from dlcm_cli.output.sheet import Row, Sheet, figure, formatted, grouped, loglik, percent, simple_sheet


def comparison_sheets(comparison: Comparison) -> dict[str, Sheet]:
    sheets = {"comparison": _fits(comparison), "comparison_estimates": _estimates(comparison)}
    return {name: sheet for name, sheet in sheets.items() if sheet.rows}


def _fits(comparison: Comparison) -> Sheet:
    records = list(comparison.records.values())
    rows: list[Row] = [
        ("People", *(f"{r.n_people:,}" for r in records)),
        ("Occasions", *(f"{r.n_occasions:,}" for r in records)),
        ("Free parameters", *(str(r.n_parameters) for r in records)),
        ("Log-likelihood", *(loglik(r.loglik) for r in records)),
    ]
    for key, label in CRITERIA.items():
        rows.append((label, *(formatted(getattr(r, key), ".2f") for r in records)))
        if ranks := comparison.ranks(key):
            rows.append(("  rank", *map(str, ranks.values())))
    if any(r.uses_memory for r in records):
        rows.append(("Memory length", *(str(r.memory_length) if r.uses_memory else "" for r in records)))
        rows.append(
            ("Decay (mu)", *(f"{r.decay:g}" if r.uses_memory and r.memory_length != 1 else "" for r in records))
        )
    return simple_sheet(
        "Models compared", ("Model", *comparison.records), rows, [notice.message for notice in comparison.notices]
    )


def _estimates(comparison: Comparison) -> Sheet:
    records = list(comparison.records.values())
    parameters = {name: row for r in records for name, row in r.parameters.items()}
    parts = ("Initialisation", "Transition", "Choice")
    rows = [
        (row.group, cells)
        for part in parts
        for name, row in parameters.items()
        if row.group.startswith(part)
        for cells in _with_errors(row.label, [r.parameters.get(name) for r in records])
    ]
    for name in dict.fromkeys(name for r in records for name in r.derived):
        rows += [("Derived values", cells) for cells in _with_errors(name, [r.derived.get(name) for r in records])]
    note = "Standard errors, from the Hessian, are in brackets."
    return Sheet("Estimates compared", ("Parameter", *comparison.records), grouped(rows), [note])


def _with_errors(label: str, found: Sequence[Estimate | Derived | None]) -> Iterator[Row]:
    yield (label, *(figure(row.estimate) if row else "" for row in found))
    yield ("", *(f"({'fixed' if getattr(row, 'fixed', False) else figure(row.se)})" if row else "" for row in found))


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
    note = (
        f"One step ahead on the same {validation.n_occasions:,} occasions of {validation.n_people:,} people. "
        "Lower log-loss is better; the error of its gap is clustered by person."
    )
    header = ("Model", "Log-loss", "Hit rate", "Behind the best", "Std. err.")
    return simple_sheet(f"Hold-out prediction: {validation.scheme}", header, rows, [note])
