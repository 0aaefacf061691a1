"""A setting taken from the user's own panel."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dlcm_cli.base.arrays import Array, Ints
from dlcm_cli.design.sample import Sample
from dlcm_cli.panel.availability import LISTED
from dlcm_cli.simulation.outcomes.sampler import OutcomeSampler
from dlcm_cli.simulation.setting import Setting, alternatives_as_values, is_column
from dlcm_cli.spec.dated import DAY
from dlcm_cli.spec.expression import Node
from dlcm_cli.tables.dates import written_out


def observed_setting(sample: Sample, sampler: OutcomeSampler, source: Ints, rng: np.random.Generator) -> Setting:
    """`source` gives, for each row of this sample, the sampler's row that it is a copy of."""
    spec, panel, data = sample.spec, sample.panel, sample.spec.data
    sampler.require_donors((panel.available_on() & sample.modelled).any(axis=1))
    version = np.full((panel.n_rows, 1), rng.integers(sampler.n_versions, size=panel.n_people)[panel.person, None])
    drawn = sampler.draw(source, version, rng.random((len(panel.alternatives), panel.n_rows, 1)))
    columns, outcomes = {leaf: x.copy() for leaf, x in panel.columns.items()}, {}
    for leaf, x in columns.items():
        if is_column(leaf, data.choice) and leaf.op != "group" and data.layout == "wide":
            outcomes[leaf] = alternatives_as_values(spec, panel, leaf)
        elif leaf in drawn:
            (outcomes if x.ndim == 1 else columns)[leaf] = drawn[leaf]

    # A column that is also read in another way is written in that one, which keeps its spelling.
    spelt = {leaf.value for leaf in (*columns, *panel.given) if leaf.op != "date_column"}
    dated = {leaf for leaf in (*columns, *panel.given) if leaf.op == "date_column"}

    def cells(leaf: Node, x: Array) -> Array:
        if leaf in dated:
            is_clock = panel.clock is not None and is_column(leaf, spec.memory.clock)
            return written_out(x, x - DAY * np.asarray(panel.clock) if is_clock else None)
        return x if leaf.op in ("column", "flag_column") else panel.vocabulary.decode(x)

    def written(arrays: Mapping[Node, Array]) -> dict[str, Array]:
        return {
            leaf.value: cells(leaf, x)
            for leaf, x in arrays.items()
            if leaf != LISTED
            and not (leaf in dated and leaf.value in spelt)
            and not any(is_column(leaf, name) for name in (data.person, data.choice, data.alternative))
        }

    described = written({leaf: x for leaf, x in columns.items() if leaf not in outcomes})
    described |= {name: x for name, x in written(panel.given).items() if name not in described}
    described |= {name: np.asarray(values) for name, values in panel.order.items()}
    has_dates = any(is_column(leaf, spec.memory.clock) for leaf in dated)
    if panel.clock is not None and spec.memory.clock and spec.memory.clock not in panel.order and not has_dates:
        described[spec.memory.clock] = panel.clock
    unrecorded = {leaf.value: np.isnan(x[panel.choice, source]) for leaf, x in sampler.recorded.values.items()}
    unrecorded[data.choice] = (panel.choice < 0) & panel.has_choices
    own = replace(panel, choice=panel.choice.copy(), columns=columns)
    return Setting(own, sample.terms, outcomes, written(outcomes), described, sample.warmup, unrecorded)
