"""Opens the table that a spec names, or the one given in its place."""

import re
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from dlcm_cli.base.errors import InputError
from dlcm_cli.base.files import as_path
from dlcm_cli.spec.schema import Spec
from dlcm_cli.tables import source
from dlcm_cli.tables.source import DataFile
from dlcm_cli.tables.table import Hints, SheetError, Table

DataSource: TypeAlias = str | Path | DataFile | pd.DataFrame | None


def fetch(spec: Spec, data: DataSource) -> DataFile | pd.DataFrame:
    if isinstance(data, DataFile | pd.DataFrame):
        return data
    remedy = "Give a pandas DataFrame with named columns, or the path of a file."
    path = spec.data_path if data is None else as_path(data, "The data", remedy)
    if path is None:
        hint = " `dlcm simulate` draws a panel from this spec." if spec.simulate else ""
        raise spec.error(("data",), f"the key 'file' is missing. Add it, or pass the data with --data.{hint}")
    try:
        return source.fetch(path)
    except InputError as error:
        raise spec.error(("data", "file"), str(error)) if data is None else error from None


def open_table(spec: Spec, given: DataSource) -> tuple[Table, str]:
    """The table, and the SHA-256 of the file (or of a DataFrame's values)."""
    data = spec.data
    keys = tuple(name for name in (data.person, data.choice, *data.order_columns, data.alternative) if name)
    words, file = tuple(re.findall(r"\w+", str(spec.resolved()))), fetch(spec, given)
    stands_in = not isinstance(file, DataFile) or spec.data_path is None or file.name != str(spec.data_path)
    hints = Hints(keys, words, data.decimal, data.encoding, data.sheet, data.columns or (), stands_in=stands_in)
    try:
        return source.open_table(file, hints)
    except SheetError as error:
        raise spec.error(("data", "sheet") if data.sheet else ("data",), str(error)) from None
