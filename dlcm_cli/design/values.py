"""The value of any term on any rows: the one place where the term table is defined."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.text import label_matcher
from dlcm_cli.design.kernels import advance_history, remember
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.functions import OPERATIONS
from dlcm_cli.spec.terms import LOOK_BACK, Terms


class MemoryPoint(NamedTuple):
    """One point of the search over memory."""

    length: int | str
    decay: float


class _History(NamedTuple):
    counts: Ints
    latest: Ints
    switches: Ints


class TermValues:
    """Terms on all m = n rows of a panel. A value is a scalar, (m,) or, per alternative, (J, m) or (J, 1)."""

    def __init__(self, panel: Panel, memory: MemoryPoint) -> None:
        self.panel = panel
        self.memory = memory
        self._occasion = panel.occasion
        self._rows: Ints = np.arange(panel.n_rows)
        self._selection: Any = slice(None)
        self._known: dict[Node, Any] = {}
        self._alternative = np.arange(len(panel.alternatives))[:, None]

    def of(self, node: Node) -> Any:
        if node not in self._known:
            with np.errstate(all="ignore"):
                if node.op in OPERATIONS:
                    self._known[node] = OPERATIONS[node.op](*map(self.of, node.args))
                else:
                    self._known[node] = getattr(self, f"_term_{node.op}")(node)
        return self._known[node]

    def per_alternative(self, node: Node) -> Floats:
        """(J, m)"""
        return np.broadcast_to(self.of(node), (len(self._alternative), len(self._rows)))

    def _earlier(self, node: Node) -> Floats:
        """(n,) or (J, n): a term on the whole panel, to be read only at rows before the current ones."""
        return self._filled(self.of(node))

    def _filled(self, value: Any) -> Floats:
        return np.broadcast_to(value, (*np.shape(value)[:-1], len(self._rows)))

    @cached_property
    def _history(self) -> _History:
        shape = (len(self._alternative), self.panel.n_rows)
        history = _History(np.empty(shape, np.int32), np.empty(shape, np.int32), np.empty(shape[1], np.int32))
        self._advance(history)
        return history

    def _advance(self, history: _History) -> None:
        advance_history(self._rows, self._occasion, self.panel.choice, *history)

    @cached_property
    def _weight_by_age(self) -> Floats:
        return np.maximum(np.arange(self._occasion.max() + 1.0), 1.0) ** -self.memory.decay

    def _rows_before(self) -> Any:
        return np.maximum(self._occasion[self._selection], 1)

    def _previous(self, values: Any, on_first_row: float) -> Floats:
        return np.where(self._occasion[self._selection] > 0, values[..., self._rows - 1], on_first_row)

    def _term_number(self, node: Node) -> Any:
        return np.float64(node.value)

    def _term_text(self, node: Node) -> Any:
        code = self.panel.vocabulary.find(node.value)
        return np.float64(-1 if code is None else code)

    def _term_column(self, node: Node) -> Floats:
        return self.panel.columns[node][..., self._selection]

    _term_label_column = _term_column

    def _term_alt(self, node: Node) -> Floats:
        return (self._alternative == label_matcher(self.panel.alternatives).one(node.value)).astype(np.float64)

    def _term_chosen(self, node: Node) -> Any:
        if np.ndim(value := self.of(node.args[0])) < 2:
            return value
        return self.per_alternative(node.args[0])[self.panel.choice[self._selection], np.arange(len(self._rows))]

    def _term_lag(self, node: Node) -> Floats:
        return self._previous(self._earlier(recorded_for(node)), np.nan)

    def _term_expected(self, node: Node) -> Floats:
        out = np.empty((len(self._alternative), len(self._rows)))
        remember(
            self._rows,
            self._history.latest,
            _plain(self._earlier(recorded_for(node))),
            np.empty(0) if self.panel.clock is None else _plain(self.panel.clock),
            self._weight_by_age,
            self.panel.n_rows if self.memory.length == "all" else int(self.memory.length),
            self.memory.decay,
            float(node.value or "nan"),
            out,
        )
        return out

    def _term_surprise(self, node: Node) -> Floats:
        return self._previous(self._earlier(recorded_for(node)), 0.0)

    def _term_mismatch(self, node: Node) -> Floats:
        """What surprise() will be on the next row."""
        experienced, expected = (
            self.of(Node("chosen", (part,))) for part in (node.args[0], Node("expected", node.args))
        )
        tried = self._history.counts[self.panel.choice[self._selection], self._rows] > 0
        return np.where(tried, experienced - expected, 0.0)

    def _term_last_choice(self, node: Node) -> Floats:
        return (self._alternative == self._previous(self.panel.choice, -1)).astype(np.float64)

    def _term_choice_share(self, node: Node) -> Any:
        return self._history.counts[:, self._selection] / self._rows_before()

    def _term_top_share(self, node: Node) -> Any:
        return self.of(Node("choice_share")).max(axis=0)

    def _term_switch_rate(self, node: Node) -> Any:
        return self._history.switches[self._selection] / self._rows_before()

    def _term_total_switch_rate(self, node: Node) -> Any:
        return (self.panel.count_choices(self.panel.switched).sum(axis=1) / self.panel.lengths)[self.panel.person]

    def _term_total_top_share(self, node: Node) -> Any:
        return (self.panel.count_choices().max(axis=1) / self.panel.lengths)[self.panel.person]

    def _term_best(self, node: Node) -> Floats:
        is_open = self.panel.available_on(self._selection)
        x = np.where(is_open, self.per_alternative(node.args[0]), -np.inf)
        return np.where(np.isnan(x.max(axis=0)), np.nan, (x == x.max(axis=0)) & is_open)

    def _term_regret(self, node: Node) -> Any:
        x = self.per_alternative(node.args[0])
        rivals = np.where(self.panel.available_on(self._selection), x, -np.inf)
        return sum(np.maximum(rival - x, 0.0) for rival in rivals)


class StepwiseValues(TermValues):
    """The same terms, one occasion of many people at a time, while their choices are being drawn."""

    def __init__(self, panel: Panel, memory: MemoryPoint, terms: Terms) -> None:
        super().__init__(panel, memory)
        self._records: dict[Node, Floats] = {}
        looking_back = terms.nodes(*LOOK_BACK)
        looking_back += [Node("expected", node.args) for node in looking_back if node.op == "surprise"]
        self._recorded = list(dict.fromkeys(map(recorded_for, looking_back)))

    def begin(self, rows: Ints) -> None:
        self._rows = self._selection = rows
        self._known = {}
        self._advance(self._history)

    def settle(self) -> None:
        """Record the current rows' outcomes, once the panel holds their choices."""
        self._known = {}
        for node in self._recorded:
            self._earlier(node)[..., self._rows] = self._filled(self.of(node))

    def _earlier(self, node: Node) -> Floats:
        if node not in self._records:
            self._records[node] = np.full((*np.shape(self.of(node))[:-1], self.panel.n_rows), np.nan)
        return self._records[node]


def recorded_for(node: Node) -> Node:
    """What lag(), expected() or surprise() reads on earlier rows."""
    return node.args[0] if node.op == "lag" else Node("chosen" if node.op == "expected" else "mismatch", node.args)


def _plain(values: Floats) -> Floats:
    """Contiguous and writable, so that one compiled kernel serves every caller."""
    return np.require(values, np.float64, ["C", "W"])
