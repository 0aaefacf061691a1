"""A spec and sets of its parameters, as the tables that run people forward.

Terms are computed once for all the sets. Where the sets differ in a parameter inside a term, the term is also computed
at a few values of that parameter, and each set takes a blend of those: cubic in each parameter, and additive.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.design.checks import choosable
from dlcm_cli.design.memory import settings_of
from dlcm_cli.design.nests import nests_of
from dlcm_cli.design.paths import PathValues
from dlcm_cli.model.building import allowed_moves
from dlcm_cli.model.draws import variates_of, variation_of
from dlcm_cli.model.kernels.advance import MONEY, PART, Rules
from dlcm_cli.model.kernels.types import UNAVAILABLE, Logits
from dlcm_cli.model.layout import Masks, Product, arrange, logit_of, numeraires_of
from dlcm_cli.model.nesting import constants_of, make_nesting
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.meaning.parameters import list_parameters, named
from dlcm_cli.spec.meaning.terms import Term, Terms, drawn, parameters_in, term_of
from dlcm_cli.spec.sections.schema import Spec

_KNOTS = 4


class InnerValues(NamedTuple):
    """Values of the parameters inside terms, at which some terms are computed."""

    settings: dict[str, float]
    terms: list[Term]
    weights: Floats  # (D,) of those terms' values, in each set's blend
    moved: str = ""  # the one parameter, as terms read it, in which these values differ from the first set's


class Feature(NamedTuple):
    term: Term
    point: int
    rows: slice  # of the x that the kernel reads: one for each alternative, or just one


@dataclass(frozen=True)
class Behaviour:
    terms: Terms
    logits: Logits  # without any occasion's terms
    rules: Rules
    points: list[InnerValues]  # the first is that of the first set
    features: list[Feature]
    shapes: Ints  # as in Draws, of the standard normals that a person's coefficients and parameters take
    drawn: dict[str, tuple[str, int]]  # for each parameter that terms read at a path's own value: its spread and normal
    traits: list[Term]  # which follow those normals, and shift the coefficients' means
    state_size: int  # about how many numbers a path holds
    draws_choices: bool = True  # false where no term depends on them, so that a forecast need not draw any

    @property
    def n_normals(self) -> int:
        return len(self.shapes)

    @property
    def is_random(self) -> bool:
        """Whether anything needs drawing."""
        return self.draws_choices or self.n_normals > 0

    @property
    def n_classes(self) -> int:
        return len(self.terms.utilities)

    @property
    def n_figures(self) -> int:
        return self.logits.n_alternatives + self.n_classes


def behaviour_of(
    spec: Spec,
    panel: Panel,
    terms: Terms,
    theta: Floats,
    money: Sequence[int] = (),
    normals: Floats | None = None,
    held: Sequence[Mapping[str, float]] = (),
) -> Behaviour:
    """theta is (D, P), with the estimates first. For a surplus, `money` points to a coefficient of each class.

    With `normals` (any, D), each set also has its own draw of the random coefficients, on top of any that a path has.
    With `held`, each has its own values for some of what the spec holds.
    """
    parameters, n_classes, n_alternatives = list_parameters(spec), len(spec.classes), len(panel.alternatives)
    settings = [
        {**settings_of(spec, named(parameters, own)), **own_held}
        for own, own_held in zip(theta, held or [{}] * len(theta), strict=True)
    ]
    nests = [nests_of(spec, panel, terms, own, {}) for own in settings]
    variation, one = variation_of(parameters, n_alternatives), len(parameters)
    own_values, random_moves = {}, {}
    for d, normal, i in variation.loadings.tolist():
        if (mean := parameters[variation.parameters[d]]).needs_copies:
            own_values[mean.name] = parameters[i].name, normal
            for own, values in zip(settings, theta, strict=True):
                own |= {mean.name: values[variation.parameters[d]], parameters[i].name: values[i]}
            if mean.is_membership:  # its coefficient goes inside the term
                term = term_of(terms, mean)
                random_moves[mean] = replace(term, node=Node("*", (drawn(mean.name, mean.distribution), term.node)))
    points = _points(
        [*terms, *random_moves.values()], settings, {spread: name for name, (spread, _) in own_values.items()}
    )
    table = _TermPlaces(points, np.hstack([theta, list(map(constants_of, nests))]))
    lane_of = {i: d for d, i in enumerate(variation.parameters) if parameters[i].is_coefficient}
    effects = [table.theta[i] * table.theta[times] for i, times in enumerate(numeraires_of(parameters))]
    products, random_terms, scales = [], [], []
    for i, p in enumerate(parameters):
        if i in lane_of:
            parts = table.parts(term_of(terms, p), n_alternatives)
            random_terms += [(p.owner, lane_of[i], *part) for part in parts]
        elif p in random_moves:
            products += [
                Product(logit_of(p, n_classes), p.target, *part, one) for part in table.parts(random_moves[p], 1)
            ]
        elif p.multiplies_term:
            parts = table.parts(term_of(terms, p), 1 if p.is_membership else n_alternatives, effects[i])
            products += [Product(logit_of(p, n_classes), p.target, *part, one) for part in parts]
    for d, (i, contrast) in enumerate(zip(variation.parameters, variation.contrasts, strict=True)):
        if parameters[i].is_taste:
            k = parameters[i].owner
            random_terms += [(k, d, *part) for part in table.parts(terms.tastes[k][contrast], n_alternatives)]
    if normals is not None:
        variates = variates_of(variation.shapes, normals)
        for d, normal, i in variation.loadings[variation.loadings["normal"] < variation.n_normals].tolist():
            place = variation.random["mean"][d]
            values = table.theta[i] * variates[normal] + (table.theta[place] if place >= 0 else 0.0)
            variation.random["mean"][d] = table.added(values)
    for k, (offset, scale) in enumerate(zip(terms.offsets, terms.scales, strict=True)):
        if offset:
            products += [Product(k, 0, *part, one) for part in table.parts(offset, n_alternatives)]
        if scale and money:
            scales += [(k, -1, *part) for part in table.parts(scale, 1)]
    marginal = [(lane_of.get(i, -1), table.added(effects[i])) for i in money]
    rules = Rules(
        theta=np.ascontiguousarray(np.transpose(table.theta)),
        random=variation.random,
        loadings=variation.loadings,
        random_terms=np.array(random_terms, PART),
        scales=np.array(scales, PART),
        money=np.array(marginal, MONEY),
    )
    masks = Masks(allowed_moves(spec), choosable(spec, panel.alternatives))
    logits, entries, slopes = arrange(masks, n_alternatives, products)
    logits["n_masks"][:n_classes] = n_alternatives
    nothing, nowhere = np.empty((0, 0)), np.empty(0, np.int64)
    model = Logits(
        n_alternatives=n_alternatives,
        logits=logits,
        entries=entries,
        slopes=slopes,
        nesting=make_nesting(nests[0], parameters, n_alternatives),
        choice=nowhere,
        offset=np.where(np.append(masks.alternatives, masks.moves), 0.0, UNAVAILABLE),
        x=nothing,
        x_initial=nothing,
        closed=np.empty((0, 0), bool),
        column=np.empty(0, np.int32),
        starts=nowhere,
        first_chains=nowhere,
        chains=nowhere,
        weights=np.empty(0),
    )
    remembered = sum(PathValues(panel, point.terms, point.settings, 1).size for point in table.points)
    size = remembered + 3 * table.height + 4 * n_alternatives + len(theta) * n_classes
    shifts = {(k, term.name): term for k, own in enumerate(terms.shifts) for term in own}
    traits = [shifts[parameters[i].owner, parameters[i].term] for i in variation.shifts]
    features = list(table.features.values())
    return Behaviour(terms, model, rules, table.points, features, variation.shapes, own_values, traits, size)


class _TermPlaces:
    """Gives each term its rows in the kernel's x, and each multiplier its place in the kernel's theta."""

    def __init__(self, points: list[InnerValues], theta: Floats) -> None:
        self.points, self.theta, self.height = points, list(theta.T), 0
        self.features: dict[object, Feature] = {}

    def added(self, values: Floats) -> int:
        self.theta.append(values)
        return len(self.theta) - 1

    def parts(self, term: Term, height: int, coefficient: Floats | float = 1.0) -> Iterator[tuple[int, int]]:
        """For each point at which the term is computed: its first row, and the place of what multiplies it."""
        for index, point in enumerate(self.points):
            if term in point.terms:
                if (key := (term.node, index, height)) not in self.features:
                    self.features[key] = Feature(term, index, slice(self.height, self.height + height))
                    self.height += height
                yield self.features[key].rows.start, self.added(point.weights * coefficient)


def _points(terms: list[Term], settings: list[dict[str, float]], spread_of: dict[str, str]) -> list[InnerValues]:
    points = [InnerValues(settings[0], list(terms), np.ones(len(settings)))]
    for name in settings[0]:
        values = np.array([own[name] for own in settings])
        moved = spread_of.get(name, name)
        holding = [term for term in terms if moved in parameters_in(term.node)]
        if holding and values.max() > values.min():
            knots = np.linspace(values.min(), values.max(), _KNOTS)
            for knot, others in ((knots[i], np.delete(knots, i)) for i in range(_KNOTS)):
                lagrange = np.prod((values[:, None] - others) / (knot - others), axis=1)
                points.append(InnerValues(settings[0] | {name: float(knot)}, holding, lagrange - lagrange[0], moved))
    return points
