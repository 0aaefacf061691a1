"""What the log-likelihood along the memory grid says about the decay."""

from collections.abc import Callable

from dlcm_cli.base.errors import Notice
from dlcm_cli.base.progress import stage
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.sample import Sample
from dlcm_cli.design.values import MemoryPoint
from dlcm_cli.estimation.crossing import crossing, root_of
from dlcm_cli.estimation.fit import Fit
from dlcm_cli.estimation.optimum import Optimum
from dlcm_cli.estimation.problem import Problem
from dlcm_cli.estimation.results import Z_95, DecayInterval, GridPoint
from dlcm_cli.estimation.starts import off_zero

_MISSED = 1.0  # log-likelihood lost by keeping to the grid
_ROUNDS = 20
_CLOSE = 3.0  # a parabola is trusted through points that are no further below the best
_AT_PEAK = 0.005


def decay_is_searched(sample: Sample, best: MemoryPoint) -> bool:
    return sample.uses_memory and len(sample.spec.memory.decay) > 1 and best.length != 1


def full_grid(sample: Sample, logliks: dict[MemoryPoint, float]) -> list[GridPoint]:
    """Every point that was asked for. At length 1, the one fit stands for all decays."""
    return [
        GridPoint(decay=decay, memory_length=point.length, loglik=loglik)
        for point, loglik in logliks.items()
        for decay in (sample.spec.memory.decay if point.length == 1 and sample.uses_memory else [point.decay])
    ]


def measured_decay_interval(fit: Fit) -> DecayInterval:
    """At the best length. Each refit is one climb from the nearest optimum so far."""
    builder, length, thetas = DesignBuilder(fit.sample), fit.memory.length, {fit.memory.decay: fit.theta}

    def loglik_at(decay: float) -> float:
        problem = Problem.of(fit.sample.spec, builder.at(MemoryPoint(length, decay)))
        nearest = min(thetas, key=lambda other: abs(other - decay))
        optimum = problem.finish(Optimum(off_zero(problem, thetas[nearest])))
        thetas[decay] = optimum.theta
        return optimum.loglik

    with stage("Refining mu"):
        return decay_interval({p.decay: loglik for p, loglik in fit.profile.items() if p.length == length}, loglik_at)


def decay_interval(grid: dict[float, float], loglik_at: Callable[[float], float]) -> DecayInterval:
    """The 95% likelihood-ratio interval, within the grid's range.

    Real profiles are skewed, so a parabola through distant points misplaces the peak and both ends.
    They are found by further fits.
    """
    logliks = dict(grid)
    for _ in range(_ROUNDS):
        peak, height, due = _peak(logliks)
        if not due:
            break
        logliks |= {decay: loglik_at(decay) for decay in due}

    def end(side: int) -> float | None:
        known = {side * (d - peak): root_of(height - loglik) for d, loglik in logliks.items() if side * (d - peak) > 0}
        limit = max(known, default=0.0)
        distance = crossing(lambda distance: root_of(height - loglik_at(peak + side * distance)), known, limit, limit)
        return None if distance is None else peak + side * distance

    return DecayInterval(low=end(-1), high=end(1), peak=peak, peak_loglik=height)


def _peak(logliks: dict[float, float]) -> tuple[float, float, list[float]]:
    """Its place and height by a parabola through the best three points, and where to fit to be sure of it."""
    decays, best = sorted(logliks), max(logliks, key=logliks.__getitem__)
    at, height = decays.index(best), logliks[best]
    roots = {decay: root_of(height - logliks[decay]) for decay in decays[max(at - 1, 0) : at + 2]}
    due = [best + (d - best) * max(Z_95 / root, 0.2) for d, root in roots.items() if root > root_of(_CLOSE)]
    if len(decays) == 2:
        return best, height, due or [sum(decays) / 2]
    a, b, c = decays[min(max(at - 1, 0), len(decays) - 3) :][:3]
    slope = (logliks[b] - logliks[a]) / (b - a)
    bend = ((logliks[c] - logliks[b]) / (c - b) - slope) / (c - a)
    if not (bend < 0 and a < (vertex := (a + b - slope / bend) / 2) < c):
        return best, height, due
    top = logliks[a] + (vertex - a) * (slope + bend * (vertex - b))
    if top - height > _AT_PEAK:
        return best, height, [*due, vertex]
    return vertex, max(top, height), due


def profile_notices(fit: Fit, interval: DecayInterval | None) -> list[Notice]:
    sample, best, weights = fit.sample, fit.memory, fit.problem.model.design.weights
    memory, notices = sample.spec.memory, []
    missed = interval.peak_loglik - fit.optimum.loglik if interval else 0.0
    if interval and missed > _MISSED * (1.0 if weights is None else weights.mean()):
        message = (
            f"The profile peaks between grid points, at a decay of {interval.peak:.3g} and {missed:.1f} higher. "
            f"The estimates are for {best.decay:g}. Use a finer memory.decay there, or `decay: estimate`."
        )
        notices.append(Notice("coarse_grid", message))
    if interval and best.decay in (memory.decay[0], memory.decay[-1]):
        remedy = (
            "Extend memory.decay on that side." if best.decay else "Zero means no forgetting, and is the least allowed."
        )
        notices.append(Notice("grid_edge", f"The best decay, {best.decay:g}, is at an end of the grid. {remedy}"))
    at_end = best.length in (memory.length[0], memory.length[-1]) and best.length not in (1, "all")
    if sample.uses_memory and len(memory.length) > 1 and at_end:
        message = f"The best memory length, {best.length}, is at an end of the list. Extend memory.length on that side."
        notices.append(Notice("grid_edge", message))
    if sample.uses_memory and best.length == 1 and len(memory.decay) > 1:
        message = (
            "With a memory length of 1 the only memory has all the weight, so the decay (mu) cannot matter: "
            "it is neither estimated nor counted in AIC and BIC. Use a longer memory to learn about it."
        )
        notices.append(Notice("decay_irrelevant", message))
    return notices
