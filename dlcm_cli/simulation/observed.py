"""A setting taken from the user's own panel."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dlcm_cli.base.arrays import Array, Flags, Ints, starts_of
from dlcm_cli.design.checks import remembered_columns
from dlcm_cli.design.sample import Sample
from dlcm_cli.panel.availability import LISTED
from dlcm_cli.panel.panel import Panel
from dlcm_cli.simulation.setting import Setting, alternatives_as_values, is_column
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.terms import present_parts


def observed_setting(sample: Sample, rng: np.random.Generator) -> Setting:
    """What someone would have experienced on an alternative they did not take is borrowed from another trip on it."""
    spec, panel, data = sample.spec, sample.panel, sample.spec.data
    read_raw = {part for term in sample.terms for part in present_parts(term.node)}
    undeclared = remembered_columns(panel, sample.terms) - read_raw
    leaves = [leaf for leaf in panel.columns if leaf.op != "group" and not is_column(leaf, data.choice)]
    recorded = {
        leaf: ~np.isnan(x if (x := panel.columns[leaf]).ndim == 1 else x[panel.choice, np.arange(panel.n_rows)])
        for leaf in leaves
        if leaf.value in panel.outcomes or leaf in undeclared
    }
    donors = _donors(panel, np.all([panel.choice >= 0, *recorded.values()], axis=0), rng)
    columns, outcomes = {leaf: x.copy() for leaf, x in panel.columns.items()}, {}
    for leaf, x in panel.columns.items():
        if is_column(leaf, data.choice) and leaf.op != "group" and data.layout == "wide":
            outcomes[leaf] = alternatives_as_values(spec, panel, leaf)
        elif leaf in recorded and x.ndim == 1:
            outcomes[leaf] = x[donors]
        elif leaf in recorded:
            columns[leaf] = np.where(np.isnan(x), np.take_along_axis(x, donors, axis=1), x)

    def written(arrays: Mapping[Node, Array]) -> dict[str, Array]:
        return {
            leaf.value: x if leaf.op in ("column", "flag_column") else panel.vocabulary.decode(x)
            for leaf, x in arrays.items()
            if leaf != LISTED
            and not any(is_column(leaf, name) for name in (data.person, data.choice, data.alternative))
        }

    described = written({leaf: x for leaf, x in columns.items() if leaf not in outcomes})
    described |= {name: x for name, x in written(panel.given).items() if name not in described}
    described |= {name: np.asarray(values) for name, values in panel.order.items()}
    if panel.clock is not None and spec.memory.clock and spec.memory.clock not in panel.order:
        described[spec.memory.clock] = panel.clock
    unrecorded = {leaf.value: ~flags for leaf, flags in recorded.items()}
    unrecorded[data.choice] = (panel.choice < 0) & panel.has_choices
    own = replace(panel, choice=panel.choice.copy(), columns=columns)
    return Setting(own, sample.terms, outcomes, written(outcomes), described, sample.warmup, unrecorded)


def _donors(panel: Panel, is_whole: Flags, rng: np.random.Generator) -> Ints:
    """(J, n) a whole row on which each alternative was chosen: this one, else one of the person's, else anyone's."""
    person, counts, choice = panel.person, panel.count_choices(is_whole), np.where(is_whole, panel.choice, -1)
    donors = np.tile(np.arange(panel.n_rows), (len(panel.alternatives), 1))
    for j in np.flatnonzero(counts.any(axis=0)):
        taken, own = np.flatnonzero(choice == j), counts[person, j]
        first = np.where(own > 0, starts_of(counts[:, j])[person], 0)
        borrowed = taken[first + rng.integers(np.where(own > 0, own, len(taken)))]
        donors[j] = np.where(choice == j, donors[j], borrowed)
    return donors
