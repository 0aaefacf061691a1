"""Finds where each record of delimited text starts, and how many fields it has.

pandas neither reports line numbers nor checks field counts when it reads only some columns.
"""

import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Array, Ints
from dlcm_cli.base.threads import map_in_threads

_NEWLINE, _QUOTE, _SPACE, _TAB = 10, 34, 32, 9
_WORTH_COMPILING = 500_000  # bytes


class Records(NamedTuple):
    ends: Ints  # the offset just past each record
    lines: Ints  # the line it starts on, from 0
    fields: Ints
    filled: Ints  # fields up to the last one that is not blank
    swallowed: Ints  # delimiters on the later lines of a quoted value; many suggest a quote left open by mistake


def count_regular_records(content: bytes, cuts: Sequence[int], delimiter: str, width: int) -> int | None:
    """The number of lines, if each is a record of `width` fields that is not blank. Most files need no other scan.

    `cuts` are the ends of blocks of whole lines.
    """
    separator, text = delimiter.encode(), np.frombuffer(content, np.uint8)
    blank = re.compile(b'\n[ \t"%s]*+\n' % re.escape(separator))

    def count_in(block: tuple[int, int]) -> int:
        start, end = block
        part = text[start:end]
        outline = part.compress((part == separator[0]) | (part == _NEWLINE) | (part == _QUOTE))
        marks = outline.tobytes().replace(b'""', b"")
        count = len(marks) // width
        is_regular = marks == (separator * (width - 1) + b"\n") * count
        return count if is_regular and not blank.search(content, max(start - 1, 0), end) else 0

    counts = map_in_threads(count_in, list(pairwise([0, *cuts])))
    return sum(counts) if all(counts) else None


def scan_records(content: bytes, delimiter: str) -> tuple[Records, bool]:
    """The records of text that ends in a newline, and whether the last has a quote left open."""
    most = content.count(b"\n") + 1
    records = Records(np.zeros(most, np.int64), *(np.zeros(most, np.int32) for _ in range(4)))
    if len(content) < _WORTH_COMPILING:
        count, unclosed = _scan(content, ord(delimiter), records)
    else:
        count, unclosed = _compiled_scan()(np.frombuffer(content, np.uint8), ord(delimiter), records)
    return Records(*(array[: count + unclosed] for array in records)), unclosed


@cache
def _compiled_scan() -> Callable[[Array, int, Records], tuple[int, bool]]:
    from dlcm_cli.base.compiled import kernel

    return kernel(_scan)


def _scan(content: Array | bytes, delimiter: int, out: Records) -> tuple[int, bool]:
    record, line, first_line, fields, filled = 0, 0, 0, 1, 0
    quoted, may_open = False, True
    for offset in range(len(content)):
        byte = content[offset]
        if quoted:
            if byte == _QUOTE:
                quoted, may_open = False, offset + 1 < len(content) and content[offset + 1] == _QUOTE
            elif byte == _NEWLINE:
                line += 1
            elif byte != _SPACE:
                filled = fields
                if byte == delimiter and line > first_line:
                    out.swallowed[record] += 1
        elif byte == delimiter:
            fields += 1
            may_open = True
        elif byte == _NEWLINE:
            out.ends[record], out.lines[record] = offset + 1, first_line
            out.fields[record], out.filled[record] = fields, filled
            record, line, fields, filled, may_open = record + 1, line + 1, 1, 0, True
            first_line = line
        elif byte == _QUOTE and may_open:
            quoted = True
        elif byte != _SPACE:
            may_open = False
            if byte != _TAB:
                filled = fields
    out.lines[record] = first_line
    return record, quoted
