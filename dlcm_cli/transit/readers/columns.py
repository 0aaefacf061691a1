"""Named columns out of files, a part at a time, with a record of what reading them turned up."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Floats
from dlcm_cli.base.errors import InputError, Notice, quoted, suggest
from dlcm_cli.base.text import label_key, plain_label
from dlcm_cli.tables.numbers import MISSING, distinct_text, to_numbers
from dlcm_cli.tables.parts import open_in_parts
from dlcm_cli.tables.table import Column, Hints, Table
from dlcm_cli.transit.settings import Settings, Source

Columns = dict[str, Column]

_AS_TYPED = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014", "''\"\"---")


@dataclass
class Log:
    repairs: Counter[str] = field(default_factory=Counter)
    notices: list[Notice] = field(default_factory=list)
    faults: Counter[str] = field(default_factory=Counter)  # the repairs that lose a stop visit or guess its time

    def count(self, what: str, number: int | np.integer) -> None:
        if number:
            self.repairs[what] += int(number)

    def fault(self, what: str, number: int | np.integer) -> None:
        self.count(what, number)
        self.faults[what] += int(number)

    def warn(self, notice: Notice) -> None:
        """The first of its kind stands for those of later parts and files."""
        if all(other.code != notice.code for other in self.notices):
            self.notices.append(notice)


def read_section(
    settings: Settings, section: str, log: Log, keys: Iterable[str], values: Collection[str], optional: Collection[str]
) -> Iterator[Columns]:
    """A column in `optional` may be absent unless the section names it. `values` are times and numbers.

    The columns of a key that lists them come as "key 0", "key 1" and so on.
    """
    source: Source = getattr(settings, section)
    names: dict[str, str] = {}
    for key in keys:
        named = getattr(source, key)
        names |= {key: named} if isinstance(named, str) else {f"{key} {at}": name for at, name in enumerate(named)}
    hints = Hints(tuple(names.values()), encoding=source.encoding, sheet=source.sheet, section=section)

    def absent(table: Table, key: str) -> InputError:
        hint = suggest(names[key], table.names)
        return settings.error((section, key.split()[0]), f"{table.name} has no column {quoted(names[key])}. {hint}")

    for path in settings.files(section):
        for table in open_in_parts(path, hints):
            yield take_columns(table, names, values, set(optional) - source.model_fields_set, log, absent)


def read_standard(
    path: Path, log: Log, needed: Iterable[str], optional: Collection[str], values: Collection[str] = ()
) -> Iterator[Columns]:
    """A file whose columns a standard names."""
    names = {name: name for name in (*needed, *optional)}
    for table in open_in_parts(path, Hints(tuple(needed))):
        yield take_columns(table, names, values, optional, log)


def _not_standard(table: Table, name: str) -> InputError:
    return InputError(f"{table.name}: there is no column {quoted(name)}. {suggest(name, table.names)}")


def take_columns(
    table: Table,
    names: Mapping[str, str],
    values: Collection[str],
    optional: Collection[str],
    log: Log,
    absent: Callable[[Table, str], InputError] = _not_standard,
) -> Columns:
    positions = {}
    for key, name in names.items():
        if (position := table.find(name)) is not None:
            positions[key] = position
        elif key not in optional:
            raise absent(table, key)
    columns = table.read(*([at for key, at in positions.items() if (key in values) == kind] for kind in (True, False)))
    for notice in table.notices:
        log.warn(notice)
    return {key: columns[position] for key, position in positions.items()}


def cards_of(column: Column) -> Array:
    """Exactly as written, and "" for a blank."""
    codes, text = distinct_text(column.cells)
    return np.asarray(text.mask(text.isin(MISSING), "").to_numpy(object)[codes])


def labels_of(column: Column, parents: Mapping[str, str] | None = None) -> pd.Categorical:
    """Without stray spaces, and "" for a blank. A platform gives way to its parent station."""
    codes, text = distinct_text(column.cells)
    labels = [(parents or {}).get(label, label) for label in map(plain_label, text.tolist())]
    merged, distinct = pd.factorize(np.array(labels, object))
    return pd.Categorical.from_codes(merged[codes], distinct)


def name_key(label: str) -> str:
    """Equal for names that differ only in case, or in what a word processor makes of apostrophes and dashes."""
    return label_key(unicodedata.normalize("NFKC", label).translate(_AS_TYPED))


def words_of(columns: Columns, key: str) -> pd.Series:
    """An optional column of keywords, in lower case and with spaces for underscores; all blank if it is absent."""
    if key not in columns:
        return pd.Series("", range(len(next(iter(columns.values())).cells)), object)
    labels = labels_of(columns[key])
    words = ["" if label in MISSING else label.lower().replace("_", " ") for label in labels.categories]
    return pd.Series(np.array(words, object)[labels.codes], dtype=object)


def numbers_of(column: Column) -> Floats:
    values, faulty = to_numbers(column.cells, column.decimal)
    column.refuse(faulty, "{} is not a number", "Correct the cell.")
    return values
