"""Whether a forecast's baseline gives back the shares that were observed in the fitted data."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.errors import Notice, quoted
from dlcm_cli.forecasting.scenarios.population import Population

FALSE_ALARMS = 0.05  # for all the tests together
_FOR_OVERALL = 0.2  # of those, spent on the shares over all occasions. The rest goes to the single occasions.
_MOST_PERIODS = 40  # more occasions than these are tested in runs of several


def baseline_misses(population: Population, predicted: Floats, observed: Floats) -> list[Notice]:
    """Test each alternative's share, overall and by occasion, with Bonferroni's correction.

    Args:
        population: Only the rows that it counts are tested.
        predicted: (J, n) the baseline's probabilities.
        observed: (J, n) 1 for the alternative that was chosen, or its probability where that is uncertain. NaN on a
            row that has no choice.
    """
    rows = np.flatnonzero(population.counted & ~np.isnan(observed[0]))
    if not len(rows):
        return []
    panel, person, occasion = population.panel, population.panel.person[rows], population.panel.occasion[rows] + 1
    weights, ranks = population.weights[person], np.unique(occasion, return_inverse=True)[1]
    periods = ranks // -(-(ranks.max() + 1) // _MOST_PERIODS)
    if periods.any():
        tests = [(0 * periods, _FOR_OVERALL), (periods, 1 - _FOR_OVERALL)]
    else:
        tests = [(periods, 1.0)]
    tested = range(len(observed))
    if len(observed) <= 2:
        tested = range(1)  # of two shares, one decides the other
    for period, part in tests:
        z = z_scores([gaps_of(observed[j, rows], predicted[j, rows], weights, person, period) for j in tested])
        if np.abs(z).max() > -NormalDist().inv_cdf(FALSE_ALARMS * part / z.size / 2):
            j, worst = np.unravel_index(np.abs(z).argmax(), z.shape)
            within = period == worst
            ours, theirs = (np.average(x[j, rows[within]], weights=weights[within]) for x in (predicted, observed))
            first, last = occasion[within].min(), occasion[within].max()
            when = ""
            if period.any():
                if first == last:
                    when = f" on occasion {first}"
                else:
                    when = f" on occasions {first} to {last}"
            remedy = "Look for a missing constant, term or class."
            if population.outcomes.is_needed:
                remedy += " If the outcomes depend on another column, name it in forecast.outcomes_by."
            message = (
                f"The baseline gives {quoted(panel.alternatives[j])} a share of {ours:.1%}{when}, "
                f"against {theirs:.1%} in the data. Chance does not explain that gap, so the forecasts may be off "
                f"as well. {remedy}"
            )
            return [Notice("baseline_misses", message)]
    return []


class Gaps(NamedTuple):
    """One alternative's observed choices less its predicted ones, by period."""

    total: Floats
    clustered: Floats  # its variance, from each person's own total
    binomial: Floats  # its variance if choices were independent


def gaps_of(observed: Floats, predicted: Floats, weights: Floats, person: Ints, period: Ints) -> Gaps:
    """The rows are in order of person and period."""
    gaps = weights * (observed - predicted)
    firsts = np.flatnonzero((np.diff(person, prepend=-1) != 0) | (np.diff(period, prepend=-1) != 0))
    return Gaps(
        total=np.asarray(np.bincount(period, gaps), np.float64),
        clustered=np.asarray(np.bincount(period[firsts], np.add.reduceat(gaps, firsts) ** 2), np.float64),
        binomial=np.maximum(np.bincount(period, weights**2 * predicted * (1 - predicted)), 1e-12),
    )


def z_scores(by_alternative: Sequence[Gaps]) -> Floats:
    """(alternatives, periods) each total over its standard error.

    A person's choices hang together, so the variance is clustered. That is too low just when a rare alternative
    happens to be chosen seldom. So its floor is the binomial variance, times what clustering usually adds to that.
    """
    total, clustered, binomial = np.stack(by_alternative, axis=1)
    design_effect = np.maximum(np.median(clustered / binomial, axis=0), 1.0)
    return np.asarray(total / np.sqrt(np.maximum(clustered, design_effect * binomial)))
