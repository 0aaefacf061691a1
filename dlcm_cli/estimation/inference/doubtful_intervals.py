"""Withholds the intervals that cannot be right, and warns of errors that show a model to be incomplete."""

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import BaseModel

from dlcm_cli.base.errors import Notice, listing
from dlcm_cli.estimation.inference.derive import derived_values, drawn_values
from dlcm_cli.results.error_rules import wald
from dlcm_cli.results.record import Derived, Estimate, Record
from dlcm_cli.spec.language.expression import Node, parse
from dlcm_cli.spec.language.functions import calculate_named
from dlcm_cli.spec.meaning.parameters import Parameter, equal_groups, implied_formulas, list_parameters
from dlcm_cli.spec.sections.schema import Spec

_DISAGREE = 1.8  # a ratio of errors that chance seldom gives
_NEED_FINITE_ENDS = ("error", "z", "p", "low", "high", "draws_low", "draws_high")


def with_interval_warnings(spec: Spec, record: Record) -> Record:
    """The record with `errors_disagree` and `weak_denominator` worked out afresh, and no ends for unbounded values."""
    weak = weak_denominators(spec, record)
    notices = [*_errors_disagree(record), *_weak_denominator(weak)]
    kept = [n for n in record.warnings if n in notices or n.code not in ("errors_disagree", "weak_denominator")]
    return _without_ends(record, weak).model_copy(update={"warnings": kept}).with_warnings(*notices)


def _without_ends(record: Record, names: Container[str]) -> Record:
    def cleared(part: BaseModel, tables: Iterable[str]) -> dict[str, Any]:
        return {
            table: {name: _cleared(row) if name in names else row for name, row in getattr(part, table).items()}
            for table in tables
        }

    tables = ("parameters", "implied", "derived")
    bootstrap = record.bootstrap and record.bootstrap.model_copy(update=cleared(record.bootstrap, tables))
    return record.model_copy(update=cleared(record, tables) | {"bootstrap": bootstrap})


def _cleared(row: BaseModel) -> BaseModel:
    return row.model_copy(update={field: None for field in _NEED_FINITE_ENDS if field in type(row).model_fields})


def _errors_disagree(record: Record) -> Iterator[Notice]:
    if record.weighted or not record.converged:  # weights part the two errors even where the model is right
        return
    rows: dict[str, Estimate | Derived] = {**record.parameters, **record.derived}
    ratios = {name: row.robust_se / row.se for name, row in rows.items() if row.robust_se and row.se}
    if names := [name for name, ratio in ratios.items() if ratio > _DISAGREE]:
        message = (
            f"{listing(names)}: robust errors are up to {max(ratios.values()):.1f} times the Hessian's, so the model "
            "leaves something out, most often a way in which people differ. Try tastes, classes or random coefficients."
        )
        if all(rule.source == "hessian" for rule in record.errors):
            message += " These intervals are the Hessian's, and too narrow: estimate with `estimation.errors: larger`."
        yield Notice("errors_disagree", message)


def _weak_denominator(weak: Mapping[str, list[str]]) -> Iterator[Notice]:
    if weak:
        suspects = dict.fromkeys(name for names in weak.values() for name in names)
        message = (
            f"{listing(weak)}: the denominator may well be zero (see {listing(suspects)}), so no finite 95% "
            "interval is right, and none is given. Report the numerator and the denominator separately, or get "
            "data that determine the denominator better."
        )
        yield Notice("weak_denominator", message)


def weak_denominators(spec: Spec, record: Record) -> dict[str, list[str]]:
    """The values that divide by something whose 95% interval holds zero, with the names in that divisor.

    For a ratio, this is exactly when Fieller's interval is unbounded. A valuation divides by its numeraire.
    """
    zeros, weak = _Zeros(spec, record), _weak_valuations(spec, record)
    rows = record.implied | record.derived
    for name, source in (implied_formulas(spec) | spec.derived).items():
        nodes = list(parse(source).walk())
        found = [suspect for node in nodes if node.op == "name" for suspect in weak.get(node.value, ())]
        if name in spec.derived:  # the only implied ratio is a correlation, which its range bounds
            for divisor in filter(None, map(zeros.divisor_in, nodes)):
                found += [node.value for part in zeros.causes(divisor) for node in part.walk() if node.op == "name"]
        if found and name in rows and rows[name].estimate is not None:
            weak[name] = list(dict.fromkeys(found))
    return weak


def _weak_valuations(spec: Spec, record: Record) -> dict[str, list[str]]:
    """One that is `equal` to a valuation in another class is weak only if that class's numeraire is too."""
    parameters, weak = list_parameters(spec), dict[str, list[str]]()
    for numeraire in (p for p in parameters if p.is_coefficient and p.numeraire == p.term):
        if _may_vanish(numeraire, record):
            own = (p for p in parameters if p.owner == numeraire.owner and p.name not in spec.fixed)
            valuations = [p.name for p in own if p.is_valuation or (p.is_shift and p.term != numeraire.term)]
            weak |= {name: [numeraire.name] for name in valuations}
    shared = {name for group in equal_groups(spec) if not set(group) <= weak.keys() for name in group}
    return {name: suspects for name, suspects in weak.items() if name not in shared}


def _may_vanish(numeraire: Parameter, record: Record) -> bool:
    row = record.parameters[numeraire.name]
    if not numeraire.is_log_mean:
        return holds_zero(row)
    # A logarithm's error is the coefficient's own, as a share of its size.
    variances = ((each.rule, each.covariance.item()) for each in record.error_matrices([numeraire.name]))
    relative = wald(1.0, 0.0, variances, (-math.inf, math.inf))
    return relative is not None and relative.low <= 0


def holds_zero(row: Estimate) -> bool:
    if row.profiled:  # an end that is null is then infinite
        return (row.low is None or row.low <= 0) and (row.high is None or row.high >= 0)
    return row.low is not None and row.high is not None and row.low <= 0 <= row.high


class _Zeros:
    """Finds the parts of an expression that could make it zero, under any of the fit's error rules."""

    def __init__(self, spec: Spec, record: Record) -> None:
        self._spec, self._record = spec, record
        self._formulas = implied_formulas(spec) | spec.derived

    def divisor_in(self, node: Node) -> Node | None:
        if node.op == "/":
            return node.args[1]
        if node.op == "**" and self._at_estimates(node.args[1]) < 0:
            return node.args[0]
        return None

    def causes(self, node: Node) -> list[Node]:
        """A product is zero where a factor is. Taking it apart also finds the zeros of squares and absolute values."""
        operation = node.value if node.op == "call" else node.op
        if operation == "name" and node.value in self._formulas:
            return self.causes(parse(self._formulas[node.value]))
        if operation in ("*", "negate", "abs", "sqrt"):
            return [part for factor in node.args for part in self.causes(factor)]
        if operation == "/" or (operation == "**" and self._at_estimates(node.args[1]) > 0):
            return self.causes(node.args[0])
        if operation in ("number", "exp", "**"):
            return []
        if operation == "name":
            return [node] if holds_zero(self._record.parameters[node.value]) else []
        return [node] if self._changes_sign(node) else []

    def _changes_sign(self, node: Node) -> bool:
        for values in self._draws:
            drawn = np.atleast_1d(calculate_named(node, values, "parameter"))
            if min(np.mean(drawn <= 0), np.mean(drawn >= 0)) > 0.025 and drawn.any():
                return True
        return False

    def _at_estimates(self, node: Node) -> float:
        return float(calculate_named(node, self._estimates, "parameter"))

    @cached_property
    def _estimates(self) -> Mapping[str, Any]:
        return derived_values(self._spec, self._record.estimates)

    @cached_property
    def _draws(self) -> list[Mapping[str, Any]]:
        return list(drawn_values(self._spec, self._record))
