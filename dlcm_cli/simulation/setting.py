"""What a simulation starts from: people and their circumstances, before any modelled choice."""

from dataclasses import dataclass, field

import numpy as np

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints
from dlcm_cli.base.text import name_key
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.schema import Spec
from dlcm_cli.spec.terms import Terms


@dataclass(frozen=True)
class Setting:
    panel: Panel  # its choices are overwritten as they are drawn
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
            (panel.vocabulary.add(label, leaf.value) for label in panel.alternatives)
            if as_text
            else map(float, panel.alternatives.codes)
        )
    except ValueError:
        raise spec.error(
            (), f'a term uses {leaf.value} as a number, but its labels are text. Compare it with == "label".'
        ) from None
    return np.broadcast_to(np.array(values, dtype=np.float64)[:, None], (len(values), panel.n_rows))
