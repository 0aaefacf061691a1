"""Hold-out prediction: several specs scored one step ahead on the same occasions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints, scramble
from dlcm_cli.base.errors import InputError, Notice
from dlcm_cli.base.executor import Executor
from dlcm_cli.base.progress import showing_progress, track
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.checks import refuse_look_ahead
from dlcm_cli.design.sample import Sample
from dlcm_cli.estimation.fit import fit
from dlcm_cli.estimation.problem import make_model

BASELINE = "repeat the last choice"
_TRAINING = -1


@dataclass(frozen=True)
class Score:
    name: str
    log_loss: float
    hit_rate: float
    behind_best: float  # in log-loss
    behind_best_se: float | None  # clustered by person


@dataclass(frozen=True)
class Validation:
    scheme: str
    n_people: int
    n_occasions: int
    scores: list[Score]
    warnings: list[Notice]


@dataclass(frozen=True)
class _Split:
    """One spec's sample, with the panel row and fold of each occasion that all specs model."""

    sample: Sample
    rows: Ints
    fold: Ints
    by_person: bool


def validate(
    samples: Mapping[str, Sample], executor: Executor, folds: int = 5, last: int | None = None, seed: int = 0
) -> Validation:
    """k-fold by person, or with `last`, one fit without each person's last occasions."""
    for sample in samples.values():
        refuse_look_ahead(sample.spec, sample.terms, "prediction")
    rows = _common_rows(list(samples.values()))
    first = next(iter(samples.values()))
    people, person = np.unique(first.panel.person[rows[0]], return_inverse=True)
    fold = _last_occasions(person, last) if last else _person_folds(first.panel.keys[people], folds, seed)[person]
    splits = {
        name: _Split(sample, own, fold, last is None) for (name, sample), own in zip(samples.items(), rows, strict=True)
    }
    tested = fold != _TRAINING
    jobs = [(name, int(k)) for name in splits for k in np.unique(fold[tested])]
    outcomes = {name: np.zeros((2, len(fold))) for name in splits}
    unconverged = set()
    for (name, k), (scored, converged) in track(executor.map(_score_fold, splits, jobs), "Validating", len(jobs)):
        outcomes[name][:, fold == k] = scored
        unconverged |= set() if converged else {name}
    outcomes[BASELINE] = _baseline(next(iter(splits.values())))
    notices = [notice for sample in samples.values() for notice in sample.panel.notices]
    notices += [
        Notice("not_converged", f"{name}: a fit did not converge, so its score may be too poor.")
        for name in sorted(unconverged)
    ]
    return Validation(
        scheme=f"each person's last {last} occasions held out" if last else f"{folds} folds by person",
        n_people=len(np.unique(person[tested])),
        n_occasions=int(tested.sum()),
        scores=_scores({name: values[:, tested] for name, values in outcomes.items()}, person[tested]),
        warnings=list(dict.fromkeys(notices)),
    )


def _common_rows(samples: list[Sample]) -> list[Ints]:
    """Each sample's rows for the occasions that all of them model and that have a choice before them."""
    keys = [sample.occasion_keys() for sample in samples]
    common = reduce(np.intersect1d, (k[s.panel.occasion[s.rows] > 0] for s, k in zip(samples, keys, strict=True)))
    if not common.size:
        raise InputError("There is no occasion after a person's first that every spec models. Give them the same data.")
    wanted = keys[0][np.isin(keys[0], common)]
    orders = [np.argsort(own) for own in keys]
    return [
        s.rows[order[np.searchsorted(k, wanted, sorter=order)]]
        for s, k, order in zip(samples, keys, orders, strict=True)
    ]


def _person_folds(keys: Array, folds: int, seed: int) -> Ints:
    if folds > len(keys):
        raise InputError(f"{folds} folds need as many people, and there are {len(keys)}. Lower --folds, or use --last.")
    return np.argsort(np.argsort(scramble(keys, seed))) % folds


def _last_occasions(person: Ints, last: int) -> Ints:
    counts = np.bincount(person)
    held_out = (np.cumsum(counts)[person] - np.arange(len(person)) <= last) & (counts[person] > last)
    if not held_out.any():
        raise InputError(f"Nobody has more than {last} occasions to score, so none can be held out. Lower --last.")
    return np.where(held_out, 0, _TRAINING)


def _score_fold(splits: Mapping[str, _Split], job: tuple[str, int]) -> tuple[Floats, bool]:
    """Log-loss and hits (2, occasions) on one fold, and whether the fit without it converged."""
    split = splits[job[0]]
    sample, panel, rows = split.sample, split.sample.panel, split.rows[split.fold == job[1]]
    person = panel.person
    first_hidden = panel.starts[1:].copy()
    np.minimum.at(first_hidden, person[rows], panel.starts[person[rows]] if split.by_person else rows)
    try:
        with showing_progress(None):
            found = fit(sample.with_rows(np.arange(panel.n_rows) < first_hidden[person]))
    except InputError as error:
        raise InputError(
            f"{job[0]} cannot be fitted once fold {job[1] + 1} is held out, as too few rows inform a term. {error}"
        ) from None
    is_tested: Flags = (first_hidden < panel.starts[1:])[person]
    tested = sample.with_rows(is_tested)
    forecast = make_model(sample.spec, DesignBuilder(tested).at(found.memory)).forecast(found.theta)
    at = np.searchsorted(np.flatnonzero(is_tested)[tested.rows], rows)
    favourites = forecast.choices[:, at] >= forecast.choices[:, at].max(axis=0) - 1e-12
    hits = favourites[panel.choice[rows], np.arange(len(rows))] / favourites.sum(axis=0)
    return np.array([-forecast.log_chosen[at], hits]), found.verdict()[0]


def _baseline(split: _Split) -> Floats:
    """Repeats at the rate seen outside the fold, and otherwise picks evenly among the rest."""
    panel, rows = split.sample.panel, split.rows
    available = panel.available_on(rows)
    n_open, can_repeat = available.sum(axis=0), available[panel.choice[rows - 1], np.arange(len(rows))]
    repeated, free = ~panel.switched[rows], can_repeat & (n_open > 1)
    rate = np.empty(len(rows))
    for k in np.unique(split.fold):
        seen = repeated[free & (split.fold != k)]
        rate[split.fold == k] = (seen.sum() + 0.5) / (len(seen) + 1)
    probability = np.where(free, np.where(repeated, rate, (1 - rate) / np.maximum(n_open - 1, 1)), 1 / n_open)
    return np.array([-np.log(probability), np.where(can_repeat, repeated, 1 / n_open)])


def _scores(outcomes: dict[str, Floats], person: Ints) -> list[Score]:
    best = min((losses for losses, _ in outcomes.values()), key=np.mean)
    scores = []
    for name, (losses, hits) in outcomes.items():
        gap = losses - best
        by_person = np.bincount(np.unique(person, return_inverse=True)[1], gap - gap.mean())
        n_people = len(by_person)
        se = (
            float(np.sqrt(by_person @ by_person * n_people / (n_people - 1)) / len(gap))
            if n_people > 1 and gap.any()
            else None
        )
        scores.append(Score(name, float(losses.mean()), float(hits.mean()), float(gap.mean()), se))
    return scores
