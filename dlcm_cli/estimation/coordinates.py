"""The directions in which an optimiser moves: free parameters only, scaled and decorrelated.

One unit along any of them changes a logit's utilities by about one, whatever the terms' units,
so minutes, hours or cents give the same fit.
"""

from dataclasses import dataclass

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.model.layout import logit_of
from dlcm_cli.model.model import Model

COLLINEAR = 1e-11  # an eigenvalue of the terms' correlations that rounding alone could produce


@dataclass(frozen=True)
class Coordinates:
    """A step u in F coordinates changes the P parameters by basis @ u."""

    basis: Floats  # (P, F), block diagonal by logit
    logit: Ints  # (F,)

    def only(self, columns: Flags) -> "Coordinates":
        return Coordinates(self.basis[:, columns], self.logit[columns])

    def holding(self, parameters: Flags) -> "Coordinates":
        """Without the directions that move these parameters, each of which must have one to itself."""
        return self.only(np.count_nonzero(self.basis[parameters], axis=0) == 0)


def term_moments(model: Model) -> Floats:
    """(P, P) mean products of each logit's terms: its information per row at equal shares, times four."""
    design, n_chains = model.design, len(model.design.chains) - 1
    information = model.with_mixing(None).information_at_zero()
    counts = {
        "choice": design.n_rows,
        "transition": max(design.n_rows - n_chains, 1),
        "initial": n_chains,
    }
    return np.asarray(4 * information / np.array([counts[p.part] for p in model.parameters]))


def term_scales(model: Model, moments: Floats) -> Floats:
    """(P,) the size of the term that each parameter multiplies; a spread takes its mean's."""
    means = {(p.owner, p.term): i for i, p in enumerate(model.parameters) if p.part == "choice" and not p.is_spread}
    sources = [means[p.owner, p.term] if p.is_spread else i for i, p in enumerate(model.parameters)]
    return np.sqrt(np.maximum(np.diag(moments)[np.array(sources, dtype=int)], 0.0))


def make_coordinates(model: Model, moments: Floats, free: Flags, mixed: bool) -> Coordinates:
    """Unless `mixed`, these are for the model without spreads, whose means are plain coefficients."""
    parameters = model.parameters
    scales = term_scales(model, moments)
    scales[scales == 0] = 1.0
    logits = np.array([logit_of(p, model.n_classes) for p in parameters], dtype=int)
    spread = np.array([p.is_spread for p in parameters], dtype=bool)
    unitless = np.array([mixed and p.is_logarithmic for p in parameters], dtype=bool)
    basis = np.diag(np.where(unitless, 1.0, 1 / scales))
    for logit in np.unique(logits):
        block = np.flatnonzero((logits == logit) & free & ~spread & ~unitless)
        values, vectors = np.linalg.eigh(moments[np.ix_(block, block)] / np.outer(scales[block], scales[block]))
        root = vectors / np.sqrt(np.where(values > COLLINEAR, values, 1.0)) @ vectors.T
        basis[np.ix_(block, block)] = root / scales[block, None]
    return Coordinates(basis, logits).only(free & (mixed | ~spread))
