"""Whether one fit's model is another's with some restrictions, from their specs alone.

Each logit gives each of its options a coefficient on each product of columns. Those coefficients are the
`cells`. A model fills them linearly from its free parameters, so it is a flat in the space of cells, and one
model is nested in another if its flat lies in the other's. That covers terms that are dropped, fixed, made equal
or added together, whatever they and their classes are called, and whichever option is the reference.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.estimation.derive import Range, ranges
from dlcm_cli.estimation.results import Record
from dlcm_cli.spec.canonical import Product, as_node, for_alternative, polynomial, written_out
from dlcm_cli.spec.load import load_spec
from dlcm_cli.spec.parameters import Parameter, list_parameters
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
    spec = load_spec(record.spec)
    classes, limits = list(spec.classes), ranges(spec)

    def cells_of(p: Parameter) -> _Cells:
        if p.part != "choice":
            sources = spec.initial if p.part == "initial" else spec.moves_from(classes[p.owner])[0]
            owner = None if p.part == "initial" else p.owner
            return {
                _Cell(p.part, owner, target, None, product): c * ((target == p.target) - 1 / len(classes))
                for product, c in polynomial(written_out(spec, sources[p.term])).items()
                for target in range(len(classes))
            }
        utility = spec.classes[classes[p.owner]].utility
        term = polynomial(written_out(spec, utility[p.term].term))
        if p.factor is not None:
            factor = polynomial(written_out(spec, utility[p.factor].term))
            return {_Cell("spread", p.owner, None, p.distribution, (as_node(term), as_node(factor))): 1.0}
        values = {label: for_alternative(term, label) for label in record.alternatives}
        cells: _Cells = {}
        for product in {product for own in values.values() for product in own}:
            row = np.array([own.get(product, 0.0) for own in values.values()])
            # What is the same for every alternative cancels, so only its differences count.
            row -= row.mean() * (not product or (spec.data.layout == "wide" and _is_common(product)))
            cells |= {_Cell("choice", p.owner, None, j, product): c * p.sign for j, c in zip(values, row, strict=True)}
        return cells

    offset: _Cells = defaultdict(float)
    directions, spans = [], []
    for p in list_parameters(spec):
        # A lognormal coefficient enters by its median, so that it meets a plain coefficient in the same cells.
        scale = (lambda value: math.exp(min(value, 700))) if p.is_log_mean else float
        if p.name in spec.fixed:
            for cell, c in cells_of(p).items():
                offset[cell] += c * scale(spec.fixed[p.name])
        else:
            directions.append(cells_of(p))
            spans.append((scale(limits[p.name][0]), scale(limits[p.name][1])))
    closed = {
        _Cell("transition", r, s, None, ())
        for r, name in enumerate(classes)
        for s in range(len(classes))
        if s != r and not spec.moves_from(name)[0]
    }
    return Flat(classes, {cell: c for cell, c in offset.items() if c}, directions, spans, frozenset(closed))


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
    found = [_against_range(row, small.ranges, limits) for row, limits in zip(mapping, large.ranges, strict=True)]
    if apart or Nesting.ON_BOUNDARY in found:
        return Nesting.ON_BOUNDARY
    return Nesting.NONE if Nesting.NONE in found else Nesting.INSIDE


def _against_range(row: Floats, spans: list[Range], limits: Range) -> Nesting:
    """One of the large model's values is row @ (the small model's values, 1). Does it keep within its limits?"""
    reaches = [sorted((c * low, c * high)) for c, (low, high) in zip(row.tolist(), spans, strict=False) if c]
    low, high = (float(row[-1]) + sum(reach[end] for reach in reaches) for end in (0, 1))
    at_low, at_high = math.isclose(low, limits[0]), math.isclose(high, limits[1])
    if not reaches and (at_low or at_high):
        return Nesting.ON_BOUNDARY
    return Nesting.INSIDE if (at_low or low > limits[0]) and (at_high or high < limits[1]) else Nesting.NONE
