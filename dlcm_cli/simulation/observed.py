"""A setting taken from the user's own panel."""

from dataclasses import replace

import numpy as np

from dlcm_cli.base.arrays import Array, Floats, Ints, starts_of
from dlcm_cli.design.checks import remembered_columns
from dlcm_cli.design.sample import Sample
from dlcm_cli.panel.panel import Panel
from dlcm_cli.simulation.setting import Setting, alternatives_as_values, is_column
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.terms import present_parts


def observed_setting(sample: Sample, rng: np.random.Generator) -> Setting:
    """What someone would have experienced on an alternative they did not take is borrowed from another trip on it."""
    spec, panel, data = sample.spec, sample.panel, sample.spec.data
    read_raw = {part for term in sample.terms for part in present_parts(term.node)}
    undeclared = remembered_columns(panel, sample.terms) - read_raw
    donors = _donors(panel, rng)
    columns, outcomes = {leaf: x.copy() for leaf, x in panel.columns.items()}, {}
    for leaf, x in panel.columns.items():
        if is_column(leaf, data.choice):
            if data.layout == "wide":
                outcomes[leaf] = alternatives_as_values(spec, panel, leaf)
        elif leaf.op != "group" and (leaf.value in panel.outcomes or leaf in undeclared):
            if x.ndim == 1:
                outcomes[leaf] = x[donors]
            else:
                columns[leaf] = np.where(np.isnan(x), np.take_along_axis(x, donors, axis=1), x)

    def written(arrays: dict[Node, Floats]) -> dict[str, Array]:
        return {
            leaf.value: x if leaf.op == "column" else panel.vocabulary.decode(x)
            for leaf, x in arrays.items()
            if not any(is_column(leaf, name) for name in (data.person, data.choice, data.alternative))
        }

    described = written({leaf: x for leaf, x in columns.items() if leaf not in outcomes})
    described |= {name: np.asarray(values) for name, values in panel.order.items()}
    if panel.clock is not None and spec.memory.clock and spec.memory.clock != data.order:
        described[spec.memory.clock] = panel.clock
    own = replace(panel, choice=panel.choice.copy(), columns=columns)
    return Setting(own, sample.terms, outcomes, written(outcomes), described, sample.warmup)


def _donors(panel: Panel, rng: np.random.Generator) -> Ints:
    """(J, n) a row on which each alternative was chosen: this one, else one of the person's, else anyone's."""
    person, counts = panel.person, panel.count_choices()
    donors = np.tile(np.arange(panel.n_rows), (len(panel.alternatives), 1))
    for j in np.flatnonzero(counts.any(axis=0)):
        taken, own = np.flatnonzero(panel.choice == j), counts[person, j]
        first = np.where(own > 0, starts_of(counts[:, j])[person], 0)
        borrowed = taken[first + rng.integers(np.where(own > 0, own, len(taken)))]
        donors[j] = np.where(panel.choice == j, donors[j], borrowed)
    return donors
