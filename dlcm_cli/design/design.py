"""The arrays that the model reads. They hold no pandas object and no padding."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints, rows_of, starts_of
from dlcm_cli.base.errors import InputError


class _HasPeople(Protocol):
    def of_people(self, people: Ints) -> Self: ...


T = TypeVar("T", bound=_HasPeople)


class UndefinedTerm(InputError):
    """A term is not finite at these values of its parameters. A search backs away from them."""


class Nests(NamedTuple):
    """One class's nests, as L links that each place some share of an alternative in a nest."""

    nest: Ints  # (L,) in the order of the class's `nests`, rising
    alternative: Ints  # (L,)
    share: Floats  # (L,)
    slopes: dict[str, Floats]  # (L,) of the shares, by the name of a parameter that they hold


class Recorded(NamedTuple):
    """A response on the n modelled rows. Each term of its eta takes one feature, which is 0 where it is not read."""

    name: str
    distribution: str
    n_levels: int
    values: Floats  # (n,) with each level as its place from 0, and NaN where the response does not count
    features: dict[str, int]  # by term
    offset: int | None


@dataclass(frozen=True)
class Histories(Generic[T]):
    """Where choices are uncertain, a sample of the histories that each person may have had, H in all."""

    copies: T  # a Sample or a Design in which each history is a person
    first: Ints  # (people + 1,) where each person's histories begin
    log_weights: Floats  # (H,) the product of a history's evidence, over its chance of being in the sample

    def of_people(self, people: Ints) -> "Histories[T]":
        counts = np.diff(self.first)[people]
        own = rows_of(self.first[people], counts)
        return Histories(self.copies.of_people(own), starts_of(counts), self.log_weights[own])


class VaryingTerms(Protocol):
    """The terms that hold parameters which differ between people. A design has them at those parameters' means."""

    def of_copies(self, design: "Design", slopes: bool) -> Callable[[Mapping[str, Floats]], None]:
        """A function that rewrites them in this design, given what each of its people (N,) adds to the parameters."""


@dataclass(frozen=True)
class Design:
    """N people with S class chains and n modelled rows among J alternatives.

    A utility term takes J - 1 consecutive features: its value for each rival, the alternatives
    not chosen in their order, minus its value for the chosen one. A transition term takes one,
    which is 0 on a chain's first row. A row whose choice is not explained has some available
    alternative in `choice`, and 0 for the utility terms that are unknown.
    """

    x: Floats  # (features, n)
    x_initial: Floats  # (initial terms, S)
    closed: Flags  # (J - 1, n) rivals that are unavailable; (J - 1, 0) if none ever is
    choice: Ints  # (n,)
    explained: Flags | None  # (n,) whether the choice enters the likelihood; None if all do
    starts: Ints  # (N + 1,) each person's first row
    chains: Ints  # (S + 1,) the rows at which the class is drawn afresh, among them all of `starts`
    weights: Floats | None  # (N,) of each person's log-likelihood
    keys: Array  # (N,) seeds of each person's draws
    choosable: Flags  # (K, J) the alternatives that each class ever chooses
    utility_features: tuple[dict[str, int], ...]  # by class and term: the first of its features
    transition_features: tuple[dict[str, int], ...]
    initial_features: dict[str, int]
    taste_features: tuple[tuple[int, ...], ...]  # by class and standard normal
    shift_features: tuple[dict[str, int], ...]  # in x_initial, by class and by the term whose coefficient is shifted
    memory_features: dict[str, int]  # in x_initial, for each key of memory that is an expression
    offset_features: tuple[int | None, ...]  # by class
    # Where a term's slope in a parameter is held, by whether it is in x_initial, its own feature and the parameter.
    slopes: dict[tuple[bool, int, str], int]
    nests: tuple[Nests | None, ...]  # by class
    origins: Ints  # (N,) each person's place in the sample that the design was built on
    responses: tuple[Recorded, ...] = ()
    terms: VaryingTerms | None = None
    histories: "Histories[Design] | None" = None  # with these, the choices above are only the likeliest

    @property
    def n_people(self) -> int:
        return len(self.keys)

    @property
    def n_rows(self) -> int:
        return len(self.choice)

    @property
    def first_chains(self) -> Ints:
        """(N + 1,) where each person's chains begin among all chains."""
        if len(self.chains) == len(self.starts):
            return np.arange(len(self.starts))
        return np.searchsorted(self.chains, self.starts)

    @property
    def n_alternatives(self) -> int:
        return len(self.closed) + 1

    def of_people(self, people: Ints) -> Self:
        part = self.first_rows(people, np.diff(self.starts)[people])
        return replace(part, histories=self.histories and self.histories.of_people(people))

    def with_constant(self, name: str, values: Floats) -> Self:
        """With one more term in every class's utility, which has these values (J,) on every row."""
        x = values[rivals_of(self.choice, self.n_alternatives)] - values[self.choice]
        return replace(
            self,
            x=np.vstack([self.x, x]),
            utility_features=tuple(own | {name: len(self.x)} for own in self.utility_features),
            histories=self.histories
            and replace(self.histories, copies=self.histories.copies.with_constant(name, values)),
        )

    def knowing(self, rows: Flags) -> Self:
        """With the choices and responses of all the other rows hidden."""
        responses = tuple(own._replace(values=np.where(rows, own.values, np.nan)) for own in self.responses)
        return replace(self, explained=rows if self.explained is None else rows & self.explained, responses=responses)

    def first_rows(self, people: Ints, lengths: Ints) -> Self:
        """The design of these people alone, each cut to the given number of rows, and without any histories."""
        firsts, starts = self.starts[people], starts_of(lengths)
        first_chains = np.searchsorted(self.chains, firsts)
        n_chains = np.searchsorted(self.chains, firsts + lengths) - first_chains
        rows, chains = rows_of(firsts, lengths), rows_of(first_chains, n_chains)
        return replace(
            self,
            x=self.x.take(rows, axis=1),
            x_initial=self.x_initial.take(chains, axis=1),
            closed=self.closed.take(rows, axis=1) if self.closed.size else self.closed,
            choice=self.choice[rows],
            explained=None if self.explained is None else self.explained[rows],
            starts=starts,
            chains=np.append(self.chains[chains] + np.repeat(starts[:-1] - firsts, n_chains), len(rows)),
            weights=None if self.weights is None else self.weights[people],
            keys=self.keys[people],
            origins=self.origins[people],
            responses=tuple(own._replace(values=own.values[rows]) for own in self.responses),
            histories=None,
        )


def rivals_of(choice: Ints, n_alternatives: int) -> Ints:
    """(J - 1, n) the alternatives not chosen on each row, in order."""
    slots = np.arange(n_alternatives - 1)[:, None]
    return np.asarray(slots + (slots >= choice))
