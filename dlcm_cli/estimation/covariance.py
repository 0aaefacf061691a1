"""The Hessian at an optimum, its flat directions, and the covariances that follow from it."""

from dataclasses import dataclass

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.base.progress import stage, track
from dlcm_cli.estimation.problem import Problem
from dlcm_cli.model.model import Model

# Information below this means a standard error of over 30 units of utility.
_FLAT = 1e-3
_NOISE = 1e-9  # relative to the largest eigenvalue
_LOADING = 1e-2


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian in the problem's coordinates, by its eigenvalues in rising order."""

    basis: Floats  # (P, F)
    values: Floats  # (F,)
    vectors: Floats  # (F, F)
    flat: Flags  # (F,) directions along which the likelihood does not fall
    threshold: float  # an eigenvalue that is small enough to be noise

    @property
    def is_saddle(self) -> bool:
        return bool(self.values.min(initial=0.0) < -self.threshold)

    @property
    def inverse(self) -> Floats:
        """(F, F) leaving out the flat directions."""
        kept = self.vectors[:, ~self.flat]
        return kept / self.values[~self.flat] @ kept.T

    @property
    def undefined(self) -> Flags:
        """(P,) parameters that move along a flat direction, and so have no standard error."""
        along = np.linalg.norm(self.basis @ self.vectors[:, self.flat], axis=1)
        return np.asarray(along > _LOADING * np.linalg.norm(self.basis, axis=1))

    def gain_left(self, gradient: Floats) -> float:
        """What a Newton step is predicted to add to the log-likelihood."""
        slope = gradient @ self.basis
        return float(slope @ self.inverse @ slope / 2)

    def flat_part(self, theta: Floats) -> Floats:
        """(P,) how far theta has travelled along the flat directions."""
        flat = self.vectors[:, self.flat]
        free = self.basis.any(axis=1)
        return np.asarray(self.basis @ flat @ flat.T @ np.linalg.solve(self.basis[free], theta[free]))

    def covariances(self, scores: Floats) -> tuple[Floats, Floats]:
        """From the Hessian, and the sandwich over people's scores (N, P). NaN where undefined, 0 where fixed."""
        plain = self.basis @ self.inverse @ self.basis.T
        influence = scores @ self.basis @ self.inverse @ self.basis.T
        robust = influence.T @ influence
        free = self.basis.any(axis=1)
        if len(scores) <= len(self.values):  # the scores sum to zero, so they cannot span the parameters
            robust[np.ix_(free, free)] = np.nan
        for matrix in (plain, robust):
            matrix[self.undefined] = matrix[:, self.undefined] = np.nan
        return (plain + plain.T) / 2, robust


def measure_curvature(problem: Problem, theta: Floats, numeric: bool = False) -> Curvature:
    """A spread at zero is taken as held there, since a peak on an edge need not curve."""
    model, basis = problem.model, problem.coordinates.holding(problem.at_zero(theta)).basis
    hessian = (_numeric_hessian if numeric and basis.size else _differenced_score)(model, theta, basis)
    values, vectors = np.linalg.eigh(
        -(hessian + hessian.T) / 2 if np.isfinite(hessian).all() else np.zeros_like(hessian)
    )
    threshold = max(_FLAT, _NOISE * values.max(initial=0.0))
    flat = values < threshold
    for i in np.flatnonzero((values > 0) & (values < max(1.0, threshold, 1e-6 * model.design.n_rows))):
        flat[i] = _probes_flat(model, theta, basis @ vectors[:, i] / np.sqrt(values[i]), flat[i])
    return Curvature(basis, values, vectors, flat, threshold)


def _probes_flat(model: Model, theta: Floats, one_error: Floats, looks_flat: bool) -> bool:
    """Scaling can mislead: an outlier makes a sound direction look flat, and a rare dummy a flat one sound.

    So the likelihood itself is asked. It should fall by about 0.5 and 2 at one and two standard errors.
    """
    peak = model.evaluate(theta).loglik
    falls = np.array(
        [[peak - model.evaluate(theta + side * size * one_error).loglik for size in (1, 2)] for side in (1, -1)]
    )
    if looks_flat:
        return not ((falls[:, 0] > 0.25) & (falls[:, 0] < 1)).all()
    return bool((falls.max(axis=1) < 0.01).any())


def _differenced_score(model: Model, theta: Floats, basis: Floats) -> Floats:
    step = 2e-5
    rows = [
        (model.evaluate(theta + step * axis).gradient - model.evaluate(theta - step * axis).gradient) @ basis
        for axis in track(basis.T, "Standard errors", basis.shape[1])
    ]
    return np.reshape(rows, (len(rows), len(rows))) / (2 * step)


def _numeric_hessian(model: Model, theta: Floats, basis: Floats) -> Floats:
    import numdifftools

    steps = numdifftools.MinStepGenerator(base_step=2e-3, step_ratio=2, num_steps=2, step_nom=1)
    with stage("Numerical Hessian"):
        hessian = numdifftools.Hessian(lambda u: model.evaluate(theta + basis @ u).loglik, step=steps)
        return np.atleast_2d(hessian(np.zeros(basis.shape[1])))
