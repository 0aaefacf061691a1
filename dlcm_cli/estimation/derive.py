"""Functions of the parameters, with intervals by the delta method and from draws of the parameters."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.errors import Notice, listing
from dlcm_cli.estimation.results import Z_95, Derived, Record
from dlcm_cli.spec.expression import Node, parse
from dlcm_cli.spec.functions import calculate_named
from dlcm_cli.spec.parameters import implied_formulas, list_parameters, parameter_ranges
from dlcm_cli.spec.schema import Spec

Range = tuple[float, float]

_ANY, _POSITIVE, _NEGATIVE = (-math.inf, math.inf), (0.0, math.inf), (-math.inf, 0.0)
_STEP = 1e-4  # in standard errors
_ROUNDING = 1e-14
_DRAWS = 20_000  # puts an end of an interval within about 0.015 standard errors
_UNDEFINED_DRAWS = 0.01  # the share that may be left out of an interval


def derived_values(spec: Spec, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters, then what their distributions imply, then the spec's derived values."""
    values = dict(parameters)
    for name, source in (implied_formulas(spec) | spec.derived).items():
        values[name] = calculate_named(parse(source), values, "parameter")
    return values


def ranges(spec: Spec) -> dict[str, Range]:
    """What each parameter and implied value can be. A derived value has a range only if it renames one of them."""
    parameters = list_parameters(spec)
    found = parameter_ranges(spec)
    means = [p for p in parameters if p.distribution and not p.is_spread]
    implied: dict[str, Range] = {}
    for mean in means:
        signed = _POSITIVE if mean.sign > 0 else _NEGATIVE
        own = dict.fromkeys(("variance", "sd", "coefficient_sd"), _POSITIVE)
        own |= dict.fromkeys(("coefficient_median", "coefficient_mean"), signed)
        own |= {f"correlation.{other.term}": (-1.0, 1.0) for other in means}
        implied |= {f"{mean.name}.{suffix}": limits for suffix, limits in own.items()}
    found |= {name: implied.get(name, _ANY) for name in implied_formulas(spec)}
    for name, source in spec.derived.items():
        node = parse(source)
        found[name] = found[node.value] if node.op == "name" else _ANY
    return found


def log_scale_names(spec: Spec) -> set[str]:
    """The parameters and implied values that describe the logarithm of a coefficient."""
    parameters = list_parameters(spec)
    names = {p.name for p in parameters if p.is_logarithmic}
    means = [p for p in parameters if p.distribution and not p.is_spread]
    for mean in means:
        names |= {f"{mean.name}.variance", f"{mean.name}.sd"} if mean.is_logarithmic else set()
        for other in means:
            if other.owner == mean.owner and (mean.is_logarithmic or other.is_logarithmic):
                names |= {f"{mean.name}.{kind}.{other.term}" for kind in ("covariance", "correlation")}
    return names


def parameter_draws(spec: Spec, record: Record, count: int, seed: int = 0) -> Floats:
    """(P, count) from the estimates' normal approximation, in the order of the spec's parameters.

    Draws come in opposite pairs and stay in range. A parameter whose error is undefined is NaN in all of them.
    """
    parameters = list_parameters(spec)
    order = [record.covariance.names.index(p.name) for p in parameters]
    covariance = record.covariance_matrix(record.weighted)[np.ix_(order, order)]
    errors = np.sqrt(np.diag(covariance))
    varied = errors > 0
    values, vectors = np.linalg.eigh(covariance[np.ix_(varied, varied)] / np.outer(errors[varied], errors[varied]))
    # Unlike a Cholesky factor, the symmetric root exists where parameters are equal, and keeps them so.
    root = vectors * np.sqrt(np.where(values > 1e-12, values, 0.0)) @ vectors.T
    half = root @ np.random.default_rng(seed).standard_normal((len(root), -(-count // 2)))
    standard = np.zeros((len(parameters), count))
    standard[varied] = np.hstack([half, -half])[:, :count]
    draws = np.array([record.parameters[p.name].estimate for p in parameters])[:, None] + errors[:, None] * standard
    # A negative spread is the same distribution as a positive one with its standard normal reversed.
    reversed_normals = {(p.owner, p.term): draws[i] < 0 for i, p in enumerate(parameters) if p.is_non_negative}
    limits = ranges(spec)
    for p, row in zip(parameters, draws, strict=True):
        if p.factor is not None:
            row[reversed_normals[p.owner, p.factor]] *= -1
        np.clip(row, *limits[p.name], out=row)
    return draws


def with_derived(spec: Spec, record: Record) -> Record:
    implied = implied_formulas(spec)
    rows = _rows(spec, record, [*implied, *spec.derived]) if implied or spec.derived else {}
    derived = {name: rows[name] for name in spec.derived}
    kept = [notice for notice in record.warnings if notice.code not in ("undefined_derived", "log_scale_derived")]
    update = {"implied": {name: rows[name] for name in implied}, "derived": derived, "warnings": kept}
    return record.model_copy(update=update).with_warnings(*_notices(spec, derived))


def _rows(spec: Spec, record: Record, wanted: list[str]) -> dict[str, Derived]:
    theta, names, limits = np.array(list(record.estimates.values())), list(record.parameters), ranges(spec)
    plain, robust = record.covariance_matrix(), record.covariance_matrix(robust=True)
    # A parameter without an error gets a step of NaN, which spreads to exactly the values that use it.
    steps = _STEP * np.sqrt(np.diag(plain))
    shifts = np.hstack([np.zeros((len(theta), 1)), np.diag(steps), -np.diag(steps)])
    shifted = derived_values(spec, dict(zip(names, theta[:, None] + shifts, strict=True)))
    draws = parameter_draws(spec, record, _DRAWS)
    drawn = derived_values(spec, {p.name: row for p, row in zip(list_parameters(spec), draws, strict=True)})

    def row(name: str) -> Derived:
        at = np.broadcast_to(shifted[name], shifts.shape[1])
        value = float(at[0])
        with np.errstate(all="ignore"):
            change = at[1 : 1 + len(theta)] - at[1 + len(theta) :]
            used = ~(np.abs(change) <= _ROUNDING * abs(value))
            slope = change[used] / (2 * steps[used])
            se, robust_se = (
                float(np.sqrt(slope @ matrix[np.ix_(used, used)] @ slope)) if used.any() else math.nan
                for matrix in (plain, robust)
            )
            reach = Z_95 * (robust_se if record.weighted else se)
            low, high = np.clip([value - reach, value + reach], *limits[name])
        ends = central_95(np.broadcast_to(drawn[name], _DRAWS), _UNDEFINED_DRAWS) if math.isfinite(value) else None
        draws_low, draws_high = np.clip(ends, *limits[name]) if ends else (None, None)
        return Derived(
            estimate=value, se=se, robust_se=robust_se, low=low, high=high, draws_low=draws_low, draws_high=draws_high
        )

    return {name: row(name) for name in wanted}


def central_95(values: Floats, undefined_share: float = 0.0) -> Range | None:
    """None if too many values are undefined, or if the ends coincide, which would claim certainty."""
    finite = values[np.isfinite(values)]
    if len(finite) < max(2, (1 - undefined_share) * len(values)):
        return None
    low, high = np.quantile(finite, [0.025, 0.975])
    return (float(low), float(high)) if high - low > 100 * _ROUNDING * abs(high) else None


def _notices(spec: Spec, derived: Mapping[str, Derived]) -> list[Notice]:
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
    return notices


def _names_outside_exp(node: Node) -> set[str]:
    if node.op == "name" or node.value == "exp":
        return {node.value}
    return set().union(*map(_names_outside_exp, node.args))
