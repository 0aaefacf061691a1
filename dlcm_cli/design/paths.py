"""Terms one occasion at a time, on paths whose choices are not yet known.

A path is one possible sequence of a person: a simulated one, or one history among their uncertain choices. It keeps a
running state in place of its earlier rows.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, cast

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.design.kernels import MemoryRows, Recall
from dlcm_cli.design.later_warmups import LaterWarmups
from dlcm_cli.design.values import TermValues
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.meaning.terms import Term, parameters_in


class PathValues(TermValues):
    """For each occasion, call `begin`, read the terms, and call `settle` with the choices that were made.

    Paths may end, the last ones first. Terms are defined in TermValues; only their four ways to reach other rows
    are redefined here.
    """

    def __init__(
        self,
        panel: Panel,
        terms: Collection[Term],
        settings: Mapping[str, float] | None,
        n_paths: int,
        later: LaterWarmups | None = None,
        deviations: Mapping[str, Floats] | None = None,
    ) -> None:
        """`deviations` are what each path (n_paths,) adds to the parameters that differ between people."""
        super().__init__(panel, settings)
        self.vary(deviations or {})
        self._later = later
        self._terms, self._columns, self._opens = terms, dict(panel.columns), panel.opens
        self._carried: dict[Node, Any] = {}  # each lag() and sum, as it stands on the paths' next row
        self.learn_together(terms)
        self._learners = [(nodes, self._learner(nodes, n_paths)) for nodes in self._companions]
        has_gaps = panel.incomplete or any(self.source_of(nodes[0]).op == "met_and_known" for nodes in self._companions)
        self._is_traced = settings is not None and has_gaps
        if self._is_traced:
            self._tracer = PathValues(panel, terms, None, n_paths)
        self._has_begun = False

    @property
    def _evaluators(self) -> list["PathValues"]:
        """Not stored, since an object that holds itself is not freed until Python next collects."""
        return [cast(PathValues, self._tracer), self] if self._is_traced else [self]

    @property
    def size(self) -> int:
        """About how many numbers the memory of one path holds."""
        return sum(state[0].size for _, learner in self._learners for state in learner.state)

    def begin(self, rows: Ints, in_warmup: Flags, given: Mapping[Node, Floats] | None = None) -> None:
        """Each path that is still going arrives at one of the panel's rows, where some nodes' values may be given."""
        for values in self._evaluators:
            values._selection, values._n_rows = rows, len(rows)
            values._known = {Node("in_warmup"): in_warmup, **(given or {})}
            for nodes, _ in values._learners:  # memory sees every row, whether or not a term reads it there
                values.of(nodes[0])
            if not values._has_begun:  # this finds out which lags and totals the terms need carried
                known, values._choice = dict(values._known), np.zeros(len(rows), np.int64)
                for term in self._terms:
                    values.of(term.node)
                values._known = known  # a response's terms may read the choice, which is not yet made
            values._has_begun = True

    def choose(self, choice: Ints, outcomes: Mapping[Node, Floats]) -> None:
        """Lets the terms of responses read this row's choice and outcomes, ahead of `settle`."""
        for values in self._evaluators:
            values._choice = choice
            values._known |= outcomes

    def settle(self, choice: Ints, outcomes: Mapping[Node, Floats]) -> None:
        """Takes in each path's choice (-1 if unknown), and its outcomes where those are not the panel's own."""
        self.choose(choice, outcomes)
        for values in self._evaluators:
            lessons = [values._lessons(nodes) for nodes, _ in values._learners]
            carried: dict[Node, Any] = {}
            while due := [node for node in values._carried if node not in carried]:  # one lag may bring in another
                for node in due:
                    carried[node] = values._on_next_row(node)
            for (nodes, learner), own in zip(values._learners, lessons, strict=True):
                learner.run(values._rows_for(nodes[0]), values._keys_of(nodes[0]), lessons=own)
            values._carried = carried

    def branch(self, parents: Ints) -> None:
        """Between `begin` and `settle`: goes on with these paths, each as often as it is listed."""

        def of_parents(x: Any) -> Any:
            if isinstance(x, Recall):
                return Recall(*map(of_parents, x))
            return x.take(parents, axis=-1, mode="clip")  # a single value stands for every path

        for values in self._evaluators:
            values._selection, values._n_rows = values._selection[parents], len(parents)
            kept = {node: x for node, x in values._known.items() if node.op in ("recall", "in_warmup")}
            values._known = {node: of_parents(x) for node, x in kept.items()}
            values._carried = {node: of_parents(x) for node, x in values._carried.items()}
            for _, learner in values._learners:
                learner.keep(parents)

    def _on_next_row(self, node: Node) -> Floats:
        here = self._filled(node.args[0])
        if node.op == "lag":
            return here
        if node.op == "pooled":
            return self._carried[node][..., : self._n_rows] + here
        kept = self.of(node.args[1]) if len(node.args) > 1 else 1.0
        return np.asarray(self.of(node) * kept + here)

    def _rows_for(self, node: Node) -> MemoryRows:
        rows, clock = self._selection, self.panel.clock if node.args[2].value == "clock" else None
        now = rows if clock is None else clock[rows]
        return MemoryRows(np.arange(len(rows)), self._opens[rows], now.astype(np.float64))

    def _term_column(self, node: Node) -> Floats:
        return self._columns[node].take(self._selection, axis=-1)

    _term_label_column = _term_flag_column = _term_date_column = _term_column

    def _term_lag(self, node: Node) -> Floats:
        return self._carried_over(node, np.nan)

    def _term_total(self, node: Node) -> Floats:
        return self._carried_over(node, 0.0)

    def _term_pooled(self, node: Node) -> Floats:
        so_far = self._carried.setdefault(node, np.zeros(1))[..., : self._n_rows]
        if self._later is None or self._settings is None:
            return so_far
        return so_far + self._later.ahead(node.args[0], self._settings, self._selection)

    def _carried_over(self, node: Node, at_first: float) -> Floats:
        x = self._carried.setdefault(node, np.full(1, at_first))[..., : self._n_rows]
        opens = self._opens[self._selection]
        if opens.any() or x.shape[-1] < self._n_rows:
            return np.where(opens, at_first, x)
        return np.asarray(x)

    def _term_recall(self, node: Node) -> Recall:
        nodes, learner = next(group for group in self._learners if node in group[0])
        learner.run(self._rows_for(node), self._keys_of(node), recall := self._priors(nodes))
        self._know(nodes, recall)
        return self._known[node]


class MovedPathValues(PathValues):
    """The same paths at another value of one parameter. Whatever does not hold that is read from `centre`.

    So `centre` must `begin` and `choose` before these do, and `settle` after them.
    """

    def __init__(
        self,
        centre: PathValues,
        moved: str,
        terms: Collection[Term],
        settings: Mapping[str, float],
        n_paths: int,
        deviations: Mapping[str, Floats],
    ) -> None:
        self._centre, self._moved = centre, moved
        super().__init__(centre.panel, terms, settings, n_paths, centre._later, deviations)
        self._tracer, self._is_traced = centre._tracer, False  # what is unknown does not depend on a parameter

    def of(self, node: Node) -> Any:
        if self._moved in parameters_in(node):
            return super().of(node)
        return self._centre.of(node)

    def learn_together(self, terms: Iterable[Term]) -> None:
        super().learn_together(terms)
        groups = ([node for node in group if self._moved in parameters_in(node)] for group in self._companions)
        self._companions = list(filter(None, groups))

    def begin(self, rows: Ints, in_warmup: Flags, given: Mapping[Node, Floats] | None = None) -> None:
        known = self._centre._known
        if not self._has_begun:  # terms are then tried out before the choice is made, and must leave no values behind
            known = dict(known)
        super().begin(rows, in_warmup, given)
        self._centre._known = known
