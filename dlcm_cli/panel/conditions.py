"""Expressions that read nothing but the columns of their own row."""

from typing import Any

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.text import label_matcher
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.evaluator import Evaluator
from dlcm_cli.spec.expression import Node


class ColumnValues(Evaluator):
    """Expressions in a panel's columns. A value is a scalar, (n,) or, per alternative, (J, n) or (J, 1)."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self.panel = panel
        self._selection: Any = slice(None)
        self._alternative = np.arange(len(panel.alternatives))[:, None]

    def _term_text(self, node: Node) -> Any:
        code = self.panel.vocabulary.find(node.value)
        return np.float64(-1 if code is None else code)

    def _term_column(self, node: Node) -> Floats:
        return self.panel.columns[node][..., self._selection]

    _term_label_column = _term_column

    def _term_alt(self, node: Node) -> Floats:
        return (self._alternative == label_matcher(self.panel.alternatives).one(node.value)).astype(np.float64)
