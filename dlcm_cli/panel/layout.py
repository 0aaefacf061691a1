"""Sorts a file's rows into occasions, for the wide and the long layout."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Array, Flags, Ints
from dlcm_cli.base.errors import quoted
from dlcm_cli.tables.numbers import to_numbers
from dlcm_cli.tables.table import Column


@dataclass(frozen=True)
class Occasions:
    """n occasions in order, and the rows of the file that describe them."""

    rows: Ints  # (n,) the occasion's row; in the long layout, the chosen alternative's
    choice: Ints  # (n,) -1 if missing
    cells: Ints | None = None  # (J, n) long layout only: each alternative's row, or -1


def arrange_wide(person: Ints, times: Array | None, choice: Ints, order: Column | None) -> Occasions:
    rows = _sorted_rows(person, times)
    if times is not None and order is not None:
        repeated = _same_as_previous(rows, person, times)
        if repeated.any():
            at = int(repeated.argmax())
            raise order.error(
                rows[at],
                f"this person already has the order {quoted(order.cells.iloc[rows[at]])} on {order.unit} "
                f"{order.lines[rows[at - 1]]}. Remove the duplicate, add a time of day, or, if there is a row "
                "per alternative, set `layout: long`.",
            )
    return Occasions(rows, choice[rows])


def arrange_long(
    person: Ints, times: Array, alternative: Ints, labels: Sequence[str], names: Column, flags: Column
) -> tuple[Occasions, Flags]:
    """The occasions, and which rows of the file have a blank where it leaves the choice unknown."""
    rows = _sorted_rows(person, times)
    opens = ~_same_as_previous(rows, person, times)
    occasion, n = np.cumsum(opens) - 1, int(opens.sum())
    limits.require_memory(16.0 * n * len(labels), "A cell for every alternative and occasion", "Check data.order.")
    cells = np.full((len(labels), n), -1, np.int64)
    cells[alternative[rows], occasion] = rows
    repeated = np.zeros(len(person), dtype=bool)
    if np.count_nonzero(cells >= 0) < len(rows):
        repeated[rows] = pd.Index(occasion * len(labels) + alternative[rows]).duplicated()
    names.refuse(repeated, "{} already has a row for this person and order", "Remove the duplicate.")

    values, faulty = to_numbers(flags.cells, flags.decimal)
    flags.refuse(
        faulty | ~(np.isnan(values) | (values == 0) | (values == 1)),
        "{} is not a choice flag",
        "In the long layout this column is 1 on the chosen alternative's row and 0 on the others.",
    )
    chosen, blank = ((cells >= 0) & test[cells] for test in (values == 1, np.isnan(values)))
    n_chosen = chosen.sum(axis=0)
    unknown = (n_chosen == 0) & blank.any(axis=0)
    for wrong, problem in (
        (n_chosen > 1, "several alternatives are"),
        ((n_chosen == 0) & ~unknown, "no alternative is"),
    ):
        if wrong.any():
            row = rows[opens][wrong.argmax()]
            raise flags.error(row, f"{problem} chosen on the occasion that starts here. Flag exactly one with 1.")
    choice = np.where(unknown, -1, chosen.argmax(axis=0)).astype(np.int16)
    undecided = np.zeros(len(person), dtype=bool)
    undecided[cells[blank & unknown]] = True
    own_row = np.where(unknown, rows[opens], cells[choice, np.arange(n)])
    return Occasions(own_row, choice, cells), undecided


def _sorted_rows(person: Ints, times: Array | None) -> Ints:
    """The rows that have a person and an order, sorted by both."""
    rows = np.flatnonzero((person >= 0) if times is None else (person >= 0) & ~np.isnan(times))
    rows = rows[np.argsort(person[rows], kind="stable")]
    if times is None:
        return rows
    who, when = person[rows], times[rows]
    in_order = ((who[1:] != who[:-1]) | (when[1:] >= when[:-1])).all()
    return rows if in_order else rows[np.lexsort((when, who))]


def _same_as_previous(rows: Ints, person: Ints, times: Array) -> Flags:
    who, when = person[rows], times[rows]
    return np.append(False, (who[1:] == who[:-1]) & (when[1:] == when[:-1]))[: len(rows)]
