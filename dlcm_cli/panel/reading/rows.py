"""Holds the file's columns before their rows become occasions, and evaluates the expressions under `data`."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints
from dlcm_cli.base.errors import InputError, Notice, quoted
from dlcm_cli.panel.alternatives import named
from dlcm_cli.panel.attributes import declared_alternatives
from dlcm_cli.panel.reading.plan import Plan
from dlcm_cli.panel.rows.expressions import RowExpression, read_leaf
from dlcm_cli.panel.rows.vocabulary import Vocabulary
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.meaning.patterns import candidate_columns
from dlcm_cli.spec.sections.responses import NO_CHOICE
from dlcm_cli.spec.yaml_reader import Keys
from dlcm_cli.tables.column import Column
from dlcm_cli.tables.dates import Instants, to_dates, to_times
from dlcm_cli.tables.numbers import distinct_text, to_numbers
from dlcm_cli.tables.steps.missing_codes import cells_holding
from dlcm_cli.tables.times_of_day import times_of_day


class FileRows:
    """The columns that a plan needs, by position, with the codes in data.missing_values already blanked."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.spec = plan, plan.spec
        self.columns = plan.read()
        self.notices: list[Notice] = []
        if not self.spec.has_choice:
            only = pd.Categorical.from_codes(np.zeros(len(self.lines), np.int8), [NO_CHOICE])
            self.columns[plan.labels] = replace(self.columns[plan.labels], cells=pd.Series(only))
        # Dates are parsed once, before data.where: the rows that it keeps may not show whether the day comes first.
        self._dates: dict[int, tuple[Instants, Flags]] = {}
        self._declared = declared_alternatives(self.spec)
        self.unanswered: Flags = np.zeros(len(self.lines), dtype=bool)  # of the whole file: a missing code for a choice
        for position, codes in self._missing_codes().items():
            held = cells_holding(self.columns[position], codes)
            self.blank([position], held)
            if position in plan.behind_choice:
                self.unanswered |= held
        if (codes := self.spec.data.missing_values) and not isinstance(codes, Mapping):
            self.notices += [notice for at in self._placing for notice in _stray_codes(self.columns[at], codes)]
        for name, formula in plan.table.formulas.items():
            if plan.table.original(at := plan.locate(name)) is None:
                self.fill(at, self._evaluated(formula, ("variables", name)))
            elif (own := plan.locate(formula.value)) in self._missing_codes() and at not in self._placing:
                self.columns[at] = self.columns[own]

    @property
    def _placing(self) -> list[int]:
        """The columns that identify a row: its person, session, order and alternative."""
        named = [at for key, at in self.plan.at.items() if key in ("person", "session", "alternative")]
        return sorted({*named, *self.plan.order})

    @property
    def lines(self) -> Ints:
        return self.columns[self.plan.at["choice"]].lines

    def place(self, row: int) -> str:
        return f"{self.plan.table.name}, {self.plan.table.unit} {self.lines[row]}"

    def values(self, position: int, leaf: Node, vocabulary: Vocabulary) -> tuple[Floats, Flags]:
        """A column as this leaf reads it, and which cells are neither values nor blank."""
        column = self.columns[position]
        if leaf.op == "date_column":
            if position not in self._dates:
                self._dates[position] = to_dates(column, self.spec.data.dates)
            return self._dates[position][0].local, self._dates[position][1]
        declared = self._declared if position == self.plan.labels else None
        if leaf.op == "label_column" and declared and declared.codes != declared:
            column = replace(column, cells=named(column.cells, declared))
        return read_leaf(leaf, column, vocabulary, self.spec.data.dates)

    def times(self, position: int) -> Array:
        """A column as numbers that can be ordered and subtracted. Dates are in days."""
        if position in self._dates and not self._dates[position][1].any():
            return self._dates[position][0].days
        try:
            return to_times(self.columns[position], self.spec.data.dates)
        except InputError:
            # Clock times such as 25:10, in a service day. Numbers that may be dates must still be refused.
            column = self.columns[position]
            if not distinct_text(column.cells)[1].str.contains(":").any() or (clock := times_of_day(column)) is None:
                raise
            return clock.days

    def fill(self, position: int, values: Array) -> None:
        """Gives its values to a column that the file lacks."""
        self.columns[position] = replace(self.columns[position], cells=pd.Series(values, copy=True))

    def replace_columns(self, columns: dict[int, Column]) -> None:
        """Replaces all the columns, as after rows were added."""
        self.columns, self._dates = columns, {}

    def blank(self, positions: Iterable[int], rows: Flags) -> None:
        if not rows.any():
            return
        for position in positions:
            if column := self.columns.get(position):
                self.columns[position] = column.blanked(rows)
                self._dates.pop(position, None)

    def keep(self, rows: Flags) -> None:
        lines = self.lines[rows]
        self._dates = {
            position: (Instants(dates.seconds[rows], dates.offset[rows]), faulty[rows])
            for position, (dates, faulty) in self._dates.items()
        }
        self.columns = {position: column.on_rows(rows, lines) for position, column in self.columns.items()}

    def release_all_but(self, positions: Collection[int]) -> None:
        self.columns = {position: column for position, column in self.columns.items() if position in positions}
        self._dates = {position: dates for position, dates in self._dates.items() if position in positions}

    def evaluate(self, key: str) -> Floats:
        """The expression under this key, and NaN where that depends on a blank."""
        return self._evaluated(self.plan.conditions[key], ("data", key))

    def _evaluated(self, node: Node, keys: Keys) -> Floats:
        expression = RowExpression(self.plan.table, node, keys)
        result = expression.evaluate(self.columns, self._read_leaf)
        self.notices += expression.notices
        return result

    def test(self, key: str, if_unknown: bool, outcome: str = "") -> Flags:
        """Where the condition under this key holds. The other arguments are those of `RowExpression.holds`."""
        expression = RowExpression(self.plan.table, self.plan.conditions[key], ("data", key))
        result = expression.holds(self.columns, if_unknown, outcome, self._read_leaf)
        self.notices += expression.notices
        return result

    def _read_leaf(self, leaf: Node, column: Column, vocabulary: Vocabulary) -> tuple[Floats, Flags]:
        return self.values(self.plan.locate(leaf.value), leaf, vocabulary)

    def _missing_codes(self) -> dict[int, Sequence[str]]:
        """By column, the codes that mean missing.

        A list for all columns does not apply to those that identify a row, or to a listed alternative's code.
        """
        plan, codes = self.plan, self.spec.data.missing_values
        if isinstance(codes, Mapping):
            found: dict[int, Sequence[str]] = {}
            for name, own in codes.items():
                source = self.spec.data.attributes.get(name)
                keys = ("data", "missing_values", name)
                for position in candidate_columns(plan.table, source) if source else [plan.locate(name, keys)]:
                    found[position] = [*found.get(position, ()), *own]
            return {position: own for position, own in found.items() if position in self.columns}
        spared = {*self._placing, *map(plan.table.original, self._placing)}
        found = {position: codes for position in self.columns if codes and position not in spared}
        if plan.labels in found and self._declared:
            found[plan.labels] = [code for code in codes if self._declared.find_code(code) is None]
        return found


def _stray_codes(column: Column, codes: Sequence[str]) -> list[Notice]:
    """Warns of a missing code far outside the range of a column that identifies rows, as trial 9999 after 20 is."""
    if not (held := cells_holding(column, codes)).any():
        return []
    values = to_numbers(column.cells, column.decimal)[0]
    others = values[~held & ~np.isnan(values)]
    if others.size:
        held &= ~((values >= min(0, 2 * others.min())) & (values <= 2 * others.max() + 1))
    message = (
        f"{column.place(int(held.argmax()))}: "
        f"{quoted(column.cells.iloc[held.argmax()])} is in data.missing_values, but was used as it stands, because "
        "this column places the row. If it means missing here too, give data.missing_values by column."
    )
    return [Notice("missing_code", message)] if held.any() else []
