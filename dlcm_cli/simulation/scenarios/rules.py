"""A spec and sets of its parameters, as the tables that the kernel reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.design.checks import choosable
from dlcm_cli.design.memory import MemoryPoint
from dlcm_cli.estimation.building import allowed_moves
from dlcm_cli.estimation.inference.identification import term_of
from dlcm_cli.model.draws import loadings_of, random_means
from dlcm_cli.simulation.scenarios.kernels import ENTRY, LOADING, RANDOM, Rules
from dlcm_cli.simulation.scenarios.memories import Recipe
from dlcm_cli.simulation.scenarios.population import Population
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.parameters import list_parameters
from dlcm_cli.spec.terms import REMEMBERING, Term, uses

Feature = tuple[Term, int]  # and the memory at which it is computed


@dataclass(frozen=True)
class Behaviour:
    rules: Rules
    memories: list[Recipe]
    utilities: list[Feature]
    memberships: list[Feature]
    state_size: int  # about how many numbers a path holds

    @property
    def is_random(self) -> bool:
        """Whether anything needs drawing."""
        return self.rules.draws_choices or len(self.rules.random) > 0

    @property
    def n_figures(self) -> int:
        return sum(self.rules.choosable.shape) + 1


def behaviour_of(population: Population, theta: Floats, memory: MemoryPoint, numeraires: Sequence[int]) -> Behaviour:
    """theta is (D, P), with the estimates first. `numeraires` has a parameter for each class, or none."""
    spec, terms = population.spec, population.terms
    parameters = list_parameters(spec)
    memories, blend = _memories(theta[:, -1] if spec.memory.estimated else np.full(len(theta), memory.value), memory)
    means = random_means(parameters)
    features: dict[bool, dict[tuple[Node, int], Feature]] = {True: {}, False: {}}
    entries: dict[bool, list[tuple[int, ...]]] = {True: [], False: []}
    for i, p in enumerate(parameters):
        if p.part != "memory" and not p.is_spread:
            term, own = term_of(terms, p), features[p.part == "choice"]
            remembers, owner = uses(term.node, REMEMBERING), len(spec.classes) if p.part == "initial" else p.owner
            for at in range(len(memories) if remembers else 1):
                own.setdefault((term.node, at), (term, at))
                feature, random = list(own).index((term.node, at)), means.index(i) if i in means else -1
                entries[p.part == "choice"].append((owner, p.target, feature, i, random, (1 + at) * remembers))
    rules = Rules(
        theta=np.ascontiguousarray(theta),
        blend=np.column_stack([np.ones(len(theta)), *blend]),
        moves=np.array(entries[False], ENTRY),
        utilities=np.array(entries[True], ENTRY),
        numeraires=np.array([(0, 0, 0, i, means.index(i) if i in means else -1, 0) for i in numeraires], ENTRY),
        random=np.array([(i, parameters[i].sign * parameters[i].is_logarithmic) for i in means], RANDOM),
        loadings=np.array(loadings_of(parameters), LOADING),
        allowed=allowed_moves(spec),
        choosable=choosable(spec, population.panel.alternatives),
        draws_choices=any(population.follows_choices(term.node) for term in terms),
    )
    recipes = [Recipe(population.panel, memory) for memory in memories]
    remembered = 2 * len(terms.nodes(*REMEMBERING)) * sum(recipe.depth for recipe in recipes)
    size = len(population.panel.alternatives) * (remembered + 3 * len(features[True]) + 4) + len(theta) * len(
        spec.classes
    )
    return Behaviour(rules, recipes, list(features[True].values()), list(features[False].values()), size)


def _memories(values: Floats, memory: MemoryPoint) -> tuple[list[MemoryPoint], list[Floats]]:
    """Terms are computed at up to five values of the decay or rate, the first among them, and interpolated between."""
    ends = np.array([values.min(), values.max()])
    knots = np.unique([values[0], *ends, *(ends + values[0]) / 2])
    return [memory.at(knot) for knot in knots], [np.interp(values, knots, own) for own in np.eye(len(knots))]
