"""The tables that describe one fit."""

from collections.abc import Mapping, Sequence

from dlcm_cli.base.errors import counted, listing
from dlcm_cli.estimation.results import Derived, Estimate, Record
from dlcm_cli.output.sheet import Row, Sheet, figure, formatted, grouped, loglik, percent, simple_sheet
from dlcm_cli.panel.panel import Step

CRITERIA = {"aic": "AIC", "bic_people": "BIC (n = people)", "bic_occasions": "BIC (n = occasions)"}


def title_of(record: Record) -> str:
    return f"{record.spec.get('title', record.name)}: {record.model}"


def fit_sheets(record: Record) -> dict[str, Sheet]:
    """Every table that applies to this fit, in reading order."""
    sheets = {
        "sample": attrition_sheet(record.attrition),
        "estimates": _estimates(record),
        "implied": _derived("Implied by the random coefficients", record.implied),
        "derived": _derived("Derived values", record.derived),
        "bootstrap": _bootstrap(record),
        "classes": _classes(record),
        "profile": _profile(record),
        "fit": _statistics(record),
    }
    return {name: sheet for name, sheet in sheets.items() if sheet and sheet.rows}


def attrition_sheet(steps: Sequence[Step]) -> Sheet:
    before = [steps[0], *steps[:-1]]
    rows = [
        (
            step.reason,
            f"{step.people:,}",
            f"{last.people - step.people:,}" if last.people > step.people else "",
            f"{step.rows:,}",
        )
        for last, step in zip(before, steps, strict=True)
    ]
    return simple_sheet("Sample", ("Step", "People", "Dropped", "Occasions"), rows)


def _estimates(record: Record) -> Sheet:
    def cells(row: Estimate) -> Row:
        p = "<0.001" if row.p is not None and row.p < 0.001 else formatted(row.p, ".3f")
        errors = (
            ("fixed", "", "", "") if row.fixed else (figure(row.se), figure(row.robust_se), formatted(row.z, ".2f"), p)
        )
        return (row.label, figure(row.estimate), *errors, formatted(row.gradient, ".1e"))

    notes = ["z and p use the Hessian's standard error; robust errors cluster by person."]
    if len(record.class_shares) > 1:
        notes.append(f"The reference class is {record.reference_class}.")
    if len(record.decay_grid) > 1:
        notes.append(f"Standard errors are conditional on the selected memory: {_memory(record)}.")
    header = ("Parameter", "Estimate", "Std. err.", "Robust s.e.", "z", "p", "Gradient")
    return Sheet("Estimates", header, grouped((row.group, cells(row)) for row in record.parameters.values()), notes)


def _derived(title: str, values: Mapping[str, Derived]) -> Sheet:
    rows = [(name, *map(figure, (v.estimate, v.se, v.robust_se, v.low, v.high))) for name, v in values.items()]
    note = "Delta-method errors. The 95% interval uses the Hessian covariance, not the robust one."
    return simple_sheet(title, ("Value", "Estimate", "Std. err.", "Robust s.e.", "95% low", "95% high"), rows, [note])


def _bootstrap(record: Record) -> Sheet | None:
    if (boot := record.bootstrap) is None:
        return None
    estimates = record.estimates | {name: v.estimate for name, v in (record.implied | record.derived).items()}
    rows = [
        (
            *(
                (record.parameters[name].group, record.parameters[name].label)
                if name in record.parameters
                else ("Derived values", name)
            ),
            estimates[name],
            v,
        )
        for name, v in (boot.parameters | boot.implied | boot.derived).items()
    ]
    rows += [("Memory", "decay (mu)", record.decay, boot.decay)] if boot.decay else []
    return Sheet(
        "Bootstrap by person",
        ("Parameter", "Estimate", "Std. err.", "2.5%", "97.5%"),
        grouped((group, (label, *map(figure, (value, v.se, v.low, v.high)))) for group, label, value, v in rows),
        [f"Percentiles of {counted(boot.replicates - len(boot.failures), 'replicate')}; {len(boot.failures)} failed."],
    )


def _classes(record: Record) -> Sheet | None:
    if len(record.class_shares) == 1:
        return None
    moves = record.mean_transition or {}
    rows = [
        (name, percent(share), *map(percent, moves.get(name, {}).values()))
        for name, share in record.class_shares.items()
    ]
    title = "Class shares and mean transition matrix" if moves else "Class shares"
    return simple_sheet(title, ("Class", "Share of occasions", *(f"To {name}" for name in moves)), rows)


def _profile(record: Record) -> Sheet | None:
    if len(record.decay_grid) < 2:
        return None
    rows = [
        (
            f"Memory length {point.memory_length}",
            (
                f"{point.decay:g}",
                loglik(point.loglik),
                "best"
                if (point.memory_length, point.decay) == record.memory
                else loglik(point.loglik and point.loglik - record.loglik),
            ),
        )
        for point in record.decay_grid
    ]
    notes = []
    if interval := record.decay_interval:
        decays = [point.decay for point in record.decay_grid]
        least = f"{min(decays):g} or less" if min(decays) else "0"
        low = least if interval.low is None else f"{interval.low:.3g}"
        high = f"{max(decays):g} or more" if interval.high is None else f"{interval.high:.3g}"
        notes.append(f"95% likelihood-ratio interval for mu: {low} to {high}, around a peak near {interval.peak:.3g}.")
    return Sheet("Profile over memory", ("Decay (mu)", "Log-likelihood", "Against the best"), grouped(rows), notes)


def _memory(record: Record) -> str:
    decay = "where mu cannot matter" if record.memory_length == 1 else f"mu = {record.decay:g}"
    return f"length {record.memory_length}, {decay}"


def _statistics(record: Record) -> Sheet:
    starts, settings, by_newton = (record.starts, record.spec["estimation"], record.iterations - record.em_iterations)
    rows = [
        ("People", f"{record.n_people:,}"),
        ("Occasions", f"{record.n_occasions:,}"),
        ("Alternatives", listing(record.alternatives)),
        ("Log-likelihood", f"{loglik(record.loglik)} (equal shares: {loglik(record.loglik_equal_shares)})"),
        ("Rho-squared", formatted(record.rho_squared, ".4f")),
        ("Free parameters", f"{record.n_parameters}" + ", counting mu" * (record.decay_interval is not None)),
        *((label, formatted(getattr(record, key), ".2f")) for key, label in CRITERIA.items()),
    ]
    if record.uses_memory:
        rows.append(("Memory", _memory(record)))
    if check := record.draws_check:
        moved = f"with {check.draws:,}, the log-likelihood moves by {check.loglik - record.loglik:+.2f}"
        rows.append(("Draws", f"{settings['draws']:,} per {settings['mixing']}; {moved}"))
    if starts.finished > 1:
        rows.append(
            (
                "Starts",
                f"{starts.reached_best} reached the best, of {starts.finished} finished and {starts.tried} tried",
            )
        )
    rows.append(("Iterations", f"{record.iterations:,} ({record.em_iterations:,} EM, {by_newton:,} quasi-Newton)"))
    rows.append(("Converged", f"{'yes' if record.converged else 'NO'}: {record.stop_reason}"))
    return simple_sheet("Fit", (), rows)
