"""A model on one blank row, which needs the same machine code as on any data."""

from collections.abc import Sequence

import numpy as np

from dlcm_cli.design.design import Design
from dlcm_cli.model.draws import Mixing
from dlcm_cli.model.layout import Masks
from dlcm_cli.model.model import Model
from dlcm_cli.spec.parameters import Parameter


def rehearse(parameters: Sequence[Parameter], n_classes: int, mixing: Mixing | None) -> None:
    """Evaluates the likelihood, which is the last kernel that a fit needs and the slowest to compile."""
    features, ends = ({p.term: 0 for p in parameters},) * n_classes, np.array([0, 1])
    design = Design(
        x=np.zeros((1, 1)),
        x_initial=np.zeros((len(parameters), 1)),
        closed=np.zeros((1, 0), bool),
        choice=np.zeros(1, np.int64),
        explained=None,
        starts=ends,
        chains=ends,
        weights=None,
        keys=np.zeros(1, np.uint64),
        choosable=np.ones((n_classes, 2), bool),
        utility_features=features,
        transition_features=features,
    )
    masks = Masks(np.ones((n_classes + 1, n_classes), bool), design.choosable)
    Model(design, parameters, masks, mixing).evaluate(np.zeros(len(parameters)))
