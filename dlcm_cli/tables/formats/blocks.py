"""Parses delimited text a block at a time, on several threads, and gathers the blocks into whole columns."""

import importlib.util
import io
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Ints
from dlcm_cli.base.threads import map_in_threads, thread_count
from dlcm_cli.tables.formats.arrow_blocks import Factorized, Parsed, parse_with_arrow
from dlcm_cli.tables.numbers import MISSING

BLOCK = 2_000_000  # bytes: few enough that the parser keeps reusing its memory
_BLOCKS_PER_THREAD = 4  # parsed before the results are copied into the columns
WORTH_ARROW = 20_000_000  # bytes: below this, loading pyarrow's reader costs more than it saves
_ROUNDS_CORRECTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def parse_blocks(
    text: io.BytesIO,
    cuts: Sequence[int],
    n_rows: int,
    shape: tuple[str, str, int],
    numbers: Collection[int],
    labels: Collection[int],
) -> dict[int, pd.Series]:
    """The columns at the positions in `numbers` and `labels`.

    `cuts` are the offsets at which the header and each block end. `shape` is the delimiter, the decimal mark and the
    number of columns. Blocks are taken from the end of `text` and freed, so that memory need not hold both all the
    text and all the columns.
    """
    delimiter, mark, width = shape
    columns: dict[int, Any] = {i: _Numbers(n_rows) for i in numbers}
    columns |= {i: _Labels(n_rows) for i in labels}
    parse = partial(
        pd.read_csv,
        sep=delimiter,
        decimal=mark,
        header=0,
        names=range(width),
        index_col=False,
        usecols=sorted(columns),
        dtype=dict.fromkeys(labels, object),  # not "category", which some versions parse: 007 is not 7
        keep_default_na=False,
        na_values={i: [""] if i in labels else MISSING for i in columns},
        skipinitialspace=True,
        low_memory=False,
    )

    tries_arrow = cuts[-1] > WORTH_ARROW and importlib.util.find_spec("pyarrow") is not None

    def parse_block(block: bytes) -> tuple[int, Parsed]:
        """The number of rows, and the columns."""
        nonlocal tries_arrow
        if not (tries_arrow and (parsed := parse_with_arrow(block, shape, numbers, labels))):
            tries_arrow = False  # what it declined is likely to be in the other blocks too
            frame = parse(io.BytesIO(block), **_exactly(block, mark))
            parsed = {i: pd.factorize(frame[i].to_numpy()) if i in labels else frame[i].to_numpy() for i in columns}
        first = parsed[min(columns)]
        return len(first[0] if isinstance(first, tuple) else first), parsed

    def put_column(parsed: list[tuple[int, Parsed]], end: int, i: int) -> None:
        for length, block in parsed:
            columns[i].put(slice(end - length, end), block[i])
            end -= length

    blocks, end = _from_the_end(text, cuts), n_rows
    # The exact parser of older pandas takes the GIL for each number, so threads would only wait for each other.
    while wave := list(islice(blocks, _BLOCKS_PER_THREAD * thread_count() if _ROUNDS_CORRECTLY or tries_arrow else 1)):
        parsed = map_in_threads(parse_block, wave)
        if (start := end - sum(length for length, _ in parsed)) >= 0:
            map_in_threads(partial(put_column, parsed, end), sorted(columns))
        end = start
    if end:
        raise ValueError("its quotes do not pair up")
    return {i: column.cells() for i, column in columns.items()}


def _exactly(block: bytes, mark: str) -> dict[str, str]:
    """Before 3.1, pandas's fast parser is exact only up to 15 digits, and without an exponent."""
    if _ROUNDS_CORRECTLY:
        return {}
    shapes = block.translate(bytes.maketrans(f"123456789{mark}E".encode(), b"0000000000e"))
    return {"float_precision": "round_trip"} if b"0" * 16 in shapes or b"0e" in shapes else {}


def _from_the_end(text: io.BytesIO, cuts: Sequence[int]) -> Iterator[bytes]:
    header = text.read(cuts[0])
    for start in reversed(cuts[:-1]):
        text.seek(start)
        yield header + text.read()
        text.truncate(start)


class _Numbers:
    """A column of numbers being filled from its end. Its type widens as needed, to objects if a block holds text."""

    def __init__(self, n_rows: int) -> None:
        self._values: Array = np.empty(n_rows, bool)

    def put(self, rows: slice, block: Array) -> None:
        if (wider := np.result_type(self._values, block)) != self._values.dtype:
            later, self._values = self._values[rows.stop :], np.empty(len(self._values), wider)
            self._values[rows.stop :] = later
        self._values[rows] = block

    def cells(self) -> pd.Series:
        return pd.Series(self._values, copy=False)


class _Labels:
    """A column of text being filled from its end. It keeps each distinct spelling once, and a code for each row."""

    def __init__(self, n_rows: int) -> None:
        self._codes: Ints = np.empty(n_rows, np.int32)
        self._blocks: list[tuple[slice, Array]] = []

    def put(self, rows: slice, block: Factorized) -> None:
        self._codes[rows], distinct = block
        self._blocks.insert(0, (rows, distinct))

    def cells(self) -> pd.Series:
        merged, labels = pd.factorize(np.concatenate([distinct for _, distinct in self._blocks]))
        for rows, distinct in self._blocks:
            self._codes[rows] = np.append(merged[: len(distinct)], -1)[self._codes[rows]]
            merged = merged[len(distinct) :]
        return pd.Series(pd.Categorical.from_codes(self._codes, pd.Index(labels, dtype=object), validate=False))
