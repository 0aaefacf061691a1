"""Commuters who choose between two routes by the model of the spec that `dlcm assign` writes."""

import numpy as np
from scipy.special import expit

from dlcm_cli.base.arrays import Floats, Ints

# Under that spec's names. The coefficients of time are three times the paper's, so the multipliers are the paper's.
TRUTH = {
    "initial.compensatory.constant": 0.0,
    "transition.compensatory.compensatory.constant": 1.5,
    "transition.compensatory.compensatory.standing": 1.4,
    "transition.habit.compensatory.constant": -2.3,
    "transition.habit.compensatory.standing": 1.8,
    "compensatory.time": -15.0,
    "compensatory.time_c1_s1": -0.87,
    "compensatory.time_c1_s2": -1.32,
    "compensatory.time_c2_s1": -2.37,
    "compensatory.time_c2_s2": -2.91,
    "habit.lag": 1.5,
    "habit.share": 3.0,
}
_BANDS = ("c1_s1", "c1_s2", "c2_s1", "c2_s2")


class Commuters:
    """Each remembers the last two trips on each route, weighted by 1 over their age.

    Of a route that they have not tried, they expect its `usual` hours, density and standing: (people, routes, 3).
    They make their first trip by those alone.
    """

    def __init__(self, usual: Floats) -> None:
        n = len(usual)
        self._trips, self._last = np.zeros((2, n), int)
        self._times_chosen = np.zeros((n, 2))
        self._when = np.full((n, 2, 2), -np.inf)  # by person, route and remembered trip
        self._memory = np.zeros((n, 2, 2, 2))  # for each of those, its utility and its chance of standing
        self._prior = _remembered(*usual.transpose(2, 0, 1))
        self._surprise, self._weighs = np.zeros(n), np.zeros(n, bool)

    def choose(self, who: Ints, rng: np.random.Generator) -> Ints:
        """1 for those who take the second route."""
        trips = self._trips[who]
        stay, switch = (
            _term(f"transition.{name}.compensatory", constant=1, standing=self._surprise[who])
            for name in ("compensatory", "habit")
        )
        odds = np.where(
            trips == 1, _term("initial.compensatory", constant=1), np.where(self._weighs[who], stay, switch)
        )
        self._weighs[who] = (rng.random(len(who)) < expit(odds)) | (trips == 0)
        habit = _term(
            "habit", lag=np.eye(2)[self._last[who]], share=self._times_chosen[who] / np.maximum(trips, 1)[:, None]
        )
        utility = np.where(self._weighs[who, None], self._expected(who)[..., 0], habit)
        return (rng.random(len(who)) < expit(utility[:, 1] - utility[:, 0])).astype(int)

    def remember(self, who: Ints, route: Ints, hours: Floats, density: Floats, standing: Floats) -> None:
        self._surprise[who] = standing - self._expected(who)[np.arange(len(who)), route, 1]
        self._when[who, route, 1], self._memory[who, route, 1] = self._when[who, route, 0], self._memory[who, route, 0]
        self._when[who, route, 0], self._memory[who, route, 0] = self._trips[who], _remembered(hours, density, standing)
        self._times_chosen[who, route] += 1
        self._trips[who] += 1
        self._last[who] = route

    def _expected(self, who: Ints) -> Floats:
        weight = 1 / (self._trips[who, None, None] - self._when[who])[..., None]
        mean = (weight * self._memory[who]).sum(axis=2) / np.maximum(weight.sum(axis=2), 1e-12)
        return np.where(self._times_chosen[who, :, None] > 0, mean, self._prior[who])


def _remembered(hours: Floats, density: Floats, standing: Floats) -> Floats:
    """A trip's utility and its chance of standing, along a new last axis."""
    crowding = ((density >= 1) & (density < 2), density >= 2)
    stood = ((standing >= 0.4) & (standing <= 0.7), standing > 0.7)
    in_band = (crowded & standing_band for crowded in crowding for standing_band in stood)
    terms = {f"time_{band}": hours * inside for band, inside in zip(_BANDS, in_band, strict=True)}
    return np.stack([_term("compensatory", time=hours, **terms), standing], axis=-1)


def _term(part: str, **terms: Floats | int) -> Floats:
    return np.asarray(sum(TRUTH[f"{part}.{name}"] * values for name, values in terms.items()))
