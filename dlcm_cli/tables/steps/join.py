"""Adds the columns of another table, such as the people or the design, to the rows that share its key."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.errors import InputError, Notice, counted, quoted
from dlcm_cli.base.text import label_key, loose_label_key, plain_label
from dlcm_cli.tables.column import Column, Origins
from dlcm_cli.tables.labelled import codes_of, is_factor, labelled_values
from dlcm_cli.tables.numbers import MISSING, distinct_text
from dlcm_cli.tables.table import DerivedTable, Table


class JoinedTable(DerivedTable):
    """Every row of the first table is kept, in its order. One that matches nothing gets blanks."""

    def __init__(self, table: Table, other: Table, keys: Mapping[int, int], by_alternative: bool = False) -> None:
        """`keys` maps the positions of the first table's key columns to those of the other's.

        With `by_alternative`, the other table has a row for each alternative, and each row is repeated to match.
        """
        self._other, self._keys, self._width, self._by_alternative = other, keys, len(table.names), by_alternative
        self._added = [at for at in range(len(other.names)) if at not in keys.values()]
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
        columns, model = self.read_base(ours[0], ours[1] | set(self._keys))
        others = self._other.read(theirs[0], theirs[1] | set(self._keys.values()))
        self.notices += self._other.notices
        keys, n_rows = [(columns[at], others[own]) for at, own in self._keys.items()], len(model.cells)
        if self._by_alternative:
            repeated, rows = _matching_pairs(keys)
            model = model.on_rows(repeated)
            columns = {at: column.on_rows(repeated, model.lines) for at, column in columns.items()}
        else:
            rows = _matching_rows(keys)
        self._report(n_rows, rows, [columns[at] for at in self._keys])
        return {
            at: columns[at] if at < self._width else _taken(others[self._added[at - self._width]], rows, model)
            for at in {*numbers, *labels}
        }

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


def _matching_rows(keys: list[tuple[Column, Column]]) -> Ints:
    """For each row of the first table, the row of the other with the same key, or -1."""
    ours, theirs, complete = _key_codes(keys)
    index = pd.MultiIndex.from_arrays(list(theirs[:, complete]))
    if (repeated := index.duplicated()).any():
        columns, row = [column for _, column in keys], complete[repeated.argmax()]
        earlier = (theirs == theirs[:, [row]]).all(axis=0).argmax()
        raise columns[0].error(
            row,
            f"{_spelt(columns, row)} is on {columns[0].unit} {columns[0].lines[earlier]} too. A joined file has one "
            "row for each key. Remove one of the two, or add the column that tells them apart to `by` in data.join. "
            "If it has a row for each alternative, set `layout: long` and name that column in data.alternative.",
        )
    return np.append(complete, -1)[index.get_indexer(pd.MultiIndex.from_arrays(list(ours)))]


def _matching_pairs(keys: list[tuple[Column, Column]]) -> tuple[Ints, Ints]:
    """Every pair of a row of the first table and a row of the other with the same key, or -1 if there is none."""
    ours, theirs, complete = _key_codes(keys)
    pairs = pd.DataFrame(ours.T).reset_index().merge(pd.DataFrame(theirs.T[complete]).assign(row=complete), "left")
    return pairs["index"].to_numpy(), pairs["row"].fillna(-1).to_numpy(np.int64)


def _key_codes(keys: list[tuple[Column, Column]]) -> tuple[Ints, Ints, Ints]:
    """(keys, rows) the codes of each table's keys, and the other table's rows on which no key is blank."""
    ours, theirs = (np.array(codes) for codes in zip(*(_shared_codes(a.cells, b.cells) for a, b in keys), strict=True))
    return ours, theirs, np.flatnonzero((theirs >= 0).all(axis=0))


def _shared_codes(ours: pd.Series, theirs: pd.Series) -> tuple[Ints, Ints]:
    """Numbers for the cells of two key columns, equal where they match. A blank gets -1, and matches nothing."""
    pairs = list(product(_readings(ours), _readings(theirs)))
    if len(pairs) == 4 and _labels(ours) & _labels(theirs):
        pairs = pairs[:1]  # two files may give one label different codes
    return max((_matched(a, b) for a, b in pairs), key=lambda codes: np.count_nonzero(codes[0] >= 0))


def _readings(cells: pd.Series) -> list[pd.Series]:
    """A labelled key is read by its labels, if they tell its codes apart, and by its codes."""
    if not (values := labelled_values(cells)) or is_factor(cells):
        return [cells]
    return [cells, codes_of(cells)] if len(set(map(str, values))) == len(values) else [codes_of(cells)]


def _labels(cells: pd.Series) -> set[str]:
    return {label_key(value.label) for value in labelled_values(cells) if value.label}


def _matched(ours: pd.Series, theirs: pd.Series) -> tuple[Ints, Ints]:
    (our_codes, our_keys), (their_codes, their_keys) = _distinct_keys(ours), _distinct_keys(theirs)
    found = their_keys.get_indexer(our_keys)
    # A spreadsheet turns 007 into 7. Keys left over on both sides match if only they could be each other's.
    left, spare = np.flatnonzero(found < 0), np.setdiff1d(np.arange(len(their_keys)), found)
    loose = [
        pd.Series(at, keys[at].map(loose_label_key)).loc[lambda own: ~own.index.duplicated(keep=False)]
        for at, keys in ((left, our_keys), (spare, their_keys))
    ]
    found[loose[0].to_numpy()] = loose[1].reindex(loose[0].index, fill_value=-1).to_numpy()
    return np.append(found, -1)[our_codes], their_codes


def _distinct_keys(cells: pd.Series) -> tuple[Ints, pd.Index]:
    codes, text = distinct_text(cells)
    keys = [None if cell in MISSING else plain_label(cell).removesuffix(" 00:00:00") for cell in text]
    merged, distinct = pd.factorize(np.array(keys, dtype=object))
    return merged[codes], pd.Index(distinct, dtype=object)


def _taken(column: Column, rows: Ints, model: Column) -> Column:
    """A column of the other table on the rows of the first. `model` is any column of the first."""
    unmatched, cells = rows < 0, column.cells
    cells = cells.astype("Int64") if cells.dtype.kind == "i" and unmatched.any() else cells
    cells = cells.iloc[rows].reset_index(drop=True)
    places = [
        (f"{column.table_name}, {column.unit}", f"column {quoted(column.name)}"),
        (f"{model.table_name}, {model.unit}", f"{quoted(column.name)}, for which {column.table_name} has no row"),
    ]
    origins = Origins(places, unmatched.astype(np.int8), np.where(unmatched, model.lines, column.lines[rows]))
    return replace(
        column,
        cells=cells.mask(unmatched) if unmatched.any() else cells,
        table_name=model.table_name,
        unit=model.unit,
        lines=model.lines,
        origins=origins,
    )


def _spelt(keys: list[Column], row: int) -> str:
    return " and ".join(f"{column.name} {quoted(column.cells.iloc[row])}" for column in keys)
