"""Many starts, narrowed in stages so that only the promising ones meet the whole problem."""

from dataclasses import dataclass, replace

import numpy as np

from dlcm_cli.base.arrays import scramble
from dlcm_cli.base.progress import stage, track
from dlcm_cli.design.design import Design
from dlcm_cli.estimation.em import run_em
from dlcm_cli.estimation.optimum import Optimum, contenders, distinct
from dlcm_cli.estimation.problem import Problem
from dlcm_cli.estimation.starts import off_zero, plain_starts, with_spreads
from dlcm_cli.estimation.symmetry import Symmetry

USUAL_STARTS = 48
CARRIED = 4  # distinct optima that go on to the next stage, or along the grid
_WARM_ITERATIONS = 5
_ROUGH = {"hybrid": 1e-5, "em": 1e-4}
_SUBSAMPLE_ROWS = 50_000
_ROUGH_DRAWS = 32


@dataclass(frozen=True)
class Exploration:
    optima: list[Optimum]  # best first
    tried: int
    finished: int


def default_starts(problem: Problem) -> int:
    if not problem.free.any():
        return 1
    return problem.spec.estimation.starts or (USUAL_STARTS if problem.model.n_classes > 1 else 1)


def explore(problem: Problem, n_starts: int, salt: int) -> Exploration:
    """Short EM from every start, on a subsample and without spreads; then ever fewer, ever more exactly."""
    spec, settings, mixing = problem.spec, problem.spec.estimation, problem.model.mixing
    if not problem.free.any():
        theta = np.array([spec.fixed[p.name] for p in problem.parameters], dtype=np.float64)
        return Exploration([problem.finish(Optimum(theta, starts=1))], 1, 1)
    design = _subsample(problem.model.design, settings.seed)
    plain = problem.simplified(design, None)
    starts = [
        Optimum(theta, starts=1)
        for theta in plain_starts(plain, n_starts, np.random.default_rng([settings.seed, salt]))
    ]
    # With spreads, the user's start is a point of the mixed model and goes straight to it.
    given = []
    if mixing and spec.start:
        given = [Optimum(with_spreads(problem, starts.pop(0).theta, {**spec.start, **spec.fixed}), starts=1)]

    warm = min(_WARM_ITERATIONS, settings.max_iterations // 2)
    warmed = [
        run_em(plain.model, plain.coordinates, start, 1e-3, warm)
        for start in track(starts, "Trying starts", len(starts))
    ]
    promising = warmed[:1] + sorted(warmed[1:], key=lambda run: -run.loglik)[: max(7, len(warmed) * 3 // 4 - 1)]
    optima = promising
    if len(promising) > 1 or plain is not problem:
        rough = _ROUGH[settings.method]
        optima = distinct(plain.climb(run, rough) for run in track(promising, "Climbing", len(promising)))
    if mixing:
        # Spreads can reorder optima by more than any margin, so none is dropped for being far behind.
        alike, finer = Symmetry(plain), Symmetry(problem)
        optima = [
            replace(run, theta=with_spreads(problem, theta, spec.fixed))
            for run in optima[:CARRIED]
            for theta in alike.relabellings(run.theta, finer)
        ]
        if settings.method == "hybrid" and mixing.draws > 2 * _ROUGH_DRAWS and optima:
            few_draws = problem.simplified(design, replace(mixing, draws=_ROUGH_DRAWS))
            optima = contenders(
                distinct(few_draws.climb(run, 1e-3) for run in track(optima, "Adding spreads", len(optima))), CARRIED
            )
            optima = [replace(run, theta=off_zero(problem, run.theta)) for run in optima]
    finalists = given + (optima if mixing else contenders(optima, CARRIED))
    with stage("Finishing"):
        finished = [problem.finish(run) for run in finalists]
    also_found = optima[len(finalists) :] if plain is problem else []
    return Exploration(distinct(finished + also_found), n_starts, len(promising) + len(given))


def _subsample(design: Design, seed: int) -> Design:
    if design.n_rows <= 2 * _SUBSAMPLE_ROWS:
        return design
    order = np.argsort(scramble(design.keys, seed), kind="stable")
    count = max(200, int(np.searchsorted(np.cumsum(np.diff(design.starts)[order]), _SUBSAMPLE_ROWS)))
    return design if 2 * count > design.n_people else design.of_people(np.sort(order[:count]))
