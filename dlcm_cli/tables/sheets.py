"""Which table of a file, and which row of a table, the key columns point to."""

import re
from collections.abc import Iterable, Mapping, Sequence

from dlcm_cli.base.errors import listing, quoted, suggest
from dlcm_cli.base.text import Matcher, name_key
from dlcm_cli.tables.table import Hints, SheetError

HEADER_WITHIN = 200  # rows


def header_rank(fields: Iterable[str], hints: Hints) -> tuple[int, int]:
    """How many key columns a row names, and how many names it has: a title may mention the columns too."""
    names = set(map(name_key, fields))
    return len(names & set(map(name_key, hints.key_columns))), sum(bool(re.search(r"[^\W\d]", n)) for n in names)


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
