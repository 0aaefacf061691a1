"""The figures at the estimates, from as many paths as their precision needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints, starts_of
from dlcm_cli.forecasting.batches import affordable, batches_of, results_of
from dlcm_cli.forecasting.cells import Cells
from dlcm_cli.forecasting.scenarios.counterfactual import Counterfactual
from dlcm_cli.forecasting.scenarios.paths import PathModel, follow
from dlcm_cli.spec.sections.forecast import Forecasting

_MOST_STRATA = 8  # paths in one Latin hypercube
_FEW_ROWS = 600_000  # the strata are cut down so that one unit for every person has no more rows than this
_FIRST_VARIANCE = 0.008  # a guess at that of one path's probability. It is low, so that the first round is small.
_FIRST_UNITS = 100  # on each occasion, so that the variance is known well enough to stop on
_FIRST_PATHS = 1600  # likewise, since a round of fewer takes nearly as long, in Python's overhead
_CHEAP_ROWS = 2_000_000  # in all counterfactuals. If the precision needs fewer, spare ones are used to go beyond it,
_MOST_SPARE = 4.0  # up to this many times the paths, which halves the error.
_USUAL = Forecasting().precision  # a user who asks for less precision wants speed, and gets fewer spare rows
_MARGIN = 0.85  # the share of the allowed variance to aim at, so that another round is seldom needed


@dataclass(frozen=True)
class Estimates:
    """The first three arrays are (counterfactuals, cells, figures). The errors are those of the simulation."""

    values: Floats
    errors: Floats
    contrast_errors: Floats  # of the difference from the counterfactual's reference
    rows: int  # simulated in each counterfactual
    baseline: Floats  # (J, n) each alternative's probability on each row, in the first counterfactual


class Estimator:
    """Adds simulated paths, round by round, until every occasion's shares are as precise as was asked.

    Paths come in units. A unit is two independent sets of one person's paths, and the gap between the two measures the
    simulation error. People with equally many rows and about the same weight form a kind, and all of a kind get equally
    many units. Late occasions rest on the few people with long sequences, so those kinds get the most. Sums are kept in
    slots, one for each kind in each cell.
    """

    def __init__(
        self,
        counterfactuals: Sequence[Counterfactual],
        references: Ints,
        model: PathModel,
        cells: Cells,
        precision: float,
    ) -> None:
        self.counterfactuals, self.references, self.model, self.cells = counterfactuals, references, model, cells
        self.population = population = counterfactuals[0].population
        panel = population.panel
        self.people = np.flatnonzero(panel.per_person(population.counted))
        size = np.frexp(population.weights[self.people])[1]
        self.kind = np.zeros(panel.n_people, np.int64)
        _, first, self.kind[self.people] = np.unique(
            panel.lengths[self.people] * 4096 + size, return_index=True, return_inverse=True
        )
        lengths = panel.lengths[self.people[first]]
        self.costs = lengths * np.bincount(self.kind[self.people])
        # Each kind has a slot for each group and for each of its occasions.
        self.first_slot = starts_of(len(cells.groups) + lengths)
        self.slot_kind = np.repeat(np.arange(len(lengths)), np.diff(self.first_slot))
        self.slot_cell = np.arange(self.first_slot[-1]) - self.first_slot[self.slot_kind]
        self.units: Ints = np.zeros(len(lengths), np.int64)
        self.sums = np.zeros((self.first_slot[-1], 3, len(counterfactuals), model.n_figures))
        self.baseline = np.zeros((len(panel.alternatives), panel.n_rows))  # summed over units
        self.sets = 2 if model.is_random else 1
        self.precision, self.effort = precision, min(_USUAL / precision, 1) ** 2
        most = _MOST_STRATA if model.is_random else 1
        self.strata = int(np.clip(self.effort * _FEW_ROWS // (2 * panel.n_rows), 1, most))

    def run(self, seed: int) -> Estimates:
        cells, n_groups, panel = self.cells, len(self.cells.groups), self.population.panel
        if not self.model.is_random:
            return self._add(np.ones_like(self.units), seed)
        # What each slot would add to its cell's variance, with one unit whose own variance is 1.
        slots = self.first_slot[self.kind[panel.person]] + n_groups + cells.occasion
        parts = np.zeros(len(self.slot_cell))
        np.add.at(parts, slots[cells.weights > 0], cells.weights[cells.weights > 0] ** 2)
        parts /= np.where(parts > 0, cells.totals[self.slot_cell], 1.0) ** 2
        first = max(max(_FIRST_VARIANCE / self.precision**2, _FIRST_PATHS) / (2 * self.strata), _FIRST_UNITS)
        found = self._add(self._cheapest(parts * first), seed)
        cheap = affordable(_CHEAP_ROWS, len(panel.alternatives)) * self.effort
        while True:
            excess = found.errors[..., : self.model.n_shares].max(axis=(0, 2)) ** 2 / self.precision**2
            now = np.bincount(self.slot_cell, parts / self.units[self.slot_kind], len(excess))
            needs = parts * (excess / _MARGIN / np.where(now > 0, now, 1.0))[self.slot_cell]
            wanted = self._cheapest(needs)
            spare, cheap = min(cheap / (self._rows(wanted) * len(self.counterfactuals)), _MOST_SPARE), 0.0
            if spare <= 1 and excess[n_groups:].max() <= 1:
                return found
            found = self._add(self._cheapest(needs * spare) if spare > 1 else wanted, seed)

    def refined(self, factor: float, seed: int) -> Estimates:
        """With `factor` times the paths of the commonest kind, to sharpen the figures over all occasions."""
        return self._add(np.maximum(self.units, math.ceil(self.units[self.costs.argmax()] * factor)), seed)

    def _rows(self, units: Ints) -> int:
        return int(self.costs @ units) * self.sets * self.strata

    def _cheapest(self, parts: Floats) -> Ints:
        """The units of each kind that cost the fewest rows, while each cell's sum of parts / units is at most 1."""
        least, prices = np.maximum(self.units, 1), np.ones(len(self.cells.totals))
        for _ in range(60):  # Neyman's allocation, with a Lagrange multiplier for each cell
            units = np.maximum(np.sqrt(np.bincount(self.slot_kind, parts * prices[self.slot_cell]) / self.costs), least)
            variances = np.bincount(self.slot_cell, parts / units[self.slot_kind], len(prices))
            prices *= np.clip(variances, 0.1, 1e3) ** 1.5
        short = np.maximum.reduceat(np.where(parts > 0, variances[self.slot_cell], 0.0), self.first_slot[:-1])
        return np.asarray(np.ceil(units * np.maximum(short, 1.0)), np.int64)

    def _add(self, units: Ints, seed: int) -> Estimates:
        """Simulate until each kind has this many units, and return the figures from all the paths so far."""
        copies, size = self.sets * self.strata, len(self.counterfactuals) * self.model.state_size
        people = self.people[np.argsort(-self.kind[self.people], kind="stable")]
        people = np.repeat(people, (units - self.units)[self.kind[people]])
        batches, seeds = batches_of(people, copies, size), (seed, int(self.units.sum()))
        tasks = [partial(self._batch, seeds, number, batch) for number, batch in enumerate(batches)]
        for gains, rows, probabilities in results_of(tasks, "Forecasting"):
            self.baseline[:, rows] += probabilities
            for slots, sums in gains:
                self.sums[slots] += sums
        self.units = units
        totals = np.zeros((len(self.cells.totals), *self.sums.shape[1:]))
        np.add.at(
            totals, self.slot_cell, self.sums / np.power.outer(self.units[self.slot_kind], [1, 2, 2])[..., None, None]
        )
        totals[:, 1:] = np.sqrt(totals[:, 1:])
        totals /= np.where(self.cells.totals > 0, self.cells.totals, 1.0)[:, None, None, None]
        values, errors, contrast_errors = totals.transpose(1, 2, 0, 3)
        baseline = self.baseline / units[self.kind[self.population.panel.person]]
        return Estimates(values, errors, contrast_errors, self._rows(units), baseline)

    def _batch(
        self, seed: tuple[int, int], number: int, people: Ints
    ) -> tuple[list[tuple[Ints, Floats]], Ints, Floats]:
        """Simulate one unit of each of these people.

        Returns:
            Some slots with what they gain: the weighted figures, and the squared gaps between a unit's two sets, for
            the figures and for their contrasts. Then the rows that were simulated, each once, and the baseline's
            probabilities on them, summed over units.
        """
        rows, probabilities = [], []
        first_units = np.flatnonzero(np.diff(people, prepend=-1))  # a person's units are side by side
        cells, slots, gains = self.cells, self.first_slot[self.kind[people]], []
        kinds, n_groups = np.flatnonzero(np.diff(slots, prepend=-1)), len(cells.groups)

        def by_kind(parts: Floats, cell: int) -> tuple[Ints, Floats]:
            parts[1:] **= 2
            own = kinds[kinds < parts.shape[-1]]
            return slots[own] + cell, np.moveaxis(np.add.reduceat(parts, own, axis=-1), -1, 0)

        in_groups = np.zeros((n_groups, *self.sums.shape[1:], len(people)))
        for step in follow(self.counterfactuals, self.model, people, self.sets, self.strata, (0, *seed, number)):
            by_set = step.each.reshape(-1, self.strata) @ np.full(self.strata, 0.5 / self.strata)
            by_set = by_set.reshape(*step.each.shape[:2], -1, self.sets)
            gaps = by_set[..., 0] - by_set[..., -1]
            parts = np.array([by_set[..., 0] + by_set[..., -1], gaps, gaps - gaps[self.references]])
            going = first_units[first_units < len(step.rows)]
            rows.append(step.rows[going])
            probabilities.append(np.add.reduceat(parts[0, 0, : len(self.baseline)], going, axis=1))
            parts *= cells.weights[step.rows]
            for own, members in zip(in_groups, cells.groups[:, step.rows], strict=True):
                if members.any():
                    own[..., : len(members)] += parts * members
            gains.append(by_kind(parts, n_groups + step.occasion))
        gains += [by_kind(own, g) for g, own in enumerate(in_groups)]
        return gains, np.concatenate(rows), np.concatenate(probabilities, axis=1)
