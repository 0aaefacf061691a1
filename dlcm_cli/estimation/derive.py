"""Functions of the parameters, with delta-method errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dlcm_cli.base.errors import Notice, listing
from dlcm_cli.estimation.results import Z_95, Derived, Record
from dlcm_cli.spec.expression import Node, parse
from dlcm_cli.spec.functions import calculate_named
from dlcm_cli.spec.parameters import implied_formulas, list_parameters
from dlcm_cli.spec.schema import Spec

_STEP = 1e-4  # in standard errors


def derived_values(spec: Spec, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters, then what their distributions imply, then the spec's derived values."""
    values = dict(parameters)
    for name, source in (implied_formulas(spec) | spec.derived).items():
        values[name] = calculate_named(parse(source), values, "parameter")
    return values


def with_derived(spec: Spec, record: Record) -> Record:
    theta, names = np.array(list(record.estimates.values())), list(record.parameters)
    plain, robust = record.covariance_matrix(), record.covariance_matrix(robust=True)
    # A parameter without an error gets a step of NaN, which spreads to exactly the values that use it.
    steps = _STEP * np.sqrt(np.diag(plain))
    shifts = np.hstack([np.zeros((len(theta), 1)), np.diag(steps), -np.diag(steps)])
    values = derived_values(spec, dict(zip(names, theta[:, None] + shifts, strict=True)))

    def row(name: str) -> Derived:
        at = np.broadcast_to(values[name], shifts.shape[1])
        with np.errstate(all="ignore"):
            change = at[1 : 1 + len(theta)] - at[1 + len(theta) :]
            used = change != 0
            slope = change[used] / (2 * steps[used])
            se, robust_se = (
                float(np.sqrt(slope @ matrix[np.ix_(used, used)] @ slope)) if used.any() else np.nan
                for matrix in (plain, robust)
            )
        value = float(at[0])
        return Derived(estimate=value, se=se, robust_se=robust_se, low=value - Z_95 * se, high=value + Z_95 * se)

    derived = {name: row(name) for name in spec.derived}
    record = record.model_copy(
        update={"implied": {name: row(name) for name in implied_formulas(spec)}, "derived": derived}
    )
    notices = []
    if undefined := [name for name, value in derived.items() if value.estimate is None]:
        message = f"{listing(undefined)}: not finite at the estimates. Look for a division by zero, or a bad log."
        notices.append(Notice("undefined_derived", message))
    log_means = {p.name for p in list_parameters(spec) if p.is_log_mean}
    for name, source in spec.derived.items():
        for mean in sorted(log_means & _names_outside_exp(parse(source))):
            message = (
                f"{name} uses {mean}, which is the mean of the coefficient's logarithm. For the coefficient itself, "
                f"use {mean}.coefficient_median or {mean}.coefficient_mean."
            )
            notices.append(Notice("log_scale_derived", message))
    return record.with_warnings(*(notice for notice in notices if notice not in record.warnings))


def _names_outside_exp(node: Node) -> set[str]:
    if node.op == "name" or node.value == "exp":
        return {node.value}
    return set().union(*map(_names_outside_exp, node.args))
