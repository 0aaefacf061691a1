"""Whether a fit reproduces its data: shares, switches and runs, as observed and in panels simulated from the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dlcm_cli.base.arrays import Flags, Ints, scramble
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.progress import track
from dlcm_cli.design.sample import Sample
from dlcm_cli.estimation.fitted import Fitted
from dlcm_cli.simulation.simulator import Simulator
from dlcm_cli.spec.terms import LOOK_AHEAD, uses

PANELS = 40
FALSE_ALARMS = 0.05  # the chance that data from the model itself leave any of the ranges
SWITCH_RATE, AFTER, NEVER_SWITCH, MEAN_RUN = "All occasions", "After ", "People who never switch", "Mean length"

_MOST_CELLS = 80_000  # rows times alternatives in one panel; a larger sample is checked on some of its people
_CELLS_AT_ONCE = 1_000_000
_MOST_OCCASIONS = 500  # of one person: the simulator takes them one at a time
_RUN_ENDS = np.array([1, 2, 4, 8, 16, 32])
_Ratios = dict[str, tuple[Any, Any]]


@dataclass(frozen=True)
class Reproduction:
    """`table` has a row per (group, statistic), with observed, predicted, low, high and outside."""

    table: pd.DataFrame
    n_people: int
    some_people: bool
    first_occasions: int | None  # if longer sequences were cut to this
    weighted: bool

    def group(self, name: str) -> pd.DataFrame:
        """Of `shares`, `switches` or `runs`. The last two are empty where nobody chooses twice running."""
        return self.table[self.table.index.get_level_values(0) == name].droplevel(0)


@dataclass(frozen=True)
class NotSimulated:
    reason: str


def reproduce(fitted: Fitted) -> Reproduction | NotSimulated:
    """Each simulated person keeps their covariates and warm-up, and then reacts to their own simulated choices."""
    whole = fitted.sample
    if not whole.panel.has_choices:
        return NotSimulated("These data hold no choices.")
    if ahead := next((term for term in whole.terms if uses(term.node, LOOK_AHEAD)), None):
        return NotSimulated(f"The term {ahead.source} reads choices that are yet to be made.")
    if not len(people := _some_people(whole)):
        return NotSimulated(f"Nobody has a modelled choice among their first {_MOST_OCCASIONS} occasions.")

    def part(sample: Sample) -> Sample:
        sample = sample.resampled(people)
        return sample.with_rows(sample.panel.occasion < _MOST_OCCASIONS)

    try:
        simulator = Simulator.from_fit(fitted, whole.spec.estimation.seed, part)
        simulated = _simulated(simulator, sample := part(whole))
    except InputError as error:
        return NotSimulated(str(error))
    assert simulator.outcomes
    table = set_against(sample, simulated, simulator.outcomes.accounts.choice)
    is_cut = whole.panel.lengths.max() > _MOST_OCCASIONS
    n_people, weighted = sample.panel.n_people, sample.weights is not None
    some_people, first_occasions = n_people < whole.panel.n_people, _MOST_OCCASIONS if is_cut else None
    return Reproduction(table, n_people, some_people, first_occasions, weighted)


def set_against(sample: Sample, simulated: Ints, accounts: Ints | None = None) -> pd.DataFrame:
    """The sample's statistics, with the range that each has in other choices (panels, n) on the same rows.

    Where the sample's choices are uncertain, its statistics are means over the `accounts` (count, n) of them.

    A range is a prediction interval for one more panel, with Bonferroni's correction. It is taken on a scale where the
    statistic is nearly normal: arcsine for a share, and logarithmic for a length. A count of something rare is normal
    on no scale, so each end is moved out by one case.
    """
    measure, accounts = _Statistics(sample), sample.panel.choice[None] if accounts is None else accounts
    ratios = [measure(choice) for choice in (*accounts, *simulated)]
    index = pd.MultiIndex.from_tuples(ratios[0])
    parts, wholes = np.transpose([list(own.values()) for own in ratios], (2, 0, 1))
    part, whole = parts[: len(accounts)].mean(axis=0), wholes[: len(accounts)].mean(axis=0)
    with np.errstate(all="ignore"):
        values, value, one_case = (parts / wholes)[len(accounts) :], part / whole, measure.usual_weight / whole
    observed = pd.DataFrame({"value": value, "one_case": one_case}, index).dropna()
    panels = pd.DataFrame(values, columns=index).reindex(columns=observed.index)
    is_length = np.array([key == ("runs", MEAN_RUN) for key in observed.index])
    scaled = pd.DataFrame(np.where(is_length, np.log(panels.clip(1)), np.arcsin(np.sqrt(panels.clip(0, 1)))))
    spreads = -stdtrit(len(panels) - 1, FALSE_ALARMS / 2 / len(observed)) * (1 + 1 / len(panels)) ** 0.5
    table = pd.DataFrame({"observed": observed["value"], "predicted": panels.mean()})
    for name, side in (("low", -1), ("high", 1)):
        end = scaled.mean() + side * spreads * scaled.std()
        share = np.sin(end.clip(0, np.pi / 2)) ** 2 + side * observed["one_case"].to_numpy()
        table[name] = np.where(is_length, np.exp(end), share.clip(0, 1))
    table = table.dropna()
    return table.assign(outside=~table["observed"].between(table["low"] - 1e-9, table["high"] + 1e-9))


def _some_people(sample: Sample) -> Ints:
    """A random subsample within the size limit, of the people who have a choice to check on an early occasion."""
    panel = sample.panel
    checked = sample.modelled if sample.explainable is None else sample.modelled & sample.explainable
    order = np.argsort(scramble(panel.keys, 0))
    order = order[panel.per_person(checked & (panel.occasion < _MOST_OCCASIONS))[order] > 0]
    cells = np.cumsum(np.minimum(panel.lengths[order], _MOST_OCCASIONS)) * len(panel.alternatives)
    return np.sort(order[: np.searchsorted(cells, _MOST_CELLS) + 1])


def _simulated(simulator: Simulator, sample: Sample) -> Ints:
    """(PANELS, n). Several panels are drawn at once, since each occasion costs much the same however many take it."""
    at_once = max(1, _CELLS_AT_ONCE // (sample.panel.n_rows * len(sample.panel.alternatives)))
    firsts = range(0, PANELS, at_once)
    steps = track(firsts, "Simulating from the fit", len(firsts))
    return np.concatenate([simulator.choices(first + 1, min(at_once, PANELS - first)) for first in steps])


class _Statistics:
    """Weighted, over the choices that the model explains. A gap or a session's end breaks a pair and a run."""

    def __init__(self, sample: Sample) -> None:
        panel = sample.panel
        self._alternatives, self._person = panel.alternatives, panel.person
        self._by_person = np.ones(panel.n_people) if sample.weights is None else sample.weights
        self._weights = self._by_person[panel.person]
        self._counted: Flags = sample.modelled if sample.explainable is None else sample.modelled & sample.explainable
        self._paired = self._counted & (panel.previous >= 0)
        self._continues = self._paired & np.roll(self._counted, 1)
        self._longest = np.bincount(np.cumsum(~self._continues)).max()
        self.usual_weight = self._weights[self._counted].mean()

    def __call__(self, choice: Ints) -> dict[tuple[str, str], tuple[float, float]]:
        """By group and name, each statistic's numerator and denominator."""
        before, counted, size = np.roll(choice, 1), self._counted, len(self._alternatives)
        chosen = np.bincount(choice[counted], self._weights[counted], size)
        groups: dict[str, _Ratios] = {
            "shares": {name: (float(chosen[j]), chosen.sum()) for j, name in enumerate(self._alternatives)}
        }
        if self._paired.any():
            groups["switches"] = self._switches(choice, before)
        if self._continues.any():
            groups["runs"] = self._runs(choice, before)
        return {(group, name): ratio for group, own in groups.items() for name, ratio in own.items()}

    def _switches(self, choice: Ints, before: Ints) -> _Ratios:
        paired, size, people = self._paired, len(self._alternatives), len(self._by_person)
        switched = paired & (choice != before)
        left, pairs = (np.bincount(before[rows], self._weights[rows], size) for rows in (switched, paired))
        could, did = (np.bincount(self._person[rows], minlength=people) > 0 for rows in (paired, switched))
        return {
            SWITCH_RATE: (left.sum(), pairs.sum()),
            **{AFTER + name: (left[j], pairs[j]) for j, name in enumerate(self._alternatives)},
            NEVER_SWITCH: (self._by_person[could & ~did].sum(), self._by_person[could].sum()),
        }

    def _runs(self, choice: Ints, before: Ints) -> _Ratios:
        firsts = np.flatnonzero(~(self._continues & (choice == before))[self._counted])
        lengths, weights = np.diff(firsts, append=self._counted.sum()), self._weights[self._counted][firsts]
        ends = _RUN_ENDS[self._longest > _RUN_ENDS]
        counts = np.bincount(np.searchsorted(ends, lengths), weights, len(ends) + 1)
        spans = zip([0, *ends], ends, strict=False)
        names = [*(f"{low + 1} to {high}" if high > low + 1 else f"{high}" for low, high in spans), f"over {ends[-1]}"]
        parts = dict(zip(names, counts, strict=True)) | {MEAN_RUN: lengths @ weights}
        return {name: (part, weights.sum()) for name, part in parts.items()}
