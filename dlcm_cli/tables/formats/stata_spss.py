"""Stata and SPSS files, with their value labels. Values that the file declares missing are blank."""

import io
import re

import pandas as pd

from dlcm_cli.tables.formats.encodings import Decoder
from dlcm_cli.tables.formats.typed import TypedTable, as_dates, readable_as, require_extra
from dlcm_cli.tables.labelled import with_labels
from dlcm_cli.tables.table import Hints, Table

STATA_MARK = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")  # formats 117 on, and 102 to 115
UNICODE_STATA_MARK = re.compile(rb"<stata_dta><header><release>(?!117)")
SPSS_MARK = re.compile(rb"\$FL[23]")
_SPSS_DATE_FORMAT = re.compile(r"[AEJS]?DATE|YMDHMS|(Q|MO|WK)YR")
_SPSS_EPOCH = -12_219_379_200  # 14 October 1582, in seconds since 1970


def open_stata(name: str, content: bytes, hints: Hints) -> Table:
    with (
        readable_as(name, "Stata file"),
        pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as reader,
    ):
        frame, label_sets = reader.read(), reader.value_labels()
        # pandas tells which set a column uses only by replacing its codes, which would lose them.
        labels = [label_sets.get(label_set, {}) for label_set in reader._lbllist]
        years = [shown_as.startswith("%ty") for shown_as in reader._fmtlist]
    decoder = Decoder(name, hints)

    def decoded(texts: list[str]) -> list[str]:
        """Before version 14 a file does not say its encoding, and pandas takes it for Latin-1."""
        return texts if UNICODE_STATA_MARK.match(content) else decoder.from_latin1(texts)

    def column(position: int) -> pd.Series:
        cells, own = frame.iloc[:, position], labels[position]
        if years[position]:  # numbers to Stata, which pandas has made dates
            return pd.Series([date.year for date in cells], dtype=float)
        if pd.api.types.is_string_dtype(cells):
            return (cells if UNICODE_STATA_MARK.match(content) else decoder.latin1_cells(cells)).mask(cells == "")
        return with_labels(cells, dict(zip(own, decoded(list(own.values())), strict=True)))

    table = TypedTable(name, decoded(list(frame.columns)), column, hints)
    table.notices, table.encoding_advice = decoder.notices, decoder.advice
    return table


def open_spss(name: str, content: bytes, hints: Hints) -> Table:
    require_extra(name, "pyreadstat", "spss")
    import pyreadstat

    with readable_as(name, "SPSS file"):
        # Its own conversion would turn a duration of 25 hours into 01:00.
        frame, about = pyreadstat.read_sav(
            io.BytesIO(content), encoding=hints.encoding, disable_datetime_conversion=True
        )

    def column(position: int) -> pd.Series:
        cells, title = frame.iloc[:, position], frame.columns[position]
        if _SPSS_DATE_FORMAT.match(about.original_variable_types.get(title) or ""):
            return as_dates(cells.astype(float) + _SPSS_EPOCH)
        cells = cells if cells.dtype.kind == "f" else cells.mask(cells == "")
        return with_labels(cells, about.variable_value_labels.get(title, {}))

    return TypedTable(name, list(frame.columns), column, hints)
