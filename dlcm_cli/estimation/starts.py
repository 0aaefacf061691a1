"""Starting values: seeded, spread around each class's own pooled logit, and free of units."""

from collections.abc import Iterator, Mapping

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.estimation.em import fit_weighted_logits
from dlcm_cli.estimation.problem import Problem


def plain_starts(plain: Problem, count: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Starts for the model without spreads. The first is the least scattered, and takes the spec's `start`."""
    spec, parameters, n_classes = plain.spec, plain.parameters, plain.model.n_classes
    choices = plain.coordinates.only(plain.coordinates.logit < n_classes)
    everyone = np.ones((n_classes, plain.model.design.n_rows))
    weights = plain.model.counts_of(everyone, everyone[:, None] * everyone)
    pooled = fit_weighted_logits(
        plain.model, choices, _with_plain_values(plain, np.zeros(len(parameters)), spec.fixed), weights
    )
    owner = np.array([p.owner for p in parameters], dtype=int)
    names = list(spec.classes)
    # A transition constant's sign for staying put. The reference class stays by entering no other.
    staying = np.array(
        [
            (p.target == p.owner) - (p.owner == n_classes - 1)
            if p.part == "transition" and spec.moves_from(names[p.owner])[0][p.term] == "1"
            else 0
            for p in parameters
        ]
    )
    for index in range(count):
        if index == 0:
            # Just enough difference between classes that identical ones can part.
            stretch = np.geomspace(1.5, 1 / 1.5, n_classes)[owner] if n_classes > 1 else 1.0
            scatter, stickiness = 0.05 * (n_classes > 1), np.ones(n_classes)
        else:
            # Classes differ both in how sharply they choose and in which terms they care about.
            stretch = rng.lognormal(0, 0.8, n_classes)[owner] * rng.lognormal(0, rng.uniform(0.5, 1.5), len(owner))
            scatter, stickiness = 2.5 * 0.04 ** rng.uniform(), rng.uniform(-1, 4, n_classes)
        noise = plain.coordinates.basis @ rng.normal(0, scatter, len(plain.coordinates.logit))
        theta = np.where(plain.free, pooled * stretch + staying * stickiness[owner] + noise, pooled)
        yield _with_plain_values(plain, theta, {**spec.start, **spec.fixed}) if index == 0 else theta


def with_spreads(problem: Problem, plain_theta: Floats, values: Mapping[str, float]) -> Floats:
    """A start for the mixed model from coefficients of the one without spreads, then overridden by `values`."""
    theta, scales, parameters = plain_theta.copy(), problem.scales, problem.parameters
    means = {(p.owner, p.term): plain_theta[i] for i, p in enumerate(parameters) if p.distribution and not p.is_spread}
    for i, p in enumerate(parameters):
        if p.name in values:
            theta[i] = values[p.name]
        elif p.is_non_negative:
            # Away from zero, where the slope in a spread vanishes.
            theta[i] = 0.5 if p.is_logarithmic else max(0.5 / scales[i], 0.25 * abs(means[p.owner, p.term]))
        elif p.is_log_mean:
            theta[i] = np.log(max(p.sign * plain_theta[i], 0.05 / scales[i]))
    return theta


def off_zero(problem: Problem, theta: Floats) -> Floats:
    """An optimum of a similar problem, made fit to start this one: spreads positive and able to move."""
    return np.where(problem.non_negative, np.maximum(np.abs(theta), 0.1 * problem.units), problem.reflected(theta))


def _with_plain_values(plain: Problem, theta: Floats, values: Mapping[str, float]) -> Floats:
    theta = theta.copy()
    for i, p in enumerate(plain.parameters):
        if p.name in values and not p.is_spread:
            theta[i] = p.sign * np.exp(values[p.name]) if p.is_logarithmic else values[p.name]
    return theta
