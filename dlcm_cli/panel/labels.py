"""Columns of labels to codes: people, sessions, and any other text."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Floats, Ints, gather
from dlcm_cli.base.errors import Notice, quoted, suggest
from dlcm_cli.base.text import label_key, loose_label_key, plain_label
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.terms import compared_labels
from dlcm_cli.tables.labelled import codes_of, is_factor
from dlcm_cli.tables.numbers import MISSING, distinct_text
from dlcm_cli.tables.table import Column


def read_ids(column: Column) -> tuple[Ints, pd.Series]:
    """Each row's ID (-1 if blank), and the IDs: shortest first, so that numbered ones are in order."""
    codes, text = distinct_text(column.cells if is_factor(column.cells) else codes_of(column.cells))
    merged, ids = pd.factorize(text.where(text != ""), sort=True)
    ids = pd.Series(ids, dtype=text.dtype)
    order = np.argsort(ids.str.len().to_numpy(), kind="stable")
    rank = np.append(np.argsort(order), -1).astype(np.int32)
    return gather(rank[merged], codes), ids.take(order)


def id_notices(column: Column, ids: pd.Series) -> list[Notice]:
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


def natural_order(label: str) -> tuple[float, str]:
    try:
        number = float(label)
    except ValueError:
        number = np.inf
    return (number if np.isfinite(number) else np.inf), label


def _key(label: str) -> str:
    """A typed date is spelt with its midnight, and the same date in a text file without."""
    return label_key(label).removesuffix(" 00:00:00")


def _find(label: str, codes: dict[str, int]) -> int | None:
    if (code := codes.get(_key(label))) is not None:
        return code
    return next((code for key, code in codes.items() if loose_label_key(key) == loose_label_key(label)), None)


class Vocabulary:
    """Numbers for the labels of text columns, shared so that two columns can be compared."""

    def __init__(self) -> None:
        self.labels: list[str] = []
        self._codes: dict[str, int] = {}
        self._held: dict[str, dict[str, int]] = {}  # the same, for each column or attribute alone

    def add(self, label: str, column: str = "") -> int:
        code = self._codes.setdefault(key := _key(label), len(self.labels))
        self._held.setdefault(column, {})[key] = code
        if code == len(self.labels):
            self.labels.append(plain_label(label))
        return code

    def find(self, label: str, column: str) -> int | None:
        """In the column's own spelling, if it holds the label: another's "yes" must not hide its "TRUE"."""
        code = _find(label, self._held.get(column, {}))
        return _find(label, self._codes) if code is None else code

    def unknown_labels(self, trees: Iterable[Node]) -> list[Notice]:
        notices = []
        for column, label in dict.fromkeys(pair for tree in trees for pair in compared_labels(tree)):
            if _find(label, held := self._held.get(column, {})) is None:
                hint = suggest(label, (self.labels[code] for code in held.values()))
                notices.append(Notice("unknown_label", f"No cell of {quoted(column)} holds {quoted(label)}. {hint}"))
        return notices

    def encode(self, cells: pd.Series, column: str) -> Floats:
        """Codes as floats, with NaN for a missing label, so that they pass through terms like numbers."""
        codes, text = distinct_text(cells)
        return np.array([np.nan if label in MISSING else self.add(label, column) for label in text], np.float64)[codes]

    def decode(self, codes: Floats) -> Array:
        return np.array([*self.labels, ""], dtype=object)[np.nan_to_num(codes, nan=-1).astype(np.int64)]
