"""The value of any term on any rows: the one place where the term table is defined."""

from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.design.kernels import advance_history
from dlcm_cli.design.memory import Learner, MemoryPoint, Recall
from dlcm_cli.panel.conditions import ColumnValues
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.terms import HISTORY, LOOK_BACK, REMEMBERING, Terms, uses

_CHEAPEST = MemoryPoint(1, 0.0)


class _History(NamedTuple):
    counts: Ints
    pairs: Ints
    switches: Ints


class TermValues(ColumnValues):
    """Terms on all m = n rows of a panel. A value is a scalar, (m,) or, per alternative, (J, m) or (J, 1).

    NaN is either unknown (a gap in the data, or a history not yet begun) or a fault such as log(-1). To tell which,
    a tracer evaluates the same term with arithmetic that passes NaN on and never makes one.
    """

    def __init__(
        self, panel: Panel, memory: MemoryPoint = _CHEAPEST, warmup: Ints | None = None, tracing: bool = False
    ) -> None:
        """warmup (S,) is by session. Without it, warmup_share reads every row as a part of the warm-up."""
        super().__init__(panel.columns, panel.vocabulary, panel.alternatives)
        self.panel = panel.by_session()
        self.memory = memory
        self._warmup, self._tracing = warmup, tracing
        self._step = self.panel.occasion
        self._rows: Ints = np.arange(panel.n_rows)
        self._recalls: dict[Node, Recall] = {}

    def move_to(self, memory: MemoryPoint) -> None:
        """Forget what depends on memory, and keep the rest."""
        self.memory, self._recalls = memory, {}
        self._known = {node: x for node, x in self._known.items() if not uses(node, (*REMEMBERING, "mismatch"))}

    def per_occasion(self, node: Node) -> Floats:
        """(m,)"""
        return np.broadcast_to(self.of(node), len(self._rows))

    def per_alternative(self, node: Node) -> Floats:
        """(J, m)"""
        x, shape = self.of(node), (len(self._alternative), len(self._rows))
        return np.asarray(x) if np.shape(x) == shape else np.broadcast_to(x, shape)

    def unknown(self, node: Node) -> Flags:
        """(m,) whether a term lacks something that it is made from, for any available alternative."""
        lacking = np.isnan(self._tracer.per_alternative(node)) & self.panel.available_on(self._selection)
        return np.asarray(lacking.any(axis=0))

    def predictable(self, terms: Terms) -> Flags:
        """(m,) whether the choice set and every utility term are known."""
        unknown_offer, known = self.panel.unknown_offer, np.ones(len(self._rows), dtype=bool)
        if self.panel.incomplete:
            for node in {term.node for group in terms.utilities for term in group}:
                known &= ~self.unknown(node)
        return known if unknown_offer is None else known & ~unknown_offer[self._selection]

    def learnt(self, node: Node) -> Ints:
        """(m,) the alternative of which each row adds an experience to this expected(), or -1."""
        return np.asarray(self.of(self.source_of(node)), np.int64)

    def source_of(self, node: Node) -> Node:
        """The term behind `learnt`, which is one and the same for all expectations that no gap can touch."""
        may_be_unknown = self.panel.incomplete or uses(node.args[0], (*HISTORY, *LOOK_BACK))
        return Node("source", node.args if may_be_unknown else ())

    @cached_property
    def _tracer(self) -> "TermValues":
        return self if self._tracing else TermValues(self.panel, tracing=True)

    def _operate(self, node: Node) -> Any:
        return reduce(np.maximum, map(self.of, node.args)) if self._tracing else super()._operate(node)

    def _earlier(self, node: Node) -> Floats:
        """(n,) or (J, n): a term on the whole panel, to be read only at rows before the current ones."""
        return self._filled(self.of(node))

    def _filled(self, value: Any) -> Floats:
        shape = (*np.shape(value)[:-1], len(self._rows))
        return np.asarray(value) if np.shape(value) == shape else np.broadcast_to(value, shape)

    def _previous(self, values: Any, on_first_row: float) -> Floats:
        return np.where(self._step[self._selection] > 0, values[..., self._rows - 1], on_first_row)

    def _at_choice(self, values: Any) -> Any:
        """(m,) from (J, m); arbitrary where the choice is unknown."""
        return values.take(self.of(Node("chosen_cell")))

    def _term_chosen_cell(self, node: Node) -> Ints:
        return self.panel.choice[self._selection].astype(np.int64) * len(self._rows) + np.arange(len(self._rows))

    def _term_chosen(self, node: Node) -> Any:
        if np.ndim(value := self.of(node.args[0])) < 2:
            return value
        x = self._at_choice(self.per_alternative(node.args[0]))
        return np.where(self.panel.choice[self._selection] < 0, np.nan, x) if self.panel.incomplete else x

    def _term_lag(self, node: Node) -> Floats:
        return self._previous(self._earlier(_recorded_for(node)), np.nan)

    # Memory

    def _recall(self, node: Node) -> Recall:
        if node not in self._recalls:
            source, experienced = self._earlier(self.source_of(node)), self._earlier(_recorded_for(node))
            self._recalls[node] = self._learner(node).recall(self._rows, source, experienced)
        return self._recalls[node]

    def _learner(self, node: Node) -> Learner:
        return Learner(self.panel, self._step, self.memory, node.value, in_turn=False)

    def _term_source(self, node: Node) -> Floats:
        """The choice, unless what was experienced on it is unknown."""
        choice = self.panel.choice[self._selection].astype(np.float64)
        return np.where(np.isnan(self._tracer.of(Node("chosen", node.args))), -1.0, choice) if node.args else choice

    def _term_expected(self, node: Node) -> Floats:
        return self._recall(node).expected

    def _term_surprise(self, node: Node) -> Floats:
        return self._previous(self._earlier(_recorded_for(node)), np.nan)

    def _term_mismatch(self, node: Node) -> Floats:
        """What surprise() will be on the next row."""
        expected, tried = map(self._at_choice, self._recall(node._replace(op="expected")))
        counts = (tried | bool(node.value)) & (self.of(self.source_of(node)) >= 0)
        return np.where(counts, self.of(Node("chosen", node.args)) - expected, 0.0)

    # History

    @cached_property
    def _history(self) -> _History:
        shape = (len(self._alternative), self.panel.n_rows)
        history = _History(np.empty(shape, np.int32), np.empty(shape[1], np.int32), np.empty(shape[1], np.int32))
        self._advance(history)
        return history

    def _advance(self, history: _History) -> None:
        advance_history(self._rows, self._step, self.panel.choice, *history)

    def _n_known(self, rows: Any) -> Any:
        """How many earlier choices are known."""
        return self._history.counts[:, rows].sum(axis=0) if self.panel.incomplete else self._step[rows]

    def _term_last_choice(self, node: Node) -> Floats:
        previous = self._previous(self.panel.choice, -1)
        return np.where(previous < 0, np.nan, self._alternative == previous)

    def _term_untried(self, node: Node) -> Any:
        return (self._history.counts[:, self._selection] == 0).astype(np.float64)

    def _term_choice_share(self, node: Node) -> Any:
        return self._history.counts[:, self._selection] / self._n_known(self._selection)

    def _term_warmup_share(self, node: Node) -> Any:
        rows = self._rows
        if self._warmup is not None:
            session = np.searchsorted(self.panel.starts, rows, side="right") - 1
            rows = np.minimum(rows, self.panel.starts[session] + self._warmup[session])
        return self._history.counts[:, rows] / self._n_known(rows)

    def _term_top_share(self, node: Node) -> Any:
        return self.of(Node("choice_share")).max(axis=0)

    def _term_switch_rate(self, node: Node) -> Any:
        rate = self._history.switches[self._selection] / (self._history.pairs[self._selection] + 1)
        return np.where(self._n_known(self._selection) > 0, rate, np.nan)

    def _term_total_switch_rate(self, node: Node) -> Any:
        panel = self.panel
        switches, pairs = (panel.count_choices(rows).sum(axis=1) for rows in (panel.switched, panel.previous >= 0))
        return (switches / (pairs + 1))[panel.person]

    def _term_total_top_share(self, node: Node) -> Any:
        counts = self.panel.count_choices()
        return (counts.max(axis=1) / counts.sum(axis=1))[self.panel.person]

    # Comparisons of the alternatives

    def _among_available(self, node: Node) -> tuple[Floats, Floats]:
        """(J, m) values, with -inf for what is unavailable; and (m,) the gap within which two of them tie."""
        is_open = self.panel.available_on(self._selection)
        x = np.where(is_open, self.per_alternative(node), -np.inf)
        if self.panel.unknown_offer is not None:
            x[:, self.panel.unknown_offer[self._selection]] = np.nan
        return x, np.where(is_open, self._rounding(node), 0.0).max(axis=0)

    def _term_best(self, node: Node) -> Floats:
        x, tie = self._among_available(node.args[0])
        top = x.max(axis=0)
        return np.where(np.isnan(top), np.nan, (x >= top - tie) & self.panel.available_on(self._selection))

    def _term_regret(self, node: Node) -> Any:
        rivals, tie = self._among_available(node.args[0])
        gaps = (rival - self.per_alternative(node.args[0]) for rival in rivals)
        return sum(np.where(gap <= tie, 0.0, gap) for gap in gaps)


class StepwiseValues(TermValues):
    """The same terms, one occasion of many people at a time, while their choices are being drawn."""

    def __init__(
        self, panel: Panel, memory: MemoryPoint, terms: Terms, warmup: Ints | None = None, tracing: bool = False
    ) -> None:
        super().__init__(panel, memory, warmup, tracing)
        self._records: dict[Node, Floats] = {}
        self._learners = {
            node: Learner(self.panel, self._step, memory, node.value, in_turn=True)
            for node in dict.fromkeys(node._replace(op="expected") for node in terms.nodes(*REMEMBERING))
        }
        sources = list(map(self.source_of, self._learners))
        self._recorded = list(
            dict.fromkeys([*map(_recorded_for, [*terms.nodes(*LOOK_BACK), *self._learners]), *sources])
        )
        self._in_step: list[StepwiseValues] = [self]
        if not tracing and (panel.incomplete or any(source.args for source in sources)):
            self._tracer = StepwiseValues(panel, _CHEAPEST, terms, tracing=True)
            self._in_step.insert(0, self._tracer)

    def begin(self, rows: Ints) -> None:
        for values in self._in_step:
            values._rows = values._selection = rows
            values._known, values._recalls = {}, {}
            values._advance(values._history)
            for node in values._learners:  # each takes in every row, whether or not a term reads it there
                values._recall(node)

    def settle(self) -> None:
        """Record the current rows' outcomes, once the panel holds their choices."""
        for values in self._in_step:
            values._known = {}
            for node in values._recorded:
                values._earlier(node)[..., values._rows] = values._filled(values.of(node))

    def _learner(self, node: Node) -> Learner:
        return self._learners[node]

    def _earlier(self, node: Node) -> Floats:
        if node not in self._records:
            self._records[node] = np.full((*np.shape(self.of(node))[:-1], self.panel.n_rows), np.nan)
        return self._records[node]


def _recorded_for(node: Node) -> Node:
    """What lag(), expected() or surprise() reads on earlier rows."""
    if node.op == "surprise":
        return node._replace(op="mismatch")
    return node.args[0] if node.op == "lag" else Node("chosen", node.args)
