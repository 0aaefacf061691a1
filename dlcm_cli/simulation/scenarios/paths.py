"""Simulated sequences of some people, with the same random numbers in every world."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.base.errors import InputError, quoted
from dlcm_cli.simulation.scenarios import kernels
from dlcm_cli.simulation.scenarios.population import Population
from dlcm_cli.simulation.scenarios.rules import Behaviour, Feature
from dlcm_cli.simulation.scenarios.values import Moment, PathValues
from dlcm_cli.simulation.scenarios.world import World
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.terms import Term, uses

_BELOW_ONE = 1 - 2.0**-53


class Step(NamedTuple):
    """One occasion of the first u people of a batch, who have m paths between them, in W worlds."""

    occasion: int  # from 0
    rows: Ints  # (u,) of the population
    terms: list[PathValues]  # (W,) on these paths, until the next step
    each: Floats  # (W, F, m) the paths' figures under the first set of parameters, each person's side by side
    groups: Ints  # (g,) those that any of the rows is in
    sums: Floats  # (W, g, D, F)


class Groups(NamedTuple):
    """Sums to take over paths."""

    members: Flags  # (G, n) rows of the population
    weights: Floats  # (N,) of a person's path


class Luck:
    """Random numbers for sets of paths. In each set, one falls in every one of `strata` equal parts of the range."""

    def __init__(self, sets: int, strata: int, seed: Sequence[int]) -> None:
        self._sets, self._strata, self._rng = sets, strata, np.random.default_rng(seed)

    def uniforms(self, n_people: int) -> Floats:
        """(people, their paths)"""
        orders = _orders(self._strata)
        u = orders.take(self._rng.integers(len(orders), size=n_people * self._sets), axis=0)
        u += self._rng.random(u.shape) / self._strata
        return np.minimum(u, _BELOW_ONE, out=u).reshape(n_people, -1)

    def normals(self, count: int, n_people: int) -> Floats:
        """(count, paths)"""
        if not count:
            return np.empty((0, 0))
        from scipy.special import ndtri

        return np.asarray(ndtri(np.maximum(self.uniforms(count * n_people), 1e-16)).reshape(count, -1))


class OutcomeDraws:
    """The outcomes of some people's paths. Each path keeps one version of the outcomes' model throughout."""

    def __init__(self, population: Population) -> None:
        self.population = population

    def start(self, n_people: int, luck: Luck) -> None:
        self.luck = luck
        self.versions = (luck.uniforms(n_people) * self.population.outcomes.n_versions).astype(np.int64)

    def uniforms(self, rows: Ints) -> Floats:
        """(J, rows, paths)"""
        size = len(self.population.panel.alternatives)
        return self.luck.uniforms(size * len(rows)).reshape(size, len(rows), -1)

    def on(self, rows: Ints) -> dict[Node, Floats]:
        """(J, all their paths) on one row of each of the first people."""
        population = self.population
        return population.outcomes.draw(population.source[rows], self.versions[: len(rows)], self.uniforms(rows))


@cache
def _orders(size: int) -> Floats:
    """(many, size) orders of range(size) / size, with every number equally often in every place."""
    some = np.random.default_rng(0).permuted(np.tile(np.arange(size), (256, 1)), axis=1)
    return np.concatenate([(some + shift) % size for shift in range(size)]) / size


def follow(
    worlds: Sequence[World],
    behaviour: Behaviour,
    people: Ints,
    sets: int,
    strata: int,
    seed: Sequence[int],
    groups: Groups | None = None,
    outcomes: OutcomeDraws | None = None,
) -> Iterator[Step]:
    """Each of these people, longest first, has `sets` independent sets of `strata` paths in a Latin hypercube."""
    population, rules, copies = worlds[0].population, behaviour.rules, sets * strata
    panel, luck, by_person = population.panel, Luck(sets, strata, seed), population.spec.estimation.mixing == "person"
    firsts = panel.starts[people]
    lengths = panel.starts[people + 1] - firsts
    walkers = [_Walker(world, behaviour, len(people) * copies) for world in worlds]
    work, normals = kernels.scratch_for(rules), luck.normals(len(rules.random), len(people))
    if population.outcomes.recorded.values:
        outcomes = outcomes or OutcomeDraws(population)
        outcomes.start(len(people), luck)
    for t in range(lengths[0]):
        own = firsts[lengths > t] + t
        rows = np.repeat(own, copies)
        moment = Moment(population.step[rows], population.time[rows], population.modelled[rows])
        for walker in walkers:
            walker.begin(moment, rows)
        choices, drawn = np.zeros((len(worlds), len(rows)), np.int64), {}
        if moment.modelled.any():
            members = groups.members[:, own] * groups.weights[people[: len(own)]] if groups else np.empty((0, len(own)))
            wanted = np.flatnonzero(members.any(axis=1))
            shared = {
                "fresh": population.fresh[rows].astype(np.float64),
                "modelled": moment.modelled.astype(np.float64),
                "normals": normals if by_person else luck.normals(len(normals), len(own)),
                "uniforms": luck.uniforms(len(own)).ravel() if rules.draws_choices else np.empty(0),
                "groups": np.repeat(members[wanted], copies, axis=1),
            }
            sums = np.zeros((len(worlds), len(wanted), len(rules.theta), behaviour.n_figures))
            each = np.zeros((len(worlds), behaviour.n_figures, len(rows)))
            for i, walker in enumerate(walkers):
                row = kernels.Occasion(*walker.features(moment, rows), **shared)
                kernels.advance(rules, row, walker.beliefs, work, kernels.Outputs(sums[i], each[i], choices[i]))
            yield Step(t, own, [walker.terms[0] for walker in walkers], each, wanted, sums)
            drawn = outcomes.on(own) if outcomes else {}
        for walker, choice in zip(walkers, choices, strict=True):
            walker.settle(moment, rows, choice, drawn)


class _Walker:
    """The paths of one world."""

    def __init__(self, world: World, behaviour: Behaviour, n_paths: int) -> None:
        self.world, self.behaviour, self.population = world, behaviour, world.population
        self.terms = [PathValues(world.panel, self.population.terms, recipe, n_paths) for recipe in behaviour.memories]
        rules = behaviour.rules
        self.beliefs = np.zeros((-(-n_paths // kernels.WIDTH), len(rules.theta), len(rules.choosable), kernels.WIDTH))
        self.beliefs[:, :, 0] = 1.0
        self._known = {leaf: x for leaf, x in world.panel.columns.items() if not self.population.is_outcome(leaf)}
        self._observed = {leaf: x for leaf, x in world.panel.columns.items() if leaf not in self._known}

    def begin(self, moment: Moment, rows: Ints) -> None:
        available = self.world.panel.available
        self._available = None if available is None else available.take(rows, axis=1)
        columns = {leaf: x.take(rows, axis=-1) for leaf, x in self._known.items()}
        for values in self.terms:
            values.begin(moment, columns, self._available)

    def features(self, moment: Moment, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """x, w and closed, as in kernels.Occasion."""
        shape, behaviour = (len(self.world.panel.alternatives), len(rows)), self.behaviour
        is_open = np.broadcast_to(np.True_, shape) if self._available is None else self._available
        x, w = self._values(behaviour.utilities, shape), self._values(behaviour.memberships, shape[1:])
        if not _is_modest(x):
            for own, (term, _) in zip(x, behaviour.utilities, strict=True):
                self._require(term, own, is_open & moment.modelled, rows)
        if not _is_modest(w):
            terms, fresh = self.population.terms, self.population.fresh[rows]
            for own, (term, _) in zip(w, behaviour.memberships, strict=True):
                at_start = any(term.node == other.node for other in terms.initial)
                on_move = any(term.node == other.node for others in terms.transitions for other in others)
                self._require(term, own, np.where(fresh, at_start, moment.modelled & on_move), rows)
        return x, w, np.zeros(shape) if self._available is None else np.where(is_open, 0.0, kernels.CLOSED)

    def _values(self, features: list[Feature], shape: tuple[int, ...]) -> Floats:
        x = np.empty((len(features), *shape))
        for own, (term, memory) in zip(x, features, strict=True):
            own[:] = self.terms[memory].of(term.node)
        return x

    def _require(self, term: Term, x: Floats, read: Flags, rows: Ints) -> None:
        """x becomes 0 where it is not read, and must be finite elsewhere."""
        if _is_modest(x):
            return
        x[:] = np.where(read, x, 0.0)
        if (faulty := ~(np.abs(x) <= limits.TERM_SIZE)).any():
            raise _not_finite(self.world, term, rows[np.atleast_2d(faulty).any(axis=0).argmax()])

    def settle(self, moment: Moment, rows: Ints, choice: Ints, drawn: dict[Node, Floats]) -> None:
        """In a warm-up, the choice and its outcomes are as observed."""
        population, everyone = self.population, moment.modelled.all()
        drawn = self.world.outcomes(drawn, rows) if drawn else {}
        outcomes = {}
        for leaf, observed in self._observed.items():
            new: Floats | float
            if leaf in population.as_chosen:
                new = population.as_chosen[leaf].take(choice, axis=-1)
            else:
                new = population.outcomes.recorded.as_written(leaf, drawn[leaf], choice) if drawn else np.nan
            outcomes[leaf] = np.asarray(new) if everyone else np.where(moment.modelled, new, observed.take(rows, -1))
        choice = choice if everyone else np.where(moment.modelled, choice, population.panel.choice[rows])
        for values in self.terms:
            values.settle(choice, outcomes)


def _is_modest(x: Floats) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.vdot(x, x) <= limits.TERM_SIZE**2)


def _not_finite(world: World, term: Term, row: int) -> InputError:
    remedy = "Look for a blank, a division by zero, or the log or root of a value that is not positive."
    if uses(term.node, ("expected",)):
        remedy += " An alternative that the person has never tried needs a prior, as in expected(x, prior=0)."
    problem = f"the term {quoted(term.source)} is not finite on a simulated path, at {world.place(row)}."
    return world.error(f"{problem} {remedy}")
