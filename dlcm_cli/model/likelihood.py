"""The likelihood as a function of every parameter, including those inside terms, which change the design itself."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.design import Design, UndefinedTerm
from dlcm_cli.design.memory import MARGIN, settings_of
from dlcm_cli.model.model import Evaluation, Model
from dlcm_cli.spec.meaning.parameters import Role
from dlcm_cli.spec.sections.schema import Spec


@dataclass(frozen=True)
class Designs:
    """A sample's designs under a spec, with people's weights divided by `unit`."""

    builder: DesignBuilder
    spec: Spec
    unit: float = 1.0

    def at(self, estimates: Mapping[str, float], steps: Mapping[str, float] | None = None) -> Design:
        design = self.builder.at(settings_of(self.spec, estimates), steps)
        if design.weights is None:
            return design
        return replace(design, weights=design.weights / self.unit)


class Likelihood:
    """The log-likelihood and its score. It is minus infinity where a term is undefined, so line searches back away."""

    def __init__(self, model: Model, designs: Designs | None = None, steps: Mapping[str, float] | None = None) -> None:
        """Without `designs` the model's own never changes. `steps` name the parameters that need the terms' slopes."""
        self._model, self._designs = model, designs
        self._inside = [i for i, p in enumerate(model.parameters) if p.changes_design]
        self._lambdas = [i for i, p in enumerate(model.parameters) if p.role is Role.NEST]
        names = [model.parameters[i].name for i in self._inside]
        self._ends = np.reshape([model.parameters[i].natural_range for i in self._inside], (-1, 2)).T
        self._at = lru_cache(maxsize=2)(
            lambda values: model.on(designs.at(dict(zip(names, values, strict=True)), steps)) if designs else model
        )
        self._latest: tuple[Floats, tuple[Floats, Floats]] | None = None

    def model_at(self, theta: Floats) -> Model:
        """The model with its terms computed at theta. Raises UndefinedTerm if one of them is undefined there."""
        if self._designs is None:
            return self._model
        low, high = self._ends
        return self._at(tuple(np.clip(theta[self._inside], low - MARGIN, high + MARGIN).tolist()))

    def evaluate(self, theta: Floats) -> Evaluation:
        if not self.is_defined_at(theta):
            return Evaluation(-np.inf, np.full(len(theta), np.nan))
        if self._model.is_simulated:  # then it is worked out person by person in any case
            return Evaluation.summed(*self.by_person(theta))
        return self.model_at(theta).evaluate(theta)

    def by_person(self, theta: Floats) -> tuple[Floats, Floats]:
        """The latest is kept, since a climb begins where another ended."""
        if not self.is_defined_at(theta):
            return np.full(1, -np.inf), np.full((1, len(theta)), np.nan)
        if self._latest is None or not np.array_equal(theta, self._latest[0]):
            self._latest = theta.copy(), self.model_at(theta).by_person(theta)
        return self._latest[1]

    def is_defined_at(self, theta: Floats) -> bool:
        try:
            self.model_at(theta)
        except UndefinedTerm:
            return False
        return bool((theta[self._lambdas] > 0).all())
