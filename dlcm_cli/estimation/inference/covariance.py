"""The Hessian at an optimum, its flat directions, and the covariances that follow from it."""

from dataclasses import dataclass, replace

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.base.progress import stage, track
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.model.likelihood import Likelihood
from dlcm_cli.model.model import Evaluation

# Information below this means a standard error of over 30 units of utility.
_FLAT = 1e-3
_NOISE = 1e-9  # relative to the largest eigenvalue
_LOADING = 1e-2
_LEVEL = 0.01  # a fall in log-likelihood that counts as none
_ONE_SIDED, _CENTRAL = 3e-8, 2e-5
_THROUGH_TERMS = 1e-6  # a longer one-sided step, for a score that rests on differences of terms and has fewer digits


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian in the problem's coordinates, by its eigenvalues in rising order."""

    peak: Evaluation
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

    @property
    def gain_left(self) -> float:
        """What a Newton step is predicted to add to the log-likelihood."""
        slope = self.peak.gradient @ self.basis
        return float(slope @ self.inverse @ slope / 2)

    def flat_part(self, theta: Floats) -> Floats:
        """(P,) how far theta has travelled along the flat directions."""
        flat = self.vectors[:, self.flat]
        own = np.unique(self.basis, axis=0, return_index=True)[1]  # equal parameters have equal rows
        own = own[self.basis[own].any(axis=1)]
        return np.asarray(self.basis @ flat @ flat.T @ np.linalg.solve(self.basis[own], theta[own]))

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
    """The Hessian at theta. A spread at zero, or a parameter on a bound, is taken as fixed there.

    Cuts that have met move as one.
    """
    if len(problem.map.met(theta)):
        problem = replace(problem, map=problem.map.joining(theta))
    model = problem.likelihood
    basis = problem.holding(problem.at_zero(theta) | problem.map.at_bound(theta), theta).coordinates.basis
    peak = model.evaluate(theta)
    if numeric and basis.size:
        hessian = _numeric_hessian(model, theta, basis)
    else:
        step = _THROUGH_TERMS if problem.designs or problem.model.design.terms else _ONE_SIDED
        hessian = _differenced_score(model, theta, basis, peak.gradient, step)
    if np.isfinite(hessian).all():
        information = -(hessian + hessian.T) / 2
    else:
        information = np.zeros_like(hessian)
    values, vectors = np.linalg.eigh(information)
    threshold = max(_FLAT, _NOISE * values.max(initial=0.0))
    flat = values < threshold
    # Scaling can mislead: an outlier makes a sound direction look flat, and a rare dummy a flat one sound.
    # So evaluate the log-likelihood one standard error away, where it should have fallen by about 0.5.
    for i in np.flatnonzero((values > 0) & (values < max(1.0, threshold, 1e-6 * problem.model.design.n_rows))):
        error = basis @ vectors[:, i] / np.sqrt(values[i])
        falls = {side: peak.loglik - model.evaluate(theta + side * error).loglik for side in (1, -1)}
        if flat[i]:
            flat[i] = not all(0.25 < fall < 1 for fall in falls.values())
        else:
            level = (side for side, fall in falls.items() if fall < _LEVEL)
            flat[i] = any(peak.loglik - model.evaluate(theta + 2 * side * error).loglik < _LEVEL for side in level)
    return Curvature(peak, basis, values, vectors, flat, threshold)


def _differenced_score(model: Likelihood, theta: Floats, basis: Floats, gradient: Floats, one_sided: float) -> Floats:
    """One-sided differences take half the work, and are kept if their error is far below every eigenvalue."""

    def gradients(step: float) -> Floats:
        axes = track(basis.T, "Standard errors", basis.shape[1])
        return np.reshape([model.evaluate(theta + step * axis).gradient for axis in axes], basis.T.shape) @ basis

    rough = (gradients(one_sided) - gradient @ basis) / one_sided
    if rough.size and np.isfinite(rough).all():
        values = np.linalg.eigvalsh(-(rough + rough.T) / 2)
        if np.abs(rough - rough.T).max() + one_sided * values[-1] < 2e-3 * values[0]:
            return rough
    return (gradients(_CENTRAL) - gradients(-_CENTRAL)) / (2 * _CENTRAL)


def _numeric_hessian(model: Likelihood, theta: Floats, basis: Floats) -> Floats:
    import numdifftools

    steps = numdifftools.MinStepGenerator(base_step=2e-3, step_ratio=2, num_steps=2, step_nom=1)
    with stage("Numerical Hessian"):
        hessian = numdifftools.Hessian(lambda u: model.evaluate(theta + basis @ u).loglik, step=steps)
        return np.atleast_2d(hessian(np.zeros(basis.shape[1])))
