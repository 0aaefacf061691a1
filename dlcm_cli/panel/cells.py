"""Reads each used column onto the occasions, and checks the cells that the model needs."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.base.errors import Notice, counted, quoted
from dlcm_cli.panel.attributes import Source
from dlcm_cli.panel.labels import Vocabulary
from dlcm_cli.panel.layout import Occasions
from dlcm_cli.tables.numbers import missing_code, to_numbers
from dlcm_cli.tables.table import Column

MISSING_REMEDY = "Fill it in, delete a row that is not data, or set data.missing to drop_rows or drop_people."


class CellReader:
    def __init__(self, columns: Mapping[int, Column], occasions: Occasions, blanks_allowed: bool) -> None:
        self.columns = columns
        self.occasions = occasions
        self.blanks_allowed = blanks_allowed
        self.incomplete: Flags = occasions.choice < 0
        self.vocabulary = Vocabulary()
        self.notices: list[Notice] = []

    def per_occasion(self, position: int, as_text: bool = False) -> Floats:
        """(n,)"""
        return self._read(position, self.occasions.rows, np.ones(len(self.incomplete), dtype=bool), as_text)

    def per_alternative(self, sources: Sequence[Source], needed: Flags, as_text: bool = False) -> Floats:
        """(J, n). A cell that is not needed may hold anything, and is NaN unless it is a value."""
        cells = self.occasions.cells
        if cells is not None and isinstance(sources[0], int) and all(s is sources[0] for s in sources):
            return self._read(sources[0], cells, needed, as_text)
        values = np.empty(needed.shape)
        for j, source in enumerate(sources):
            rows = self.occasions.rows if cells is None else cells[j]
            values[j] = self._read(source, rows, needed[j], as_text) if isinstance(source, int) else source
        return values

    def availability(self, sources: Sequence[Source] | None, n_alternatives: int) -> Flags:
        """(J, n)"""
        cells, shape = self.occasions.cells, (n_alternatives, len(self.incomplete))
        listed = np.ones(shape, dtype=bool) if cells is None else cells >= 0
        if sources is None:
            return listed
        flags = self.per_alternative(sources, listed)
        for j, source in enumerate(sources):
            if isinstance(source, int):
                odd = listed[j] & ~np.isnan(flags[j]) & (flags[j] != 0) & (flags[j] != 1)
                rows = self.occasions.rows if cells is None else cells[j]
                self.refuse(source, rows[odd], "{} is not a flag", "Availability is 1 or 0, or yes or no.")
        return listed & (flags != 0)

    def note_blanks(self, position: int, rows: Ints, blank: Flags) -> None:
        if not self.blanks_allowed:
            self.refuse(position, rows[blank], "the value is missing", MISSING_REMEDY)
        self.incomplete |= blank if blank.ndim == 1 else blank.any(axis=0)

    def refuse(self, position: int, rows: Ints, problem: str, remedy: str) -> None:
        if rows.size:
            faulty = np.zeros(len(self.columns[position].cells), dtype=bool)
            faulty[rows] = True
            self.columns[position].refuse(faulty, problem, remedy)

    def _read(self, position: int, rows: Ints, needed: Flags, as_text: bool) -> Floats:
        column = self.columns[position]
        if as_text:
            values = self.vocabulary.encode(column.cells)[rows]
        else:
            in_file, faulty = to_numbers(column.cells, column.decimal)
            if faulty.any() and (wrong := rows[faulty[rows] & needed]).size:
                self.refuse(position, wrong, "{} is not a finite number", _remedy(str(column.cells.iloc[wrong.min()])))
            values = in_file[rows]
            self._note_missing_code(column, values[needed], rows[needed])
        values[rows < 0] = np.nan
        self.note_blanks(position, rows, np.isnan(values) & needed)
        return values

    def _note_missing_code(self, column: Column, values: Floats, rows: Ints) -> None:
        if (code := missing_code(values)) is not None:
            found = rows[values == code]
            message = (
                f"{column.table_name}, column {quoted(column.name)}: {code:.15g} stands far from the other values "
                f"on {counted(len(found), column.unit)}, first on {column.unit} {column.lines[found.min()]}. "
                "It was used as a number. If it means missing, blank it and set data.missing."
            )
            self.notices.append(Notice("missing_code", message))


def _remedy(cell: str) -> str:
    if re.fullmatch(r"\s*[+-]?[0-9.,]*[0-9][.,][0-9]+\s*", cell):
        return "Its decimal mark is ambiguous, or unlike the other cells'. Set data.decimal to point or comma."
    return 'Correct the cell. A column of text is used by comparing it, as in purpose == "work".'
