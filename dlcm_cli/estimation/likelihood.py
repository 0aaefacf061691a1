"""The likelihood as a function of every parameter, the memory's too, which changes the design itself."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.design.design import Design
from dlcm_cli.model.model import Evaluation, Model

Designs = Callable[[float], Design]  # at each value of the memory's parameter

# The terms are smooth in it, so the error of a central difference is about the square of this.
_STEP = 2e-5


class Likelihood:
    """With `designs`, the last parameter is the memory's, which lies between `low` and `high`."""

    def __init__(self, model: Model, designs: Designs | None = None, low: float = 0.0, high: float = 0.0) -> None:
        self._model, self._designs, self._ends = model, designs, (low - 2 * _STEP, high + 2 * _STEP)
        self._at = lru_cache(maxsize=3)(lambda value: model.on(designs(value) if designs else model.design))

    def model_at(self, theta: Floats) -> Model:
        return self._at(float(np.clip(theta[-1], *self._ends))) if self._designs else self._model

    def evaluate(self, theta: Floats) -> Evaluation:
        loglik, gradient = self.model_at(theta).evaluate(theta)
        if self._designs:
            gradient[-1] = self._slopes(theta).sum()
        return Evaluation(loglik, gradient)

    def by_person(self, theta: Floats) -> tuple[Floats, Floats]:
        logliks, scores = self.model_at(theta).by_person(theta)
        if self._designs:
            scores[:, -1] = self._slopes(theta)
        return logliks, scores

    def _slopes(self, theta: Floats) -> Floats:
        """(N,) each person's score for the memory's parameter. Differenced before summing, it keeps more digits."""
        above, below = (self.model_at(theta[-1:] + step).by_person(theta)[0] for step in (_STEP, -_STEP))
        with np.errstate(all="ignore"):
            return (above - below) / (2 * _STEP)
