"""Which scenarios have a surplus, and which coefficients turn utility into its units."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

from dlcm_cli.base.errors import Notice, listing, quoted, suggest
from dlcm_cli.design.checks import choosable
from dlcm_cli.estimation.inference.doubtful_intervals import holds_zero
from dlcm_cli.forecasting.scenarios.counterfactual import Counterfactual
from dlcm_cli.forecasting.scenarios.names import ScenarioResolver
from dlcm_cli.forecasting.scenarios.population import Population
from dlcm_cli.forecasting.scenarios.valuation import Appraisal, is_met, met_terms
from dlcm_cli.forecasting.spelling import doubts, products
from dlcm_cli.model.layout import numeraires_of
from dlcm_cli.results.record import Record
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.meaning.canonical import polynomial, written_out
from dlcm_cli.spec.meaning.parameters import Parameter, Role, list_parameters
from dlcm_cli.spec.meaning.terms import (
    LEAVES,
    Term,
    Terms,
    leaves_of,
    parameters_in,
    present_parts,
    quantities,
    term_of,
)
from dlcm_cli.spec.sections.schema import Spec

_CURVED = ("boxcox", "**", "exp", "log")


@dataclass
class Surplus:
    """Which scenarios get which figures of surplus, and in what units."""

    numeraires: list[str]  # as the spec gives them
    scenarios: list[str] = field(default_factory=list)  # for which it is defined
    anticipated: list[str] = field(default_factory=list)  # those of them that have the logsum's too
    unadapted: list[str] = field(default_factory=list)  # those in which the baseline's choices are still possible
    in_doubt: list[str] = field(default_factory=list)  # for which it is withheld, as it depends on a spelling
    valued_for: list[str] = field(default_factory=list)  # the classes without a numeraire,
    valued_by: str | None = None  # and the one that values their choices
    is_learnt: bool = False  # whether what people meet may differ from what they expect
    is_bounded: bool = True  # false if a numeraire may be zero, so that no finite interval is right
    appraisal: Appraisal | None = None
    notices: list[Notice] = field(default_factory=list)


def surplus_of(
    spec: Spec, record: Record, scenarios: dict[str, Counterfactual], names: ScenarioResolver | None
) -> Surplus:
    """The units are those of forecast.numeraire, or else of the classes' own `numeraire`."""
    asked, classes = spec.forecast.numeraire if spec.forecast else None, list(spec.classes)
    own = [f"{name}.{latent.numeraire}" for name, latent in spec.classes.items() if latent.numeraire]
    surplus = Surplus(own if asked is None else list(asked))
    money = _numeraires(spec, surplus.numeraires)
    valuing = _valuing_class(spec, money)
    if not (surplus.numeraires and scenarios and names):
        return surplus
    # A class that the data do not show has no members and no coefficients, so it neither values nor needs valuing.
    present = [k for k, name in enumerate(classes) if name not in record.absent_classes]
    money = {k: i for k, i in money.items() if k in present}
    if not money:
        surplus.notices.append(_undefined(f"these data show no class with a term like {surplus.numeraires[0]}"))
        return surplus
    if valuing not in money:
        valuing = next(iter(money)) if len(money) == 1 else None
    population = next(iter(scenarios.values())).population
    met = met_terms(population, list(money))
    read = [leaf.value for leaf in leaves_of(*(term.node for term in met))]
    reasons = chain(
        (f"a utility reads the response {name}" for name in read if name in population.panel.responses),
        _unvalued(population, present, money, valuing, surplus.numeraires),
        _unusable(spec, record, money, surplus.numeraires, asked is None),
        _entangled(population, met, names, money),
    )
    if reason := next(reasons, None):
        surplus.notices.append(_undefined(reason))
        return surplus
    valuing = min(money) if valuing is None else valuing
    valuers = [k if k in money else valuing for k in range(len(classes))]
    surplus.valued_for = [classes[k] for k in present if k not in money]
    surplus.valued_by = classes[valuing] if surplus.valued_for else None
    surplus.is_learnt = any(met.choices[k] != population.terms.choices[k] for k in money)
    for name, counterfactual in scenarios.items():
        if reason := next(_incomparable(counterfactual, valuers), None):
            surplus.notices.append(_undefined(reason))
        elif doubt := next(doubts(counterfactual, met, names), None):
            surplus.in_doubt.append(name)
            message = f"The surplus is withheld, because it depends on how the model is spelt: {name} {doubt}."
            surplus.notices.append(Notice("surplus_in_doubt", message))
        else:
            surplus.scenarios.append(name)
    if surplus.scenarios:
        surplus.anticipated = [] if surplus.valued_for else list(surplus.scenarios)
        surplus.unadapted = [name for name in surplus.scenarios if not _closes_any(scenarios[name])]
        valued, unadapted = ([scenarios[name] for name in own] for own in (surplus.scenarios, surplus.unadapted))
        surplus.appraisal = Appraisal(valuers, [money[k] for k in valuers], valued, unadapted)
        if weak := list(_weak(spec, record, money)):
            surplus.is_bounded = False
            message = (
                f"The surplus divides by {listing(weak)}, whose interval holds zero. So it could be of any size, and "
                "has no interval. Choose a numeraire that the data determine well."
            )
            surplus.notices.append(Notice("weak_denominator", message))
    return surplus


def _closes_any(counterfactual: Counterfactual) -> bool:
    return bool((counterfactual.population.panel.available_on() & ~counterfactual.panel.available_on()).any())


def _valuing_class(spec: Spec, money: dict[int, int]) -> int | None:
    """The one that forecast.valued_by names."""
    name, keys, classes = spec.forecast.valued_by if spec.forecast else None, ("forecast", "valued_by"), [*spec.classes]
    if name is None:
        return None
    if name not in classes:
        raise spec.error(keys, f"{quoted(name)} is not a class. {suggest(name, classes)}")
    if classes.index(name) not in money:
        raise spec.error(keys, f"{quoted(name)} has no numeraire. Name one of its coefficients in forecast.numeraire.")
    return classes.index(name)


def _numeraires(spec: Spec, names: list[str]) -> dict[int, int]:
    """By class, the place in theta of the coefficient named, or else of one with the same term."""
    parameters = list_parameters(spec)
    known = {p.name: i for i, p in enumerate(parameters) if p.is_coefficient}
    for name in names:
        if name not in known:
            problem = f"{quoted(name)} is not a coefficient of a utility. {suggest(name, known)}"
            raise spec.error(("forecast", "numeraire"), problem)
    named = {parameters[known[name]].owner: known[name] for name in names}
    if len(named) < len(names):
        raise spec.error(("forecast", "numeraire"), "two of these are in one class. Give one for each class.")
    units = [_meaning(spec, parameters[i]) for i in named.values()]
    return {parameters[i].owner: i for i in known.values() if _meaning(spec, parameters[i]) in units} | named


def _meaning(spec: Spec, p: Parameter) -> object:
    """Equal for terms that are the same, however they are written."""
    return polynomial(written_out(spec, list(spec.classes.values())[p.owner].utility[p.term].term))


def _unvalued(
    population: Population, present: list[int], money: dict[int, int], valuing: int | None, names: list[str]
) -> Iterator[str]:
    """Why the choices of a class without a numeraire cannot be valued."""
    classes, allowed = list(population.spec.classes), choosable(population.spec, population.panel.alternatives)
    for k in (k for k in present if k not in money):
        if valuing is None:
            yield (
                f"the class {quoted(classes[k])} has no term like {names[0]}. Say in forecast.valued_by which of "
                f"{listing(classes[i] for i in sorted(money))} is to value its choices"
            )
        elif (allowed[k] & ~allowed[valuing]).any():
            yield (
                f"the class {quoted(classes[k])} has no term like {names[0]}, and may choose an alternative to which "
                f"{quoted(classes[valuing])} gives no value"
            )


def _factors(spec: Spec, numeraire: int) -> list[Parameter]:
    """Those of a marginal utility. In willingness-to-pay space, a valuation is multiplied by its class's numeraire."""
    parameters = list_parameters(spec)
    if parameters[numeraire].is_valuation:
        return [parameters[numeraire], parameters[numeraires_of(parameters)[numeraire]]]
    return [parameters[numeraire]]


def _weak(spec: Spec, record: Record, money: dict[int, int]) -> Iterator[str]:
    """The coefficients that the surplus divides by, and whose intervals hold zero."""
    for p in (p for i in money.values() for p in _factors(spec, i) if not p.is_logarithmic):
        if holds_zero(record.parameters[p.name]):
            yield p.name


def _unusable(spec: Spec, record: Record, money: dict[int, int], names: list[str], by_default: bool) -> Iterator[str]:
    """Why these coefficients cannot serve as each class's marginal utility of money."""
    parameters, signs = list_parameters(spec), set[int]()
    first, *others = (_meaning(spec, parameters[i]) for i in money.values())
    if by_default and any(other != first for other in others):
        yield "the classes' numeraires are different terms. If they share units, list them in forecast.numeraire"
    for i in money.values():
        sign = 1
        for p in _factors(spec, i):
            if p.distribution == "normal":
                yield f"{p.name} is normal, and a ratio to it has no mean. Make it lognormal, or not random"
            value = record.parameters[p.name].estimate
            sign *= p.sign if p.is_logarithmic else (value > 0) - (value < 0)
        signs.add(sign)
    if len(signs) > 1 or 0 in signs:
        yield f"the coefficient of {names[0]} is 0, or has different signs in different classes"


def _entangled(population: Population, met: Terms, names: ScenarioResolver, money: dict[int, int]) -> Iterator[str]:
    """A coefficient is the marginal utility of its term only if what that measures enters V in no other way.

    It may also enter times another quality of the alternative, as time does with crowding. The unit is then the
    plain one, such as an uncrowded minute.
    """
    panel, parameters = population.panel, list_parameters(population.spec)
    declared = {p.name for p in parameters if p.role is Role.DECLARED}

    def describes_alternatives(leaf: Node) -> bool:
        return is_met(leaf) or panel.is_per_alternative(leaf)

    def reads(node: Node, columns: set[str]) -> bool:
        return any(columns & names.columns_behind(leaf) for leaf in leaves_of(node))

    def is_surcharge(term: Term, columns: set[str]) -> bool:
        for product in products(_without_scale(term.node)):
            own = [factor for factor in product if reads(factor, columns)]
            qualities = leaves_of(*(factor for factor in product if factor not in own))
            if own and not (len(own) == 1 and own[0].op in LEAVES and any(map(describes_alternatives, qualities))):
                return False
        return True

    for p in (parameters[i] for i in money.values()):
        term, scale = term_of(met, p), met.scales[p.owner]
        node = _without_scale(term.node)
        leaves = set(quantities(node))
        amounts = set(filter(describes_alternatives, leaves)) or leaves  # cost, and not income, in cost / income
        columns = {column for leaf in amounts for column in names.columns_behind(leaf)}
        for other in (*filter(None, [scale]), *met.choices[p.owner]):
            if other != term and reads(other.node, columns) and not is_surcharge(other, columns):
                yield (
                    f"what {p.name} values also enters {quoted(other.source)}, so that coefficient alone is not its "
                    "marginal utility. Choose a numeraire that enters one term"
                )
        for part in node.walk():
            if part.op in _CURVED and parameters_in(part) & declared and amounts & set(leaves_of(part)):
                yield (
                    f"{quoted(term.source)} is not linear in what it values, so the marginal utility differs between "
                    "alternatives. Choose a numeraire that enters linearly"
                )


def _without_scale(node: Node) -> Node:
    return node.args[1] if node.op == "scaled" else node


def _incomparable(counterfactual: Counterfactual, valuers: list[int]) -> Iterator[str]:
    """Each class's utility has an origin of its own, so nothing can be said of a move between two that value.

    Nor can utilities be compared across scales.
    """
    population, spec, name = counterfactual.population, counterfactual.spec, counterfactual.change.keys[-1]
    terms, classes = population.terms, list(spec.classes)

    def responds(term: Term) -> bool:
        return population.responds(term.node) or bool(counterfactual.change.leaves & set(leaves_of(term.node)))

    def mixes_valuers(origin: str | None) -> bool:
        """Whether a logit's classes, and all that can follow them, are valued by more than one."""
        reached = set(spec.open_to(origin))
        for _ in classes:
            reached |= {later for own in reached for later in spec.open_to(own)}
        return len({valuers[classes.index(own)] for own in reached}) > 1

    # The first class is drawn straight after the warm-up, which no scenario changes.
    moves: list[tuple[str | None, Term]] = [
        (None, term) for term in terms.initial if counterfactual.change.leaves & set(present_parts(term.node))
    ]
    if spec.chain_lasts == "occasion":  # but then so is every later one
        moves = [(None, term) for term in terms.initial if responds(term)]
    for origin, own in zip(classes, terms.transitions, strict=True):
        moves += [(origin, term) for term in own if responds(term)]
    for left, term in moves:
        if mixes_valuers(left):
            yield (
                f"under {name} people may change class, through {quoted(term.source)}, and the utilities of two "
                "classes that each have a numeraire cannot be compared"
            )
    for scale in filter(None, (terms.scales[k] for k in dict.fromkeys(valuers))):
        if responds(scale):
            yield f"under {name} the scale may change, through {quoted(scale.source)}, so utilities cannot be compared"


def _undefined(reason: str) -> Notice:
    return Notice("no_surplus", f"Consumer surplus is not defined: {reason}.")
