"""Draws classes and choices one occasion at a time, through the term code that estimation uses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.base.errors import quoted
from dlcm_cli.design.checks import choosable
from dlcm_cli.design.memory import MemoryPoint
from dlcm_cli.design.values import StepwiseValues
from dlcm_cli.design.warmup import rows_after_trying, rows_looked_back, without_prior
from dlcm_cli.estimation.building import allowed_moves
from dlcm_cli.estimation.inference.identification import term_of
from dlcm_cli.model.draws import loadings_of, random_means
from dlcm_cli.model.kernels.elementary import LARGEST_EXPONENT
from dlcm_cli.simulation.setting import Setting, is_column
from dlcm_cli.spec.parameters import list_parameters
from dlcm_cli.spec.schema import Spec

NO_CLASS = -1


@dataclass(frozen=True)
class Truth:
    values: Mapping[str, float]
    memory: MemoryPoint
    warmup_choices: Literal["cover", "random", "model", "observed"]
    never_switch: float = 0.0


class Chooser:
    def __init__(self, spec: Spec, setting: Setting, truth: Truth, rng: np.random.Generator) -> None:
        self.spec, self.setting, self.truth, self.rng = spec, setting, truth, rng
        self.panel = setting.panel
        self.parameters = list_parameters(spec)
        self.theta = np.array([truth.values[p.name] for p in self.parameters])
        self._moves, self._choosable = allowed_moves(spec), choosable(spec, self.panel.alternatives)
        self._sessions = self.panel.by_session()
        self._untried = self._sessions.ever_available().T.copy()  # (J, S)
        self._must_try = without_prior(setting.terms) if setting.warmup is None else []
        hidden = 0 if truth.warmup_choices == "model" else spec.sample.warmup
        self._earliest = max(hidden, rows_looked_back(setting.terms))
        # By session: the row from which the model chooses, and that from which estimation will explain it.
        self._modelled_from = np.full(self._sessions.n_people, self.panel.n_rows if self._must_try else self._earliest)
        self._modelled_from = self._modelled_from if setting.warmup is None else setting.warmup
        self._warmup = np.maximum(self._modelled_from, spec.sample.warmup)
        self.values = StepwiseValues(self.panel, truth.memory, setting.terms, self._warmup)

    def run(self) -> Ints:
        """Fill in the panel's choices, and return each row's class (n,)."""
        panel, lengths = self.panel, self.panel.lengths
        session_of, step_of = self._sessions.person, self._sessions.occasion
        stubborn = self.rng.random(panel.n_people) < self.truth.never_switch
        coefficients = self._coefficients(panel.n_people)
        classes, latest = np.full(panel.n_rows, NO_CLASS), np.full(panel.n_people, NO_CLASS)
        for t in range(lengths.max()):
            people = np.flatnonzero(lengths > t)
            rows = panel.starts[people] + t
            sessions, steps = session_of[rows], step_of[rows]
            self.values.begin(rows)
            is_open = panel.available_on(rows)
            choice = self._warmup_choices(rows, is_open, self._untried[:, sessions])
            stuck = stubborn[people] & (t > 0) & is_open[panel.choice[rows - 1], np.arange(len(rows))]
            choice[stuck] = panel.choice[rows - 1][stuck]
            if self.spec.transition:
                latest[people[steps == 0]] = NO_CLASS
            if (modelled := (steps >= self._modelled_from[sessions]) & ~stubborn[people]).any():
                classes[rows] = np.where(modelled, self._classes(latest[people], modelled), NO_CLASS)
                latest[people[modelled]] = classes[rows[modelled]]
                own = (
                    coefficients[:, people]
                    if self.spec.estimation.mixing == "person"
                    else self._coefficients(len(rows))
                )
                drawn = modelled & self.values.predictable(self.setting.terms)
                choice = np.where(drawn, self._choices(np.where(drawn, classes[rows], NO_CLASS), own, is_open), choice)
            self._record(rows, choice)
            self._note_tries(sessions, steps, choice)
        return classes

    def _note_tries(self, sessions: Ints, steps: Ints, choice: Ints) -> None:
        """As in estimation, the warm-up runs on past the last first try."""
        learnt = np.min([choice, *map(self.values.learnt, self._must_try)], axis=0) >= 0
        self._untried[choice[learnt], sessions[learnt]] = False
        if self._must_try:
            done = ~self._untried[:, sessions].any(axis=0)
            ends = np.maximum(steps[done] + 1 + rows_after_trying(self.setting.terms), self._earliest)
            self._modelled_from[sessions[done]] = ends = np.minimum(self._modelled_from[sessions[done]], ends)
            self._warmup[sessions[done]] = np.maximum(ends, self.spec.sample.warmup)

    def _coefficients(self, count: int) -> Floats:
        """(D, count)"""
        means = random_means(self.parameters)
        normals = self.rng.standard_normal((len(means), count))
        drawn = np.repeat(self.theta[means, None], count, axis=1) if means else normals
        for d, z, i in loadings_of(self.parameters):
            drawn[d] += self.theta[i] * normals[z]
        for d, i in enumerate(means):
            if self.parameters[i].is_logarithmic:
                drawn[d] = self.parameters[i].sign * np.exp(np.minimum(drawn[d], LARGEST_EXPONENT))
        return drawn

    def _warmup_choices(self, rows: Ints, is_open: Flags, untried: Flags) -> Ints:
        if self.truth.warmup_choices == "observed" and self.panel.has_choices:
            return self.panel.choice[rows]
        # Until everything is tried the model has no expectations to act on, so `model` begins as `cover` does.
        eager = untried & (self.truth.warmup_choices != "random")
        return np.where(is_open, self.rng.random(is_open.shape) + eager, -1.0).argmax(axis=0)

    def _classes(self, before: Ints, modelled: Flags) -> Ints:
        utility = np.where(self._moves[before].T, 0.0, -np.inf)  # NO_CLASS picks the last row, the initial one
        for i, p in enumerate(self.parameters):
            if p.part in ("initial", "transition"):
                applies = modelled & (before == (NO_CLASS if p.part == "initial" else p.owner))
                utility[p.target] += self.theta[i] * self._term(i, applies)
        return np.asarray((utility + self.rng.gumbel(size=utility.shape)).argmax(axis=0))

    def _choices(self, classes: Ints, coefficients: Floats, is_open: Flags) -> Ints:
        random = dict(zip(random_means(self.parameters), coefficients, strict=True))
        utility = self.rng.gumbel(size=is_open.shape)
        is_open = is_open & (self._choosable[classes].T | (classes == NO_CLASS))
        if (stranded := ~is_open.any(axis=0)).any():
            keys = ("classes", list(self.spec.classes)[classes[stranded.argmax()]], "alternatives")
            raise self.spec.error(
                keys,
                "on some rows none of these is available, which leaves the class nothing to choose. "
                "Add an alternative to it.",
            )
        for i, p in enumerate(self.parameters):
            if p.part == "choice" and not p.is_spread:
                utility += random.get(i, self.theta[i]) * self._term(i, is_open & (classes == p.owner))
        return np.where(is_open, utility, -np.inf).argmax(axis=0)

    def _term(self, index: int, applies: Flags) -> Floats:
        term = term_of(self.setting.terms, self.parameters[index])
        x = np.where(applies, self.values.of(term.node), 0.0)
        if not np.isfinite(x).all():
            raise self.spec.error(
                term.keys, f"{quoted(term.source)} is not finite on some simulated rows. Check its columns' range."
            )
        return x

    def _record(self, rows: Ints, choice: Ints) -> None:
        self.panel.choice[rows] = choice
        for leaf, x in self.panel.columns.items():
            if leaf in self.setting.outcomes:
                x[rows] = np.where(choice < 0, np.nan, self.setting.outcomes[leaf][choice, rows])
            elif is_column(leaf, self.spec.data.choice) and leaf.op != "group":
                x[:, rows] = np.where(choice < 0, np.nan, np.arange(len(x))[:, None] == choice)
        self.values.settle()
