"""What someone would have experienced on an alternative they did not take, borrowed from another trip on it."""

from collections.abc import Callable

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints, starts_of
from dlcm_cli.design.checks import remembered_columns
from dlcm_cli.panel.panel import Panel
from dlcm_cli.simulation.setting import is_column
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.schema import Spec
from dlcm_cli.spec.terms import Terms, present_parts

Pick = Callable[[Ints], Ints]  # from counts (rows,) to random whole numbers below them (rows, copies)


class Experiences:
    """The outcomes of a panel: the columns declared so, and those that only memory reads."""

    def __init__(self, spec: Spec, panel: Panel, terms: Terms) -> None:
        read_raw = {part for term in terms for part in present_parts(term.node)}
        undeclared = remembered_columns(panel, terms) - read_raw
        self._columns = {
            leaf: x
            for leaf, x in panel.columns.items()
            if leaf.op != "group" and not is_column(leaf, spec.data.choice)
            if leaf.value in panel.outcomes or leaf in undeclared
        }
        self.recorded = {  # (n,) by outcome
            leaf: ~np.isnan(x if x.ndim == 1 else x[panel.choice, np.arange(panel.n_rows)])
            for leaf, x in self._columns.items()
        }
        is_whole = np.all([panel.choice >= 0, *self.recorded.values()], axis=0)
        self._person, self._choice = panel.person, np.where(is_whole, panel.choice, -1)
        self._counts = panel.count_choices(is_whole)
        self._trips = [np.flatnonzero(self._choice == j) for j in range(len(panel.alternatives))]
        self._firsts = [starts_of(own) for own in self._counts.T]

    def lacking(self, j: int) -> list[Node]:
        """The outcomes of which nothing is known on this alternative."""
        if len(self._trips[j]):
            return []
        return [leaf for leaf, x in self._columns.items() if x.ndim == 1 or np.isnan(x[j]).all()]

    def draw(self, rows: Ints, pick: Pick) -> dict[Node, Floats]:
        """(J, rows * copies) by outcome: as recorded, or else from one of the person's own trips, or else anyone's."""
        person, donors = self._person[rows], []
        for j, trips in enumerate(self._trips):
            own, stands = self._counts[person, j], (self._choice[rows] == j) | (not len(trips))
            at = (
                pick(np.where(own > 0, own, max(len(trips), 1)))
                + np.where(own > 0, self._firsts[j][person], 0)[:, None]
            )
            donors.append(trips[at] if len(trips) else at)
            donors[j][stands] = rows[stands, None]
        itself, source = np.repeat(rows, donors[0].shape[1]), np.reshape(donors, (len(donors), -1))
        return {
            leaf: x.take(source) if x.ndim == 1 else _or_else(x.take(itself, axis=1), np.take_along_axis(x, source, 1))
            for leaf, x in self._columns.items()
        }


def _or_else(x: Floats, other: Floats) -> Floats:
    return np.where(np.isnan(x), other, x)
