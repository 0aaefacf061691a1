"""Columns of labels to codes: people, alternatives, and any other text."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Array, Floats, Ints
from dlcm_cli.base.errors import Notice, counted, quoted, suggest
from dlcm_cli.base.text import label_key, label_matcher, loose_label_key, plain_label
from dlcm_cli.tables.numbers import MISSING, MISSING_CODE, NO_LABEL, distinct_text
from dlcm_cli.tables.table import Column


def read_people(column: Column) -> tuple[Ints, Array, list[Notice]]:
    """Each row's person (-1 if blank), and the IDs: shortest first, so that numbered people are in order."""
    codes, text = distinct_text(column.cells)
    if pd.api.types.is_float_dtype(column.cells.dtype):
        text = text.str.removesuffix(".0")
    merged, ids = pd.factorize(text.where(text != ""), sort=True)
    ids = pd.Series(ids, dtype=text.dtype)
    order = np.argsort(ids.str.len().to_numpy(), kind="stable")
    rank = np.append(np.argsort(order), -1).astype(np.int32)
    return rank[merged][codes], ids.to_numpy(dtype=object)[order], _id_notices(column, ids)


def _id_notices(column: Column, ids: pd.Series) -> list[Notice]:
    doubts = (
        (ids.str.fullmatch(r"\d[.,]\d+[eE]\+\d\d"), "looks rounded by a spreadsheet, which merges people"),
        (ids.isin(MISSING), "looks like a missing value, and all its rows count as one person"),
        (
            ids.str.lower().str.removesuffix(".0").duplicated(),
            "differs from another only in letter case or a trailing .0, and counts as a different person",
        ),
    )
    return [
        Notice(
            "suspect_ids",
            f"{column.table_name}, column {quoted(column.name)}: the ID {quoted(ids[found].iloc[0])} {doubt}. "
            "If that is not meant, correct the IDs and export them as text.",
        )
        for found, doubt in doubts
        if found.any()
    ]


def read_alternatives(column: Column, known: Sequence[str] | None) -> tuple[Ints, tuple[str, ...]]:
    """Each row's alternative (-1 if missing), and the alternatives: as known, or else as found."""
    codes, text = distinct_text(column.cells)
    if known is None:
        known = _alternatives_found(column, codes, text)
    matcher = label_matcher(known)
    unknown = -2
    found = (matcher.one(label) for label in text[: 100 * limits.ALTERNATIVES])
    positions = np.full(len(text), unknown, np.int16)
    positions[: 100 * limits.ALTERNATIVES] = [unknown if position is None else position for position in found]
    positions[(positions == unknown) & text.isin(NO_LABEL).to_numpy()] = -1
    rows = positions[codes]
    if (rows == unknown).any():
        label = text[codes[(rows == unknown).argmax()]]
        remedy = f"{suggest(label, known)} Correct the cell, or add it to data.alternatives and any attribute mapping."
        column.refuse(rows == unknown, "{} is not one of the alternatives", remedy)
    return rows, tuple(known)


def _alternatives_found(column: Column, codes: Ints, text: pd.Series) -> list[str]:
    if len(text) > 5 * limits.ALTERNATIVES or len(set(map(label_key, text))) > limits.ALTERNATIVES + 1:
        raise column.error(0, f"past the limit of {limits.ALTERNATIVES:,} alternatives. Is this the right column?")
    spellings: dict[str, str] = {}
    counts = np.bincount(codes, minlength=len(text))
    for _, label in sorted(zip(-counts, text, strict=True)):
        if label not in NO_LABEL:
            spellings.setdefault(label_key(label), plain_label(label))
    if len(spellings) < 2:
        raise column.error(0, "fewer than two alternatives appear here. Check the column, or list data.alternatives.")
    return [spellings[key] for key in sorted(spellings, key=natural_order)]


def doubtful_alternatives(column: Column, rows: Ints, alternatives: Sequence[str]) -> list[Notice]:
    """For alternatives that were found and not listed, where a typo or a missing code would become one."""
    counts = np.bincount(rows[rows >= 0], minlength=len(alternatives))
    return [
        Notice(
            "rare_alternative",
            f"{column.table_name}, {column.unit} {column.lines[(rows == j).argmax()]}, column {quoted(column.name)}: "
            f"{quoted(label)} appears {counted(int(counts[j]), 'time')}, and is modelled as an alternative that was on "
            "offer. Correct a typo, and put a code for no answer in data.missing_values. Otherwise list "
            "data.alternatives.",
        )
        for j, label in enumerate(alternatives)
        if counts[j] < 0.02 * counts.mean()
        or (re.fullmatch(MISSING_CODE, label) and len(alternatives) < 50)
        or (natural_order(label)[0] < 0 and len(alternatives) > 2)
    ][:5]


def natural_order(label: str) -> tuple[float, str]:
    try:
        number = float(label)
    except ValueError:
        number = np.inf
    return (number if np.isfinite(number) else np.inf), label


class Vocabulary:
    """Numbers for the labels of text columns, shared so that two columns can be compared."""

    def __init__(self) -> None:
        self.labels: list[str] = []
        self._codes: dict[str, int] = {}

    def add(self, label: str) -> int:
        code = self._codes.setdefault(label_key(label), len(self.labels))
        if code == len(self.labels):
            self.labels.append(plain_label(label))
        return code

    def find(self, label: str) -> int | None:
        if (code := self._codes.get(label_key(label))) is not None:
            return code
        return next((c for key, c in self._codes.items() if loose_label_key(key) == loose_label_key(label)), None)

    def encode(self, cells: pd.Series) -> Floats:
        """Codes as floats, with NaN for a missing label, so that they pass through terms like numbers."""
        codes, text = distinct_text(cells)
        return np.array([np.nan if label in MISSING else self.add(label) for label in text], np.float64)[codes]

    def decode(self, codes: Floats) -> Array:
        return np.array([*self.labels, ""], dtype=object)[np.nan_to_num(codes, nan=-1).astype(np.int64)]
