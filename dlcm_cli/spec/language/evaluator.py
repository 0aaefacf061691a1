"""Evaluates resolved expressions on arrays, with comparisons that rounding error cannot sway."""

from typing import Any

import numpy as np

from dlcm_cli.spec.language.expression import COMPARISONS, Node
from dlcm_cli.spec.language.functions import OPERATIONS

_ROUNDING = 1e-12  # relative to the numbers that a value was computed from
_WIDEST_TIE = 1e-4  # so that long whole numbers, such as timestamps, stay distinct
_AS_WRITTEN = ("number", "column", "text", "label_column", "date_column")


class Evaluator:
    """Does the arithmetic, once for each distinct part. Any other operation is the method _term_<operation>."""

    def __init__(self) -> None:
        self._known: dict[Node, Any] = {}

    def of(self, node: Node) -> Any:
        value = self._known.get(node)
        if value is None:
            with np.errstate(all="ignore"):
                if node.op in OPERATIONS:
                    compute = self._operate
                else:
                    compute = getattr(self, f"_term_{node.op}")
                value = self._known[node] = compute(node)
        return value

    def _term_number(self, node: Node) -> Any:
        return np.float64(node.value)

    def _operate(self, node: Node) -> Any:
        values = [self.of(argument) for argument in node.args]
        if node.op in COMPARISONS and any(side.op not in _AS_WRITTEN for side in node.args):
            tied = np.abs(values[0] - values[1]) <= self._rounding(node._replace(op="-"))
            values[0] = np.where(tied, values[1], values[0])
        return OPERATIONS[node.op](*values)

    def _rounding(self, node: Node) -> Any:
        """How far rounding may have moved a value."""
        return np.fmin(_ROUNDING * self._magnitude(node), _WIDEST_TIE)

    def _magnitude(self, node: Node) -> Any:
        """The size that a value would have if none of its parts cancelled each other."""
        if node.op in ("+", "-", "negate", "abs"):
            return sum(map(self._magnitude, node.args))
        if node.op in ("*", "/"):
            left, right = map(self._magnitude, node.args)
            if node.op == "*":
                return left * right
            return left * right / np.square(self.of(node.args[1]))
        return np.abs(self.of(node))
