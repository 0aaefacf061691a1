"""What may be wrong with a finished fit, in words that name the parameters and the remedy."""

from dataclasses import replace

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.base.errors import Notice, listing
from dlcm_cli.estimation.covariance import Curvature
from dlcm_cli.estimation.problem import Problem
from dlcm_cli.estimation.results import DrawsCheck, Starts
from dlcm_cli.model.draws import MOST_DRAWS

_CERTAIN = 6.0  # a standardised effect at which a logit is within 0.25% of certainty
_RIVAL = 10.0  # an optimum this close in log-likelihood could be the best in another sample
_DRAWS_MATTER = 2.0  # enough to turn a likelihood-ratio test, or a comparison by AIC


def curvature_notices(problem: Problem, theta: Floats, curvature: Curvature) -> list[Notice]:
    if not curvature.flat.any():
        return []
    names = np.array([p.name for p in problem.parameters], dtype=object)
    diverging, notices = _diverging(problem, theta, curvature), []
    is_log_mean = np.array([p.is_log_mean for p in problem.parameters], dtype=bool)
    if (vanishing := diverging & is_log_mean & (theta + np.log(problem.scales) < 0)).any():
        message = (
            f"{listing(names[vanishing])}: the mean of the logarithm runs off to minus infinity, so the coefficient "
            "is going to zero. The data may want the other sign: swap lognormal and negative_lognormal."
        )
        notices.append(Notice("diverging", message))
    if (diverging & ~vanishing).any():
        message = (
            f"{listing(names[diverging & ~vanishing])}: the likelihood keeps rising as this runs off to infinity, "
            "because some probability is going to 0 or 1. The value shown is only where the search stopped, "
            "and has no standard error. Hold it at a large value under `fixed`, or remove the term."
        )
        notices.append(Notice("diverging", message))
    if (flat := curvature.undefined & ~diverging).any():
        shape = "is not at a peak" if curvature.is_saddle else "is flat"
        message = (
            f"The likelihood {shape} along a combination of {listing(names[flat])}, so these have no standard "
            "errors. Remove or fix one of them, or use fewer classes."
        )
        notices.append(Notice("singular_hessian", message))
    return notices


def _diverging(problem: Problem, theta: Floats, curvature: Curvature) -> Flags:
    """Large is not enough, since sound coefficients can be large: the likelihood must also be flat there."""
    sizes = _typical_sizes(problem)
    effects = np.abs(curvature.flat_part(theta)) * sizes
    for i, p in enumerate(problem.parameters):
        if p.is_logarithmic:
            effects[i] = (
                abs(theta[i])
                if p.is_spread
                else max(-theta[i] - np.log(sizes[i]), np.exp(min(theta[i], 300)) * sizes[i])
            )
    return np.asarray(curvature.undefined & (effects > _CERTAIN))


def _typical_sizes(problem: Problem) -> Floats:
    """Each term's root mean square where it is not zero, so that a rare dummy has size one."""
    design, sizes = problem.model.design, []
    initial = list(problem.spec.initial)
    for p in problem.parameters:
        if p.part == "initial":
            x = design.x_initial[initial.index(p.term)]
        elif p.part == "transition":
            x = design.x[design.transition_features[p.owner][p.term]]
        else:
            x = design.x[design.utility_features[p.owner][p.term] :][: design.n_alternatives - 1]
        sizes.append(np.sqrt(np.vdot(x, x) / max(np.count_nonzero(x), 1)) or 1.0)
    return np.array(sizes)


def class_notices(problem: Problem, shares: Floats) -> list[Notice]:
    return [
        Notice(
            "empty_class",
            f"The class {name} holds only {share:.2%} of occasions, too few to estimate it. "
            "Remove it, or give it a rule that differs more from the others.",
        )
        for name, share in zip(problem.spec.classes, shares, strict=True)
        if share < 0.01 and share * problem.model.design.n_rows < 1000
    ]


def start_notices(starts: Starts) -> list[Notice]:
    close_rival = len(starts.optima) > 1 and starts.optima[0] - starts.optima[1] < _RIVAL
    if not close_rival and (starts.finished < 2 or 4 * starts.reached_best > starts.finished):
        return []
    others = f" Others ended at {listing((f'{loglik:.2f}' for loglik in starts.optima[1:]), 4)}." * (
        len(starts.optima) > 1
    )
    message = (
        f"The likelihood has several optima: {starts.reached_best} of {starts.finished} finished starts reached "
        f"the best, {starts.optima[0]:.2f}.{others} Raise estimation.starts to be surer that none is higher."
    )
    return [Notice("local_optima", message)]


def check_draws(problem: Problem, theta: Floats, loglik: float) -> tuple[DrawsCheck | None, list[Notice]]:
    mixing = problem.model.mixing
    if mixing is None:
        return None, []
    more = replace(mixing, draws=min(max(4 * mixing.draws, 200), MOST_DRAWS))
    check = DrawsCheck(draws=more.draws, loglik=problem.model.with_mixing(more).evaluate(theta).loglik)
    notices = []
    if abs(check.loglik - loglik) > _DRAWS_MATTER:
        message = (
            f"With {more.draws:,} draws in place of {mixing.draws:,}, the log-likelihood at these values moves by "
            f"{check.loglik - loglik:+.2f}, enough to sway a comparison of models. Raise estimation.draws."
        )
        notices.append(Notice("few_draws", message))
    if at_zero := [p.name for p, stuck in zip(problem.parameters, problem.at_zero(theta), strict=True) if stuck]:
        message = (
            f"{listing(at_zero)}: estimated at zero, the edge of its range, so it has no standard error. "
            "The data show no spread here: consider removing the distribution."
        )
        notices.append(Notice("zero_spread", message))
    return check, notices
