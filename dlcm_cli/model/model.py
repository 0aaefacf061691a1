"""The likelihood of a design, and everything else that one pass over it can give."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints, blocks_of
from dlcm_cli.base.threads import run_in_shares
from dlcm_cli.design.design import Design, rivals_of
from dlcm_cli.model.draws import Mixing, make_draws
from dlcm_cli.model.kernels import by_occasion, by_person, paths, plain
from dlcm_cli.model.kernels.forecast import Forecast, forecast
from dlcm_cli.model.kernels.types import Lanes, Output, Rows
from dlcm_cli.model.layout import make_logits, make_scratch
from dlcm_cli.spec.parameters import Parameter

_BLOCK_ROWS = 400
_WORK_PER_THREAD = 40_000  # rows times options: below this, waking a thread costs more than it saves
_PARTIAL_SUMS = 16
_NOTHING = np.empty((0, 0))


class Evaluation(NamedTuple):
    loglik: float
    gradient: Floats  # (P,)


class Posterior(NamedTuple):
    loglik: float
    gradient: Floats  # (P,)
    weights: Floats  # (K + K K, n)
    coefficients: Floats  # (N, D) each person's mean random coefficients; empty unless mixing by person
    n_classes: int

    @property
    def gamma(self) -> Floats:
        """(K, n) P(class on the row | all the person's choices)."""
        return self.weights[: self.n_classes]

    @property
    def xi(self) -> Floats:
        """(K, K, n) the same for the class on the row before and on this one; zero on a first row."""
        return self.weights[self.n_classes :].reshape(self.n_classes, self.n_classes, -1)


class WeightedLogits(NamedTuple):
    values: Floats  # (2 K + 1,) by logit
    score: Floats  # (P,)
    information: Floats  # (P, P), block diagonal


class Model:
    """theta is the vector of all P parameters, in their own units and in the order given.

    Work is cut into blocks that do not depend on the number of threads, and neither does any result.
    """

    def __init__(self, design: Design, parameters: Sequence[Parameter], mixing: Mixing | None = None) -> None:
        self.design = design
        self.parameters = tuple(parameters)
        self.mixing = mixing
        self.mixes_by_person = mixing is not None and mixing.by_person
        self.n_classes = len(design.utility_features)
        self._logits = make_logits(design, parameters, mixing is not None)
        self._draws = make_draws(design, parameters, mixing)
        self._people = np.arange(design.n_people + 1)
        self._blocks = blocks_of(design.starts, _BLOCK_ROWS)
        self._block_rows = int(np.diff(design.starts[self._blocks]).max())
        self._idle_scratch: list[tuple[Rows, Lanes]] = []

    def with_mixing(self, mixing: Mixing | None) -> "Model":
        return self if mixing == self.mixing else Model(self.design, self.parameters, mixing)

    def evaluate(self, theta: Floats) -> Evaluation:
        return _summed(self._pass(theta, self._blocks))

    def by_person(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each person's log-likelihood (N,) and exact score (N, P)."""
        out = self._pass(theta, self._people)
        return out.loglik, out.score

    def posterior(self, theta: Floats) -> Posterior:
        out = self._pass(theta, self._blocks, keep=True)
        return Posterior(*_summed(out), out.posterior, out.coefficients, self.n_classes)

    def viterbi(self, posterior: Posterior) -> Ints:
        """(n,) each person's most probable class path; an approximation when mixing by person."""
        path, came_from = np.empty(self.design.n_rows, np.int8), np.empty(posterior.gamma.shape, np.int8)
        xi, starts = posterior.weights[self.n_classes :], self.design.starts

        def decode(first: int, end: int) -> None:
            paths.viterbi(posterior.gamma, xi, starts[first : end + 1], np.empty((2, self.n_classes)), came_from, path)

        run_in_shares(decode, self.design.n_people)
        return path

    def forecast(self, theta: Floats) -> Forecast:
        design = self.design
        out = Forecast(
            *(np.zeros((*shape, design.n_rows)) for shape in ([design.n_alternatives], [self.n_classes], []))
        )

        def run(first: int, end: int, rows: Rows, lanes: Lanes) -> None:
            forecast(self._logits, self._draws, theta, self.mixes_by_person, first, end, rows, lanes, out)

        self._share(run, design.n_people)
        by_alternative = np.empty_like(out.choices)
        slots = np.vstack([rivals_of(design.choice, design.n_alternatives), design.choice])
        np.put_along_axis(by_alternative, slots, out.choices, axis=0)
        return out._replace(choices=by_alternative)

    def weighted_logits(self, theta: Floats, weights: Floats) -> WeightedLogits:
        """EM's separate weighted logits, but for those with random coefficients."""
        n_blocks, size = len(self._blocks) - 1, len(theta)
        n_parts = max(1, min(_PARTIAL_SUMS, n_blocks // 8))
        values, score, information = (
            np.zeros((n_parts, *shape)) for shape in ([2 * self.n_classes + 1], [size], [size, size])
        )

        def run(first: int, end: int, rows: Rows, _: Lanes) -> None:
            means = np.empty((size, self._block_rows))
            for i in range(first, end):
                blocks = self._blocks[n_blocks * i // n_parts : n_blocks * (i + 1) // n_parts + 1]
                plain.weighted_logits(
                    self._logits, theta, weights, blocks, rows, means, values[i], score[i], information[i]
                )

        self._share(run, n_parts)
        lower = information.sum(axis=0)
        return WeightedLogits(values.sum(axis=0), score.sum(axis=0), lower + np.tril(lower, -1).T)

    def weighted_mixed_logits(self, trial: Floats, theta: Floats, weights: Floats) -> Evaluation:
        """EM's objective for the classes with random coefficients, under the posterior at theta.

        By person, the weights are over draw and class together, so they are recomputed, not stored.
        """
        if self.mixes_by_person:
            return _summed(self._pass(theta, self._people, m_step=trial))
        return _summed(self._pass(trial, self._people, m_step=weights))

    def _pass(self, theta: Floats, blocks: Ints, keep: bool = False, m_step: Floats | None = None) -> Output:
        mixing, design = self.mixing, self.design
        blocks = self._people if mixing else blocks
        with_means = keep and self.mixes_by_person
        out = Output(
            np.zeros(len(blocks) - 1),
            np.zeros((len(blocks) - 1, len(theta))),
            np.empty((self.n_classes * (1 + self.n_classes), design.n_rows)) if keep else _NOTHING,
            np.zeros((design.n_people, len(self._draws.random))) if with_means else _NOTHING,
        )
        theta = np.array(theta, dtype=np.float64)

        def run(first: int, end: int, rows: Rows, lanes: Lanes) -> None:
            own = Output(out.loglik[first:end], out.score[first:end], out.posterior, out.coefficients[first:end])
            people = blocks[first : end + 1]
            if mixing is None:
                plain.evaluate(self._logits, theta, people, rows, own)
            elif mixing.by_person:
                trial = np.empty(0) if m_step is None else m_step
                by_person.evaluate(self._logits, self._draws, theta, trial, people, rows, lanes, own)
            else:
                held = _NOTHING if m_step is None else m_step
                by_occasion.evaluate(self._logits, self._draws, theta, held, people, rows, lanes, own)

        self._share(run, len(blocks) - 1)
        return out

    def _share(self, run: Callable[[int, int, Rows, Lanes], None], n_items: int) -> None:
        def with_scratch(first: int, end: int) -> None:
            try:
                scratch = self._idle_scratch.pop()
            except IndexError:
                scratch = make_scratch(self._logits, self._draws, self._block_rows)
            run(first, end, *scratch)
            self._idle_scratch.append(scratch)

        options = self.n_classes * (self.design.n_alternatives + self.n_classes)
        work = self.design.n_rows * options * max(1, self._draws.n_draws // 8)
        run_in_shares(with_scratch, n_items, work // _WORK_PER_THREAD)


def _summed(out: Output) -> Evaluation:
    with np.errstate(all="ignore"):
        return Evaluation(float(out.loglik.sum()), out.score.sum(axis=0))
