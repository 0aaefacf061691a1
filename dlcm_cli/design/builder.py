"""Computes a sample's terms into a Design, at any memory."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.base.errors import quoted
from dlcm_cli.base.threads import run_in_shares
from dlcm_cli.design.checks import choosable
from dlcm_cli.design.design import Design, rivals_of
from dlcm_cli.design.kernels import contrast
from dlcm_cli.design.memory import MemoryPoint, plain
from dlcm_cli.design.sample import Sample
from dlcm_cli.design.values import TermValues
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.terms import REMEMBERING, Term, uses

_KEPT_CELLS = 4_000_000  # up to this size, what memory does not affect is kept from one design for the next


class Section:
    """Some consecutive people's terms, and their place in the design."""

    def __init__(self, whole: Sample, first: int, end: int) -> None:
        self.sample = whole.section(first, end)
        self.values = TermValues(self.sample.panel, warmup=self.sample.warmup)
        self.rows = self.sample.rows
        self.out = slice(int(whole.starts[first]), int(whole.starts[end]))
        self.chains = slice(*np.searchsorted(whole.chains, [self.out.start, self.out.stop]))

    def per_occasion(self, term: Term, rows: Ints, unread: Ints | slice = slice(0)) -> Floats:
        x = self.values.per_occasion(term.node)[rows]
        x[unread] = 0.0
        if (faulty := ~(np.abs(x) <= limits.TERM_SIZE)).any():
            self.refuse(term, x[faulty][0], rows[faulty][0])
        return x

    def per_alternative(self, term: Term) -> Floats:
        """(J, all the section's rows), and 0 on a row where the term is unknown."""
        x, panel = self.values.per_alternative(term.node), self.sample.panel
        if panel.unknown_offer is not None:
            x = np.where(panel.unknown_offer, 0.0, x)
        return np.where(self.values.unknown(term.node), 0.0, x) if panel.incomplete else plain(x)

    def refuse_utility(self, term: Term) -> NoReturn:
        x = self.per_alternative(term)[:, self.rows]
        faulty: Flags = ~(np.abs(x) <= limits.TERM_SIZE) & self.sample.panel.available_on(self.rows)
        i, j = np.argwhere(faulty.T)[0]
        self.refuse(term, x[j, i], self.rows[i], f" for {quoted(self.sample.panel.alternatives[j])}")

    def refuse(self, term: Term, value: float, row: int, which: str = "") -> NoReturn:
        panel = self.sample.panel
        columns = dict.fromkeys(quoted(part.value) for part in term.node.walk() if part in panel.columns)
        where = panel.place(row) + (f", column {' or '.join(columns)}" if columns else "")
        problem = f"too large ({value})" if np.isfinite(value) else f"not finite ({value})"
        remedy = "Look for a division by zero, or the log or root of a value that is not positive."
        if uses(term.node, ("lag",)):
            remedy += " lag(x) needs x on the previous row; for the chosen alternative's, write lag(chosen(x))."
        if panel.incomplete and self.values.unknown(term.node)[row]:
            problem = "unknown"
            remedy = (
                "The class cannot move across a gap on a term that the gap hides. Fill in the missing value, use a "
                "term that outlasts a gap (surprise, switch_rate, top_share), or set data.missing to drop_people."
            )
        raise self.sample.spec.error(term.keys, f"{quoted(term.source)} is {problem}{which} at {where}. {remedy}")


class DesignBuilder:
    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        panel, terms = sample.panel, sample.terms
        self._n_rivals = len(panel.alternatives) - 1
        self._utilities = _distinct(terms.utilities)
        self._transitions = _distinct(terms.transitions)
        self._utility_at = {node: i * self._n_rivals for i, node in enumerate(self._utilities)}
        n_features = len(self._utilities) * self._n_rivals
        self._transition_at = {node: n_features + i for i, node in enumerate(self._transitions)}
        n_features += len(self._transitions)
        n = int(sample.starts[-1])
        limits.require_memory(
            8.0 * n * (n_features + len(terms.utilities) * (1 + len(terms.utilities))),
            f"{len(terms.utilities)} classes and {n_features} values on each of {n:,} occasions",
            "Use fewer classes, terms or alternatives, or a sample of the people.",
        )
        self._shape = n_features, n
        self._cuts = panel.cuts()
        self._latest: tuple[MemoryPoint, Design] | None = None
        self._sections: dict[int, Section] = {}

    def at(self, memory: MemoryPoint, watch: Callable[[Section], None] | None = None) -> Design:
        """The design at this memory, which never changes. Only the terms that remember are computed again.

        `watch` is shown each section once its terms have been computed.
        """
        old = self._latest[1] if self._latest else None
        if self._latest and not watch and (memory == self._latest[0] or not self.sample.uses_memory):
            return self._latest[1]
        design = replace(old, x=old.x.copy(), x_initial=old.x_initial.copy()) if old else self._blank()
        keep = old is not None and self.sample.panel.n_rows * (self._n_rivals + 1) <= _KEPT_CELLS

        def fill(first: int, end: int) -> None:
            for i in range(first, end):
                section = self._sections.get(i) or Section(self.sample, self._cuts[i], self._cuts[i + 1])
                section.values.move_to(memory)
                if old is None:
                    self._fill_choices(design, section)
                self._fill_terms(design, section)
                if watch:
                    watch(section)
                if keep:
                    self._sections[i] = section

        run_in_shares(fill, len(self._cuts) - 1)
        self._latest = memory, design
        return design

    def _blank(self) -> Design:
        sample, panel, terms = self.sample, self.sample.panel, self.sample.terms
        return Design(
            x=np.empty(self._shape),
            x_initial=np.empty((len(terms.initial), len(sample.chains) - 1)),
            closed=np.empty((self._n_rivals, 0 if panel.available is None else self._shape[1]), dtype=bool),
            choice=panel.choice[sample.modelled],
            explained=sample.explained,
            starts=sample.starts,
            chains=sample.chains,
            weights=sample.weights,
            keys=panel.keys,
            choosable=choosable(sample.spec, panel.alternatives),
            utility_features=tuple({t.name: self._utility_at[t.node] for t in group} for group in terms.utilities),
            transition_features=tuple({t.name: self._transition_at[t.node] for t in g} for g in terms.transitions),
        )

    def _fill_choices(self, design: Design, section: Section) -> None:
        panel, choice = section.sample.panel, design.choice[section.out]
        if panel.incomplete:
            choice[choice < 0] = panel.available_on(section.rows[choice < 0]).argmax(axis=0)
        if panel.available is not None:
            design.closed[:, section.out] = ~panel.available[rivals_of(choice, self._n_rivals + 1), section.rows]

    def _is_stale(self, node: Node) -> bool:
        return self._latest is None or uses(node, REMEMBERING)

    def _fill_terms(self, design: Design, section: Section) -> None:
        rows, firsts = section.rows, section.sample.chains[:-1]
        for node, term in self._utilities.items():
            if self._is_stale(node):
                x, at = section.per_alternative(term), self._utility_at[node]
                if contrast(x, rows, design.choice, design.closed, limits.TERM_SIZE, design.x, at, section.out.start):
                    section.refuse_utility(term)
        for node, term in self._transitions.items():
            if self._is_stale(node):
                design.x[self._transition_at[node], section.out] = section.per_occasion(term, rows, unread=firsts)
        for i, term in enumerate(self.sample.terms.initial):
            if self._is_stale(term.node):
                design.x_initial[i, section.chains] = section.per_occasion(term, rows[firsts])


def _distinct(groups: Iterable[Iterable[Term]]) -> dict[Node, Term]:
    found: dict[Node, Term] = {}
    for group in groups:
        for term in group:
            found.setdefault(term.node, term)
    return found
