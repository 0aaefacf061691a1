"""A simulated panel as a table in the spec's own layout."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Flags, Ints
from dlcm_cli.base.text import label_matcher
from dlcm_cli.panel.attributes import as_constant
from dlcm_cli.spec.schema import Spec

TRUE_CLASS = "true_class"


@dataclass(frozen=True)
class Trips:
    """n rows, each column of shape (n,) or (J, n)."""

    person: Ints
    choice: Ints
    classes: Ints
    available: Flags
    columns: dict[str, Array]


def to_frame(spec: Spec, trips: Trips, people: Array, alternatives: Sequence[str]) -> pd.DataFrame:
    data, long = spec.data, spec.data.layout == "long"
    rows, j = np.nonzero(trips.available.T) if long else (np.arange(len(trips.choice)), trips.choice)
    labels = pd.Categorical.from_codes(j, alternatives)
    columns = dict(trips.columns)
    table = {data.person: pd.Categorical.from_codes(trips.person[rows], people)}
    if data.order:
        table[data.order] = _whole_if_possible(columns.pop(data.order))[rows]
    table |= (
        {data.alternative or "": labels, data.choice: 1 * (j == trips.choice[rows])} if long else {data.choice: labels}
    )
    sourced = [(data.attributes.get(name, name), x) for name, x in columns.items()]
    for source, x in sourced + ([(data.available, 1 * trips.available)] if data.available else []):
        x = _whole_if_possible(x)
        if x.ndim == 1 or (long and isinstance(source, str) and "{alt}" not in source):
            table[source] = x[rows] if x.ndim == 1 else x[j, rows]
        else:
            table |= {
                name: x[k, rows] for k, name in enumerate(cell_names(source, alternatives)) if isinstance(name, str)
            }
    table[TRUE_CLASS] = pd.Categorical.from_codes(trips.classes[rows], list(spec.classes))
    return pd.DataFrame(table)


def cell_names(source: str | dict[str, str], alternatives: Sequence[str]) -> list[str | float]:
    """For each alternative, the column that an attribute is written to, or the constant that stands for it."""
    if isinstance(source, str):
        return [source.replace("{alt}", label) for label in alternatives]
    matcher = label_matcher(alternatives)
    given = {matcher.one(label): cell for label, cell in source.items()}
    cells = [given.get(j, "1") for j in range(len(alternatives))]
    return [cell if (constant := as_constant(cell)) is None else constant for cell in cells]


def _whole_if_possible(x: Array) -> Array:
    return x.astype(np.int64) if x.dtype.kind == "f" and (np.abs(x) < 2**53).all() and (x % 1 == 0).all() else x
