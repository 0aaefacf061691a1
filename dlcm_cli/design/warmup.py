"""How many of each person's first rows feed history and memory without being modelled."""

import numpy as np

from dlcm_cli.base.arrays import Ints
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.terms import HISTORY, LOOK_BACK, Terms


def warmup_lengths(panel: Panel, terms: Terms, at_least: int) -> Ints:
    """(N,), and beyond a person's last row if they never try everything that they must."""
    tried = _row_all_tried(panel) if needs_every_alternative(terms) else np.zeros(panel.n_people, np.int64)
    return np.maximum(tried + rows_looked_back(terms), at_least)


def rows_looked_back(terms: Terms) -> int:
    """1 if any term looks back, and more for lag(lag(x))."""
    return max([int(bool(terms.nodes(*HISTORY, *LOOK_BACK))), *(_lag_depth(term.node) for term in terms)])


def needs_every_alternative(terms: Terms) -> bool:
    return any(not node.value for node in terms.nodes("expected"))


def _lag_depth(node: Node) -> int:
    return (node.op == "lag") + max(map(_lag_depth, node.args), default=0)


def _row_all_tried(panel: Panel) -> Ints:
    """The row, from 1, by which a person has chosen every alternative ever available to them."""
    first_try = np.repeat(panel.lengths[:, None], len(panel.alternatives), axis=1)
    np.minimum.at(
        first_try.ravel(), panel.person.astype(np.int64) * len(panel.alternatives) + panel.choice, panel.occasion
    )
    return np.asarray((first_try * panel.ever_available()).max(axis=1) + 1)
