"""Finds a class that the data do not show: one without which the model fits as well, but for chance.

Such a class may empty, copy another, or fit a few odd people with huge coefficients. What those have in common is
that the class adds next to nothing to the likelihood.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.errors import InputError, Notice, counted, listing
from dlcm_cli.base.progress import track
from dlcm_cli.estimation.inference.class_shares import occupancy
from dlcm_cli.estimation.optimise.optimum import Optimum
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.estimation.search.cheaper import rough_version, subsample

_LEVEL = 0.01
_FEWEST_STARTS = 8  # fewer could easily miss a class that is there
_GLANCE, _CLOSE_LOOK = 0.5, 1e-2  # tolerances
_SLACK = 10.0  # by which a glance may fall short
_CLOSED = 1e-6  # a share


@dataclass(frozen=True)
class Absence:
    name: str
    n_parameters: int  # that closing it saves
    without: Optimum

    @property
    def chance(self) -> float:
        """The most that chance is taken to add to the log-likelihood, with weights of mean 1."""
        return float(scipy.special.chdtri(self.n_parameters, _LEVEL)) / 2


def find_absence(problem: Problem, optimum: Optimum) -> Absence | None:
    """The class to close, if any. Where either of two could go, it is the one that BIC prefers to lose."""
    settings = problem.spec.estimation
    is_searched = (settings.starts or _FEWEST_STARTS) >= _FEWEST_STARTS and optimum.stop != "cap"
    if problem.n_classes == 1 or not is_searched or not np.isfinite(optimum.loglik):
        return None
    # Most classes are plain to see at a glance, on a few people and draws.
    rough = rough_version(subsample(problem))
    rough_loglik = rough.likelihood.evaluate(optimum.theta).loglik
    names = [name for name, is_open in zip(problem.spec.classes, problem.is_open, strict=True) if is_open]
    found = []
    for name in track(reversed(names), "Trying without each class", len(names)):
        with suppress(InputError):  # the spec's constraints keep the class open
            glance = _without(name, rough.closing(name), rough, optimum.theta, _GLANCE, rough_loglik - _SLACK)
            if glance.without.loglik + glance.chance + _SLACK <= rough_loglik:
                continue
            smaller = problem.closing(name)
            look = _without(name, smaller, problem, glance.without.theta, _CLOSE_LOOK, optimum.loglik - _SLACK)
            if look.without.height + look.chance > optimum.loglik and _is_shut(smaller, look.without):
                found.append(look)
    price = math.log(problem.model.design.n_people) / 2
    # Rounding leaves the choice between two copies to the order of the spec.
    return max(found, key=lambda each: round(each.without.loglik + price * each.n_parameters, 1), default=None)


def bar_for(problem: Problem, optimum: Optimum) -> float:
    """If this optimum has a class too many, the log-likelihood that another must reach to show that class.

    Runs that stay below it are fitting noise, in which there is no end of optima and of ridges to crawl along.
    """
    if problem.spec.estimation.absent_classes is None:
        absence = find_absence(problem, optimum)
    else:
        absence = None
    return absence.without.loglik + absence.chance if absence else -np.inf


def _without(name: str, smaller: Problem, whole: Problem, theta: Floats, tolerance: float, aim: float) -> Absence:
    """Climbs the smaller problem, but gives up if it cannot come within chance of the log-likelihood `aim`."""
    start = Absence(name, whole.n_free - smaller.n_free, Optimum(smaller.loosened(smaller.closure.start_from(theta))))
    return replace(start, without=smaller.finish(start.without, tolerance, aim - start.chance))


def _is_shut(smaller: Problem, run: Optimum) -> bool:
    """A large fixed term, or choices that no other class can make, could still bring people into the class."""
    shares = occupancy(smaller.anchored(run.anchor).likelihood.model_at(run.theta), run.theta).shares
    return bool(shares[~smaller.is_open].sum() < _CLOSED)


def absence_notices(closed: Sequence[str], absences: Sequence[Absence]) -> list[Notice]:
    """One warning for all the closed classes. There are no `absences` where the spec itself closed them."""
    if not closed:
        return []
    names, it = listing(closed), "it" if len(closed) == 1 else "them"
    if not absences:
        return [Notice("absent_class", f"The estimates are those without {names}, as estimation.absent_classes asks.")]
    bars = " ".join(
        f"No start with {each.name} added the {each.chance:.1f} to the log-likelihood that its "
        f"{counted(each.n_parameters, 'parameter')} could add by chance."
        for each in absences
    )
    message = (
        f"These data show no class {' and no class '.join(closed)}. {bars} The estimates are those of the model "
        f"without {it}. To see {it} anyway, set estimation.absent_classes to []."
    )
    return [Notice("absent_class", message)]
