"""One column of a table, which knows where in the user's file each of its cells stands."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from dlcm_cli.base.arrays import Flags, Ints
from dlcm_cli.base.errors import InputError, counted, quoted
from dlcm_cli.tables.numbers import Decimal


@dataclass(frozen=True)
class Column:
    name: str
    cells: pd.Series
    table_name: str
    unit: str  # what `lines` counts: line or row
    lines: Ints
    decimal: Decimal
    section: str = "data"  # the part of the spec or network file that describes the table
    encoding_advice: str = ""  # see Table.encoding_advice

    def place(self, row: int) -> str:
        """The file, line and column of a cell, for a message."""
        return f"{self.table_name}, {self.unit} {self.lines[row]}, column {quoted(self.name)}"

    def error(self, row: int, message: str) -> InputError:
        advice = "" if message.isascii() else self.encoding_advice
        return InputError(f"{self.place(row)}: {message}{advice}")

    def refuse(self, faulty: Flags, problem: str, remedy: str) -> None:
        """Raise at the first faulty row, if there is one. {} in `problem` stands for the cell."""
        if faulty.any():
            row, others = int(faulty.argmax()), int(faulty.sum()) - 1
            more = f" (and so on {counted(others, 'more ' + self.unit)})" if others else ""
            raise self.error(row, f"{problem.replace('{}', quoted(self.cells.iloc[row]))}{more}. {remedy}")

    def on_rows(self, rows: Flags | Ints) -> Self:
        """Only these rows, given as flags or as positions. Each keeps its place in the file."""
        return replace(self, cells=self.cells.iloc[rows].reset_index(drop=True), lines=self.lines[rows])
