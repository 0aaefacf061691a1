"""A sample before any fit: its choices, and the very numbers that enter the model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlcm_cli.analysis.decode import occasion_table
from dlcm_cli.base.arrays import Floats
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.sample import Sample
from dlcm_cli.design.values import MemoryPoint, TermValues
from dlcm_cli.estimation.identification import require_identified
from dlcm_cli.estimation.problem import Problem


@dataclass(frozen=True)
class Description:
    sample: Sample
    problem: Problem
    memory: MemoryPoint
    values: dict[str, Floats]  # by term: (n,) or (J, n) over modelled rows, NaN where the model does not read it

    def require_identified(self) -> None:
        require_identified(self.sample, self.problem.model, self.problem.moments, self.problem.free)

    def design_table(self) -> pd.DataFrame:
        columns: dict[str, Floats] = {}
        for name, x in self.values.items():
            columns |= (
                {name: x}
                if x.ndim == 1
                else {f"{name}[{a}]": row for a, row in zip(self.sample.panel.alternatives, x, strict=True)}
            )
        return occasion_table(self.sample, columns)

    def term_summary(self) -> pd.DataFrame:
        read = {name: x[~np.isnan(x)] for name, x in self.values.items()}
        rows = {name: (x.mean(), x.std(), x.min(), x.max()) if x.size else (np.nan,) * 4 for name, x in read.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "min", "max"])

    def choice_counts(self) -> pd.DataFrame:
        """On modelled rows: how often each alternative was available, chosen and switched to."""
        panel, rows = self.sample.panel, self.sample.rows
        size = len(panel.alternatives)
        return pd.DataFrame(
            {
                "available": panel.available_on(rows).sum(axis=1),
                "chosen": np.bincount(panel.choice[rows], minlength=size),
                "switched to": np.bincount(panel.choice[rows][panel.switched[rows]], minlength=size),
            },
            index=panel.alternatives,
        )

    def people_who_never_switch(self) -> int:
        panel = self.sample.panel
        return int((panel.count_choices(panel.switched).sum(axis=1) == 0).sum())


def describe(sample: Sample) -> Description:
    """At the longest memory in the spec's grid, and the decay nearest to 1."""
    memory = min(
        (point for point in sample.grid if point.length == sample.grid[-1].length),
        key=lambda point: abs(point.decay - 1),
    )
    problem = Problem.of(sample.spec, DesignBuilder(sample).at(memory))
    panel, rows, terms = sample.panel, sample.rows, sample.terms
    computed = TermValues(panel, memory)
    is_first = np.isin(np.arange(len(rows)), sample.starts)
    values: dict[str, Floats] = {}
    for group, read in ((terms.initial, is_first), *((group, ~is_first) for group in terms.transitions)):
        for term in group:
            name = ".".join(map(str, term.keys)) if len(term.keys) == 2 else f"transition.{term.keys[1]}.{term.name}"
            values[name] = np.where(read, np.broadcast_to(computed.of(term.node), panel.n_rows)[rows], np.nan)
    available = panel.available_on(rows)
    for name, group in zip(sample.spec.classes, terms.utilities, strict=True):
        for term in group:
            values[f"{name}.{term.name}"] = np.where(available, computed.per_alternative(term.node)[:, rows], np.nan)
    return Description(sample, problem, memory, values)
