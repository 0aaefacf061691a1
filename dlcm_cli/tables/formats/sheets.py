"""Finds the right sheet of a file, and the header of a sheet, by the names of the spec's key columns."""

import re
from collections.abc import Iterable, Mapping, Sequence

from dlcm_cli.base.errors import InputError, Notice, counted, listing, quoted, suggest
from dlcm_cli.base.text import Matcher, name_key
from dlcm_cli.tables.table import Hints, SheetError

HEADER_WITHIN = 200  # rows


def header_rank(fields: Iterable[str], hints: Hints) -> tuple[int, int]:
    """How much a row looks like the header: the key columns that it names, and then its fields that hold letters."""
    names = set(map(name_key, fields))
    return len(names & set(map(name_key, hints.key_columns))), sum(bool(re.search(r"[^\W\d]", n)) for n in names)


def repeats_columns(fields: Iterable[str], hints: Hints) -> bool:
    """Whether a row holds most of the names in `columns`, so that the file has a header after all."""
    return 2 * len(set(map(name_key, fields)) & set(map(name_key, hints.columns))) > len(hints.columns)


def header_despite_columns(name: str, hints: Hints) -> list[Notice]:
    return [Notice("ignored_key", f"{name} has a header, so {hints.section}.columns was not used.")]


def require_bare_rows(name: str, rows: Sequence[Sequence[str]], hints: Hints) -> None:
    """Refuses `columns` if it does not fit the first rows of a file, since every name could be on the wrong column."""
    key, n_names = f"{hints.section}.columns", len(hints.columns)
    n_filled = max((i + 1 for row in rows for i, cell in enumerate(row) if cell.strip()), default=n_names)
    width = max(map(len, rows), default=n_names)
    if not n_filled <= n_names <= width:
        found = counted(n_filled if n_filled > n_names else width, "column")
        raise InputError(f"{name} has {found}, and {key} names {n_names}. Give a name for each, in order.")
    digits = [[bool(re.match(r"\s*[-+.]?\d", cell)) for cell in row] for row in rows]
    if len(rows) > 2 and all(cell.strip() for cell in rows[0]) and not any(digits[0]) and all(map(any, digits[1:])):
        raise InputError(
            f"{name} begins with what looks like a header ({listing(rows[0], 4)}), and {key} is for a file "
            "that has none. Remove the key and use the header's names, or delete that row."
        )


def chosen_sheet(name: str, headers: Mapping[str, Sequence[str]], hints: Hints) -> str:
    """The table that the hints name, or else the only one with the most key columns."""
    titles = list(headers)
    if hints.sheet is not None:
        found = Matcher(titles, name_key, lambda title: name_key(title.rpartition("$")[2])).one(hints.sheet)
        if found is None:
            raise SheetError(f"{name} has no sheet {quoted(hints.sheet)}. {suggest(hints.sheet, titles)}")
        return titles[found]
    matches = {title: header_rank(header, hints)[0] for title, header in headers.items()}
    fitting = [title for title in titles if matches[title] == max(matches.values())]
    if len(fitting) > 1 and matches[fitting[0]]:
        raise SheetError(f"{name} has data on the sheets {listing(fitting)}. Set `sheet` to one.")
    return max(fitting, key=lambda title: len(headers[title]))
