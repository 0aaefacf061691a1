import pandas as pd

from dlcm_cli.tables.numbers import distinct_text, to_numbers
from dlcm_cli.tables.source import DataFile, fetch, open_table
from dlcm_cli.tables.table import Hints


def opened(source, *keys, **hints):
    if isinstance(source, str | bytes):
        source = DataFile("f", source.encode() if isinstance(source, str) else source)
    return open_table(source if isinstance(source, DataFile | pd.DataFrame) else fetch(source), Hints(keys, **hints))[0]


def columns(table, labels=()):
    found = table.read([i for i, name in enumerate(table.names) if name not in labels], list(map(table.find, labels)))
    return {column.name: column for column in found.values()}


def column_of(cells):
    return columns(opened(pd.DataFrame({"row": range(len(cells)), "x": cells})))["x"]


def numbers(column, convert=to_numbers):
    """None for a blank, and "faulty" for what is no number."""
    values, faulty = convert(column.cells, column.decimal)
    return ["faulty" if bad else None if x != x else x for x, bad in zip(values.tolist(), faulty, strict=True)]


def text(column):
    codes, distinct = distinct_text(column.cells)
    return distinct[codes].tolist()
