"""Whether one fit's model is another's with some restrictions, from their specs alone.

Each logit gives each of its options a coefficient on each product of columns. Those coefficients are the
`cells`. A model fills them linearly from its free parameters, so it is a flat in the space of cells, and one
model is nested in another if its flat lies in the other's. That covers terms that are dropped, fixed, made equal
or added together, whatever they and their classes are called, and whichever option is the reference.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.text import label_key
from dlcm_cli.estimation.inference.derive import Range
from dlcm_cli.estimation.record.results import Record
from dlcm_cli.panel.alternatives import Alternatives
from dlcm_cli.spec.canonical import Polynomial, Product, as_node, for_alternative, polynomial, written_out
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.load import load_spec
from dlcm_cli.spec.parameters import Parameter, equal_groups, list_parameters, parameter_ranges
from dlcm_cli.spec.terms import HISTORY, REMEMBERING

_MOST_PAIRINGS = 720
_ROUNDING = 1e-9
_BY_ALTERNATIVE = ("attribute", "alt", "expected", "best", "regret", *HISTORY)


class Nesting(Enum):
    INSIDE = "inside"
    ON_BOUNDARY = "on the boundary"
    NONE = "none"


class _Cell(NamedTuple):
    part: str
    owner: int | None  # a class
    target: int | None  # a class
    detail: Hashable  # an alternative, or a spread's distribution
    product: Product


_Cells = dict[_Cell, float]


@dataclass(frozen=True)
class Flat:
    """The cells are `offset` plus each direction times a free value that lies in its range."""

    classes: Sequence[str]
    offset: _Cells
    directions: list[_Cells]
    ranges: list[Range]
    closed: frozenset[_Cell]  # options that have probability 0

    @property
    def remembers(self) -> bool:
        factors = {factor for cells in (self.offset, *self.directions) for cell in cells for factor in cell.product}
        return any(node.op in REMEMBERING for factor in factors for node in factor.walk())


def flat_of(record: Record) -> Flat:
    """Of the logits. Memory is no part of it."""
    logits = _Logits(record)
    spec, limits = logits.spec, parameter_ranges(logits.spec)
    leaders = {name: group[0] for group in equal_groups(spec) for name in group}
    offset: _Cells = defaultdict(float)
    directions: dict[str, _Cells] = defaultdict(lambda: defaultdict(float))
    spans: dict[str, Range] = {}
    for p in (p for p in list_parameters(spec) if p.part != "memory"):
        # A lognormal coefficient enters by its median, so that it meets a plain coefficient in the same cells.
        scale = (lambda value: math.exp(min(value, 700))) if p.is_log_mean else float
        if p.name in spec.fixed:
            cells, size = offset, scale(spec.fixed[p.name])
        else:
            leader = leaders.get(p.name, p.name)
            cells, size, spans[leader] = directions[leader], 1.0, (scale(limits[leader][0]), scale(limits[leader][1]))
        for cell, c in logits.cells_of(p).items():
            cells[cell] += c * size
    offset = {cell: c for cell, c in offset.items() if c}
    return Flat(logits.classes, offset, list(directions.values()), list(spans.values()), frozenset(logits.closed()))


class _Logits:
    """A fit's logits: what each can pick, and what each parameter adds to its options."""

    def __init__(self, record: Record) -> None:
        self.spec = load_spec(record.spec)
        self.classes = list(self.spec.classes)
        listed = self.spec.data.alternatives
        self._alternatives = Alternatives(record.alternatives).coded(listed if isinstance(listed, Mapping) else {})

    def cells_of(self, p: Parameter) -> _Cells:
        return self._choice_cells(p) if p.part == "choice" else self._membership_cells(p)

    def closed(self) -> Iterator[_Cell]:
        for owner, origin in [(None, None), *enumerate(self.classes)]:
            part, allowed = "initial" if origin is None else "transition", self.spec.open_to(origin)
            yield from (_Cell(part, owner, s, None, ()) for s, name in enumerate(self.classes) if name not in allowed)
        for k, latent in enumerate(self.spec.classes.values()):
            unknown = frozenset(label for label in latent.alternatives or () if self._name(label) is None)
            choosable = self._choosable(k)
            left_out = [unknown] if unknown else [j for j in self._alternatives if j not in choosable]
            yield from (_Cell("choice", k, None, j, ()) for j in left_out)
        if self.spec.data.session and not self.spec.transition and len(self.classes) > 1:
            yield _Cell("move between sessions", None, None, None, ())

    def _membership_cells(self, p: Parameter) -> _Cells:
        owner, origin = (None, None) if p.part == "initial" else (p.owner, self.classes[p.owner])
        sources = self.spec.initial if origin is None else self.spec.moves_from(origin)[0]
        targets = [self.classes.index(name) for name in self.spec.open_to(origin)]
        return {
            _Cell(p.part, owner, target, None, product): c * ((target == p.target) - 1 / len(targets))
            for product, c in self._polynomial(sources[p.term]).items()
            for target in targets
        }

    def _choice_cells(self, p: Parameter) -> _Cells:
        utility = self.spec.classes[self.classes[p.owner]].utility
        term = self._polynomial(utility[p.term].term)
        if p.factor is not None:
            factor = self._polynomial(utility[p.factor].term)
            return {_Cell("spread", p.owner, None, p.distribution, (as_node(term), as_node(factor))): 1.0}
        values = {label: for_alternative(term, label) for label in self._choosable(p.owner)}
        cells: _Cells = {}
        for product in {product for own in values.values() for product in own}:
            row = np.array([own.get(product, 0.0) for own in values.values()])
            # What is the same for every alternative cancels, so only its differences count.
            row -= row.mean() * (not product or (self.spec.data.layout == "wide" and _is_common(product)))
            cells |= {_Cell("choice", p.owner, None, j, product): c * p.sign for j, c in zip(values, row, strict=True)}
        return cells

    def _choosable(self, k: int) -> Iterable[str]:
        names = [self._name(label) for label in self.spec.classes[self.classes[k]].alternatives or ()]
        return [j for j in self._alternatives if j in names or None in names or not names]

    def _name(self, label: str) -> str | None:
        """None for a code that only the value labels in the data file explain."""
        j = self._alternatives.find(label)
        return None if j is None else self._alternatives[j]

    def _polynomial(self, source: str) -> Polynomial:
        def by_name(node: Node) -> Node:
            if node.op != "alt":
                return node._replace(args=tuple(map(by_name, node.args)))
            name = self._name(node.value)
            return Node("attribute", (node,)) if name is None else node._replace(value=label_key(name))

        return polynomial(by_name(written_out(self.spec, source)))


def _is_common(product: Product) -> bool:
    nodes = (node for factor in product for node in factor.walk())
    return not any((node.value if node.op == "name" else node.op) in _BY_ALTERNATIVE for node in nodes)


def nesting(small: Flat, large: Flat) -> Nesting:
    """Under the pairing of their classes that nests best. They have the same number."""
    found = Nesting.NONE
    for places in itertools.islice(_pairings(small, large), _MOST_PAIRINGS):
        here = _nesting(_renumbered(small, places), large)
        if here is Nesting.INSIDE:
            return here
        found = found if here is Nesting.NONE else here
    return found


def _pairings(small: Flat, large: Flat) -> Iterator[tuple[int, ...]]:
    """For each of the small model's classes, one of the large model's that has all its terms; its namesake first."""

    def products(flat: Flat, k: int) -> set[Product]:
        every = (cell for cells in (flat.offset, *flat.directions) for cell in cells)
        return {cell.product for cell in every if cell.part == "choice" and cell.owner == k}

    offered = [products(large, k) for k in range(len(large.classes))]
    options = [
        sorted((s for s, has in enumerate(offered) if needed <= has), key=lambda s: large.classes[s] != name)
        for k, name in enumerate(small.classes)
        for needed in [products(small, k)]
    ]
    steps = itertools.count()

    def extended(places: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        if len(places) == len(options):
            yield places
        elif next(steps) < 20 * _MOST_PAIRINGS:
            for s in options[len(places)]:
                yield from () if s in places else extended((*places, s))

    return extended(())


def _renumbered(flat: Flat, places: tuple[int, ...]) -> Flat:
    def moved(cell: _Cell) -> _Cell:
        owner, target = (None if k is None else places[k] for k in (cell.owner, cell.target))
        return cell._replace(owner=owner, target=target)

    offset, *directions = ({moved(cell): c for cell, c in cells.items()} for cells in (flat.offset, *flat.directions))
    return Flat(flat.classes, offset, directions, flat.ranges, frozenset(map(moved, flat.closed)))


def _nesting(small: Flat, large: Flat) -> Nesting:
    if not small.closed >= large.closed:
        return Nesting.NONE
    # Where the small model closes more options, the logits that differ cannot be set side by side.
    apart = {cell[:2] for cell in small.closed - large.closed}
    columns = [*large.directions, large.offset, *small.directions, small.offset]
    index = {cell: i for i, cell in enumerate({cell for cells in columns for cell in cells if cell[:2] not in apart})}
    matrix = np.zeros((len(index), len(columns)))
    for j, cells in enumerate(columns):
        for cell in cells.keys() & index.keys():
            matrix[index[cell], j] = cells[cell]
    n_large = len(large.directions)
    basis, wanted = matrix[:, :n_large], matrix[:, n_large + 1 :]
    wanted[:, -1] -= matrix[:, n_large]
    sizes = np.linalg.norm(basis, axis=0) + ~basis.any(axis=0)
    solution = np.linalg.lstsq(basis / sizes, wanted, rcond=None)[0]
    noise = _ROUNDING * np.linalg.norm(wanted, axis=0)
    if (np.abs(basis / sizes @ solution - wanted) > noise).any():
        return Nesting.NONE
    mapping = np.where(np.abs(solution) > noise, solution, 0.0) / sizes[:, None]
    found = [against_range(row, small.ranges, limits) for row, limits in zip(mapping, large.ranges, strict=True)]
    if apart or Nesting.ON_BOUNDARY in found:
        return Nesting.ON_BOUNDARY
    return Nesting.NONE if Nesting.NONE in found else Nesting.INSIDE


def against_range(row: Floats, spans: list[Range], limits: Range) -> Nesting:
    """One of the large model's values is row @ (the small model's values, 1). Does it keep within its limits?"""
    reaches = [sorted((c * low, c * high)) for c, (low, high) in zip(row.tolist(), spans, strict=False) if c]
    low, high = (float(row[-1]) + sum(reach[end] for reach in reaches) for end in (0, 1))
    at_low, at_high = math.isclose(low, limits[0]), math.isclose(high, limits[1])
    if not reaches and (at_low or at_high):
        return Nesting.ON_BOUNDARY
    return Nesting.INSIDE if (at_low or low > limits[0]) and (at_high or high < limits[1]) else Nesting.NONE
