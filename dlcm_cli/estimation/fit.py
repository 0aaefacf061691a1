"""A sample to its best optimum."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.design.sample import Sample
from dlcm_cli.design.values import MemoryPoint
from dlcm_cli.estimation.covariance import Curvature, measure_curvature
from dlcm_cli.estimation.grid import GridSearch, Point
from dlcm_cli.estimation.optimum import Optimum, distinct
from dlcm_cli.estimation.polish import polish
from dlcm_cli.estimation.problem import NEGLIGIBLE_GRADIENT, Problem
from dlcm_cli.estimation.results import Starts
from dlcm_cli.estimation.symmetry import in_order

_NEGLIGIBLE_GAIN = 0.01


@dataclass(frozen=True)
class Fit:
    sample: Sample
    problem: Problem
    memory: MemoryPoint
    optimum: Optimum
    curvature: Curvature
    profile: dict[MemoryPoint, float]
    starts: Starts
    unfinished: list[MemoryPoint]  # other points of the grid whose best run reached the iteration cap

    @property
    def theta(self) -> Floats:
        return self.optimum.theta

    @property
    def gradient(self) -> Floats:
        return self.curvature.peak.gradient

    @property
    def scaled_gradient(self) -> float:
        return self.problem.scaled_gradient(self.theta, self.gradient)

    def verdict(self) -> tuple[bool, str]:
        """Whether the fit converged, and why it stopped."""
        settings = self.sample.spec.estimation
        if not self.problem.free.any():
            return True, "every parameter is fixed"
        if self.optimum.stop == "cap":
            return (
                False,
                f"reached the cap of {settings.max_iterations:,} iterations; raise estimation.max_iterations",
            )
        by_em = f"the log-likelihood changed by less than {settings.tolerance:g}"
        if self.scaled_gradient < NEGLIGIBLE_GRADIENT and self.curvature.gain_left < _NEGLIGIBLE_GAIN:
            return True, by_em if settings.method == "em" else "the gradient is negligible"
        if settings.method == "em":
            return False, f"{by_em}, but the gradient is not negligible; lower estimation.tolerance"
        return False, "no step improves the fit, but the gradient is not negligible; try other `start` values"


def fit(sample: Sample, checkpoint: Path | None = None, align_to: Floats | None = None) -> Fit:
    """Interchangeable classes are ordered to match `align_to` if it is given, and otherwise by size."""
    search = GridSearch(sample, checkpoint, align_to)
    search.run()
    best = search.best
    problem, point = search.problem_at(best), search.points[best]
    if not np.isfinite(point.optima[0].loglik):
        raise sample.spec.error((), "the likelihood overflows at every start. Use smaller `fixed` and `start` values.")
    polished, curvature = polish(problem, point.optima[0])
    optimum = in_order(problem, polished, align_to)
    numeric = sample.spec.estimation.hessian == "numeric"
    if curvature is None or numeric or optimum is not polished:
        curvature = measure_curvature(problem, optimum.theta, numeric)
    optimum = replace(optimum, loglik=curvature.peak.loglik)
    point.optima[0] = optimum
    by_memory = {memory: point.optima[0] for memory, point in zip(search.grid, search.points, strict=True)}
    profile = {memory: run.loglik for memory, run in by_memory.items()}
    unfinished = [memory for memory, run in by_memory.items() if run.stop == "cap" and run is not optimum]
    return Fit(sample, problem, search.grid[best], optimum, curvature, profile, _starts(point), unfinished)


def _starts(point: Point) -> Starts:
    optima = distinct(optimum for optimum in point.optima if np.isfinite(optimum.loglik))
    logliks = [optimum.loglik for optimum in optima]
    if not point.tried:  # a single start, made elsewhere on the grid and carried here
        return Starts(tried=1, finished=1, reached_best=1, optima=logliks)
    return Starts(
        tried=point.tried, finished=point.finished, reached_best=min(optima[0].starts, point.finished), optima=logliks
    )
