"""What a simulation starts from: people and their circumstances, before any modelled choice."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints
from dlcm_cli.base.text import name_key
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.schema import Spec
from dlcm_cli.spec.terms import Terms


@dataclass(frozen=True)
class Setting:
    panel: Panel  # its choices and outcome columns are overwritten as choices are drawn
    terms: Terms
    outcomes: dict[Node, Floats]  # (J, n) what each chosen-only column would hold under each choice
    chosen_only: dict[str, Array]  # the same, as it is written to the file
    described: dict[str, Array]  # (n,) or (J, n) every other column of the file
    warmup: Ints | None = None  # (S,) where it is observed, and so does not depend on what is drawn
    unrecorded: dict[str, Flags] = field(default_factory=dict)  # (n,) by column of the file: the gaps to leave


def is_column(leaf: Node, name: str | None) -> bool:
    return name is not None and name_key(leaf.value) == name_key(name)


def alternatives_as_values(spec: Spec, panel: Panel, leaf: Node) -> Floats:
    """(J, n) the labels of the alternatives, as a term that reads the column of them sees them."""
    try:
        as_text = leaf.op == "label_column"
        values = list(
            map(panel.vocabulary.add, panel.alternatives) if as_text else map(float, panel.alternatives.codes)
        )
    except ValueError:
        raise spec.error(
            (), f'a term uses {leaf.value} as a number, but its labels are text. Compare it with == "label".'
        ) from None
    return np.broadcast_to(np.array(values, dtype=np.float64)[:, None], (len(values), panel.n_rows))


def with_experiences(spec: Spec, panel: Panel, drawn: Mapping[Node, Floats]) -> tuple[Panel, dict[Node, Floats]]:
    """The panel with each alternative's own outcomes filled in, and what each chosen-only column would hold."""
    columns, outcomes = dict(panel.columns), {}
    for leaf, x in panel.columns.items():
        if is_column(leaf, spec.data.choice) and leaf.op != "group" and spec.data.layout == "wide":
            outcomes[leaf] = alternatives_as_values(spec, panel, leaf)
        elif leaf in drawn:
            (outcomes if x.ndim == 1 else columns)[leaf] = drawn[leaf]
    return replace(panel, columns=columns), outcomes


def record_choices(spec: Spec, panel: Panel, outcomes: Mapping[Node, Floats], rows: Ints, choice: Ints) -> None:
    """Write these choices into the panel, with what follows from them. -1 stands for an unknown one."""
    panel.choice[rows] = choice
    for leaf, x in panel.columns.items():
        if leaf in outcomes:
            x[rows] = np.where(choice < 0, np.nan, outcomes[leaf][choice, rows])
        elif is_column(leaf, spec.data.choice):
            x[:, rows] = np.where(choice < 0, np.nan, np.arange(len(x))[:, None] == choice)
