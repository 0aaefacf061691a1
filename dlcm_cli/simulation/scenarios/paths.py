"""Simulated sequences of some people, with the same random numbers in every world."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Flags, Floats, Ints, rows_of, starts_of
from dlcm_cli.base.errors import InputError, quoted
from dlcm_cli.design.values import StepwiseValues
from dlcm_cli.panel.panel import count_in
from dlcm_cli.simulation.scenarios import kernels
from dlcm_cli.simulation.scenarios.population import Population
from dlcm_cli.simulation.scenarios.rules import Behaviour, Feature
from dlcm_cli.simulation.scenarios.world import World
from dlcm_cli.simulation.setting import record_choices, with_experiences
from dlcm_cli.spec.terms import Term, uses


class Step(NamedTuple):
    """One occasion of the first u people of a batch, who have m paths between them."""

    occasion: int  # from 0
    at: Ints  # (u,) their places among the batch's rows
    terms: StepwiseValues  # on these paths, until the next step
    each: Floats  # (F, m) the paths' figures under the first set of parameters, each person's side by side
    groups: Ints  # (g,)
    sums: Floats  # (g, D, F)


class Batch:
    """Each of these people, longest first, has `sets` independent sets of `strata` paths.

    Within a set, each random number falls once in each of `strata` equal parts of its range (a Latin hypercube).
    """

    def __init__(
        self, population: Population, behaviour: Behaviour, people: Ints, sets: int, strata: int, seed: Sequence[int]
    ) -> None:
        self.population, self.behaviour, self.people = population, behaviour, people
        self._sets, self._strata, self._rng = sets, strata, np.random.default_rng(seed)
        self.lengths = population.panel.lengths[people]
        self.starts = starts_of(self.lengths)
        self.rows = rows_of(population.panel.starts[people], self.lengths)  # of the population
        self.copies = sets * strata
        self._rows = np.tile(self.rows, self.copies)
        self._modelled, self._fresh = population.modelled[self._rows], population.fresh[self._rows]
        rules, n = behaviour.rules, len(self.rows)
        self._uniforms = self._stratified(n) if rules.draws_choices else np.zeros(len(self._rows))
        self._drawn = {}
        if population.experiences.recorded:
            source = population.source[self._rows]
            self._drawn = population.experiences.draw(source, lambda count: (self._stratified(n) * count).astype(int))
        self._by_person = population.spec.estimation.mixing == "person"
        self._normals = np.empty((len(rules.random), self.copies * (len(people) if self._by_person else n)))
        for normals in self._normals:
            from scipy.special import ndtri

            normals[:] = ndtri(np.clip(self._stratified(len(normals) // self.copies), 1e-16, 1 - 1e-16))

    def _stratified(self, count: int) -> Floats:
        """(copies * count,) uniforms."""
        orders = _orders(self._strata)
        parts = orders[:, self._rng.integers(orders.shape[1], size=(self._sets, count))].transpose(1, 0, 2)
        return np.minimum((parts + self._rng.random(parts.shape)) / self._strata, 1 - 1e-16).ravel()

    def follow(self, world: World, groups: Floats | None = None) -> Iterator[Step]:
        """groups (G, the batch's rows) are weights in sums. A step has only the sums that it adds to."""
        spec, behaviour, rules = self.population.spec, self.behaviour, self.behaviour.rules
        panel = world.panel.resampled(np.tile(self.people, self.copies))
        drawn = world.outcomes(self._drawn, self._rows)
        as_observed = {  # an alternative's own outcomes are drawn only after the warm-up
            leaf: np.where(self._modelled, drawn[leaf], x)
            for leaf, x in panel.columns.items()
            if leaf in drawn and x.ndim == 2
        }
        panel, outcomes = with_experiences(spec, replace(panel, weights=None), drawn | as_observed)
        warmup = count_in(~self._modelled, panel.sessions)
        terms = [StepwiseValues(panel, memory, self.population.terms, warmup) for memory in behaviour.memories]
        n_blocks = -(-panel.n_people // kernels.WIDTH)
        beliefs = np.zeros((n_blocks, len(rules.theta), len(spec.classes), kernels.WIDTH))
        beliefs[:, :, 0] = 1.0
        groups = np.empty((0, len(self.rows))) if groups is None else groups
        work, copy = kernels.scratch_for(rules), np.arange(self.copies)
        for t in range(self.lengths[0]):
            at = self.starts[:-1][self.lengths > t] + t
            rows = (at[:, None] + len(self.rows) * copy).ravel()
            for values in terms:
                values.begin(rows)
            if (modelled := self._modelled[rows]).any():
                is_open, wanted = panel.available_on(rows), np.flatnonzero(groups[:, at].any(axis=1))
                paths = (np.arange(len(at))[:, None] + len(self.people) * copy).ravel() if self._by_person else rows
                row = kernels.Occasion(
                    x=self._features(world, terms, behaviour.utilities, rows, is_open & modelled),
                    w=self._memberships(world, terms, rows),
                    closed=np.where(is_open | ~modelled, 0.0, kernels.CLOSED).copy("C"),
                    fresh=self._fresh[rows].astype(np.float64),
                    modelled=modelled.astype(np.float64),
                    normals=self._normals.take(paths, axis=1),
                    uniforms=self._uniforms[rows],
                    groups=np.repeat(groups[np.ix_(wanted, at)], self.copies, axis=1),
                )
                out = kernels.Outputs(
                    np.zeros((len(row.groups), len(rules.theta), behaviour.n_figures)),
                    np.zeros((behaviour.n_figures, len(rows))),
                    np.zeros(len(rows), np.int64),
                )
                kernels.advance(rules, row, beliefs, work, out)
                yield Step(t, at, terms[0], out.each, wanted, out.sums)
                if rules.draws_choices:
                    record_choices(spec, panel, outcomes, rows[modelled], out.choice[modelled])
            for values in terms:
                values.settle()

    def _memberships(self, world: World, terms: list[StepwiseValues], rows: Ints) -> Floats:
        """(features, m). A term of `initial` is read only where a chain starts, and one of a move only elsewhere."""
        fresh, of = self._fresh[rows], self.population.terms
        moving, features = self._modelled[rows] & ~fresh, self.behaviour.memberships
        at_start, on_move = {term.node for term in of.initial}, {term.node for own in of.transitions for term in own}
        w = np.empty((len(features), len(rows)))
        for i, (term, _) in enumerate(features):
            read = (fresh & (term.node in at_start)) | (moving & (term.node in on_move))
            w[i] = self._features(world, terms, features[i : i + 1], rows, read)[0]
        return w

    def _features(
        self, world: World, terms: list[StepwiseValues], features: list[Feature], rows: Ints, read: Flags
    ) -> Floats:
        """(features, *read.shape), and 0 where they are not read."""
        x = np.zeros((len(features), *read.shape))
        for own, (term, memory) in zip(x, features, strict=True):
            np.copyto(own, terms[memory].of(term.node), where=True if read.all() else read)
            if not -limits.TERM_SIZE <= own.min() <= own.max() <= limits.TERM_SIZE:
                faulty = np.atleast_2d(~(np.abs(own) <= limits.TERM_SIZE)).any(axis=0)
                raise _not_finite(world, term, self._rows[rows[faulty.argmax()]])
        return x


def _not_finite(world: World, term: Term, row: int) -> InputError:
    remedy = "Look for a blank, a division by zero, or the log or root of a value that is not positive."
    if uses(term.node, ("expected",)):
        remedy += " An alternative that the person has never tried needs a prior, as in expected(x, prior=0)."
    return world.error(f"the term {quoted(term.source)} is not finite on a simulated path, at {world.place(row)}. {remedy}")


@cache
def _orders(size: int) -> Floats:
    """(size, many) orders of range(size), with every number equally often in every place."""
    some = np.random.default_rng(0).permuted(np.tile(np.arange(size), (256, 1)), axis=1)
    return np.concatenate([(some + shift) % size for shift in range(size)]).T.astype(np.float64)
