"""SAS data sets (.sas7bdat) and transport files (.xpt). SAS keeps value labels in another file, which is not read."""

import io
import re

import pandas as pd

from dlcm_cli.base.errors import InputError
from dlcm_cli.tables.formats.encodings import Decoder
from dlcm_cli.tables.formats.typed import TypedTable, as_dates, readable_as, require_extra
from dlcm_cli.tables.table import Hints, Table

_TRANSPORT = rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER")
SAS_MARK = re.compile(_TRANSPORT + rb"|\x00{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf")
_SECONDS = re.compile(r"DATETIME|DATEAMPM|DT[A-Z]|[BE]8601D[NTXZ]|IS8601D[NTZ]|MDYAMPM|NLDATM")
_DAYS = re.compile(r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|WEEKDAT|WORDDAT|JULIAN|NLDATE|([BE]|IS)8601DA")
_EPOCH = -315_619_200  # 1 January 1960, in seconds since 1970


def open_sas(name: str, content: bytes, hints: Hints) -> Table:
    require_extra(name, "pyreadstat", "sas")
    import pyreadstat

    is_transport = re.match(_TRANSPORT, content) is not None
    if is_transport and len(_MEMBER.findall(content)) > 1:
        raise InputError(f"{name} holds several data sets. Export the one that you need to a file of its own.")
    with readable_as(name, "SAS file"):
        # A transport file does not say its encoding. Latin-1 hands its bytes over unchanged, to be decoded below.
        encoding = "latin1" if is_transport else hints.encoding
        read = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
        frame, about = read(io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True)
    decoder = Decoder(name, hints)

    def column(position: int) -> pd.Series:
        cells, shown_as = frame.iloc[:, position], about.original_variable_types.get(frame.columns[position]) or ""
        if cells.dtype.kind != "f":
            return (decoder.latin1_cells(cells) if is_transport else cells).mask(cells == "")
        unit = 1 if _SECONDS.match(shown_as.upper()) else 86400 if _DAYS.match(shown_as.upper()) else None
        return cells if unit is None else as_dates(cells * unit + _EPOCH)

    table = TypedTable(name, list(frame.columns), column, hints)
    table.notices = decoder.notices
    return table
