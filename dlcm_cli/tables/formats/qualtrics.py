"""Recognises the rows that Qualtrics puts below the header: each question's wording, and then its import ID."""

import re
from collections.abc import Sequence

from dlcm_cli.base.errors import Notice, counted

_IMPORT_ID = re.compile(r"""\s*\{["']ImportId["']\s*:""")
# Its own columns, as the row of wordings spells them. A workbook has only that row.
_WORDINGS = {"StartDate": "Start Date", "EndDate": "End Date", "ResponseId": "Response ID", "Status": "Response Type"}


def extra_header_rows(header: Sequence[str], rows: Sequence[Sequence[object]]) -> int:
    """How many of the first rows below a header are not data."""
    for count, row in enumerate(rows[:2], 1):
        if any(isinstance(cell, str) and _IMPORT_ID.match(cell) for cell in row):
            return count
    first = zip(header, rows[0] if rows else (), strict=False)
    return int(any(isinstance(cell, str) and _WORDINGS.get(name) == cell for name, cell in first))


def skipped_rows(name: str, count: int) -> list[Notice]:
    message = f"{name} is a Qualtrics export, so {counted(count, 'row')} of headings below its header went unread."
    return [Notice("skipped_rows", message)] if count else []
