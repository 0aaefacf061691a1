"""The value of any term on any rows: the one place where each term is defined.

A term reaches other rows only through lag(), a running `total`, memory, or a sum `pooled` over the warm-up. Those four
are computed here for a whole panel at once, and in design/paths.py one occasion at a time. Every other definition
serves both.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.design.kernels import Lessons, MemoryRows, Recall, faded_totals
from dlcm_cli.design.memory import MARGIN, Learner, plain
from dlcm_cli.design.tastes import contrasts
from dlcm_cli.panel.conditions import ColumnValues
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.meaning.terms import (
    HISTORY,
    LOOK_BACK,
    REMEMBERING,
    Term,
    Terms,
    depth_of,
    has_prior,
    leaves_of,
    parameters_in,
    recall_of,
    uses,
)
from dlcm_cli.spec.sections.memory import RANGES

_CHOICE = Node("choice")
_LAST_CHOICE = Node("lag", (_CHOICE,))
_LARGEST_FADE = 1.01  # past 1 some choices would weigh less than nothing, but slopes are taken across that end


def _met_for(quantity: Node) -> Node:
    if quantity.op == "seen":
        return Node("met_by_seeing", quantity.args[1:])
    return Node("met_by_choosing")


class TermValues(ColumnValues):
    """Terms on all m rows of a panel. A value is a scalar, (m,) or, per alternative, (J, m) or (J, 1).

    A NaN is either unknown (a gap in the data, or a history that has not begun) or a fault such as log(-1). To tell
    which, a second evaluator, the tracer, computes the term with arithmetic that passes NaN on and never makes one.
    """

    def __init__(self, panel: Panel, settings: Mapping[str, float] | None = None, warmup: Ints | None = None) -> None:
        """`settings` are the values of the parameters inside terms, as `settings_of` gives them.

        Without them this is a tracer, which tells only what is known. warmup (S,) is each session's length of
        warm-up; without it, warmup_share takes every row for a part of the warm-up.
        """
        super().__init__(panel.columns, panel.vocabulary, panel.alternatives)
        self.panel, self._settings, self._warmup = panel, settings, warmup
        self._choice, self._n_rows = panel.choice, panel.n_rows
        self._deviations: Mapping[str, Floats] = {}
        self._companions: list[list[Node]] = []

    def learn_together(self, terms: Iterable[Term]) -> None:
        """Expectations that learn on the same rows will share one pass of memory, unless one is in another's prior."""
        groups: dict[tuple[Node, Node, int], list[Node]] = defaultdict(list)
        remembered = (node for term in terms for node in term.node.walk() if node.op in REMEMBERING)
        for node in dict.fromkeys(map(recall_of, remembered)):
            groups[self.source_of(node), node.args[2], depth_of(node.args[1], REMEMBERING)].append(node)
        self._companions = list(groups.values())

    def vary(self, deviations: Mapping[str, Floats]) -> None:
        """Adds to some parameters what the person on each row (m,) has drawn."""
        self._forget({*self._deviations, *deviations})
        self._deviations = deviations

    def move_to(self, settings: Mapping[str, float]) -> None:
        """Forgets the values that hold a parameter which has changed, and keeps the rest."""
        changed = {name for name, value in settings.items() if (self._settings or {}).get(name) != value}
        self._settings = settings
        self._forget(changed)

    def shifted(self, name: str, step: float) -> Self:
        """The terms with one parameter moved a little. These values stay as they are."""
        assert self._settings is not None
        near = copy(self)
        near.move_to({**self._settings, name: self._settings[name] + step})
        return near

    def _forget(self, changed: set[str]) -> None:
        self._known = {node: x for node, x in self._known.items() if not changed & parameters_in(node)}

    def per_occasion(self, node: Node) -> Floats:
        """(m,)"""
        return np.broadcast_to(self.of(node), self._n_rows)

    def per_alternative(self, node: Node) -> Floats:
        """(J, m)"""
        x, shape = self.of(node), (len(self._alternative), self._n_rows)
        return np.asarray(x) if np.shape(x) == shape else np.broadcast_to(x, shape)

    def unknown(self, node: Node) -> Flags:
        """(m,) whether a term lacks something that it is made from, for any available alternative."""
        return np.asarray((np.isnan(self._tracer.per_alternative(node)) & self._available).any(axis=0))

    def predictable(self, terms: Terms) -> Flags:
        """(m,) whether the choice set and every utility term are known."""
        unknown_offer, known = self.panel.unknown_offer, np.ones(self._n_rows, dtype=bool)
        if self.panel.incomplete:
            for node in {term.node for group in terms.choices for term in group}:
                known &= ~self.unknown(node)
        return known if unknown_offer is None else known & ~unknown_offer[self._selection]

    def learnt(self, node: Node) -> Ints:
        """(m,) the chosen alternative if the row adds an experience of it to this expected(), or else -1."""
        source = self.of(self.source_of(node))
        return np.asarray(source[0] if len(source) == 1 else np.where(self._choice < 0, -1, self._at_choice(source)))

    def met(self, quantity: Node) -> Ints:
        """As in Lessons, for the first argument of an expected()."""
        return np.asarray(self.of(_met_for(quantity)))

    def source_of(self, node: Node) -> Node:
        """The term behind Lessons.source. Expectations that no gap can touch share one, if they see alike."""
        quantity = node.args[0]
        if self.panel.incomplete or uses(quantity, (*HISTORY, *LOOK_BACK)):
            return Node("met_and_known", (quantity,))
        return _met_for(quantity)

    @cached_property
    def _tracer(self) -> "TermValues":
        return self if self._settings is None else TermValues(self.panel)

    @property
    def _available(self) -> Flags:
        return self.panel.available_on(self._selection)

    def _operate(self, node: Node) -> Any:
        if self._settings is None:
            return reduce(np.maximum, map(self.of, node.args))
        return super()._operate(node)

    def _filled(self, node: Node) -> Floats:
        """(m,) or (J, m)"""
        if np.ndim(self.of(node)) == 2:
            return self.per_alternative(node)
        return self.per_occasion(node)

    def _term_parameter(self, node: Node) -> Any:
        value = np.float64(1.0 if self._settings is None else self._settings[node.value])
        if node.value in self._deviations:
            return value + self._deviations[node.value][: self._n_rows]
        return value

    # The four ways to reach other rows

    def _term_lag(self, node: Node) -> Floats:
        return np.where(self.panel.opens, np.nan, np.roll(self._filled(node.args[0]), 1, axis=-1))

    def _term_total(self, node: Node) -> Floats:
        """The sum of a count over the session's earlier rows. A second argument is the share that each row keeps."""
        x, sessions = self._filled(node.args[0]), self.panel.sessions
        if len(node.args) > 1:
            totals = np.empty(x.shape)
            faded_totals(plain(x), plain(self.per_occasion(node.args[1])), self.panel.opens, totals)
            return totals
        before = np.cumsum(x, axis=-1, dtype=np.float64) - x
        return np.asarray(before - np.repeat(before[..., sessions[:-1]], np.diff(sessions), axis=-1))

    def _term_pooled(self, node: Node) -> Floats:
        """The sum over all the person's rows, of something that is 0 outside the warm-ups."""
        totals = np.add.reduceat(self._filled(node.args[0]), self.panel.starts[:-1], axis=-1)
        return np.repeat(totals, self.panel.lengths, axis=-1)

    def _term_recall(self, node: Node) -> Recall:
        """With what is expected as (J, m)."""
        group = next((group for group in self._companions if node in group), [node])
        nodes = [own for own in group if own not in self._known]
        panel, recall = self.panel, self._priors(nodes)
        clock = panel.clock if node.args[2].value == "clock" else None
        now = np.arange(panel.n_rows, dtype=np.float64) if clock is None else plain(clock)
        # Sessions follow one another, so a single state serves them all in turn.
        rows = MemoryRows(np.zeros(panel.n_rows, np.int64), panel.opens, now)
        self._learner(nodes, 1).run(rows, self._keys_of(node), recall, self._lessons(nodes))
        self._know(nodes, recall)
        return self._known[node]

    def _know(self, nodes: Sequence[Node], recall: Recall) -> None:
        self._known |= {own: recall._replace(expected=x) for own, x in zip(nodes, recall.expected, strict=True)}

    # The current row's choice

    def _term_choice(self, node: Node) -> Floats:
        return np.where(self._choice < 0, np.nan, self._choice)

    def _term_taken(self, node: Node) -> Flags:
        return np.asarray(self._alternative == self._choice)

    def _term_known_choice(self, node: Node) -> Floats:
        return np.where(self._choice < 0, np.nan, self.of(Node("taken")))

    def _term_chosen(self, node: Node) -> Any:
        if np.ndim(value := self.of(node.args[0])) < 2:
            return value
        x = self._at_choice(self.per_alternative(node.args[0]))
        return np.where(self._choice < 0, np.nan, x) if self.panel.incomplete else x

    def _at_choice(self, values: Any) -> Any:
        """(m,) from (J, m); arbitrary where the choice is unknown."""
        return values.take(self.of(Node("chosen_cell")))

    def _term_chosen_cell(self, node: Node) -> Ints:
        return self._choice.astype(np.int64) * self._n_rows + np.arange(self._n_rows)

    # Memory

    def _learner(self, nodes: Sequence[Node], n_sequences: int) -> Learner:
        memory = nodes[0].args[2]
        settings = [None if self._differs(setting) else float(self.of(setting)) for setting in memory.args]
        return Learner(self.panel, memory.value, settings, n_sequences, len(nodes))

    def _differs(self, key: Node) -> bool:
        """Whether a key of memory has a value for each person."""
        return self._settings is not None and bool(leaves_of(key) or parameters_in(key) & set(self._deviations))

    def _keys_of(self, node: Node) -> Floats:
        """The settings of an expectation's memory: (any, m), or (any, 1) if they are the same on every row."""
        keys = [self.of(key) for key in node.args[2].args]
        settings = np.empty((len(keys), max(map(np.size, keys))))
        for row, key in zip(settings, keys, strict=True):
            row[:] = key
        return settings

    def _term_memory_key(self, node: Node) -> Any:
        if self._settings is None:
            return np.float64(0.5)
        (low, high), x = RANGES[node.value.rpartition(".")[2]], self.of(node.args[0])
        return np.where((low - MARGIN <= x) & (x <= high + MARGIN), x, np.nan)

    def _priors(self, nodes: Sequence[Node]) -> Recall:
        """For a learner to fill in. The cell of an unavailable alternative may be a placeholder, and is no prior."""
        expected = np.empty((len(nodes), len(self._alternative), self._n_rows))
        for own, node in zip(expected, nodes, strict=True):
            own[:] = prior = self.of(node.args[1])
            if np.ndim(prior) == 2 and leaves_of(node.args[1]) and node.args[2].value in ("delta", "kalman"):
                own[~self._available] = np.nan
        n_variances = len(self._alternative) if nodes[0].args[2].value == "kalman" else 0
        return Recall(expected, np.empty(expected.shape[1:], dtype=bool), np.empty((n_variances, self._n_rows)))

    def _lessons(self, nodes: Sequence[Node]) -> Lessons:
        experienced = np.array([self._experienced(node.args[0]) for node in nodes], np.float64, order="C")
        return Lessons(self.met(nodes[0].args[0]), self.of(self.source_of(nodes[0])), experienced)

    def _experienced(self, quantity: Node) -> Floats:
        """(J, m) of what is seen, and otherwise the chosen alternative's (1, m)."""
        if quantity.op == "seen":
            return self.per_alternative(quantity)
        return self.per_occasion(Node("chosen", (quantity,)))[None]

    def _term_seen(self, node: Node) -> Any:
        return self.of(node.args[0])

    def _term_no_prior(self, node: Node) -> Any:
        return np.float64(np.nan)

    def _term_met_by_choosing(self, node: Node) -> Ints:
        return self._choice.astype(np.int64)[None]

    def _term_met_by_seeing(self, node: Node) -> Ints:
        condition = self._among_available(node.args[0])
        return np.ascontiguousarray(
            np.where(np.isfinite(condition) & (condition != 0), self._alternative, -1), np.int64
        )

    def _term_met_and_known(self, node: Node) -> Ints:
        is_unknown = np.isnan(self._tracer._experienced(node.args[0]))
        return np.ascontiguousarray(np.where(is_unknown, -1, self.met(node.args[0])))

    def _term_expected(self, node: Node) -> Any:
        expected, tried, _ = self.of(recall_of(node))
        if len(node.args) < 4:
            return expected
        return np.where(tried, expected, self.of(node.args[3]) * self.of(Node("mean_of_tried", node.args[:3])))

    def _term_mean_of_tried(self, node: Node) -> Any:
        expected, tried, _ = self.of(recall_of(node))
        return np.where(tried, expected, 0.0).sum(axis=0) / np.maximum(tried.sum(axis=0), 1)

    def _term_uncertainty(self, node: Node) -> Any:
        return np.sqrt(np.maximum(self.of(recall_of(node)).variance, 0.0))  # slopes are taken across a drift of 0

    def _term_surprise(self, node: Node) -> Any:
        return self.of(Node("lag", (node._replace(op="mismatch"),)))

    def _term_mismatch(self, node: Node) -> Floats:
        """What surprise() will be on the next row."""
        expected, tried = map(self._at_choice, self.of(recall_of(node))[:2])
        counts = (tried | has_prior(node)) & (self.learnt(node) >= 0)
        return np.where(counts, self.of(Node("chosen", node.args[:1])) - expected, 0.0)

    # History

    def _counts(self, flags: str = "taken") -> Floats:
        """(J, m) how often each alternative was chosen before."""
        return self.per_alternative(Node("total", (Node(flags),)))

    def _term_last_choice(self, node: Node) -> Floats:
        last = self.of(_LAST_CHOICE)
        return np.where(np.isnan(last), np.nan, self._alternative == last)

    def _term_untried(self, node: Node) -> Any:
        return (self._counts() == 0).astype(np.float64)

    def _term_choice_share(self, node: Node) -> Any:
        counts = self._counts()
        if node.args:
            counts = self.per_alternative(Node("total", (Node("taken"), Node("unfaded", node.args))))
        return counts / counts.sum(axis=0)

    def _term_unfaded(self, node: Node) -> Any:
        """What is left of the earlier choices when one is added. A lost choice adds nothing, and so fades nothing."""
        fade = self.of(node.args[0])
        if self._settings is not None:
            fade = np.where(fade <= _LARGEST_FADE, fade, np.nan)
        return np.where(self._choice < 0, 1.0, 1.0 - fade)

    def _term_top_share(self, node: Node) -> Any:
        return self.of(Node("choice_share")).max(axis=0)

    def _term_in_warmup(self, node: Node) -> Any:
        if self._warmup is None:
            return np.True_
        sessions = self.panel.sessions
        return np.arange(self._n_rows) < np.repeat(sessions[:-1] + self._warmup, np.diff(sessions))

    def _term_taken_in_warmup(self, node: Node) -> Any:
        return self.of(Node("taken")) & self.of(Node("in_warmup"))

    def _term_warmup_share(self, node: Node) -> Any:
        counts = self._counts("taken_in_warmup")
        return counts / counts.sum(axis=0)

    def _term_warmup_mean(self, node: Node) -> Any:
        """Over the rows of all the person's warm-ups on which it is known, and 0 if there are none."""
        total, count = (self.of(Node("pooled", (Node(op, node.args),))) for op in ("warmup_part", "warmup_count"))
        return total / np.maximum(count, 1.0)

    def _term_warmup_count(self, node: Node) -> Any:
        if not np.any(in_warmup := self.of(Node("in_warmup"))):
            return np.float64(0.0)
        return (np.isfinite(self.of(node.args[0])) & in_warmup).astype(np.float64)

    def _term_warmup_part(self, node: Node) -> Any:
        counts = self.of(node._replace(op="warmup_count"))
        return np.where(counts, self.of(node.args[0]), 0.0) if np.any(counts) else counts

    def _term_could_switch(self, node: Node) -> Any:
        """Whether this choice and the one before are both known."""
        return ~np.isnan(self.of(_CHOICE) + self.of(_LAST_CHOICE))

    def _term_switched(self, node: Node) -> Any:
        return np.abs(self.of(_CHOICE) - self.of(_LAST_CHOICE)) > 0

    def _term_switch_rate(self, node: Node) -> Any:
        switches, pairs = (self.of(Node("total", (Node(flags),))) for flags in ("switched", "could_switch"))
        return np.where(self._counts().any(axis=0), switches / (pairs + 1), np.nan)

    def _term_total_switch_rate(self, node: Node) -> Any:
        panel = self.panel.by_session()
        switches, pairs = (panel.count_choices(rows).sum(axis=1) for rows in (panel.switched, panel.previous >= 0))
        return (switches / (pairs + 1))[panel.person]

    def _term_total_top_share(self, node: Node) -> Any:
        counts = (panel := self.panel.by_session()).count_choices()
        return (counts.max(axis=1) / counts.sum(axis=1))[panel.person]

    # Comparisons of the alternatives

    def _among_available(self, node: Node) -> Floats:
        """(J, m) with -inf for what is unavailable."""
        x = np.where(self._available, self.per_alternative(node), -np.inf)
        if self.panel.unknown_offer is not None:
            x[:, self.panel.unknown_offer[self._selection]] = np.nan
        return x

    def _tie(self, node: Node) -> Floats:
        """(m,) the gap within which two alternatives' values differ by rounding alone."""
        return np.asarray(np.where(self._available, self._rounding(node), 0.0).max(axis=0))

    def _term_centred(self, node: Node) -> Any:
        x = self.per_alternative(node.args[0])
        return x - np.where(self._available, x, 0.0).sum(axis=0) / self._available.sum(axis=0)

    def _term_contrast(self, node: Node) -> Floats:
        return contrasts(len(self._alternative))[int(node.value), :, None]

    def _term_best(self, node: Node) -> Floats:
        x = self._among_available(node.args[0])
        top = x.max(axis=0)
        return np.where(np.isnan(top), np.nan, (x >= top - self._tie(node.args[0])) & self._available)

    def _term_regret(self, node: Node) -> Any:
        gaps = (rival - self.per_alternative(node.args[0]) for rival in self._among_available(node.args[0]))
        if len(node.args) == 1:
            tie = self._tie(node.args[0])
            return sum(np.where(gap <= tie, 0.0, gap) for gap in gaps)
        width = self.of(node.args[1])
        if self._settings is not None:
            width = np.where(width > 0, width, np.nan)
        else:
            width = np.maximum(width, 1.0)
        # Each gap gives width * log(1 + exp(gap / width)), written so that it cannot overflow.
        softened = (np.maximum(gap, 0.0) + width * np.log1p(np.exp(-np.abs(gap) / width)) for gap in gaps)
        return sum(np.where(self._alternative == rival, 0.0, each) for rival, each in enumerate(softened))
