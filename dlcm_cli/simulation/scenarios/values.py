"""The terms on the current row of many paths, which keep a running state in place of their earlier rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.design.memory import Recall
from dlcm_cli.design.values import TermValues
from dlcm_cli.panel.panel import Panel
from dlcm_cli.simulation.scenarios.memories import Recipe
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.terms import HISTORY, REMEMBERING, Terms


class Moment(NamedTuple):
    """Where m paths stand."""

    step: Ints  # (m,) within the session, from 0
    now: Floats  # (m,) by the clock, or else the step
    modelled: Flags  # (m,)


class _Tallies(NamedTuple):
    counts: Floats  # (J, m) of each choice
    pairs: Floats  # (m,) of known neighbours
    switches: Floats  # (m,) among those


class PathValues(TermValues):
    """Only what a term reads of earlier rows is redefined here. Paths may end, the last ones first."""

    def __init__(self, panel: Panel, terms: Terms, recipe: Recipe, n_paths: int) -> None:
        super().__init__(panel.section(0, 1))
        self._has_history = bool(terms.nodes(*HISTORY))
        self._tallies = _Tallies(np.zeros((len(panel.alternatives), n_paths)), *np.zeros((2, n_paths)))
        self._warmup_counts = self._tallies.counts.copy() if terms.nodes("warmup_share") else None
        self._last = np.full(n_paths, -1)
        self._before: dict[Node, Floats] = {}
        self._kept = {  # what each of these reads of the row before
            node: node.args[0] if node.op == "lag" else node._replace(op="mismatch")
            for node in terms.nodes("lag", "surprise")
        }
        together: dict[Node, list[Node]] = {}
        for node in dict.fromkeys(node._replace(op="expected") for node in terms.nodes(*REMEMBERING)):
            together.setdefault(self.source_of(node), []).append(node)
        self._memories = [
            (source, nodes, recipe.start(np.array([float(node.value or "nan") for node in nodes]), n_paths))
            for source, nodes in together.items()
        ]

    def begin(self, moment: Moment, columns: Mapping[Node, Floats], available: Flags | None) -> None:
        """`columns` are those known before choosing."""
        self._moment, self._step, self._rows = moment, moment.step, np.arange(m := len(moment.step))
        self._columns, self._known, self._recalls = columns, {}, {}
        self.panel = replace(self.panel, choice=self._last[:m], available=available)
        if len(opening := np.flatnonzero(moment.step == 0)):
            self._last[opening] = -1
            for state in (*self._tallies, *([] if self._warmup_counts is None else [self._warmup_counts])):
                state[..., opening] = 0
            for before in self._before.values():
                before[..., opening] = np.nan
            for _, _, memory in self._memories:
                memory.forget(opening)
        self.__dict__["_history"] = _Tallies(*(state[..., :m] for state in self._tallies))
        for _, nodes, memory in self._memories:
            tried = memory.counts[:, :m] > 0
            self._recalls |= {
                node: Recall(x, tried) for node, x in zip(nodes, memory.expected(moment.now), strict=True)
            }

    def settle(self, choice: Ints, outcomes: Mapping[Node, Floats]) -> None:
        """Take in the current row, given its choices (-1 if unknown) and their outcomes."""
        self.panel, self._columns = replace(self.panel, choice=choice), {**self._columns, **outcomes}
        before = {node: np.array(self._filled(self.of(node)), np.float64) for node in self._kept.values()}
        lessons = [
            (memory, self.of(source), np.array([self.per_occasion(Node("chosen", node.args)) for node in nodes]))
            for source, nodes, memory in self._memories
        ]
        for memory, source, experienced in lessons:
            memory.learn(source, experienced, self._moment.now)
        self._before, last = before, self._last[: len(choice)]
        if self._has_history:
            (counts, pairs, switches), taken = self._history, self._alternative == choice
            counts += taken
            pairs += (paired := (last >= 0) & (choice >= 0))
            switches += paired & (last != choice)
            if self._warmup_counts is not None:
                self._warmup_counts[:, : len(choice)] += taken & ~self._moment.modelled
        last[:] = choice

    def _term_source(self, node: Node) -> Any:
        """After the warm-up nothing is unknown, so a NaN is a fault, and must enter memory to be seen."""
        if not node.args:
            return self.panel.choice
        return np.where(np.isnan(self.of(Node("chosen", node.args))) & ~self._moment.modelled, -1, self.panel.choice)

    def _term_lag(self, node: Node) -> Floats:
        if (before := self._before.get(self._kept[node])) is not None:
            return before[..., : len(self._rows)]
        return np.full(len(self._rows), np.nan)

    _term_surprise = _term_lag

    def _term_last_choice(self, node: Node) -> Floats:
        last = self._last[: len(self._rows)]
        return np.where(last < 0, np.nan, self._alternative == last)

    def _term_warmup_share(self, node: Node) -> Any:
        counts = np.asarray(self._warmup_counts)[:, : len(self._rows)]
        return counts / counts.sum(axis=0)
