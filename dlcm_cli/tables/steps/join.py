"""Adds the columns of another table, such as the people or the design, to the rows that share its key."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.errors import InputError, Notice, counted, listing, quoted
from dlcm_cli.tables.column import Column, Origins
from dlcm_cli.tables.steps.join_keys import KeyCodes, key_codes
from dlcm_cli.tables.table import DerivedTable, Table


class JoinKey(NamedTuple):
    """One column of the key, by its position in each table."""

    ours: int
    theirs: int
    missing: Sequence[str] = ()  # the codes that match nothing


class JoinedTable(DerivedTable):
    """Every row of the first table is kept, in its order. One that matches nothing gets blanks."""

    def __init__(self, table: Table, other: Table, keys: Sequence[JoinKey], by_alternative: bool = False) -> None:
        """With `by_alternative`, the other table has a row for each alternative, and each row is repeated to match."""
        self._other, self._keys, self._width, self._by_alternative = other, keys, len(table.names), by_alternative
        self._added = [at for at in range(len(other.names)) if all(at != key.theirs for key in keys)]
        super().__init__(table, [*table.names, *(other.names[at] for at in self._added)])
        self.files = f"{table.files} with {other.name}"
        self.encoding_advice = table.encoding_advice or other.encoding_advice

    def find(self, name: str) -> int | None:
        if (ours := self.base.find(name)) is not None and self._other.find(name) in self._added:
            raise InputError(
                f"{self.name} and {self._other.name} both have a column {quoted(self.base.names[ours])}. If they "
                "should agree in it, add it to `by` in data.join. Otherwise rename one of them."
            )
        return super().find(name)

    def first_cells(self, position: int) -> pd.Series:
        if position < self._width:
            return self.base.first_cells(position)
        return self._other.first_cells(self._added[position - self._width])

    def read(self, numbers: Collection[int], labels: Collection[int]) -> dict[int, Column]:
        ours = [{at for at in kind if at < self._width} for kind in (numbers, labels)]
        theirs = [{self._added[at - self._width] for at in kind if at >= self._width} for kind in (numbers, labels)]
        columns, model = self.read_base(ours[0], ours[1] | {key.ours for key in self._keys})
        others = self._other.read(theirs[0], theirs[1] | {key.theirs for key in self._keys})
        self.notices += self._other.notices
        n_rows = len(model.cells)
        codes = key_codes([(columns[key.ours], others[key.theirs], key.missing) for key in self._keys])
        if self._by_alternative:
            self._refuse_too_many(codes, len(columns) + len(others))
            repeated, rows = _matching_pairs(codes)
            model = model.on_rows(repeated)
            columns = {at: column.on_rows(repeated, model.lines) for at, column in columns.items()}
        else:
            rows = _matching_rows(codes, [others[key.theirs] for key in self._keys])
        self._report(n_rows, rows, [columns[key.ours] for key in self._keys])
        return {
            at: columns[at] if at < self._width else _taken(others[self._added[at - self._width]], rows, model)
            for at in {*numbers, *labels}
        }

    def _refuse_too_many(self, codes: KeyCodes, n_columns: int) -> None:
        """Counts the rows before making them, since a key that lacks a column multiplies them."""
        matches = np.bincount(codes.theirs[codes.theirs >= 0], minlength=codes.ours.max() + 1)
        each = np.maximum(matches[codes.ours[codes.ours >= 0]], 1)
        n_rows = int(each.sum()) + np.count_nonzero(codes.ours < 0)
        shared = [self._other.names[at] for at in self._added if self.base.find(self._other.names[at]) is not None]
        remedy = "Add to `by` in data.join every column that the two files should agree in"
        remedy += f": both have {listing(shared)}." if shared else "."
        what = f"Joining {self.name} with {self._other.name}"
        if n_rows > limits.JOINED_ROWS:
            raise InputError(
                f"{what} would make {n_rows:,} rows, as a row has up to {each.max():,} matches. That is past the "
                f"limit of {limits.JOINED_ROWS:,}. {remedy}"
            )
        limits.require_memory(32.0 * n_rows * n_columns, f"{what} into {n_rows:,} rows", remedy)

    def _report(self, n_before: int, rows: Ints, keys: list[Column]) -> None:
        unmatched, step = rows < 0, f"Joined with {self._other.name}"
        if unmatched.any():
            first, count = int(unmatched.argmax()), int(unmatched.sum())
            example = f"{self.unit} {keys[0].lines[first]}, with {_spelt(keys, first)}"
            if unmatched.all():
                raise InputError(
                    f"{self.name}: no row has a match in {self._other.name}. The first is {example}. "
                    "Check `by` in data.join, and that both files spell the key alike."
                )
            message = (
                f"{self.name}: {counted(count, 'row has', 'rows have')} no match in {self._other.name}, and so "
                f"missing values in its columns. The first is {example}."
            )
            self.notices.append(Notice("unmatched_rows", message))
            step += f" ({count:,} with no match)"
        self.note_step(step, n_before, len(rows))


def _matching_rows(codes: KeyCodes, their_keys: list[Column]) -> Ints:
    """For each row of the first table, the row of the other with the same key, or -1."""
    complete = np.flatnonzero(codes.theirs >= 0)
    index = pd.Index(codes.theirs[complete])
    if (repeated := index.duplicated()).any():
        column, row = their_keys[0], complete[repeated.argmax()]
        earlier = (codes.theirs == codes.theirs[row]).argmax()
        raise column.error(
            row,
            f"{_spelt(their_keys, row)} is on {column.unit} {column.lines[earlier]} too. A joined file has one "
            "row for each key. Remove one of the two, or add the column that tells them apart to `by` in data.join. "
            "If it has a row for each alternative, set `layout: long` and name that column in data.alternative.",
        )
    return np.append(complete, -1)[index.get_indexer(codes.ours)]


def _matching_pairs(codes: KeyCodes) -> tuple[Ints, Ints]:
    """Every pair of a row of the first table and a row of the other with the same key, or -1 if there is none."""
    complete = np.flatnonzero(codes.theirs >= 0)
    theirs = pd.DataFrame({"key": codes.theirs[complete], "row": complete})
    pairs = pd.DataFrame({"key": codes.ours}).reset_index().merge(theirs, "left")
    return pairs["index"].to_numpy(), pairs["row"].fillna(-1).to_numpy(np.int64)


def _taken(column: Column, rows: Ints, model: Column) -> Column:
    """A column of the other table on the rows of the first. `model` is any column of the first."""
    unmatched = rows < 0
    places = [
        (f"{column.table_name}, {column.unit}", f"column {quoted(column.name)}"),
        (f"{model.table_name}, {model.unit}", f"{quoted(column.name)}, for which {column.table_name} has no row"),
    ]
    origins = Origins(places, unmatched.astype(np.int8), np.where(unmatched, model.lines, column.lines[rows]))
    return replace(
        column.on_rows(rows).blanked(unmatched),
        table_name=model.table_name,
        unit=model.unit,
        lines=model.lines,
        origins=origins,
    )


def _spelt(keys: list[Column], row: int) -> str:
    return " and ".join(f"{column.name} {quoted(column.cells.iloc[row])}" for column in keys)
