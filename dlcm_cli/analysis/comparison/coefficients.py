"""A spec's logits in a form that does not depend on how they were written.

Each term is expanded into a sum of products of columns. Each logit then gives each of its options one total
coefficient on each product, which is called a cell here. The cells are linear in the model's coefficients, so two
models can be compared by linear algebra, whatever their terms and classes are called and whichever option is the
reference.

Some parameters, such as a memory's decay, sit inside the terms and not in front of them. These inner parameters
are given a number or a symbol first, and then count as part of the products.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dlcm_cli.analysis.comparison.compared_fit import ComparedFit
from dlcm_cli.base.text import label_key, name_key
from dlcm_cli.spec.canonical import Polynomial, Product, as_node, for_alternative, number, polynomial, written_out
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.functions import OPERATIONS
from dlcm_cli.spec.parameters import Parameter, Role, equal_groups, list_parameters
from dlcm_cli.spec.terms import HISTORY, REMEMBERING

# Given arguments that are the same for every alternative, these operations are too.
_KEEP_COMMON = (*OPERATIONS, "name", "number", "text", "parameter", "sum", "product", "lag", "chosen")


class Cell(NamedTuple):
    logit: str
    owner: int | None  # the class that chooses, or that is being left
    target: int | None  # the class being entered
    detail: Hashable  # an alternative, or a spread's distribution
    product: Product


Cells = dict[Cell, float]


@dataclass(frozen=True)
class Coefficients:
    """A model's cells are `constant`, plus each of `slopes` times the free coefficient that it is named after."""

    classes: Sequence[str]
    constant: Cells
    slopes: dict[str, Cells]
    closed: frozenset[Cell]  # options that have probability 0

    def renumbered(self, places: Sequence[int]) -> "Coefficients":
        """With class k moved to `places[k]`."""

        def moved(cell: Cell) -> Cell:
            owner, target = (None if k is None else places[k] for k in (cell.owner, cell.target))
            return cell._replace(owner=owner, target=target)

        return replace(
            self,
            constant={moved(cell): c for cell, c in self.constant.items()},
            slopes={name: {moved(cell): c for cell, c in cells.items()} for name, cells in self.slopes.items()},
            closed=frozenset(map(moved, self.closed)),
        )

    def products(self) -> Iterator[tuple[Cell, Product]]:
        return ((cell, cell.product) for cells in (self.constant, *self.slopes.values()) for cell in cells)


def is_inner(parameter: Parameter) -> bool:
    return not (parameter.multiplies_term or parameter.is_spread)


def symbol(name: str) -> Node:
    """Stands for the value of an inner parameter that is left free."""
    return Node("parameter", (), name)


def linear_scale(parameter: Parameter, value: float) -> float:
    """A lognormal coefficient enters by its median, so that it can be matched with a plain coefficient."""
    return math.exp(min(value, 700)) if parameter.is_log_mean else value


def leaders_of(fit: ComparedFit) -> dict[str, str]:
    """For each parameter, the one name that stands for it and for all that are `equal` to it."""
    leaders = {name: group[0] for group in equal_groups(fit.spec) for name in group}
    return {p.name: leaders.get(p.name, p.name) for p in list_parameters(fit.spec)}


def coefficients_of(fit: ComparedFit, values: Mapping[str, Node], with_memory: bool = True) -> Coefficients:
    """`values` replaces some of the free inner parameters. Without memory, all ways of remembering look alike."""
    logits = _Logits(fit, values, with_memory)
    spec = fit.spec
    constant: Cells = defaultdict(float)
    slopes: dict[str, Cells] = defaultdict(lambda: defaultdict(float))
    for p in (p for p in list_parameters(spec) if not is_inner(p)):
        is_fixed = p.name in spec.fixed
        cells = constant if is_fixed else slopes[logits.leaders[p.name]]
        for cell, c in logits.cells_of(p).items():
            cells[cell] += c * (linear_scale(p, spec.fixed[p.name]) if is_fixed else 1.0)
    nonzero = {cell: c for cell, c in constant.items() if c}
    return Coefficients(logits.classes, nonzero, dict(slopes), frozenset(logits.closed()))


class _Logits:
    """The options of each logit, and what each coefficient adds to their utilities."""

    def __init__(self, fit: ComparedFit, values: Mapping[str, Node], with_memory: bool) -> None:
        self._fit, self._spec, self._with_memory = fit, fit.spec, with_memory
        self.classes, self.leaders = list(fit.spec.classes), leaders_of(fit)
        self._inner = {
            name: number(fit.spec.fixed[name]) if name in fit.spec.fixed else values.get(leader, symbol(leader))
            for name in (p.name for p in list_parameters(fit.spec) if is_inner(p))
            for leader in [self.leaders[name]]
        }

    def cells_of(self, p: Parameter) -> Cells:
        return self._membership_cells(p) if p.is_membership else self._choice_cells(p)

    def closed(self) -> Iterator[Cell]:
        spec = self._spec
        for owner, origin in [(None, None), *enumerate(self.classes)]:
            logit, allowed = "initial" if origin is None else "transition", spec.open_to(origin)
            yield from (Cell(logit, owner, s, None, ()) for s, name in enumerate(self.classes) if name not in allowed)
        for k, latent in enumerate(spec.classes.values()):
            unknown = frozenset(label for label in latent.alternatives or () if self._fit.alternative(label) is None)
            choosable = self._choosable(k)
            left_out = [unknown] if unknown else [j for j in self._fit.alternatives if j not in choosable]
            yield from (Cell("choice", k, None, j, ()) for j in left_out)
        if spec.data.session and not spec.transition and len(self.classes) > 1:
            yield Cell("move between sessions", None, None, None, ())

    def _membership_cells(self, p: Parameter) -> Cells:
        owner, origin = (None, None) if p.role is Role.INITIAL else (p.owner, self.classes[p.owner])
        logit = "initial" if origin is None else "transition"
        sources = self._spec.initial if origin is None else self._spec.moves_from(origin)[0]
        targets = [self.classes.index(name) for name in self._spec.open_to(origin)]
        return {
            Cell(logit, owner, target, None, product): c * ((target == p.target) - 1 / len(targets))
            for product, c in self._polynomial(sources[p.term]).items()
            for target in targets
        }

    def _choice_cells(self, p: Parameter) -> Cells:
        utility = self._spec.classes[self.classes[p.owner]].utility
        term = self._polynomial(utility[p.term].term)
        if p.factor is not None:
            factor = self._polynomial(utility[p.factor].term)
            return {Cell("spread", p.owner, None, p.distribution, (as_node(term), as_node(factor))): 1.0}
        return {cell: c * p.sign for cell, c in self._by_alternative(p.owner, term).items()}

    def _by_alternative(self, k: int, term: Polynomial) -> Cells:
        values = {label: for_alternative(term, label) for label in self._choosable(k)}
        cells: Cells = {}
        for product in {product for own in values.values() for product in own}:
            row = np.array([own.get(product, 0.0) for own in values.values()])
            if self._is_common(product):  # then it cancels from the logit, and only its differences count
                row -= row.mean()
            cells |= {Cell("choice", k, None, j, product): c for j, c in zip(values, row, strict=True)}
        return cells

    def _is_common(self, product: Product) -> bool:
        """Whether it surely has one value for all alternatives. In the long layout, any column may differ."""
        nodes = [node for factor in product for node in factor.walk()]
        names = [node.value for node in nodes if node.op == "name"]
        if names and (self._spec.data.layout != "wide" or set(names) & set(HISTORY)):
            return False
        return all(node.op in _KEEP_COMMON for node in nodes)

    def _choosable(self, k: int) -> list[str]:
        names = [self._fit.alternative(label) for label in self._spec.classes[self.classes[k]].alternatives or ()]
        return [j for j in self._fit.alternatives if j in names or None in names or not names]

    def _polynomial(self, source: str) -> Polynomial:
        def completed(node: Node) -> Node:
            if node.op == "alt":
                name = self._fit.alternative(node.value)
                return Node("attribute", (node,)) if name is None else node._replace(value=label_key(name))
            args = tuple(map(completed, node.args))
            return node._replace(args=(*args, self._memory()) if node.op in REMEMBERING and self._with_memory else args)

        return polynomial(completed(written_out(self._spec, source)))

    def _memory(self) -> Node:
        """The memory as one more argument of expected(). A point that a grid selected counts as given."""
        memory, selected = self._spec.memory, self._fit.record.memory
        value = self._inner.get(f"memory.{memory.parameter}", number(selected.value))
        settings = (memory.rule, selected.length, memory.clock and name_key(memory.clock))
        return Node("memory", () if selected.length == 1 else (value,), repr(settings))
