"""A guess at a table's layout and at the role of each column, with the reason for each."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints


class Key(NamedTuple):
    """One key under `data`. A value of None is a key that could not be guessed."""

    value: Any
    reason: str
    is_doubtful: bool = False


@dataclass
class Guess:
    keys: dict[str, Key] = field(default_factory=dict)
    variables: dict[str, str] = field(default_factory=dict)
    terms: dict[str, str] = field(default_factory=dict)
    redundant: list[str] = field(default_factory=list)  # terms left out, since they repeat what the others say
    used: set[str] = field(default_factory=set)  # the columns that have a role
    unused: list[str] = field(default_factory=list)


class Utility:
    """Collects the terms of a logit, and leaves out any whose coefficient could not be estimated beside the others."""

    def __init__(self, guess: Guess, occasion: Ints) -> None:
        """`occasion` has an entry for each available alternative on each occasion, and so will each term's values."""
        self._guess, self._occasion = guess, occasion
        self._basis = np.empty((len(occasion), 0))

    def add(self, name: str, expression: str, values: Floats) -> None:
        """`values` has a column for each coefficient of the term."""
        basis, sizes = self._basis, np.bincount(self._occasion)
        for x in np.nan_to_num(values.reshape(len(self._occasion), -1).astype(np.float64)).T:
            # Only differences between an occasion's alternatives matter to a logit.
            rest = x - np.bincount(self._occasion, x)[self._occasion] / sizes[self._occasion]
            rest -= basis @ (basis.T @ rest)
            if np.linalg.norm(rest) <= 1e-7 * np.linalg.norm(x):
                self._guess.redundant.append(expression)
                return
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        self._basis = basis
        while name in self._guess.terms:
            name += "_"
        self._guess.terms[name] = expression

    def add_levels(self, name: str, x: str, codes: Ints) -> None:
        """A dummy for each code but the lowest. A code of -1 is no level."""
        levels = np.unique(codes[codes >= 0])
        if 2 <= len(levels) <= MOST_LEVELS:
            self.add(name, f"levels({x})", codes[:, None] == levels[1:])


MOST_LEVELS = 20  # in a first spec
