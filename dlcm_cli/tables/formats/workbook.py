"""A sheet of an .xlsx workbook, with each cell's own type."""

import io
import re
from itertools import islice
from typing import Any

import pandas as pd

from dlcm_cli.tables.formats.qualtrics import extra_header_rows, skipped_rows
from dlcm_cli.tables.formats.sheets import (
    HEADER_WITHIN,
    chosen_sheet,
    header_despite_columns,
    header_rank,
    repeats_columns,
    require_bare_rows,
)
from dlcm_cli.tables.formats.typed import TypedTable, readable_as, require_extra
from dlcm_cli.tables.table import Hints, Table

Rows = list[list[Any]]


def open_workbook(name: str, content: bytes, hints: Hints) -> Table:
    require_extra(name, "openpyxl", "excel")
    import openpyxl

    with readable_as(name, ".xlsx workbook"):
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        heads = {sheet.title: _rows(sheet, HEADER_WITHIN) for sheet in workbook.worksheets}
        sheet = workbook[chosen_sheet(name, {title: _header(head, hints)[1] for title, head in heads.items()}, hints)]
        rows = _rows(sheet)
        _fill_merged(sheet, rows)
    at, names = _header(rows, hints)
    notices = []
    if hints.columns and not repeats_columns(names, hints):
        require_bare_rows(name, [row for row in _spelt(rows) if any(row)], hints)
        at, names = -1, list(hints.columns)
    elif hints.columns:
        notices = header_despite_columns(name, hints)
    while 0 < at + 1 < len(rows) and rows[at + 1] == rows[at]:  # a header merged over several rows
        at += 1
    n_extra = extra_header_rows(names, rows[at + 1 : at + 3])
    at, notices = at + n_extra, notices + skipped_rows(name, n_extra)
    body = rows[at + 1 :]

    def column(position: int) -> pd.Series:
        return pd.Series([row[position] if position < len(row) else None for row in body], dtype=object)

    return TypedTable(name, names, column, hints, first_row=at + 2).noting(notices)


def _rows(sheet: Any, most: int | None = None) -> Rows:
    sheet.reset_dimensions()  # some programs record them wrongly
    return [[_value(cell) for cell in row] for row in islice(sheet.iter_rows(), most)]


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return " ".join(value.split()) or None
    if type(value) is int and len(shown_as := cell.number_format or "") > 1 and set(shown_as) == {"0"}:
        return str(value).zfill(len(shown_as))  # an ID such as 007
    return value


def _spelt(rows: Rows) -> list[list[str]]:
    """The first rows as text."""
    return [["" if cell is None else str(cell) for cell in row] for row in rows[:HEADER_WITHIN]] or [[]]


def _header(rows: Rows, hints: Hints) -> tuple[int, list[str]]:
    return max(enumerate(_spelt(rows)), key=lambda numbered: header_rank(numbered[1], hints))


def _fill_merged(sheet: Any, rows: Rows) -> None:
    """Copies each merged cell's value, which is stored in its top left corner alone, over its whole range."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:  # openpyxl lists the ranges only if it holds the whole workbook in memory
        ranges = re.findall(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)", source.read())
    width = max(map(len, rows), default=0)
    for left, top, right, bottom in (range_boundaries(found.decode()) for found in ranges):
        if top > len(rows) or left > len(rows[top - 1]) or (value := rows[top - 1][left - 1]) is None:
            continue
        if right > left and sum(cell is not None for cell in rows[top - 1]) == 1:
            continue  # a title or a note
        right = min(right, width + 1)
        for row in rows[top - 1 : bottom]:
            row += [None] * (right - len(row))
            row[left - 1 : right] = [value] * (right - left + 1)
