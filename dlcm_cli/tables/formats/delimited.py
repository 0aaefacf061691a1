"""Reads delimited text as people save it. Finds the encoding, the header, the delimiter and the decimal mark."""

import codecs
import csv
import io
import re
from collections.abc import Collection
from itertools import islice

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Flags, Ints
from dlcm_cli.base.errors import InputError, Notice, counted
from dlcm_cli.base.text import decodes, marked_encoding, name_key
from dlcm_cli.tables.column import Column
from dlcm_cli.tables.formats import blocks
from dlcm_cli.tables.formats.encodings import Decoder
from dlcm_cli.tables.formats.qualtrics import extra_header_rows, skipped_rows
from dlcm_cli.tables.formats.records import Records, count_regular_records, scan_records
from dlcm_cli.tables.formats.sheets import (
    HEADER_WITHIN,
    header_despite_columns,
    header_rank,
    repeats_columns,
    require_bare_rows,
)
from dlcm_cli.tables.numbers import Decimal, guess_decimal
from dlcm_cli.tables.table import SAMPLE, Hints, Table

_DELIMITERS = ",;\t| "


class DelimitedTable(Table):
    def __init__(self, name: str, content: bytes, hints: Hints, skipped: int = 0) -> None:
        """For a later part of a file, `skipped` counts the lines between the header and this part."""
        decoder = Decoder(name, hints)
        content, self.encoding, notices = _as_utf8(name, content, decoder, hints, skipped + 1)
        content = _with_plain_newlines(name, content, skipped + 1)
        self.header_line, offset, self._delimiter = _find_header(content, hints)
        self._content = content[offset:]
        if hints.columns and repeats_columns(_split(_first_line(self._content), self._delimiter), hints):
            notices = notices + header_despite_columns(name, hints)
        elif hints.columns:
            self._content, self._delimiter = _with_header(name, content, hints, is_start=not skipped)
            self.header_line = -1
        if self._delimiter == " ":
            self._content, self._delimiter = _spaces_to_tabs(self._content), "\t"
        head = io.StringIO(self._content[:2_000_000].decode(errors="ignore"))
        reader = csv.reader(head, delimiter=self._delimiter, skipinitialspace=True)
        try:
            records = [(row, reader.line_num) for row in islice(reader, SAMPLE)]
            header, *self._sample = (row for row, _ in records)
        except csv.Error:
            header, self._sample = _split(head.getvalue().partition("\n")[0], self._delimiter), []
        if n_extra := extra_header_rows(header, self._sample):
            n_header, n_lines = records[0][1], records[n_extra][1]
            *lines, rest = self._content.split(b"\n", n_lines)
            # Left blank and not removed, so that the other lines keep their numbers.
            self._content = b"\n".join([*lines[:n_header], *[b""] * (len(lines) - n_header), rest])
            self._sample, notices = self._sample[n_extra:], notices + skipped_rows(name, n_extra)
        if _has_row_names(header, self._sample):
            header, self._content = ["", *header], self._delimiter.encode() + self._content
        super().__init__(name, header, "line")
        self.notices += notices
        self.encoding_advice = decoder.advice
        self.decimal: Decimal | None = hints.decimal
        self._section, self._first_line = hints.section, self.header_line + skipped + 1

    def first_cells(self, position: int) -> pd.Series:
        return pd.Series([row[position] for row in self._sample if position < len(row)], dtype=object)

    def read(self, numbers: Collection[int], labels: Collection[int]) -> dict[int, Column]:
        used = {*numbers, *labels}
        samples = [[row[i] for row in self._sample if i < len(row)] for i in range(len(self.names))]
        others = [cells for i, cells in enumerate(samples) if i not in used]
        self.decimal = decimal = self.decimal or guess_decimal([samples[i] for i in numbers], others, self._delimiter)
        # Only where a point or comma is known to be the decimal mark may pandas read the numbers itself.
        as_text = used if decimal == "unknown" else set(labels)
        lines, cuts = self._data_records()
        text, self._content = io.BytesIO(self._content), b""
        shape = self._delimiter, "," if decimal == "comma" else ".", len(self.names)
        try:
            cells = blocks.parse_blocks(text, cuts, len(lines), shape, used - as_text, as_text) if used else {}
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.name}: not a readable table ({error}). Save it again as CSV.") from None
        cells |= {i: cells[i].astype(object) for i in as_text.intersection(numbers)}
        shared = self.name, self.unit, lines, decimal, self._section, self.encoding_advice
        return {i: Column(self.names[i], cells[i], *shared) for i in used}

    def _data_records(self) -> tuple[Ints, list[int]]:
        """Drops blank records. Returns each remaining one's line, and the offsets at which to cut them into blocks."""
        content = self._content
        ends_of_blocks = {content.index(b"\n", start) + 1 for start in range(0, len(content), blocks.BLOCK)}
        even, width = sorted(ends_of_blocks | {len(content)}), len(self.names)
        count = count_regular_records(content, even, self._delimiter, width) if any(self.names[-1:]) else None
        if count is not None and count > 1:
            return np.arange(self._first_line + 1, self._first_line + count, dtype=np.int32), even
        records, unclosed = scan_records(content, self._delimiter)
        lines = records.lines + np.int32(self._first_line)
        if unclosed:
            raise InputError(f"{self.name}, {self.unit} {lines[-1]}: a quote opens here and never closes. Close it.")
        kept = records.filled > 0
        kept[0] = True
        if kept.sum() < 2:
            raise InputError(f"{self.name}: there are no rows below the header. Check the export.")
        self._check_field_counts(records, kept, lines)
        starts = np.append(0, records.ends)
        if not kept.all():
            runs = starts[np.flatnonzero(np.diff(kept, prepend=False, append=False))].reshape(-1, 2).tolist()
            self._content = b"".join(memoryview(content)[start:end] for start, end in runs)
        ends = np.cumsum(np.diff(starts)[kept])
        cuts = set(ends[np.searchsorted(ends, range(0, ends[-1], blocks.BLOCK))].tolist())
        return lines[kept][1:], sorted(cuts | {len(self._content)})

    def _check_field_counts(self, records: Records, kept: Flags, lines: Ints) -> None:
        width = int(records.filled[0])
        # A header that ends in a delimiter has unnamed columns. A value there is a field too many, unless most
        # rows have one.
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


def _as_utf8(
    name: str, content: bytes, decoder: Decoder, hints: Hints, first_line: int
) -> tuple[bytes, str | None, list[Notice]]:
    """The content in UTF-8; the encoding that was given or guessed, if one was used; and any warnings."""
    marked = marked_encoding(content)
    given = hints.encoding and codecs.lookup(hints.encoding).name
    if given in (None, "utf-8") and (marked == "utf-8" or (marked == "utf-8-sig" and decodes(content, "utf-8"))):
        return content.removeprefix(codecs.BOM_UTF8), hints.encoding, []
    if marked in (None, "utf-8"):
        return decoder.text(content, first_line).encode(), decoder.encoding, decoder.notices
    decoder.encoding = marked
    contradicted = given and given.split("-")[:2] != str(marked).split("-")[:2]
    return decoder.text(content, first_line).encode(), None, hints.without_encoding(name) if contradicted else []


def _with_plain_newlines(name: str, content: bytes, first_line: int) -> bytes:
    content = content.rstrip(b"\x00\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (zero := content.find(b"\x00")) >= 0:
        line = content[:zero].count(b"\n") + first_line
        raise InputError(f"{name}, line {line}: this is not text, or it is damaged. Export the data as CSV.")
    if not content or content.isspace():
        raise InputError(f"{name}: the file is empty. Check the export.")
    return content if content.endswith(b"\n") else content + b"\n"


def _find_header(content: bytes, hints: Hints) -> tuple[int, int, str]:
    """The line (from 0), offset and delimiter under which most of the key columns are named."""
    keys = set(map(name_key, hints.key_columns))
    best, offset = ((-1, False, 0), 0, 0, ","), 0
    for number, line in enumerate(content[:4_000_000].split(b"\n", HEADER_WITHIN)[:HEADER_WITHIN]):
        text = line.decode(errors="ignore")
        beaten = best[0][0] > 0 and not any(map(name_key(text).__contains__, keys))
        for delimiter in "" if beaten or re.match(rb"\W*sep=", line) else _DELIMITERS:
            if delimiter in text or (delimiter == "," and len(keys) == 1):
                matches, named = header_rank(fields := _split(text, delimiter), hints)
                # A title may mention the columns too, but as words between spaces, or in fewer fields.
                rank = (matches if delimiter != " " or matches == len(keys) else 0, delimiter != " ", named)
                if rank > best[0] and (len(fields) > 1 or matches == len(keys) == 1):
                    best = (rank, number, offset, delimiter)
        offset += len(line) + 1
    return best[1:]


def _with_header(name: str, content: bytes, hints: Hints, is_start: bool) -> tuple[bytes, str]:
    """The text of a file that has no header, under one made from `columns`; and its delimiter."""
    lines = [line.strip(" ") for line in content[:200_000].decode(errors="ignore").split("\n")[:-1] if line.strip()]

    def rows_under(delimiter: str) -> list[list[str]]:
        if delimiter == " ":
            return [_split(_spaces_to_tabs(line.encode()).decode(), "\t") for line in lines[:50]]
        return [_split(line, delimiter) for line in lines[:50]]

    def rank(delimiter: str) -> tuple[int, int]:
        widths = [len(row) for row in rows_under(delimiter)]
        return widths.count(len(hints.columns)), min(widths, default=0) * (delimiter != " ")

    # On a tie the comma comes last, since it may be a decimal mark.
    delimiter = max(";\t|, ", key=rank)
    if is_start:
        require_bare_rows(name, rows_under(delimiter), hints)
    header = delimiter.join('"' + column.replace('"', '""') + '"' for column in hints.columns)
    return header.encode() + b"\n" + content, delimiter


def _first_line(content: bytes) -> str:
    return content[: content.index(b"\n")].decode(errors="ignore")


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R's write.table numbers the rows in a first column that has no header."""
    numbered = all(len(row) == len(header) + 1 and row[0] == str(i) and row[-1] for i, row in enumerate(rows[:50], 1))
    return len(rows) > 1 and numbered


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=delimiter != " "), [])


def _spaces_to_tabs(content: bytes) -> bytes:
    content = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", content)
    return re.sub(rb'("[^"\n]*")|[ \t]+', lambda match: match[1] or b"\t", content)
