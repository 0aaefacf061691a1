"""One column of a table, which knows where in the user's file each of its cells stands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import pandas as pd

from dlcm_cli.base.arrays import Flags, Ints
from dlcm_cli.base.errors import InputError, counted, quoted
from dlcm_cli.tables.numbers import Decimal


class Origins(NamedTuple):
    """Where the cells of a column came from, if that was several columns or another file."""

    places: Sequence[tuple[str, str]]  # for each source, the words before and after the number of the line
    source: Ints  # by row
    lines: Ints  # by row


@dataclass(frozen=True)
class Column:
    name: str
    cells: pd.Series
    table_name: str
    unit: str  # what `lines` counts: line or row
    lines: Ints  # in the main file
    decimal: Decimal
    section: str = "data"  # the part of the spec or network file that describes the table
    encoding_advice: str = ""  # see Table.encoding_advice
    origins: Origins | None = None

    def place(self, row: int) -> str:
        """The file, line and column of a cell, for a message."""
        if self.origins is None:
            return f"{self.table_name}, {self.unit} {self.lines[row]}, column {quoted(self.name)}"
        before, after = self.origins.places[self.origins.source[row]]
        return f"{before} {self.origins.lines[row]}, {after}"

    def error(self, row: int, message: str) -> InputError:
        advice = "" if message.isascii() else self.encoding_advice
        return InputError(f"{self.place(row)}: {message}{advice}")

    def refuse(self, faulty: Flags, problem: str, remedy: str) -> None:
        """Raise at the first faulty row, if there is one. {} in `problem` stands for the cell."""
        if faulty.any():
            row, others = int(faulty.argmax()), int(faulty.sum()) - 1
            unit = self.unit if self.origins is None else "row"
            more = f" (and so on {counted(others, 'more ' + unit)})" if others else ""
            raise self.error(row, f"{problem.replace('{}', quoted(self.cells.iloc[row]))}{more}. {remedy}")

    def blanked(self, rows: Flags) -> Self:
        """With these cells blank. Long whole numbers keep every digit, which they would lose as floats."""
        if not rows.any():
            return self
        cells = self.cells.astype("Int64") if self.cells.dtype.kind == "i" else self.cells
        return replace(self, cells=cells.mask(rows))

    def on_rows(self, rows: Flags | Ints, lines: Ints | None = None) -> Self:
        """Only these rows, given as flags or as positions. Each keeps its place in the file.

        Columns of one table can share their `lines` on these rows, to save memory.
        """
        origins = self.origins and Origins(self.origins.places, self.origins.source[rows], self.origins.lines[rows])
        cells = self.cells.iloc[rows].reset_index(drop=True)
        return replace(self, cells=cells, lines=self.lines[rows] if lines is None else lines, origins=origins)
