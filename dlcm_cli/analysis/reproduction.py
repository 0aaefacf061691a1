"""Whether a fit reproduces its data: shares, switches and runs, as observed and in panels simulated from the fit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Flags, Floats, Ints, scramble
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.progress import track
from dlcm_cli.design.sample import Sample
from dlcm_cli.estimation.fitted import Fitted
from dlcm_cli.simulation.simulator import Simulator
from dlcm_cli.spec.terms import LOOK_AHEAD, uses

PANELS = 40
SPREADS = 3  # the range's half-width in standard deviations: a right model leaves it about once in 200 statistics
SWITCH_RATE, NEVER_SWITCH, MEAN_RUN = "All occasions", "People who never switch", "Mean length"

_MOST_CELLS = 80_000  # rows times alternatives in one panel; a larger sample is checked on some of its people
_CELLS_AT_ONCE = 1_000_000
_MOST_OCCASIONS = 500  # of one person: the simulator takes them one at a time
_RUN_ENDS = np.array([1, 2, 4, 8, 16, 32])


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
    cut = whole.with_rows(whole.panel.occasion < _MOST_OCCASIONS)
    if not cut.panel.n_people:
        return NotSimulated(f"Nobody has a modelled choice among their first {_MOST_OCCASIONS} occasions.")
    sample = _some_people(cut)
    try:
        simulated = _simulated(fitted, sample)
    except InputError as error:
        return NotSimulated(str(error))
    measure = _Statistics(sample)
    observed, panels = measure(sample.panel.choice), pd.DataFrame(list(map(measure, simulated)))
    mean, reach = panels.mean(), SPREADS * panels.std()
    most = [np.inf if name == ("runs", MEAN_RUN) else 1.0 for name in observed.index]
    # For a rare event the normal range is too narrow, so it takes in every panel too.
    low, high = np.fmin(mean - reach, panels.min()).clip(0), np.fmax(mean + reach, panels.max()).clip(None, most)
    table = pd.DataFrame({"observed": observed, "predicted": mean, "low": low, "high": high}).dropna()
    table["outside"] = ~table["observed"].between(table["low"] - 1e-9, table["high"] + 1e-9)
    is_cut = whole.panel.lengths.max() > _MOST_OCCASIONS
    n_people, weighted = sample.panel.n_people, sample.weights is not None
    return Reproduction(table, n_people, n_people < whole.panel.n_people, _MOST_OCCASIONS if is_cut else None, weighted)


def _some_people(sample: Sample) -> Sample:
    panel = sample.panel
    order = np.argsort(scramble(panel.keys, 0))
    count = np.searchsorted(np.cumsum(panel.lengths[order]) * len(panel.alternatives), _MOST_CELLS) + 1
    return sample if count >= panel.n_people else sample.resampled(np.sort(order[:count]))


def _simulated(fitted: Fitted, sample: Sample) -> Ints:
    """(PANELS, n). Several copies of the sample are drawn at once, since the simulator's cost is by the step."""
    panel, simulator = sample.panel, Simulator.from_fit(fitted, fitted.sample.spec.estimation.seed)
    at_once = max(1, _CELLS_AT_ONCE // (panel.n_rows * len(panel.alternatives)))
    firsts, drawn = range(0, PANELS, at_once), []
    for first in track(firsts, "Simulating from the fit", len(firsts)):
        copies = sample.resampled(np.tile(np.arange(panel.n_people), min(at_once, PANELS - first)))
        drawn.append(replace(simulator, source=copies).choices(first + 1))
    return np.concatenate(drawn).reshape(PANELS, panel.n_rows)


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

    def __call__(self, choice: Ints) -> pd.Series:
        before, counted, size = np.roll(choice, 1), self._counted, len(self._alternatives)
        chosen = np.bincount(choice[counted], self._weights[counted], size)
        with np.errstate(invalid="ignore"):
            groups = {"shares": dict(zip(self._alternatives, chosen / chosen.sum(), strict=True))}
            if self._paired.any():
                groups["switches"] = self._switches(choice, before)
            if self._continues.any():
                groups["runs"] = self._runs(choice, before)
        return pd.Series({(group, name): value for group, values in groups.items() for name, value in values.items()})

    def _switches(self, choice: Ints, before: Ints) -> dict[str, Floats]:
        paired, size, people = self._paired, len(self._alternatives), len(self._by_person)
        switched = paired & (choice != before)
        left, pairs = (np.bincount(before[rows], self._weights[rows], size) for rows in (switched, paired))
        could, did = (np.bincount(self._person[rows], minlength=people) > 0 for rows in (paired, switched))
        return {
            SWITCH_RATE: left.sum() / pairs.sum(),
            **{f"After {name}": rate for name, rate in zip(self._alternatives, left / pairs, strict=True)},
            NEVER_SWITCH: self._by_person[could & ~did].sum() / self._by_person[could].sum(),
        }

    def _runs(self, choice: Ints, before: Ints) -> dict[str, Floats]:
        firsts = np.flatnonzero(~(self._continues & (choice == before))[self._counted])
        lengths, weights = np.diff(firsts, append=self._counted.sum()), self._weights[self._counted][firsts]
        ends = _RUN_ENDS[self._longest > _RUN_ENDS]
        shares = np.bincount(np.searchsorted(ends, lengths), weights, len(ends) + 1) / weights.sum()
        spans = zip([0, *ends], ends, strict=False)
        names = [*(f"{low + 1} to {high}" if high > low + 1 else f"{high}" for low, high in spans), f"over {ends[-1]}"]
        return {**dict(zip(names, shares, strict=True)), MEAN_RUN: lengths @ weights / weights.sum()}
