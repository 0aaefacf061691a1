"""How far a simulated log-likelihood may be from the integral, and how many draws make that small."""

import math
from dataclasses import replace

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.errors import Notice
from dlcm_cli.base.progress import stage
from dlcm_cli.estimation.optimise.optimum import Optimum
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.estimation.record.results import DrawsCheck
from dlcm_cli.model.draws import MOST_DRAWS
from dlcm_cli.model.model import Model

SMALL_ERROR = 0.2
_REPLICATES = 4
_MOST_ADDED = 8192
_MOST_WORK = 100_000_000  # rows times draws, beyond which no more than 512 draws are taken unasked
_DRAWS_MATTER = 2.0  # enough to turn a likelihood-ratio test, or a comparison by AIC


def simulation_error(model: Model, theta: Floats) -> float:
    """One standard error, from each person's variance over independent sets of draws."""
    if (mixing := model.mixing) is None:
        return 0.0
    logliks = [model.with_mixing(replace(mixing, replicate=i)).by_person(theta)[0] for i in range(_REPLICATES)]
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.var(logliks, axis=0, ddof=1).sum()))


def with_enough_draws(problem: Problem, start: Optimum) -> tuple[Problem, Optimum]:
    """The problem with its draws settled, unless the spec sets them, and the run as far as it has come by then."""
    mixing = problem.model.mixing
    if mixing is None or problem.spec.estimation.draws:
        return problem, start
    most = int(np.clip(_MOST_WORK // problem.model.design.n_rows, 512, _MOST_ADDED))
    with stage("Choosing the draws"):
        start = problem.finish(start, 1e-2)
        model = problem.anchored(start.theta).likelihood.model_at(start.theta)
        while 2 * mixing.draws <= most:
            excess = simulation_error(model.with_mixing(mixing), start.theta) / SMALL_ERROR
            if not 1 < excess < np.inf:
                break
            # At best the error falls as one over the draws, so at least this many doublings are due.
            mixing = replace(
                mixing, draws=mixing.draws << min(math.ceil(math.log2(excess)), int(math.log2(most / mixing.draws)))
            )
    spec = problem.spec.changed("estimation", draws=mixing.draws)
    return replace(problem.with_mixing(mixing), spec=spec), replace(start, theta=problem.loosened(start.theta))


def check_draws(model: Model, theta: Floats, loglik: float) -> tuple[DrawsCheck | None, float | None, list[Notice]]:
    """The log-likelihood with more draws, its simulation error, and a warning if either matters."""
    if (mixing := model.mixing) is None:
        return None, None, []
    more = replace(mixing, draws=min(max(4 * mixing.draws, 200), MOST_DRAWS))
    check = DrawsCheck(draws=more.draws, loglik=model.with_mixing(more).evaluate(theta).loglik)
    error, unit = simulation_error(model, theta), 1.0 if model.design.weights is None else model.design.weights.mean()
    if max(abs(check.loglik - loglik), 2 * error) <= _DRAWS_MATTER * unit:
        return check, error, []
    message = (
        f"With {mixing.draws:,} draws the log-likelihood has a simulation error of {error:.2f}, and with "
        f"{more.draws:,} it moves by {check.loglik - loglik:+.2f}, enough to sway a comparison of models. "
        "Raise estimation.draws"
        + (", or use `integration: adaptive`." if mixing.by_person and not mixing.adaptive else ".")
    )
    return check, error, [Notice("few_draws", message)]
