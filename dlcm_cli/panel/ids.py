"""Reads columns of IDs, such as those of people and sessions."""

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Ints, gather
from dlcm_cli.base.errors import Notice, quoted
from dlcm_cli.tables.column import Column
from dlcm_cli.tables.labelled import codes_of, is_factor
from dlcm_cli.tables.numbers import MISSING, distinct_text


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
    """A key that sorts numbers by value, and then any other labels alphabetically."""
    try:
        number = float(label)
    except ValueError:
        number = np.inf
    return (number if np.isfinite(number) else np.inf), label
