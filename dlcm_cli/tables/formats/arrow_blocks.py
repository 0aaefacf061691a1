"""Parses a block of delimited text with pyarrow, which is faster than pandas and does not hold the GIL.

pandas defines the result. Wherever the two might differ, this declines, and pandas parses that block.
"""

from collections.abc import Collection

import numpy as np

from dlcm_cli.base.arrays import Array, Ints
from dlcm_cli.tables.numbers import MISSING

Factorized = tuple[Ints, Array]  # each cell's position among the distinct spellings, or -1 for a blank; and those
Parsed = dict[int, Array | Factorized]


def parse_with_arrow(
    block: bytes, shape: tuple[str, str, int], numbers: Collection[int], labels: Collection[int]
) -> Parsed | None:
    """`block` starts with the header, and `shape` is the delimiter, the decimal mark and the number of columns."""
    import pyarrow
    from pyarrow import csv

    delimiter, mark, width = shape
    # pandas skips spaces before a cell, and does not read 0x10 as 16.
    # Looking for the last character alone is much faster, and usually settles it.
    odd, below_header = (f"{delimiter} ".encode(), b"\n ", b"0x", b"0X"), block.index(b"\n")
    if any(block.find(text[-1:], below_header) >= 0 and text in block for text in odd):
        return None
    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(block),
            csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names, skip_rows_after_names=1),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in block),
            csv.ConvertOptions(
                column_types={names[i]: pyarrow.dictionary(pyarrow.int32(), pyarrow.string()) for i in labels},
                include_columns=[names[i] for i in (*numbers, *labels)],
                null_values=list(MISSING),
                decimal_point=mark,
            ),
            pyarrow.system_memory_pool(),  # its own pool would keep the memory
        )
    except pyarrow.ArrowException:
        return None
    parsed: Parsed = {}
    for i in numbers:
        column = table[names[i]]
        if column.type not in (pyarrow.int64(), pyarrow.float64()):
            return None
        parsed[i] = values = column.to_numpy()
        if column.type == pyarrow.float64() and not _are_plain(values, column.null_count, block):
            return None
    for i in labels:
        cells = table[names[i]].combine_chunks()
        distinct = cells.dictionary.to_numpy(zero_copy_only=False)
        kept = distinct != ""
        parsed[i] = np.where(kept, np.cumsum(kept) - 1, -1)[cells.indices.to_numpy()], distinct[kept]
    return parsed


def _are_plain(values: Array, n_blank: int, block: bytes) -> bool:
    """Not so with a word such as NAN or inf, or with whole numbers that pandas keeps whole: huge ones, and +5."""
    if np.count_nonzero(np.abs(values) < 2.0**53) + n_blank < len(values):
        return False
    return b"+" not in block or bool((values % 1 != 0).any())
