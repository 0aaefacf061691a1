"""The likelihood of a design, and everything else that one pass over it can give."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Array, Floats, Ints, blocks_of
from dlcm_cli.base.threads import run_in_shares
from dlcm_cli.design.design import Design, rivals_of
from dlcm_cli.model.draws import Mixing, Proposals, add_slopes_of_traits, make_draws
from dlcm_cli.model.kernels import by_occasion, by_person, m_step, paths, plain
from dlcm_cli.model.kernels.one_step import OneStep, one_step
from dlcm_cli.model.kernels.types import Counts, Draws, Form, Logits, Output, Scratch
from dlcm_cli.model.layout import BLOCK_ROWS, Layout, Masks, in_blocks, make_logits, pooled
from dlcm_cli.model.nesting import constants_of, slopes_of_constants
from dlcm_cli.model.proposals import fit_proposals, scouting_draws
from dlcm_cli.model.responses import Responses
from dlcm_cli.model.scratch import make_scratch
from dlcm_cli.spec.meaning.parameters import Parameter

_WORK_PER_THREAD = 40_000  # rows times options: below this, waking a thread costs more than it saves
_PARTIAL_SUMS = 16
_ALWAYS_UNROLLED = 2  # classes. Larger numbers share one kernel,
_WORTH_UNROLLING = 40_000  # but for the likelihood without draws on this many rows, which repays its compilation
_SCOUTS = 1000  # proposals are fitted on this replicate of the draws, which is independent of the one that uses them

Kernel = Callable[[Form, Array, Scratch, Output], None]  # fills the output of these blocks


class Evaluation(NamedTuple):
    loglik: float
    gradient: Floats  # (P,)

    @classmethod
    def summed(cls, logliks: Floats, scores: Floats) -> "Evaluation":
        with np.errstate(all="ignore"):
            return cls(float(logliks.sum()), scores.sum(axis=0))


class Expectation(NamedTuple):
    """EM's E-step."""

    loglik: float
    gradient: Floats  # (P,)
    counts: Counts


class Posterior(NamedTuple):
    """Probabilities given all of a person's choices and responses. Only `loglik` is weighted."""

    logliks: Floats  # (N,)
    gamma: Floats  # (K, n) of the class on each row
    xi: Floats  # (K, K, n) of the class on the row before and on this one; zero on a chain's first row
    coefficients: Floats  # (N, E) each person's mean coefficients, as in Variation; E is 0 unless mixing by person
    memory: Floats  # (N, M) and their mean of each key of memory that is an expression, as in Design.memory_features
    weights: Floats | None  # (N,)
    choices: Floats | None = None  # (J, n) of the choice on each row, where choices are uncertain

    @property
    def loglik(self) -> float:
        with np.errstate(all="ignore"):
            return float((self.logliks if self.weights is None else self.logliks * self.weights).sum())


class WeightedLogits(NamedTuple):
    values: Floats  # by logit
    score: Floats  # (P,)
    information: Floats  # (P, P), block diagonal


class Model:
    """theta is the vector of all P parameters, in their own units and in the order given.

    Without draws, `by_person`, `posterior` and `one_step` also take a theta (N, P) with a row for each person.

    Work is cut into blocks that do not depend on the number of threads, and neither does any result.
    """

    def __init__(
        self,
        design: Design,
        parameters: Sequence[Parameter],
        masks: Masks,
        mixing: Mixing | None = None,
        proposals: Proposals | None = None,
    ) -> None:
        self.design = design
        self.parameters = tuple(parameters)
        self.masks = masks
        self.n_classes = len(design.utility_features)
        self.mixing = mixing
        self.adapts = mixing is not None and mixing.adaptive
        self.proposals = proposals if self.adapts else None
        self.mixes_by_person = mixing is not None and mixing.by_person
        self._constants = constants_of(design.nests)
        self._idle_scratch: dict[tuple[int, int], list[Scratch]] = {}

    @cached_property
    def _logits(self) -> Logits:
        return make_logits(self.design, self.parameters, self.masks, self.mixing is not None)

    @cached_property
    def _draws(self) -> Draws:
        return make_draws(self.design, self.parameters, self.mixing, self.proposals)

    @cached_property
    def responses(self) -> Responses:
        return Responses(self.design, self.parameters, self.masks.closed)

    def _with_factor(self, logits: Logits, theta: Floats) -> tuple[Logits, Floats | None]:
        """The logits with the responses' factor at theta, and the logarithm (n,) that was taken out of each row's."""
        if not self.design.responses:
            return logits, None
        relative, tops = self.responses.factor(np.atleast_2d(theta)[0])
        return logits._replace(log_factor=relative), tops

    def closing(self, closed: tuple[int, ...]) -> "Model":
        if not self.design.responses:
            return self
        return type(self)(self.design, self.parameters, self.masks._replace(closed=closed), self.mixing, self.proposals)

    def _drawing(self, mixing: Mixing | None, proposals: Proposals | None) -> "Model":
        return type(self)(self.design, self.parameters, self.masks, mixing, proposals)

    def with_mixing(self, mixing: Mixing | None) -> "Model":
        return self if mixing == self.mixing else self._drawing(mixing, self.proposals)

    def linear(self) -> "Model":
        """Without spreads, nests, numeraires or copies, so that each logit is linear in its coefficients."""
        if not (self.mixing or any(self.design.nests) or any(p.numeraire for p in self.parameters)):
            return self
        design = replace(self.design, nests=(None,) * self.n_classes)
        return Model(design, [replace(p, numeraire=None) for p in self.parameters], self.masks)

    def on(self, design: Design, more: Sequence[Parameter] = ()) -> "Model":
        """The model on another design, with any more coefficients. The same people keep their adaptive draws."""
        if design is self.design:
            return self
        proposals = self.proposals if self._has_same_people(design) else None
        return type(self)(design, (*self.parameters, *more), self.masks, self.mixing, proposals)

    def _has_same_people(self, design: Design) -> bool:
        return design.keys is self.design.keys

    def of_people(self, people: Ints) -> "Model":
        """They keep their adaptive draws."""
        proposals = self.proposals and Proposals(*(each[people] for each in self.proposals))
        return type(self)(self.design.of_people(people), self.parameters, self.masks, self.mixing, proposals)

    def in_sections(self, n_rows: int) -> Iterator["Model"]:
        """The model on about this many rows at a time, so that nothing need be held for all rows."""
        cuts = blocks_of(self.design.starts, max(n_rows, 1))
        if len(cuts) == 2:
            yield self
        else:
            yield from (self.of_people(np.arange(first, end)) for first, end in pairwise(cuts))

    def adapted(self, theta: Floats) -> "Model":
        """The model with each person's draws fitted to their posterior at theta. With plain draws it is unchanged."""
        if self.mixing is None or not self.adapts:
            return self
        scouts = replace(self.mixing, draws=scouting_draws(len(self._draws.points)), replicate=_SCOUTS)
        scout = self._drawing(scouts, None)
        proposals = fit_proposals(scout._draws, self._n_proposals, partial(scout._weigh_draws, theta))
        return self._drawing(self.mixing, proposals)

    @property
    def _n_proposals(self) -> int:
        """For each person: one for each class that they may end in."""
        return self.n_classes

    def _weigh_draws(self, theta: Floats, draws: Draws, people: Ints) -> Floats:
        """(people, K, R) log(weight * P(choices, last class)) for each draw."""
        blocks = self._by_person.blocks[people]
        blocks["index"] = np.arange(len(blocks))
        out = np.empty((len(blocks), self.n_classes, draws.n_draws))
        logits, form, theta = self._with_factor(self._logits, theta)[0], self._form(logs=False), self._extended(theta)

        def run(first: int, end: int, scratch: Scratch) -> None:
            by_person.weigh_draws(form, logits, draws, theta, blocks[first:end], scratch, out)

        self._share(run, self._by_person, len(blocks))
        return out

    @cached_property
    def _by_person(self) -> Layout:
        return in_blocks(self._logits, np.arange(self.design.n_people + 1))

    @cached_property
    def _pooled(self) -> Layout:
        return self._by_person if self.mixing else pooled(self._logits)

    @property
    def shares_columns(self) -> bool:
        """Whether identical rows are computed only once, which makes an M-step very cheap."""
        return bool(self._pooled.logits.column.size)

    def evaluate(self, theta: Floats) -> Evaluation:
        return Evaluation.summed(*self._likelihood(theta, self._pooled)[:2])

    def by_person(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each person's log-likelihood (N,) and exact score (N, P), times their weight."""
        return self._likelihood(theta, self._by_person)[:2]

    def logliks(self, theta: Floats) -> Floats:
        """The same without the scores, which some models can give sooner."""
        return self.by_person(theta)[0]

    def require_defined(self, theta: Floats) -> None:
        """Raises UndefinedTerm if a term that the design does not hold is undefined at theta."""

    @property
    def is_simulated(self) -> bool:
        """Whether the likelihood rests on a sample of draws or of copies."""
        return self.mixing is not None

    @property
    def has_weighted_logits(self) -> bool:
        """Whether EM has logits of its own to improve."""
        return True

    def as_people(self, theta: Floats) -> "Model":
        """With any copies that are held as people of their own, weighted by their posterior probabilities at theta."""
        return self

    def posterior(self, theta: Floats) -> Posterior:
        logits, blocks = self._by_person
        out = self._likelihood(theta, Layout(logits._replace(weights=np.ones_like(logits.weights)), blocks), keep=True)
        gamma, xi = np.split(out.counts.by_column, [self.n_classes])
        gamma[gamma < 1e-100] = 0.0  # what a mask rules out has only the recursion's floor
        xi = xi.reshape(self.n_classes, self.n_classes, -1)
        design, chains = self.design, self.design.first_chains
        keys = np.add.reduceat(design.x_initial[list(design.memory_features.values())], chains[:-1], axis=1)
        return Posterior(out.loglik, gamma, xi, out.coefficients, (keys / np.diff(chains)).T, design.weights)

    def averaged(self, theta: Floats, statistic: Callable[["Model", Floats, Posterior], Floats]) -> Floats:
        """(any, N) the posterior mean, over any copies of each person, of a statistic of a model and its theta."""
        return statistic(self, theta, self.posterior(theta))

    def viterbi(self, posterior: Posterior) -> Ints:
        """(n,) each chain's most probable class path; an approximation when mixing by person or over copies."""
        chains, gamma, xi = self.design.chains, posterior.gamma, posterior.xi
        path, came_from = np.empty(gamma.shape[1], np.int8), np.empty(gamma.shape, np.int8)

        def decode(first: int, end: int) -> None:
            paths.viterbi(gamma, xi, chains[first : end + 1], np.empty((2, self.n_classes)), came_from, path)

        run_in_shares(decode, len(chains) - 1)
        return path

    def one_step(self, theta: Floats, in_class: int | None = None) -> OneStep:
        """One-step-ahead probabilities, on the draws as they are. An unexplained choice adds 0 to log_chosen.

        With `in_class`, each choice's probability is joint with that of being in this class.
        """
        thetas = np.atleast_2d(self._extended(theta))
        summed = np.array([in_class in (None, k) for k in range(self.n_classes)])
        design, n = self.design, self.design.n_rows
        explained = np.ones(n, bool) if design.explained is None else np.array(design.explained)
        layout = self.on(replace(design, explained=None))._by_person
        out = OneStep(np.zeros((design.n_alternatives, n)), np.zeros((self.n_classes, n)), np.zeros(n))
        tops = np.empty(n)
        logits, taken_out = self._with_factor(layout.logits, theta)
        model = (self._form(logs=True), logits, self._draws, thetas, self.mixes_by_person)

        def run(first: int, end: int, scratch: Scratch) -> None:
            one_step(*model, explained, summed, layout.blocks[first:end], scratch, tops, out)

        self._share(run, layout, design.n_people)
        if taken_out is not None:
            out.log_chosen[:] += taken_out
        by_alternative = np.empty_like(out.choices)
        slots = np.vstack([rivals_of(design.choice, design.n_alternatives), design.choice])
        np.put_along_axis(by_alternative, slots, out.choices, axis=0)
        return out._replace(choices=by_alternative)

    def expectation(self, theta: Floats) -> Expectation:
        out = self._likelihood(theta, self._pooled, keep=True)
        return Expectation(*Evaluation.summed(out.loglik, out.score), out.counts)

    def counts_of(self, gamma: Floats, xi: Floats) -> Counts:
        """An E-step's counts from any guess at the posterior, gamma (K, n) and xi (K, K, n)."""
        (logits, blocks), design = self._pooled, self.design
        rows = np.vstack([gamma, xi.reshape(-1, design.n_rows)]) * np.repeat(logits.weights, np.diff(design.starts))
        rows[self.n_classes :, design.chains[:-1]] = 0.0
        rows[self.n_classes :] *= self.masks.moves[:-1].reshape(-1, 1)
        by_chain = np.ascontiguousarray(rows[: self.n_classes, design.chains[:-1]] * self.masks.moves[-1][:, None])
        rows[: self.n_classes] *= self.masks.alternatives[:, design.choice]
        if not self.shares_columns:
            return Counts(np.ascontiguousarray(rows), by_chain)
        lengths = design.starts[blocks["end_person"]] - design.starts[blocks["first_person"]]
        column = np.repeat(blocks["first_column"], lengths) + logits.column
        return Counts(np.array([np.bincount(column, row, logits.x.shape[1]) for row in rows]), by_chain)

    def weighted_logits(self, theta: Floats, counts: Counts, slopes: bool = True) -> WeightedLogits:
        """EM's separate weighted logits, but for those with random coefficients. Without `slopes`, only values."""
        return self._weighted_logits(self._extended(theta), counts, self._pooled, slopes)

    def information_at_zero(self) -> Floats:
        """(P, P) of each logit at equal shares, as if every row and chain were in every class. For a linear model."""
        logits, n_alternatives = self._logits, self.design.n_alternatives
        if not self.masks.alternatives.all():  # a class learns nothing from a choice that it cannot make
            closed = logits.closed.reshape(self.n_classes, n_alternatives, -1)
            closed = np.where(closed[:, -1:], np.arange(n_alternatives)[:, None] < n_alternatives - 1, closed)
            logits = logits._replace(closed=closed.reshape(logits.closed.shape))
        layout = in_blocks(logits, blocks_of(self.design.starts, BLOCK_ROWS))
        n_classes, width = self.n_classes, int(layout.blocks["n_columns"].max())
        by_column = np.ones((n_classes * (n_classes + 1), width))
        by_column[n_classes:] /= n_classes
        counts = Counts(by_column, np.full((n_classes, width), 1 / n_classes))
        return self._weighted_logits(np.zeros(len(self.parameters) + len(self._constants)), counts, layout).information

    def weighted_mixed_logits(self, trial: Floats, theta: Floats, counts: Counts) -> Evaluation:
        """EM's objective for the classes with random coefficients, under the posterior at theta.

        When mixing by person there is a weight for each draw and class, too many to store, so they are computed again.
        """
        if self.mixes_by_person:
            logits = self._with_factor(self._logits, theta)[0]
        else:
            logits = self._logits
        draws, theta, trial = self._draws, self._extended(theta), self._extended(trial)

        def m_step(form: Form, blocks: Array, scratch: Scratch, out: Output) -> None:
            if self.mixes_by_person:
                by_person.m_step(form, logits, draws, theta, trial, blocks, scratch, out)
            else:
                by_occasion.m_step(logits, draws, trial, counts, blocks, scratch, out)

        out = Output.empty(self.design.n_people, len(theta))
        return Evaluation.summed(*self._run(m_step, trial, self._by_person, out)[:2])

    def _weighted_logits(self, theta: Floats, counts: Counts, layout: Layout, slopes: bool = True) -> WeightedLogits:
        (logits, blocks), size = layout, len(theta) if slopes else 0
        n_parts = max(1, min(_PARTIAL_SUMS, logits.x.shape[1] // (8 * BLOCK_ROWS), len(blocks)))
        values, score, information = (
            np.zeros((n_parts, *shape)) for shape in (logits.logits.shape, [size], [size, size])
        )

        def run(first: int, end: int, scratch: Scratch) -> None:
            moments = np.empty((size + 1, len(scratch.rows.trials)))
            for i in range(first, end):
                own = blocks[len(blocks) * i // n_parts : len(blocks) * (i + 1) // n_parts]
                m_step.weighted_logits(
                    logits, theta, counts, own, scratch.rows, moments, values[i], score[i], information[i]
                )

        self._share(run, layout, n_parts)
        own = slice(len(self.parameters))
        lower = information.sum(axis=0)[own, own]
        return WeightedLogits(values.sum(axis=0), score.sum(axis=0)[own], lower + np.tril(lower, -1).T)

    def _likelihood(self, theta: Floats, layout: Layout, keep: bool = False) -> Output:
        """With `keep`, also the expected counts and each person's mean coefficients."""
        logits, tops = self._with_factor(layout.logits, theta)
        blocks, n_classes, theta, draws = layout.blocks, self.n_classes, self._extended(theta), self._draws
        out = Output.empty(len(blocks), theta.shape[-1])
        if keep:
            shapes = (n_classes * (1 + n_classes), logits.x.shape[1]), (n_classes, len(logits.chains) - 1)
            means = np.zeros((len(blocks), len(draws.random) if self.mixes_by_person else 0))
            out = out._replace(counts=Counts(*map(np.empty, shapes)), coefficients=means)
        if tops is not None:
            out = out._replace(counts=out.counts._replace(by_row=np.empty_like(logits.log_factor)))

        def likelihood(form: Form, own: Array, scratch: Scratch, out: Output) -> None:
            if self.mixing is None:
                plain.likelihood(form, logits, np.atleast_2d(theta), own, scratch.rows, scratch.trellis, out)
            elif self.mixes_by_person:
                by_person.likelihood(form, logits, draws, theta, own, scratch, out)
            else:
                by_occasion.likelihood(form, logits, draws, theta, own, scratch, out)

        out = self._run(likelihood, theta, layout, out)
        if tops is not None:
            firsts, own = blocks["first_person"], np.atleast_2d(theta)[0, : len(self.parameters)]
            with np.errstate(all="ignore"):
                out.loglik[:] += np.add.reduceat(np.add.reduceat(tops, logits.starts[:-1]) * logits.weights, firsts)
                out.score[:] += self.responses.scores(own, out.counts.by_row, logits.starts[np.append(firsts, -1)])
        return out

    def _run(self, kernel: Kernel, theta: Floats, layout: Layout, out: Output) -> Output:
        """Runs a kernel on every block, and again in logarithms where it must be. Completes its score at theta."""
        blocks = layout.blocks

        def run(first: int, end: int, scratch: Scratch) -> None:
            kernel(self._form(logs=False), blocks[first:end], scratch, out)
            if not out.exact[first:end].all():
                again = first + np.flatnonzero(~out.exact[first:end])
                out.score[again] = 0.0
                if len(out.coefficients):
                    out.coefficients[again] = 0.0
                kernel(self._form(logs=True), blocks[again], scratch, out)

        self._share(run, layout, len(blocks))
        score, of_constants = np.hsplit(out.score, [len(self.parameters)])
        if any(own and own.slopes for own in self.design.nests):
            score += of_constants @ slopes_of_constants(self.design.nests, self.parameters)
        if self.mixing:
            add_slopes_of_traits(self.design, self.parameters, theta, score)
        return out._replace(score=score)

    def _extended(self, theta: Floats) -> Floats:
        """The kernels' theta."""
        constants = np.broadcast_to(self._constants, (*theta.shape[:-1], len(self._constants)))
        return np.concatenate([theta, constants], axis=-1)

    def _form(self, logs: bool) -> Form:
        is_worthwhile = self.design.n_rows >= _WORTH_UNROLLING and not (self.mixing or logs)
        unrolled = self.n_classes if self.n_classes <= _ALWAYS_UNROLLED or is_worthwhile else 0
        return Form((0,) * unrolled, (0,) if logs else ())

    def _share(self, run: Callable[[int, int, Scratch], None], layout: Layout, n_items: int) -> None:
        shape = len(layout.blocks), layout.logits.x.shape[1]
        idle = self._idle_scratch.setdefault(shape, [])

        def with_scratch(first: int, end: int) -> None:
            try:
                scratch = idle.pop()
            except IndexError:
                scratch = make_scratch(layout, self._draws, self.mixes_by_person)
            run(first, end, scratch)
            idle.append(scratch)

        options = self.n_classes * (self.design.n_alternatives + self.n_classes)
        work = self.design.n_rows * options * max(1, self._draws.n_draws // 8)
        run_in_shares(with_scratch, n_items, work // _WORK_PER_THREAD)
