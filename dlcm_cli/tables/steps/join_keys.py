"""Which rows of two tables have the same key, allowing for the ways in which programs spell one value."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.text import label_key, loose_label_key, plain_label
from dlcm_cli.tables.column import Column
from dlcm_cli.tables.labelled import codes_of, is_factor, labelled_values
from dlcm_cli.tables.numbers import GROUPED_OR_DECIMAL, NO_LABEL, distinct_text
from dlcm_cli.tables.steps.missing_codes import cells_holding


class KeyCodes(NamedTuple):
    """A number for each row of two tables, equal where the keys match, and -1 where a key can match nothing."""

    ours: Ints
    theirs: Ints


def key_codes(keys: Sequence[tuple[Column, Column, Sequence[str]]]) -> KeyCodes:
    """`keys` has each column of the key in both tables, with its codes for a missing value."""
    n_ours = len(keys[0][0].cells)
    numbers = np.zeros(n_ours + len(keys[0][1].cells), np.int64)
    is_complete = np.ones(len(numbers), dtype=bool)
    for ours, theirs, missing in keys:
        codes = np.concatenate(_shared_codes(_blanked(ours, missing), _blanked(theirs, missing)))
        is_complete &= codes >= 0
        numbers = pd.factorize(numbers * (codes.max() + 2) + codes + 1)[0]
    numbers[~is_complete] = -1
    return KeyCodes(numbers[:n_ours], numbers[n_ours:])


def _blanked(column: Column, codes: Sequence[str]) -> Column:
    if not codes:
        return column
    return column.blanked(cells_holding(column, codes))


def _shared_codes(ours: Column, theirs: Column) -> tuple[Ints, Ints]:
    """Numbers for the cells of two key columns, equal where they match. A blank gets -1, and matches nothing."""
    pairs = list(product(_readings(ours), _readings(theirs)))
    if len(pairs) == 4 and _labels(ours.cells) & _labels(theirs.cells):
        pairs = pairs[:1]  # two files may give one label different codes
    return max((_matched(a, b) for a, b in pairs), key=lambda codes: np.count_nonzero(codes[0] >= 0))


def _readings(column: Column) -> list[Column]:
    """A labelled key is read by its labels, if they tell its codes apart, and by its codes."""
    if not (values := labelled_values(column.cells)) or is_factor(column.cells):
        return [column]
    by_code = replace(column, cells=codes_of(column.cells))
    if len(set(map(str, values))) == len(values):
        return [column, by_code]
    return [by_code]


def _labels(cells: pd.Series) -> set[str]:
    return {label_key(value.label) for value in labelled_values(cells) if value.label}


def _matched(ours: Column, theirs: Column) -> tuple[Ints, Ints]:
    (our_codes, our_keys), (their_codes, their_keys) = _distinct_keys(ours), _distinct_keys(theirs)
    found = their_keys.get_indexer(our_keys)
    # A spreadsheet turns 007 into 7. Keys left over on both sides match if only they could be each other's.
    left, spare = np.flatnonzero(found < 0), np.setdiff1d(np.arange(len(their_keys)), found)
    loose = [
        pd.Series(at, keys[at].map(_loose_key)).loc[lambda own: ~own.index.duplicated(keep=False)]
        for at, keys in ((left, our_keys), (spare, their_keys))
    ]
    found[loose[0].to_numpy()] = loose[1].reindex(loose[0].index, fill_value=-1).to_numpy()
    return np.append(found, -1)[our_codes], their_codes


def _loose_key(key: str) -> str:
    if GROUPED_OR_DECIMAL.fullmatch(key):
        return key.replace(",", ".")
    return loose_label_key(key)


def _distinct_keys(column: Column) -> tuple[Ints, pd.Index]:
    """1.0 is the key 1. But 1,000 and 1.000 may be a thousand, and stay as they are unless they plainly are not."""
    codes, text = distinct_text(column.cells)
    mark = {"point": ".", "plain": ".", "comma": ","}.get(column.decimal)
    has_three_decimals = mark and text[~text.isin(NO_LABEL)].str.fullmatch(rf"-?[0-9]+{re.escape(mark)}000").all()

    def key_of(cell: str) -> str | None:
        if cell in NO_LABEL:
            return None
        if has_three_decimals:
            return cell[:-4]
        if GROUPED_OR_DECIMAL.fullmatch(cell):
            return cell
        return plain_label(cell).removesuffix(" 00:00:00")

    merged, distinct = pd.factorize(np.array([key_of(cell) for cell in text], dtype=object))
    return merged[codes], pd.Index(distinct, dtype=object)
