"""The classes in time: their shares by occasion, and some people's paths."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Flags, Floats, rows_of, scramble
from dlcm_cli.estimation.fitted import Fitted

_ENOUGH_PEOPLE = 30


class Paths(NamedTuple):
    """A row per person and a column per occasion."""

    classes: Floats  # the Viterbi class; K in a warm-up, and NaN after the person's last occasion
    switched: Flags
    is_cut: bool


def shares_by_occasion(fitted: Fitted) -> tuple[pd.DataFrame, int]:
    """The weighted mean class probabilities on each occasion that has enough people, and how many that is."""
    sample, panel = fitted.sample, fitted.sample.panel
    occasion = panel.occasion[sample.rows] + 1
    weights = np.ones(len(occasion)) if sample.weights is None else sample.weights[panel.person[sample.rows]]
    counts, totals = np.bincount(occasion[weights > 0]), np.bincount(occasion, weights)
    least = int(min(_ENOUGH_PEOPLE, counts.max()))
    shown = np.flatnonzero(counts >= least)
    shares = [np.bincount(occasion, weights * gamma)[shown] / totals[shown] for gamma in fitted.posterior.gamma]
    return pd.DataFrame(np.transpose(shares), shown, list(sample.spec.classes)), least


def some_paths(fitted: Fitted, n_people: int, n_occasions: int) -> Paths:
    """Of people picked by a hash of their IDs, longest first."""
    sample, panel = fitted.sample, fitted.sample.panel
    people = np.argsort(scramble(panel.keys, 0))[:n_people]
    people = people[np.argsort(-panel.lengths[people], kind="stable")]
    states = np.full(panel.n_rows, len(sample.spec.classes))
    states[sample.rows] = fitted.path
    lengths = np.minimum(panel.lengths[people], n_occasions)
    rows, filled = rows_of(panel.starts[people], lengths), np.arange(lengths.max()) < lengths[:, None]
    paths = Paths(np.full(filled.shape, np.nan), np.zeros_like(filled), bool(panel.lengths[people[0]] > n_occasions))
    paths.classes[filled], paths.switched[filled] = states[rows], panel.switched[rows]
    return paths
