"""A finished forecast, as arrays and in the shapes in which it is saved."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlcm_cli.analysis.forecast.cells import OVERALL, Milestone
from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.base.errors import Notice
from dlcm_cli.spec.forecast import BASELINE, Forecasting
from dlcm_cli.spec.schema import Spec


class Value(NamedTuple):
    """NaN where there is none."""

    estimate: float
    low: float
    high: float
    simulation_error: float


@dataclass(frozen=True)
class Forecast:
    """Arrays are (cells, F, 4): the F figures are the alternatives, the classes and the surplus, each a Value."""

    spec: Spec
    settings: Forecasting
    alternatives: list[str]
    classes: list[str]
    levels: dict[str, Floats]  # the baseline, and then each scenario
    differences: dict[str, Floats]  # of each scenario from the baseline
    by_column: dict[str, Floats]  # (J, 4) elasticities
    milestones: dict[str, dict[str, Milestone]]
    numeraires: list[str]  # the coefficients whose terms are the units of the surplus
    with_surplus: list[str]  # the scenarios for which it is defined
    surplus_in_doubt: list[str]  # those of them for which it rests on an assumption
    learnt: list[str]  # the scenarios that people know of only by meeting them
    occasions: Ints  # (T,) from 1
    occasion_cells: Ints  # (T,)
    people: Ints  # (T,) who count on each occasion
    changed: dict[str, Flags]  # (T,) by scenario: whether it changes anything on an occasion
    n_people: int
    draws: int  # of the parameters
    simulated_rows: int  # in each scenario; 0 if nothing needed drawing
    weighted: bool
    memory_is_searched: bool  # so that the intervals are conditional on the best of its grid
    outcomes: dict[str, dict[str, float]]  # for each that was drawn, the shares of its variance by what it varies by
    placeholders: list[str]  # the outcomes whose cells for unchosen alternatives were not used
    notices: list[Notice]
    fit_notices: list[Notice]

    def shares(self, scenario: str, cell: int = OVERALL) -> dict[str, Value]:
        return _named(self.alternatives, self.levels[scenario][cell])

    def changes(self, scenario: str, cell: int = OVERALL) -> dict[str, Value]:
        return _named(self.alternatives, self.differences[scenario][cell])

    def class_shares(self, scenario: str, cell: int = OVERALL) -> dict[str, Value]:
        return _named(self.classes, self.levels[scenario][cell, len(self.alternatives) :])

    def class_changes(self, scenario: str, cell: int = OVERALL) -> dict[str, Value]:
        return _named(self.classes, self.differences[scenario][cell, len(self.alternatives) :])

    def elasticities(self, column: str) -> dict[str, Value]:
        return _named(self.alternatives, self.by_column[column])

    def surplus(self, scenario: str) -> Value:
        """Its change on the mean modelled occasion."""
        return Value(*self.differences[scenario][OVERALL, -1].tolist())

    @property
    def has_intervals(self) -> bool:
        _, low, high, _ = self.levels[BASELINE][OVERALL].T
        return bool((low < high).any())

    @property
    def occasion_error(self) -> float:
        """The largest simulation error of a share on one occasion."""
        return max(float(own[self.occasion_cells, :-1, -1].max()) for own in self.levels.values())

    def tables(self) -> dict[str, dict[str, dict[str, Value]]]:
        return {
            "shares": {name: self.shares(name) for name in self.levels},
            "changes": {name: self.changes(name) for name in self.differences},
            "elasticities": {column: self.elasticities(column) for column in self.by_column},
            "class_shares": {name: self.class_shares(name) for name in self.levels},
            "class_changes": {name: self.class_changes(name) for name in self.differences},
        }

    def summary(self) -> dict[str, Any]:
        values = {**self.tables(), "surplus": {name: self.surplus(name) for name in self.with_surplus}}
        path = {
            name: {
                moment: {"people": at.people, "occasion": at.occasion}
                | _intervals(
                    {"changes": self.changes(name, at.cell), "class_changes": self.class_changes(name, at.cell)}
                )
                for moment, at in own.items()
            }
            for name, own in self.milestones.items()
        }
        return _intervals(values) | {
            "path": path,
            "simulation_error": {"by_occasion": self.occasion_error} | _errors(values),
            "n_people": self.n_people,
            "n_occasions": int(self.people.sum()),
            "draws": self.draws,
            "simulated_rows": self.simulated_rows,
            "outcomes": {
                name: {"varies_by": shares, "placeholders": name in self.placeholders}
                for name, shares in self.outcomes.items()
            },
            "warnings": [asdict(notice) for notice in dict.fromkeys([*self.notices, *self.fit_notices])],
        }

    def by_occasion(self) -> pd.DataFrame:
        names = [*(f"p_{name}" for name in self.alternatives), *(f"class_{name}" for name in self.classes)]
        values = np.concatenate([own[self.occasion_cells, :-1, 0] for own in self.levels.values()])
        places = {"scenario": np.repeat(list(self.levels), len(self.occasions))}
        places["occasion"] = np.tile(self.occasions, len(self.levels))
        return pd.DataFrame(places | dict(zip(names, values.T, strict=True)))

    def occasion_intervals(self) -> pd.DataFrame:
        """Every figure of the path, a row to each."""
        rows = [
            (name, occasion, people, kind, label, *value)
            for name in self.levels
            for occasion, cell, people in zip(self.occasions, self.occasion_cells, self.people, strict=True)
            for kind, of in (
                *(("share", self.shares), ("class_share", self.class_shares)),
                *(("change", self.changes), ("class_change", self.class_changes)) * (name in self.differences),
            )
            for label, value in of(name, cell).items()
        ]
        return pd.DataFrame(rows, columns=["scenario", "occasion", "people", "figure", "of", *Value._fields])

    def frame(self, table: str) -> pd.DataFrame:
        """One of `tables`, or the surplus or the path, a row to each value."""
        rows: list[tuple[Any, ...]]
        if table == "surplus":
            keys, rows = ["scenario"], [(name, *self.surplus(name)) for name in self.with_surplus]
        elif table == "path":
            keys = ["scenario", "moment", "people", "occasion", "alternative"]
            rows = [
                (name, moment, at.people, at.occasion, label, *value)
                for name, own in self.milestones.items()
                for moment, at in own.items()
                for label, value in self.changes(name, at.cell).items()
            ]
        else:
            keys = ["column" if table == "elasticities" else "scenario", "class" if "class" in table else "alternative"]
            rows = [(name, label, *value) for name, own in self.tables()[table].items() for label, value in own.items()]
        return pd.DataFrame(rows, columns=[*keys, *Value._fields])


def _named(names: list[str], values: Floats) -> dict[str, Value]:
    return {name: Value(*own) for name, own in zip(names, values.tolist(), strict=False)}


def _number(value: float) -> float | None:
    return value + 0.0 if math.isfinite(value) else None


def _intervals(tree: Any) -> Any:
    if isinstance(tree, Value):
        return {field: _number(getattr(tree, field)) for field in ("estimate", "low", "high")}
    return {key: _intervals(branch) for key, branch in tree.items()}


def _errors(tree: Any) -> Any:
    return _number(tree.simulation_error) if isinstance(tree, Value) else {key: _errors(tree[key]) for key in tree}
