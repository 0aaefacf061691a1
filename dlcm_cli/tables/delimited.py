"""Delimited text as people save it: finds the encoding, the header, the delimiter and the decimal mark."""

import csv
import io
import re
import warnings
from collections.abc import Collection
from itertools import islice

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Flags, Ints
from dlcm_cli.base.errors import InputError, Notice, counted
from dlcm_cli.base.text import likely_code_page, marked_encoding, name_key
from dlcm_cli.tables.numbers import MISSING, Decimal, guess_decimal
from dlcm_cli.tables.records import Records, scan_records
from dlcm_cli.tables.table import Column, Hints, Table

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200  # lines
_SAMPLE = 2000  # records


class DelimitedTable(Table):
    def __init__(self, name: str, content: bytes, hints: Hints, from_workbook: bool = False) -> None:
        content, notices = (content, []) if from_workbook else _as_utf8(name, content, hints)
        content = _with_plain_newlines(name, content)
        self._header_line, offset, self._delimiter = _find_header(content, hints)
        self._content = content[offset:]
        if self._delimiter == " ":
            self._content, self._delimiter = _spaces_to_tabs(self._content), "\t"
        head = io.StringIO(self._content[:2_000_000].decode(errors="ignore"))
        try:
            header, *self._sample = islice(csv.reader(head, delimiter=self._delimiter, skipinitialspace=True), _SAMPLE)
        except csv.Error:
            header, self._sample = _split(head.getvalue().partition("\n")[0], self._delimiter), []
        if _has_row_names(header, self._sample):
            header, self._content = ["", *header], self._delimiter.encode() + self._content
        super().__init__(name, header, "row" if from_workbook else "line")
        self.notices += notices
        self._decimal = hints.decimal

    def first_cells(self, position: int) -> pd.Series:
        return pd.Series([row[position] for row in self._sample if position < len(row)], dtype=object)

    def read(self, numbers: Collection[int], labels: Collection[int]) -> dict[int, Column]:
        content, lines = self._data_records()
        self._content = b""
        samples = [self.first_cells(i).tolist() for i in range(len(self.names))]
        others = [cells for i, cells in enumerate(samples) if i not in numbers and i not in labels]
        decimal: Decimal = self._decimal or guess_decimal([samples[i] for i in numbers], others, self._delimiter)
        # Only where a point or comma is known to be the decimal mark may pandas read the numbers itself.
        as_text = {*labels, *(numbers if decimal == "unknown" else ())}
        used = sorted({*numbers, *labels})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = self._parse(content, used, as_text, decimal)
            # pandas types a long file in parts, and can leave a column partly converted.
            if mixed := [i for i in used if frame[i].dtype == object and i not in as_text]:
                frame[mixed] = self._parse(content, mixed, mixed, decimal)
        if len(frame) != len(lines):
            raise InputError(f"{self.name}: its quotes do not pair up. Save it again as CSV.")
        return {i: Column(self.names[i], frame[i], self.name, self.unit, lines, decimal) for i in used}

    def _parse(self, content: bytes, used: list[int], as_text: Collection[int], decimal: Decimal) -> pd.DataFrame:
        try:
            return pd.read_csv(
                io.BytesIO(content),
                sep=self._delimiter,
                header=0,
                names=range(len(self.names)),
                index_col=False,
                usecols=used,
                dtype=dict.fromkeys(as_text, object),  # not "category", which some versions parse: 007 is not 7
                keep_default_na=False,
                na_values={i: [""] if i in as_text else MISSING for i in used},
                skipinitialspace=True,
                decimal="," if decimal == "comma" else ".",
            )
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.name}: not a readable table ({error}). Save it again as CSV.") from None

    def _data_records(self) -> tuple[bytes, Ints]:
        """The header and the records that hold something, with the line of each of those."""
        raw = np.frombuffer(self._content, np.uint8)
        records, unclosed = scan_records(raw, self._content.count(b"\n"), self._delimiter)
        lines = records.lines + np.int32(self._header_line + 1)
        if unclosed:
            raise InputError(f"{self.name}, {self.unit} {lines[-1]}: a quote opens here and never closes. Close it.")
        kept = records.filled > 0
        kept[0] = True
        if kept.sum() < 2:
            raise InputError(f"{self.name}: there are no rows below the header. Check the export.")
        self._check_field_counts(records, kept, lines)
        content = self._content if kept.all() else raw[np.repeat(kept, np.diff(records.ends, prepend=0))].tobytes()
        return content, lines[kept][1:]

    def _check_field_counts(self, records: Records, kept: Flags, lines: Ints) -> None:
        width = int(records.filled[0])
        # A header that ends in a delimiter has spare columns, and a value that spills into one is as wrong.
        spare_in_use = (records.filled[1:][kept[1:]] > width).mean() > 0.5
        too_many = records.filled > (len(self.names) if spare_in_use else width)
        if too_many.any():
            at = too_many.argmax()
            raise InputError(
                f"{self.name}, {self.unit} {lines[at]}: {records.filled[at]} fields where the header has {width}. "
                f"Quote any value that holds the delimiter, and give every column a name."
            )
        for odd, what in (
            (kept & (records.fields < width), "fewer fields than the header; the last columns count as blank"),
            (records.swallowed >= max(width - 1, 1), "a quoted value that spans what look like further rows"),
        ):
            if odd.any():
                where = f"{counted(int(odd.sum()), self.unit)} from {self.unit} {lines[odd.argmax()]}"
                self.notices.append(Notice("ragged_rows", f"{self.name}: {where} with {what}. Check them."))


def _as_utf8(name: str, content: bytes, hints: Hints) -> tuple[bytes, list[Notice]]:
    marked = marked_encoding(content)
    notices: list[Notice] = []
    encoding = marked if marked and marked != "utf-8" else hints.encoding or marked
    if encoding == marked == "utf-8":
        return content, notices
    if encoding is None:
        encoding = likely_code_page(content, hints.words)
        notices.append(
            Notice(
                "encoding_guessed",
                f"{name} is not Unicode and was read as {encoding}. If labels look wrong, set data.encoding.",
            )
        )
    try:
        return content.decode(encoding).encode(), notices
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{name}, line {line}: not valid {encoding}. Correct data.encoding, or save as UTF-8."
        ) from None


def _with_plain_newlines(name: str, content: bytes) -> bytes:
    content = content.rstrip(b"\x00\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (zero := content.find(b"\x00")) >= 0:
        line = content[:zero].count(b"\n") + 1
        raise InputError(f"{name}, line {line}: this is not text, or it is damaged. Export the data as CSV.")
    if not content or content.isspace():
        raise InputError(f"{name}: the file is empty. Check the export.")
    return content if content.endswith(b"\n") else content + b"\n"


def _find_header(content: bytes, hints: Hints) -> tuple[int, int, str]:
    """The line (from 0), offset and delimiter under which most of the key columns are named."""
    wanted = set(map(name_key, hints.key_columns))
    best, offset = ((-1, False, 0), 0, 0, ","), 0
    for number, line in enumerate(content[:4_000_000].split(b"\n")[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            fields = _split(line.decode(errors="ignore"), delimiter)
            if len(fields) > 1 and not re.match(rb"\W*sep=", line):
                # A title may mention the columns too, but as words between spaces, or in fewer fields.
                matches = len(wanted & set(map(name_key, fields)))
                named = sum(bool(re.search(r"[^\W\d]", field)) for field in fields)
                rank = (matches if delimiter != " " or matches == len(wanted) else 0, delimiter != " ", named)
                if rank > best[0]:
                    best = (rank, number, offset, delimiter)
        offset += len(line) + 1
    return best[1:]


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R's write.table numbers the rows in a first column that has no header."""
    numbered = all(len(row) == len(header) + 1 and row[0] == str(i) and row[-1] for i, row in enumerate(rows[:50], 1))
    return len(rows) > 1 and numbered


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=delimiter != " "), [])


def _spaces_to_tabs(content: bytes) -> bytes:
    content = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", content)
    return re.sub(rb'("[^"\n]*")|[ \t]+', lambda match: match[1] or b"\t", content)
