"""The sets of rows that a forecast averages over: all of them, each scenario's milestones, and each occasion."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.simulation.scenarios.population import Population

OVERALL = 0


@dataclass(frozen=True)
class Milestone:
    """One row of each person whom a scenario reaches, wherever in their sequence it falls."""

    cell: int
    people: int
    occasion: float  # their mean, from 1


class Cells:
    """G groups of rows, of which the first is all that count, followed by T occasions."""

    def __init__(self, population: Population, changed: Mapping[str, Flags]) -> None:
        panel, counted = population.panel, population.counted
        self.occasion = panel.occasion
        self.weights: Floats = population.weights[panel.person] * counted  # (n,)
        self.milestones: dict[str, dict[str, Milestone]] = {name: {} for name in changed}
        groups, known = [counted], dict[bytes, int]()
        for name, flags in changed.items() if panel.lengths.max() > 1 else ():
            for moment, rows in _milestones(panel.person, counted, flags):
                if len(rows):
                    mean = float(np.average(self.occasion[rows] + 1, weights=self.weights[rows]))
                    cell = known.setdefault(rows.tobytes(), len(groups))  # scenarios often share their rows
                    self.milestones[name][moment] = Milestone(cell, len(rows), mean)
                    groups += [np.bincount(rows, minlength=panel.n_rows) > 0] * (cell == len(groups))
        self.groups: Flags = np.array(groups)
        by_occasion = np.bincount(self.occasion, self.weights)
        self.totals: Floats = np.append([self.weights[group].sum() for group in groups], by_occasion)  # (G + T,)
        self.occasions = np.flatnonzero(by_occasion)  # those that anyone counts on, from 0


def _milestones(person: Ints, counted: Flags, changed: Flags) -> Iterator[tuple[str, Ints]]:
    first, last = _ends(person, changed)
    yield "first", first
    yield "settled", last
    ended = np.full(person[-1] + 1, len(person))
    ended[person[last]] = last
    yield from zip(
        ("after", "remaining"), _ends(person, counted & (np.arange(len(person)) > ended[person])), strict=True
    )


def _ends(person: Ints, flags: Flags) -> tuple[Ints, Ints]:
    """The first and the last flagged row of everyone who has one."""
    rows = np.flatnonzero(flags)
    return rows[np.diff(person[rows], prepend=-1) != 0], rows[np.diff(person[rows], append=-1) != 0]
