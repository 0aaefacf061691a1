"""A panel in memory: occasions sorted by person and order, with the columns that the spec uses."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints, blocks_of, rows_of, starts_of
from dlcm_cli.base.errors import Notice
from dlcm_cli.panel.alternatives import Alternatives
from dlcm_cli.panel.columns import on_rows, replaced, selected, values_on
from dlcm_cli.panel.rows.vocabulary import Vocabulary
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.yaml_reader import Keys

_SECTION_CELLS = 200_000
_WORTH_SHARING = 30_000  # cells, from which a second thread pays


@dataclass(frozen=True)
class Step:
    """Who is left after one step of preparing the sample."""

    step: str
    reason: str
    people: int
    rows: int


@dataclass(frozen=True)
class Origin:
    name: str
    unit: str = "row"
    digest: str = ""
    steps: tuple[tuple[str, int], ...] = ()  # what reshaped the table, with the number of rows after each step


@dataclass(frozen=True)
class Categories:
    """The x of a levels(x)."""

    node: Node  # resolved, and without any lag() or chosen() around it
    is_present: bool  # whether it is read on the modelled rows
    is_lagged: bool  # and on those before them
    is_chosen: bool  # whether only the chosen alternative's value is read
    keys: Keys
    codes: Mapping[str, float] = field(default_factory=dict)  # of its labels, where the file has both

    @property
    def is_text(self) -> bool:
        return self.node.op == "label_column"


@dataclass(frozen=True)
class Candidates:
    """The rival accounts of each of a panel's n rows, of which one is true. Each row's likeliest comes first."""

    first: Ints  # (n,) where a row's candidates begin among all C
    count: Ints  # (n,)
    choice: Ints  # (C,)
    evidence: Floats  # (C,) summing to 1 within a row, or 1 each where the choice is missing
    columns: Mapping[Node, Floats]  # (C,) or (J, C) the outcomes

    def on_rows(self, rows: Any) -> Self:
        return replace(self, first=self.first[rows], count=self.count[rows])

    def of_rank(self, rank: int) -> Ints:
        """(n,) each row's candidate in this place, or else its last."""
        return np.asarray(self.first + np.minimum(rank, self.count - 1))

    def by_alternative(self, n_alternatives: int) -> Floats:
        """(J, n) the evidence for each choice."""
        own, n = rows_of(self.first, self.count), len(self.first)
        cells = self.choice[own].astype(np.int64) * n + np.repeat(np.arange(n), self.count)
        known = self.choice[own] >= 0
        totals = np.bincount(cells[known], self.evidence[own][known], n_alternatives * n)
        return np.asarray(totals, np.float64).reshape(n_alternatives, n)


@dataclass(frozen=True)
class Panel:
    """N people, n rows and J alternatives. Person i has the rows starts[i] to starts[i + 1].

    A person's rows form one or more sessions, S in all. In an incomplete panel a choice may be -1 and a value NaN.
    With `candidates`, the choices and outcomes here are only the likeliest by their evidence, and not facts.
    """

    origin: Origin
    alternatives: Alternatives
    people: Array  # (N,) IDs
    starts: Ints  # (N + 1,)
    choice: Ints  # (n,)
    available: Flags | None  # (J, n); None if everything always is
    columns: Mapping[Node, Floats]  # (n,) or (J, n), keyed by the leaf of an expression that reads the column
    clock: Floats | None  # (n,)
    order: Mapping[str, Any]  # (n,) the session and order columns, as written
    lines: Ints  # (n,) in the file
    position: Ints  # (n,) among the person's rows before any was removed
    session: Ints | None = None  # (n,) changes wherever one of a person's sessions follows another
    weights: Floats | None = None  # (N,)
    given: Mapping[Node, Array] = field(default_factory=dict)  # as `columns`, for the expressions under `data`
    offer: tuple[Node, ...] = ()  # by alternative: data.available, as an expression in `given`
    unknown_offer: Flags | None = None  # (n,) where that is unknown, so that `available` is a guess
    candidates: Candidates | None = None
    incomplete: bool = False
    has_choices: bool = True  # False for new data without them
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    outcomes: frozenset[str] = frozenset()  # columns that are known only after choosing
    responses: frozenset[str] = frozenset()  # those of them that hold a response, or that one is computed from
    categories: Mapping[str, Categories] = field(default_factory=dict)  # by each x as it is written
    varies_by: Mapping[str, str] = field(default_factory=dict)  # data.varies_by for each long column of the model
    rare_switchers: Ints | None = None  # the lengths of the people whom min_switches_to_rarest removed
    attrition: tuple[Step, ...] = ()
    notices: tuple[Notice, ...] = ()

    @property
    def n_people(self) -> int:
        return len(self.people)

    @property
    def n_rows(self) -> int:
        return len(self.choice)

    @property
    def lengths(self) -> Ints:
        return np.diff(self.starts)

    @property
    def person(self) -> Ints:
        """(n,) each row's person."""
        return np.repeat(np.arange(self.n_people, dtype=np.int32), self.lengths)

    @property
    def occasion(self) -> Ints:
        """(n,) each row's place among the person's rows, from 0."""
        steps = np.ones(self.n_rows, np.int32)
        steps[self.starts[:-1]] = 1 - np.append(1, self.lengths[:-1])[: self.n_people]
        return np.cumsum(steps, out=steps)

    @property
    def opens(self) -> Flags:
        """(n,) whether a row is the first of its session."""
        opens = np.zeros(self.n_rows, dtype=bool)
        if self.session is not None:
            opens[1:] = self.session[1:] != self.session[:-1]
        opens[self.starts[:-1]] = True
        return opens

    @cached_property
    def sessions(self) -> Ints:
        """(S + 1,) where each session begins."""
        if self.session is None:
            return self.starts
        return np.append(np.flatnonzero(self.opens), self.n_rows)

    @property
    def previous(self) -> Ints:
        """(n,) the choice on the row before in the session, or -1 if there is none or it is unknown."""
        return np.where(self.opens, -1, np.roll(self.choice, 1))

    @property
    def switched(self) -> Flags:
        """(n,) whether the choice is known to differ from the previous one."""
        previous = self.previous
        return np.asarray((previous >= 0) & (self.choice >= 0) & (self.choice != previous))

    @cached_property
    def keys(self) -> Array:
        """(N,) a hash of each ID, which seeds that person's random numbers."""
        return np.asarray(pd.util.hash_array(self.people, categorize=False))

    def count_choices(self, rows: Flags | slice = slice(None)) -> Ints:
        """(N, J) how often each person chose each alternative on these rows."""
        cells = self.person[rows].astype(np.int64) * len(self.alternatives) + self.choice[rows]
        cells = cells[self.choice[rows] >= 0] if self.incomplete else cells
        return np.bincount(cells, minlength=self.n_people * len(self.alternatives)).reshape(self.n_people, -1)

    def available_on(self, rows: Ints | slice = slice(None)) -> Flags:
        """(J, rows) availability, even if `available` is None. The array must not be written to."""
        if self.available is None:
            return np.broadcast_to(np.True_, (len(self.alternatives), len(self.choice[rows])))
        return self.available[:, rows]

    def evidence_on(self, rows: Ints) -> Floats:
        """(J, rows) the evidence for each choice: 1 for one that is certain, and 0 for all where it is missing."""
        if self.candidates is None:
            return np.asarray(self.choice[rows] == np.arange(len(self.alternatives))[:, None], np.float64)
        return np.asarray(
            self.candidates.on_rows(rows).by_alternative(len(self.alternatives)) * (self.choice[rows] >= 0)
        )

    def ever_available(self) -> Flags:
        """(N, J) whether each alternative is available to each person on any row."""
        if self.available is None:
            return np.ones((self.n_people, len(self.alternatives)), dtype=bool)
        return np.logical_or.reduceat(self.available, self.starts[:-1], axis=1).T

    def is_per_alternative(self, leaf: Node) -> bool:
        return bool(values_on(self.columns, leaf, slice(0)).ndim == 2)

    def place(self, row: int) -> str:
        return f"{self.origin.name}, {self.origin.unit} {self.lines[row]}"

    def after(self, step: str, reason: str) -> Self:
        return replace(self, attrition=(*self.attrition, Step(step, reason, self.n_people, self.n_rows)))

    def per_person(self, flags: Flags) -> Ints:
        """(N,) how many of each person's rows are flagged."""
        return count_in(flags, self.starts)

    def by_session(self) -> Self:
        """A view in which each session is a person."""
        if self.session is None:
            return self
        owner = self.person[self.sessions[:-1]]
        return replace(self._selection(slice(None), owner, self.sessions), session=None)

    def with_rows(self, kept: Flags) -> Self:
        """Without the other rows, and without anyone who then has none."""
        if kept.all():
            return self
        lengths = self.per_person(kept)
        return self._selection(kept, lengths > 0, starts_of(lengths[lengths > 0]))

    def with_people(self, kept: Flags) -> Self:
        return self if kept.all() else self.with_rows(np.repeat(kept, self.lengths))

    def resampled(self, people: Ints) -> Self:
        """These people, in this order and as often as they are listed."""
        lengths = self.lengths[people]
        return self._selection(rows_of(self.starts[people], lengths), people, starts_of(lengths))

    def taking(self, picks: Ints) -> Self:
        """With the choice and outcomes of one candidate on each row, as if they were certain."""
        if self.candidates is None:
            return self
        columns = replaced(self.columns, on_rows(self.candidates.columns, picks))
        return replace(self, choice=self.candidates.choice[picks], columns=columns, candidates=None)

    def by_rank(self) -> Iterator[tuple[Flags, Self]]:
        """For each rank of candidate, the people who have one: their rows (n,), and their panel with it taken.

        Everyone has the first rank, and someone whose choices are certain has no other.
        """
        rows, left, rank = np.ones(self.n_rows, dtype=bool), self, 0
        if self.candidates is None:
            yield rows, self
        while left.candidates is not None and left.n_people:
            yield rows, left.taking(left.candidates.of_rank(rank))
            rank += 1
            have_more = np.repeat(left.per_person(left.candidates.count > rank) > 0, left.lengths)
            rows = rows.copy()
            rows[rows] = have_more
            left = left.with_rows(have_more)

    def cuts(self) -> Ints:
        """The people at which to cut the panel into sections, so that intermediate values stay small."""
        cells = self.n_rows * len(self.alternatives)
        count = max(-(-cells // _SECTION_CELLS), 1)
        if count % 2 and cells > _WORTH_SHARING:
            count += 1  # so that two threads end together
        return blocks_of(self.starts, max(-(-self.n_rows // count), 1))

    def section(self, first: int, end: int) -> Self:
        """A view of consecutive people."""
        rows = slice(self.starts[first], self.starts[end])
        return self._selection(rows, slice(first, end), self.starts[first : end + 1] - self.starts[first])

    def _selection(self, rows: Any, people: Any, starts: Ints) -> Self:
        return replace(
            self,
            people=self.people[people],
            starts=starts,
            choice=self.choice[rows],
            available=None if self.available is None else selected(self.available, rows),
            columns=on_rows(self.columns, rows),
            given=on_rows(self.given, rows),
            clock=None if self.clock is None else self.clock[rows],
            order=on_rows(self.order, rows),
            lines=self.lines[rows],
            position=self.position[rows],
            session=None if self.session is None else self.session[rows],
            weights=None if self.weights is None else self.weights[people],
            unknown_offer=None if self.unknown_offer is None else self.unknown_offer[rows],
            candidates=self.candidates and self.candidates.on_rows(rows),
        )


def count_in(flags: Flags, starts: Ints) -> Ints:
    """How many rows are flagged in each of several runs, none of them empty."""
    if len(flags):
        return np.add.reduceat(flags, starts[:-1], dtype=np.int32)
    return starts[:0]
