"""Fits a sample: searches for the best optimum, checks that it is a peak, and measures its curvature."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.design.sample import Sample
from dlcm_cli.estimation.inference.covariance import Curvature, measure_curvature
from dlcm_cli.estimation.optimise.optimum import Optimum, distinct
from dlcm_cli.estimation.optimise.parameter_map import ParameterMap
from dlcm_cli.estimation.optimise.problem import NEGLIGIBLE_GRADIENT, Problem
from dlcm_cli.estimation.search.absence import Absence, find_absence
from dlcm_cli.estimation.search.grid import GridSearch, PointProgress, memory_at
from dlcm_cli.estimation.search.label_switching import in_order
from dlcm_cli.estimation.search.over_histories import sum_over_histories
from dlcm_cli.estimation.search.polish import polish
from dlcm_cli.model.draws import USUAL_DRAWS
from dlcm_cli.model.forward.histories import model_at
from dlcm_cli.model.model import Model
from dlcm_cli.results.memory_point import MemoryPoint
from dlcm_cli.results.record import Starts
from dlcm_cli.spec.meaning.parameters import named
from dlcm_cli.spec.sections.schema import Spec

_NEGLIGIBLE_GAIN = 0.01


@dataclass(frozen=True)
class Fit:
    sample: Sample  # its spec says which draws were used, and holds the memory that was selected
    problem: Problem  # as it was last climbed, which is what the curvature describes
    model: Model  # at the estimates, with the weights as given
    optimum: Optimum
    curvature: Curvature
    profile: dict[MemoryPoint, float]
    memory: MemoryPoint  # the best of the profile
    starts: Starts
    unfinished: list[MemoryPoint]  # other points of the grid whose best run reached the iteration cap
    climbed: Sample  # as it was last climbed: where choices are uncertain, with the histories that were held
    shift: float  # the reported log-likelihood, less that on the draws and histories of the last climb
    absences: list[Absence]  # the classes that were found not to be there, and closed
    set_aside: bool  # whether some start ended higher, but with a class collapsed onto one value of a response

    @property
    def theta(self) -> Floats:
        return self.optimum.theta

    @property
    def gradient(self) -> Floats:
        return self.curvature.peak.gradient * self.problem.unit

    @property
    def scaled_gradient(self) -> float:
        return self.problem.scaled_gradient(self.theta, self.curvature.peak.gradient)

    @property
    def absent_classes(self) -> list[str]:
        return list(self.sample.spec.estimation.absent_classes or ())

    @property
    def absent_parameters(self) -> Flags:
        """(P,) those whose values mean nothing, as they describe a class that is not there."""
        return self.problem.closure.meaningless(self.problem.free)

    @property
    def n_parameters(self) -> int:
        """The spec's free parameters. Those of an absent class count, since the search had the use of them."""
        return len(ParameterMap.of(self.sample.spec).leaders)

    @property
    def estimates(self) -> dict[str, float]:
        return named(self.problem.parameters, self.theta)

    def covariances(self) -> tuple[Floats, Floats]:
        """The covariance from the Hessian, and the robust (sandwich) one."""
        plain, robust = self.curvature.covariances(self.problem.likelihood.by_person(self.theta)[1])
        return plain / self.problem.unit, robust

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
    """Interchangeable classes are ordered to match `align_to` if it is given."""
    search, absences = _searched(sample, checkpoint, align_to), []
    set_aside = any(
        run.loglik > search.optimum.loglik for point in search.points for run in point.optima if run.is_collapsed
    )
    may_close = sample.spec.estimation.absent_classes is None
    while may_close and (absence := find_absence(search.problem_at(search.best), search.optimum)):
        absences.append(absence)
        sample = replace(sample, spec=sample.spec.changed("estimation", absent_classes=tuple(a.name for a in absences)))
        search = _searched(sample, None, align_to, absence.without.theta)
    best, spec = search.best, sample.spec
    problem, point = search.problem_at(best), search.points[best]
    polished, curvature = polish(problem, point.optima[0])
    optimum = in_order(problem, polished, align_to)
    problem, numeric = problem.anchored(optimum.anchor), sample.spec.estimation.hessian == "numeric"
    if curvature is None or numeric or optimum is not polished:
        curvature = measure_curvature(problem, optimum.theta, numeric)
    memories = [memory_at(m, spec, each.optima[0].theta) for m, each in zip(search.grid, search.points, strict=True)]
    memories[best] = memory_at(search.grid[best], spec, optimum.theta)
    sample = replace(sample, spec=_as_decided(problem.spec, problem.model))
    model = _as_reported(sample, problem, optimum.theta)
    as_climbed = curvature.peak.loglik * problem.unit
    loglik = float(model.logliks(optimum.theta).sum()) if model.is_simulated else as_climbed
    point.optima[0] = replace(optimum, loglik=curvature.peak.loglik)
    optimum, bests, shift = (
        replace(optimum, loglik=loglik),
        [each.optima[0] for each in search.points],
        loglik - as_climbed,
    )
    profile = {m: run.loglik * problem.unit + shift for m, run in zip(memories, bests, strict=True)}
    profile[memories[best]] = loglik
    unfinished = [m for m, run in zip(memories, bests, strict=True) if run.stop == "cap" and m != memories[best]]
    starts, climbed = _starts(point, problem.unit, shift), search.builder.sample
    return Fit(
        sample=sample,
        problem=problem,
        model=model,
        memory=memories[best],
        optimum=optimum,
        curvature=curvature,
        profile=profile,
        starts=starts,
        unfinished=unfinished,
        climbed=climbed,
        shift=shift,
        absences=absences,
        set_aside=set_aside,
    )


def _searched(
    sample: Sample, checkpoint: Path | None, align_to: Floats | None, also_from: Floats | None = None
) -> GridSearch:
    search = GridSearch(sample, checkpoint, align_to)
    if also_from is not None:
        search.add_start(also_from)
    search.run()
    if sample.panel.candidates and np.isfinite(search.optimum.loglik):
        sum_over_histories(search, sample)
    if not np.isfinite(search.optimum.loglik):
        problem = search.problem_at(search.best)
        start = problem.loosened(search.optimum.theta)
        problem.likelihood.model_at(start).require_defined(start)
        raise sample.spec.error((), "the likelihood overflows at every start. Use smaller `fixed` and `start` values.")
    return search


def _as_reported(sample: Sample, problem: Problem, theta: Floats) -> Model:
    """Whatever it samples depends on the estimates alone, and not on the climb, so saved results can reproduce it."""
    if problem.model.is_simulated:
        return model_at(sample, theta)
    model = problem.likelihood.model_at(theta)  # what `model_at` would give, without the cost of a second design
    if sample.weights is None:
        return model
    return model.on(replace(model.design, weights=sample.weights))


def _as_decided(spec: Spec, model: Model) -> Spec:
    """With the draws that were used and the classes that were closed, so that a refit has the same model."""
    spec = spec.changed("estimation", absent_classes=spec.estimation.absent_classes or ())
    if model.mixing is None:
        return spec.changed("estimation", draws=spec.estimation.draws or USUAL_DRAWS["plain"])
    return spec.changed("estimation", draws=model.mixing.draws, integration="adaptive" if model.adapts else "plain")


def _starts(point: PointProgress, unit: float, shift: float) -> Starts:
    optima = distinct(optimum for optimum in point.optima if np.isfinite(optimum.loglik))
    optima = [optimum for optimum in optima if optimum.is_collapsed == optima[0].is_collapsed]
    logliks = [optimum.loglik * unit + shift for optimum in optima]
    if not point.tried:  # a single start, made elsewhere on the grid and carried here
        return Starts(tried=1, finished=1, reached_best=1, optima=logliks)
    reached = int(np.clip(optima[0].starts, 1, point.finished))
    return Starts(tried=point.tried, finished=point.finished, reached_best=reached, optima=logliks)
