"""Computes a sample's terms into a Design, at any memory."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Flags, Floats, Ints, blocks_of
from dlcm_cli.base.errors import quoted
from dlcm_cli.base.threads import run_in_shares
from dlcm_cli.design.design import Design, rivals_of
from dlcm_cli.design.sample import Sample
from dlcm_cli.design.values import MemoryPoint, TermValues
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.terms import REMEMBERING, Term, uses

_SECTION_CELLS = 200_000  # people are taken in sections, so that intermediate values stay small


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
        n = sample.n_occasions
        limits.require_memory(
            8.0 * n * (n_features + len(terms.utilities) * (1 + len(terms.utilities))),
            f"{len(terms.utilities)} classes and {n_features} values on each of {n:,} occasions",
            "Use fewer classes, terms or alternatives, or a sample of the people.",
        )
        self._shape = n_features, n
        self._latest: tuple[MemoryPoint, Design] | None = None

    def at(self, memory: MemoryPoint) -> Design:
        """The design at this memory, which never changes. Only the terms that remember are computed again."""
        if self._latest is None or memory != self._latest[0]:
            old = self._latest and self._latest[1]
            design = replace(old, x=old.x.copy(), x_initial=old.x_initial.copy()) if old else self._blank()
            cuts = blocks_of(self.sample.panel.starts, _SECTION_CELLS // (self._n_rivals + 1))

            def fill(first: int, end: int) -> None:
                for i in range(first, end):
                    self._fill(design, cuts[i], cuts[i + 1], memory)

            run_in_shares(fill, len(cuts) - 1)
            self._latest = memory, design
        return self._latest[1]

    def _blank(self) -> Design:
        sample, panel, terms = self.sample, self.sample.panel, self.sample.terms
        return Design(
            x=np.empty(self._shape),
            x_initial=np.empty((len(terms.initial), panel.n_people)),
            closed=np.empty((self._n_rivals, 0 if panel.available is None else self._shape[1]), dtype=bool),
            choice=panel.choice[sample.rows],
            explained=None,
            starts=sample.starts,
            chains=sample.starts,
            weights=None,
            keys=panel.keys,
            utility_features=tuple({t.name: self._utility_at[t.node] for t in group} for group in terms.utilities),
            transition_features=tuple({t.name: self._transition_at[t.node] for t in g} for g in terms.transitions),
        )

    def _is_stale(self, node: Node) -> bool:
        return self._latest is None or uses(node, REMEMBERING)

    def _fill(self, design: Design, first: int, end: int, memory: MemoryPoint) -> None:
        section = self.sample.section(first, end)
        panel, rows = section.panel, section.rows
        values = TermValues(panel, memory)
        out = slice(design.starts[first], design.starts[end])
        choice = panel.choice[rows].astype(np.int64)
        rivals = rivals_of(choice, self._n_rivals + 1)
        chosen_cells, rival_cells = choice * panel.n_rows + rows, rivals * panel.n_rows + rows
        if panel.available is not None and self._latest is None:
            design.closed[:, out] = ~panel.available.take(rival_cells)
        for node, term in self._utilities.items():
            if self._is_stale(node):
                x = np.ascontiguousarray(values.per_alternative(node))
                own, others = x.take(chosen_cells), x.take(rival_cells)
                if panel.available is not None:
                    others = np.where(design.closed[:, out], own, others)
                _require_finite(section, term, own, rows, choice)
                _require_finite(section, term, others, rows, rivals)
                at = self._utility_at[node]
                design.x[at : at + self._n_rivals, out] = _difference(others, own)
        for node, term in self._transitions.items():
            if self._is_stale(node):
                x = np.broadcast_to(values.of(node), panel.n_rows)[rows]
                x[section.starts[:-1]] = 0.0  # nothing moves into a person's first modelled row
                design.x[self._transition_at[node], out] = _require_finite(section, term, x, rows)
        first_rows = rows[section.starts[:-1]]
        for i, term in enumerate(section.terms.initial):
            if self._is_stale(term.node):
                x = np.broadcast_to(values.of(term.node), panel.n_rows)[first_rows]
                design.x_initial[i, first:end] = _require_finite(section, term, x, first_rows)


def _distinct(groups: Iterable[Iterable[Term]]) -> dict[Node, Term]:
    found: dict[Node, Term] = {}
    for group in groups:
        for term in group:
            found.setdefault(term.node, term)
    return found


def _difference(others: Floats, own: Floats) -> Floats:
    """Rounding error must not pass for variation, which rescaling would then blow up."""
    difference = others - own
    difference[np.abs(difference) <= 1e-15 * np.abs(own)] = 0.0
    return difference


def _require_finite(sample: Sample, term: Term, x: Floats, rows: Ints, alternatives: Ints | None = None) -> Floats:
    faulty: Flags = ~(np.abs(x) <= limits.TERM_SIZE)
    if not faulty.any():
        return x
    cell = tuple(np.argwhere(faulty.T)[0][::-1])
    which = "" if alternatives is None else f" for {quoted(sample.panel.alternatives[alternatives[cell]])}"
    columns = dict.fromkeys(quoted(part.value) for part in term.node.walk() if part in sample.panel.columns)
    remedy = "Look for a division by zero, or the log or root of a value that is not positive."
    if uses(term.node, ("lag",)):
        remedy += " lag(x) needs x on the previous row; for the chosen alternative's, write lag(chosen(x))."
    if any(uses(part, ("lag",)) for part in term.node.walk() if part.op in REMEMBERING):
        remedy = "lag() has no value on a person's first row, so it cannot be remembered. Put the lag() outside."
    where = sample.panel.place(rows[cell[-1]]) + (f", column {' or '.join(columns)}" if columns else "")
    problem = "too large" if np.isfinite(x[cell]) else "not finite"
    raise sample.spec.error(term.keys, f"{quoted(term.source)} is {problem} ({x[cell]}){which} at {where}. {remedy}")
