"""Sorts a file's rows by person, session and order."""

import calendar
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints
from dlcm_cli.base.errors import InputError, Notice, quoted
from dlcm_cli.panel.ids import id_notices, read_ids
from dlcm_cli.panel.reading.rows import FileRows
from dlcm_cli.tables.column import Column
from dlcm_cli.tables.numbers import NO_LABEL, distinct_text

_MONTHS = "|".join(f"{month[:3]}|{month}" for month in calendar.month_name[1:])
_NUMBER_OR_DATE = re.compile(
    rf"^[+-]?[\d\s.,]+$|\b\d+[-/.]\w+[-/.]\d|\d:\d\d|^(19|20)\d\d[-/]|/(19|20)\d\d$|(?<![a-z])({_MONTHS})(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Ordering:
    """The order of a file's r rows. m of them can be placed, since their person, session and order are not blank."""

    person: Ints  # (r,) -1 if blank
    people: Array  # their IDs
    blanks: dict[int, Flags]  # (r,) by column, for those with a blank that leaves a row without a place
    rows: Ints  # (m,)
    repeats: Flags  # (m,) whether a row is of the same occasion as the one before
    session: Ints | None  # (m,)
    notices: list[Notice]

    @property
    def occasion(self) -> Ints:
        """(r,) each row's occasion among all, or -1."""
        numbers = np.full(len(self.person), -1)
        numbers[self.rows] = np.cumsum(~self.repeats) - 1
        return numbers

    @property
    def place(self) -> Ints:
        """(r,) each row's number within its occasion, from 1, in the order of the file; 1 for a row without one."""
        at, numbers = np.arange(len(self.rows)), np.ones(len(self.person), np.int64)
        numbers[self.rows] = 1 + at - np.maximum.accumulate(np.where(self.repeats, 0, at))
        return numbers

    @property
    def position(self) -> Ints:
        """(r,) each row's occasion among its person's; arbitrary for a row without a place."""
        occasion, firsts = self.occasion, np.zeros(len(self.people) + 1, np.int64)
        backwards = self.rows[::-1]
        firsts[self.person[backwards]] = occasion[backwards]
        return (occasion - firsts[self.person]).astype(np.int32)


def order_rows(file: FileRows, numbers: Ints | None = None, lenient: bool = False) -> Ordering:
    """Sorts the rows, and finds those that share an occasion.

    `numbers` are the rows' positions before any filter; they become the IDs if there is no person. With `lenient`, as
    before data.where has run, an order column that cannot be read gives the file's order and not an error.
    """
    plan, columns = file.plan, file.columns
    if "person" not in plan.at:
        return _without_people(file, np.arange(len(file.lines)) if numbers is None else numbers)
    person, ids = read_ids(columns[plan.at["person"]])
    notices = [] if lenient else id_notices(columns[plan.at["person"]], ids)
    blanks = {plan.at["person"]: person < 0}
    session = None
    if "session" in plan.at:
        session, labels = read_ids(columns[plan.at["session"]])
        blanks[plan.at["session"]] = np.append(labels.isin(NO_LABEL), True)[session]
    keys: list[Array] = [person]
    for position in plan.order:
        may_be_labels = plan.spec.data.layout == "long" or position == plan.at.get("session")
        try:
            keys.append(file.times(position))
        except InputError as error:
            if not (lenient or _holds_labels(columns[position])):
                raise
            if not (lenient or may_be_labels):
                raise InputError(f"{error} To take the rows as the file has them, remove data.order.") from None
            keys.append(_first_seen(columns[position], keys if session is None else [*keys, session]))
        blanks[position] = np.isnan(keys[-1]) | blanks.get(position, False)
    blanks = {position: flags for position, flags in blanks.items() if flags.any()}
    placed = np.flatnonzero(~np.any(list(blanks.values()), axis=0)) if blanks else None
    rows, repeats = _sorted(placed, keys if session is None or not plan.order else [*keys, session])
    if session is not None:
        rows, repeats, session, interleaved = _by_session(file, rows, repeats, keys, session)
        notices += [_interleaving(columns[plan.at["session"]], row) for row in interleaved]
    repeats &= bool(plan.order)
    return Ordering(person, ids.to_numpy(dtype=object), blanks, rows, repeats, session, notices)


def _without_people(file: FileRows, numbers: Ints) -> Ordering:
    """Each occasion is a person, whose ID is the number of its row, or in the long layout its order."""
    if file.spec.data.layout == "wide":
        each = np.arange(len(numbers))
        return Ordering(each, numbers + 1, {}, each, np.zeros(len(each), dtype=bool), None, [])
    read = {position: read_ids(file.columns[position]) for position in file.plan.order}
    blanks = {position: codes < 0 for position, (codes, _) in read.items() if (codes < 0).any()}
    rows, repeats = _sorted(
        np.flatnonzero(np.min([codes for codes, _ in read.values()], axis=0) >= 0),
        [codes for codes, _ in read.values()],
    )
    person = np.full(len(numbers), -1)
    person[rows] = np.cumsum(~repeats) - 1
    parts = [ids.to_numpy(dtype=object)[codes[rows[~repeats]]] for codes, ids in read.values()]
    people = np.array([" | ".join(labels) for labels in zip(*parts, strict=True)], dtype=object)
    return Ordering(person, people, blanks, rows, repeats, None, [])


def _sorted(rows: Ints | None, keys: list[Array]) -> tuple[Ints, Flags]:
    """These rows, or all, sorted by the keys; and which of them equal the row before on all the keys."""
    level, in_order = _compared(slice(None) if rows is None else rows, keys)
    rows = np.arange(len(level)) if rows is None else rows
    for n_keys in (1, len(keys)):  # a file that is not by person is usually by time
        if not in_order:
            rows = rows[np.lexsort([key[rows] for key in reversed(keys[:n_keys])])]
            level, in_order = _compared(rows, keys)
    return rows, level


def _compared(rows: Ints | slice, keys: list[Array]) -> tuple[Flags, bool]:
    """Which rows equal the one before on all the keys, and whether the rows are sorted by them."""
    level, in_order = np.ones(len(keys[0] if isinstance(rows, slice) else rows), dtype=bool), True
    level[:1] = False
    for key in keys:
        values = key[rows]
        in_order = in_order and not (level[1:] & (values[1:] < values[:-1])).any()
        level[1:] &= values[1:] == values[:-1]
    return level, in_order


def _by_session(
    file: FileRows, rows: Ints, repeats: Flags, keys: list[Array], labels: Ints
) -> tuple[Ints, Flags, Ints, Ints]:
    """Brings each session's rows together. Also gives a row, if any, at which a session resumed after another."""
    person, has_order = keys[0][rows], len(keys) > 1
    session = _combined([person, labels[rows]])
    steps = np.append(0, np.diff(session))
    resumes, shares_order = steps < 0, _compared(rows, keys)[0] & ~repeats & has_order
    with_several = np.unique(person[1:][(steps[1:] != 0) & (person[1:] == person[:-1])])
    # An order that starts afresh in each session tells nothing of how they follow each other.
    restarts = has_order and 2 * len(np.unique(person[resumes | shares_order])) > len(with_several)
    grouped = np.lexsort([session, _own_order(file, keys[0])[rows], person] if restarts else [session])
    resumed = rows[resumes & ~(shares_order.any() & restarts)][:1]
    return rows[grouped], repeats[grouped], session[grouped].astype(np.int32), resumed


def _own_order(file: FileRows, person: Ints) -> Array:
    """A key that sorts the sessions: by number or date, or as wave2 before wave10, or else as the file has them."""
    column = file.columns[file.plan.at["session"]]
    with suppress(InputError):
        return file.times(file.plan.at["session"])
    codes, labels = read_ids(column)
    is_numbered = labels.str.replace(r"\d+$", "", regex=True).nunique() == 1
    return codes if is_numbered else _combined([person, codes])


def _combined(keys: list[Array]) -> Ints:
    """A number for each combination, in the order in which they first appear."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers


def _holds_labels(column: Column) -> bool:
    """Whether a column holds names, such as those of tasks, and not numbers or dates with a typo among them."""
    _, text = distinct_text(column.cells)
    labels = text[~text.isin(NO_LABEL)].iloc[:2000]
    return 2 * sum(_NUMBER_OR_DATE.search(label) is not None for label in labels) < len(labels)


def _first_seen(column: Column, within: list[Array]) -> Floats:
    codes, text = distinct_text(column.cells)
    labels = pd.factorize(text.where(~text.isin(NO_LABEL)))[0][codes]
    return np.where(labels < 0, np.nan, _combined([*within, labels]))


def _interleaving(column: Column, row: int) -> Notice:
    message = (
        f"{column.place(row)}: the session "
        f"{quoted(column.cells.iloc[row])} returns after rows of another. All of a person's rows with one label were "
        "taken as one session. If they are separate, give each its own label. If the order starts afresh in each "
        "session, put the session's column first in data.order."
    )
    return Notice("interleaved_sessions", message)
