"""Parses delimited text with pyarrow, and works out the line on which each record starts."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv

from dlcm_cli.base.arrays import Array, Ints
from dlcm_cli.base.threads import map_in_waves
from dlcm_cli.tables.numbers import MISSING

BLOCK = 1_000_000  # bytes parsed at a time, which no record may exceed
_COLUMNS_PER_BLOCK = 40  # wider files take longer blocks, since each column of a block has a fixed cost
_MOST_BLOCKS = 8  # that are joined for that reason
_MISSING = pa.array(MISSING)
_BLOCKS_PER_THREAD = 4  # held as text before they are converted
_FIRST_CELLS = 100
Batch = Any  # pyarrow's RecordBatch
Text = Any  # pyarrow's array of strings


class Records(NamedTuple):
    """The records that are not blank."""

    lines: Ints  # the line that each starts on, from 0
    fields: Ints
    filled: Ints  # fields up to the last one that is not blank
    swallowed: Ints  # delimiters on the later lines of a quoted value; many suggest a quote left open by mistake
    cells: dict[int, pd.Series]  # by column
    unclosed: int | None  # the line of a record with a quote that never closes


def parse_records(
    content: bytes, start: int, delimiter: str, width: int, converters: Mapping[int, Callable[[Text], Any]]
) -> Records:
    """Reads from the offset `start` to the final newline. A column's converter is `as_labels` or `as_numbers`.

    Records of `width` fields are read many times faster than others.
    """
    has_quotes, ragged = b'"' in content, list[int]()
    if has_quotes and (content.startswith(b" ") or any(f'{mark} "'.encode() in content for mark in f"{delimiter}\n ")):
        content, start = _without_spaces_before_quotes(content[start:], delimiter), 0

    def convert(batch: Batch) -> tuple[Ints, dict[int, Any]]:
        filled = _n_filled(batch)
        if has_quotes:
            breaks = _line_breaks(batch, delimiter)
        else:
            breaks = np.zeros((2, len(batch)), np.int32)
        counts = np.array([np.full(len(batch), batch.num_columns), filled, *breaks])
        batch = batch if filled.all() else batch.filter(pa.array(filled > 0))
        text = {i: batch[i] if i < batch.num_columns else pa.repeat("", len(batch)) for i in converters}
        return counts.astype(np.min_scalar_type(counts.max(initial=0))), {i: converters[i](text[i]) for i in text}

    n_lines = content.count(b"\n", start)
    columns = {i: _Gathered(n_lines) for i in converters}
    all_counts: list[Ints] = [np.zeros((4, 0), np.uint8)]
    batches = _batches(pa.py_buffer(content)[start:], delimiter, width, ragged)
    for counts, converted in map_in_waves(convert, batches, _BLOCKS_PER_THREAD):
        all_counts.append(counts)
        for i in converted:
            columns[i].append(converted[i])
    counts, cells = np.concatenate(all_counts, axis=1), {i: columns.pop(i).cells() for i in converters}
    pa.default_memory_pool().release_unused()
    if ragged:  # they came last, so put them back in their places
        numbers = np.append(np.delete(np.arange(counts.shape[1]), ragged), ragged)
        order = np.argsort(numbers[counts[1] > 0], kind="stable")
        cells = {i: cells[i].take(order).reset_index(drop=True) for i in cells}
        counts = counts[:, np.argsort(numbers, kind="stable")]
    fields, filled, n_breaks, swallowed = counts
    lines = np.append(np.int32(0), np.cumsum(n_breaks + np.int32(1), dtype=np.int32))
    # An open quote either takes in the last newline, or makes a record so long that the parser stops before it.
    surplus = lines[-1] - n_lines
    unclosed = None
    if surplus > 0:
        unclosed = int(lines[-2])
    elif surplus < 0:
        unclosed = int(lines[-1])
    kept = filled > 0
    return Records(lines[:-1][kept], fields[kept], filled[kept], swallowed[kept], cells, unclosed)


def as_labels(text: Text) -> Any:
    """Each distinct spelling is kept once."""
    text = compute.ascii_ltrim(text, " ")
    if (blank := compute.equal(text, "")).true_count:
        text = compute.if_else(blank, None, text)
    return text.dictionary_encode()


def as_numbers(mark: str, text: Text) -> Any:
    """Typed numbers, if every cell is a plain one or blank. Otherwise labels, for `to_numbers` to judge."""
    plain = compute.ascii_trim_whitespace(text)
    if (missing := compute.is_in(plain, _MISSING)).true_count:
        plain = compute.if_else(missing, None, plain)
    if mark == ",":  # a point may then group thousands, so it must not pass for the decimal mark
        plain = compute.replace_substring(compute.replace_substring(plain, ".", "?"), ",", ".")
    try:
        plain[:_FIRST_CELLS].cast(pa.float64())  # pyarrow words an error for every cell that fails, which is slow
        values: Array = plain.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return as_labels(compute.if_else(missing, "", text))
    if (values == np.trunc(values)).all():
        with suppress(pa.ArrowInvalid):  # long ones keep every digit
            values = plain.cast(pa.int64()).to_numpy()
    return values


class _Gathered:
    """A column being filled a block at a time, with labels, or with numbers whose type widens as needed."""

    def __init__(self, most_rows: int) -> None:
        self._numbers: Array = np.empty(most_rows, np.int64)
        self._end, self._labels = 0, list[Any]()

    def append(self, block: Any) -> None:
        if not isinstance(block, np.ndarray) and not self._end:
            self._labels.append(block)
            return
        for own in (*self._labels, block):  # labels beside numbers become objects
            self._append_values(own if isinstance(own, np.ndarray) else np.asarray(own.to_pandas(), dtype=object))
        self._labels.clear()

    def _append_values(self, block: Array) -> None:
        if (wider := np.result_type(self._numbers, block)) != self._numbers.dtype:
            earlier, self._numbers = self._numbers[: self._end], np.empty(len(self._numbers), wider)
            self._numbers[: self._end] = earlier
        self._numbers[self._end : self._end + len(block)] = block
        self._end += len(block)

    def cells(self) -> pd.Series:
        if not self._labels:
            return pd.Series(self._numbers[: self._end], dtype=self._numbers.dtype, copy=False)
        coded = pa.chunked_array(self._labels).combine_chunks()
        labels = pd.Index(coded.dictionary.to_numpy(zero_copy_only=False), dtype=object)
        return pd.Series(pd.Categorical.from_codes(coded.indices.fill_null(-1).to_numpy(), labels, validate=False))


def _batches(content: Any, delimiter: str, width: int, ragged: list[int]) -> Iterator[Batch]:
    """The records of `width` fields, and then the others, which `ragged` lists by number in the order that they come.

    pyarrow only skips a record of another width, so those of each width are parsed again by themselves.
    """
    by_width: dict[int, dict[int, str]] = defaultdict(dict)

    def set_aside(row: Any) -> str:
        by_width[row.actual_columns][row.number - 1] = row.text
        return "skip"

    names, size = list(map(str, range(width))), BLOCK * min(1 + width // _COLUMNS_PER_BLOCK, _MOST_BLOCKS)
    with suppress(pa.ArrowInvalid):  # no records, or one longer than a block, which leaves lines unaccounted for
        yield from csv.open_csv(
            pa.BufferReader(content),
            csv.ReadOptions(use_threads=False, block_size=size, column_names=names),
            csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    for own_width, rows in by_width.items():
        ragged += rows
        yield from _batches("\n".join([*rows.values(), ""]).encode(), delimiter, own_width, [])


def _n_filled(batch: Batch) -> Ints:
    n_filled = np.zeros(len(batch), np.int32)
    for i in reversed(range(batch.num_columns)):
        lengths = compute.binary_length(compute.ascii_trim_whitespace(batch[i])).to_numpy()
        n_filled[(n_filled == 0) & (lengths > 0)] = i + 1
        if n_filled.all():
            break
    return n_filled


def _line_breaks(batch: Batch, delimiter: str) -> Ints:
    """For each record, the line breaks within its values, and the delimiters that follow the first in each value."""
    counts = np.zeros((2, len(batch)), np.int32)
    for cells in batch.columns:
        if b"\n" in cells.buffers()[-1].to_pybytes():  # far quicker than counting, and seldom so
            later_lines = compute.replace_substring_regex(cells, r"\A[^\n]*", "")
            counts += [compute.count_substring(later_lines, mark).to_numpy() for mark in ("\n", delimiter)]
    return counts


def _without_spaces_before_quotes(content: bytes, delimiter: str) -> bytes:
    """To pyarrow, a quote after a space opens nothing, so it would split the last value of: 1, "a, b"."""
    return re.sub(rb'(?<![^\n%s]) *+("(?:[^"]|"")*+")' % re.escape(delimiter.encode()), rb"\1", content)
