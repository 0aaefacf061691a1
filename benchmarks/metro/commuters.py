"""Commuters who choose between two routes by the model of specs/metro.yaml, from what they met on earlier days."""

import numpy as np
from scipy.special import expit

from dlcm_cli.base.arrays import Floats, Ints

# Under the names of the spec that dlcm assign writes.
TRUTH = {
    "initial.compensatory.constant": 2.0,
    "initial.compensatory.top": -3.0,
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

    They choose at random until the second trip after the one by which they have tried both routes.
    """

    def __init__(self, n: int) -> None:
        self._trips, self._last, self._since_both = np.zeros((3, n), int)
        self._times_chosen = np.zeros((n, 2))
        self._when = np.full((n, 2, 2), -np.inf)  # person, route, memory
        self._memory = np.zeros((n, 2, 2, 2))  # and of each trip, its utility and its chance of standing
        self._surprise, self._weighs = np.zeros(n), np.zeros(n, bool)

    def choose(self, who: Ints, rng: np.random.Generator) -> Ints:
        share = self._times_chosen[who] / np.maximum(self._trips[who], 1)[:, None]
        initial = _term("initial.compensatory", constant=1, top=share.max(axis=1))
        stay, switch = (
            _term(f"transition.{name}.compensatory", constant=1, standing=self._surprise[who])
            for name in ("compensatory", "habit")
        )
        odds = np.where(self._since_both[who] == 2, initial, np.where(self._weighs[who], stay, switch))
        self._weighs[who] = rng.random(len(who)) < expit(odds)
        habit = _term("habit", lag=np.eye(2)[self._last[who]], share=share)
        utility = np.where(self._weighs[who, None], self._expected(who)[..., 0], habit)
        second = np.where(self._since_both[who] >= 2, expit(utility[:, 1] - utility[:, 0]), 0.5)
        return (rng.random(len(who)) < second).astype(int)

    def remember(self, who: Ints, route: Ints, hours: Floats, density: Floats, standing: Floats) -> None:
        crowding = np.stack([(density >= 1) & (density < 2), density >= 2])
        stood = np.stack([(standing >= 0.4) & (standing <= 0.7), standing > 0.7])
        in_band = (crowding[:, None] & stood).reshape(4, -1)
        terms = {f"time_{band}": hours * inside for band, inside in zip(_BANDS, in_band, strict=True)}
        expected = self._expected(who)[np.arange(len(who)), route, 1]
        self._surprise[who] = (standing - expected) * (self._times_chosen[who, route] > 0)
        self._when[who, route, 1], self._memory[who, route, 1] = self._when[who, route, 0], self._memory[who, route, 0]
        self._when[who, route, 0] = self._trips[who]
        self._memory[who, route, 0] = np.stack([_term("compensatory", time=hours, **terms), standing], axis=1)
        self._times_chosen[who, route] += 1
        self._trips[who] += 1
        self._last[who] = route
        self._since_both[who] += self._times_chosen[who].min(axis=1) > 0

    def _expected(self, who: Ints) -> Floats:
        weight = 1 / (self._trips[who, None, None] - self._when[who])[..., None]
        return (weight * self._memory[who]).sum(axis=2) / np.maximum(weight.sum(axis=2), 1e-12)


def _term(part: str, **terms: Floats | int) -> Floats:
    return np.asarray(sum(TRUTH[f"{part}.{name}"] * values for name, values in terms.items()))
