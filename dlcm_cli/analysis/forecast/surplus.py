"""Whether a change in consumer surplus is defined, and which coefficients turn utility into money."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

from dlcm_cli.base.errors import Notice, listing, quoted, suggest
from dlcm_cli.estimation.record.results import Record
from dlcm_cli.model.layout import numeraires_of
from dlcm_cli.simulation.scenarios.names import Names
from dlcm_cli.simulation.scenarios.population import Population
from dlcm_cli.simulation.scenarios.world import World
from dlcm_cli.spec.canonical import polynomial, written_out
from dlcm_cli.spec.parameters import Parameter, Role, list_parameters
from dlcm_cli.spec.schema import Spec
from dlcm_cli.spec.terms import leaves_of, parameters_in, quantities, term_of

_CURVED = ("boxcox", "**", "exp", "log")


@dataclass
class Surplus:
    """Which scenarios get a surplus, and in what units."""

    names: list[str]  # of the numeraires, as the spec gives them
    money: list[int] = field(default_factory=list)  # each class's numeraire, by its place in theta
    scenarios: list[str] = field(default_factory=list)  # for which it is defined
    in_doubt: list[str] = field(default_factory=list)  # those of them for which it rests on an assumption
    notices: list[Notice] = field(default_factory=list)


def surplus_of(spec: Spec, record: Record, scenarios: dict[str, World], names: Names | None) -> Surplus:
    """The units are those of forecast.numeraire, or else of the classes' own `numeraire`."""
    asked = spec.forecast.numeraire if spec.forecast else None
    own = [f"{name}.{latent.numeraire}" for name, latent in spec.classes.items() if latent.numeraire]
    surplus = Surplus(own if asked is None else list(asked))
    money = _numeraires(spec, surplus.names)
    if not (surplus.names and scenarios and names):
        return surplus
    population = next(iter(scenarios.values())).population
    reasons = chain(_unusable(spec, record, money, surplus.names, asked is None), _entangled(population, names, money))
    if reason := next(reasons, None):
        surplus.notices.append(_undefined(reason))
        return surplus
    for name, world in scenarios.items():
        if reason := next(_incomparable(world), None):
            surplus.notices.append(_undefined(reason))
            continue
        surplus.scenarios.append(name)
        if columns := _not_attributes(world, names):
            surplus.in_doubt.append(name)
            message = (
                f"{name} changes {listing(columns)}, which is not an attribute of an alternative. Its surplus is right "
                "only if the other alternatives' utilities really stay as they were, as they do for a wait and do not "
                "for rain. If they do, list the column under data.attributes."
            )
            surplus.notices.append(Notice("surplus_in_doubt", message))
    surplus.money = [money[k] for k in sorted(money)] if surplus.scenarios else []
    return surplus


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


def _unusable(spec: Spec, record: Record, money: dict[int, int], names: list[str], by_default: bool) -> Iterator[str]:
    """Why these coefficients cannot serve as each class's marginal utility of money."""
    parameters, signs = list_parameters(spec), set[int]()
    for k, name in enumerate(spec.classes):
        if k not in money:
            yield f"the class {quoted(name)} has no term like {names[0]} to value its utility in"
    if by_default and any(
        _meaning(spec, parameters[i]) != _meaning(spec, parameters[money[0]]) for i in money.values()
    ):
        yield "the classes' numeraires are different terms. If they share units, list them in forecast.numeraire"
    for i in money.values():
        # In willingness-to-pay space, a valuation is multiplied by its class's numeraire.
        factors = [parameters[i], *([parameters[numeraires_of(parameters)[i]]] if parameters[i].is_valuation else [])]
        sign = 1
        for p in factors:
            if p.distribution == "normal":
                yield f"{p.name} is normal, and a ratio to it has no mean. Make it lognormal, or not random"
            value = record.parameters[p.name].estimate
            sign *= p.sign if p.is_logarithmic else (value > 0) - (value < 0)
        signs.add(sign)
    if len(signs) > 1 or 0 in signs:
        yield f"the coefficient of {names[0]} is 0, or has different signs in different classes"


def _entangled(population: Population, names: Names, money: dict[int, int]) -> Iterator[str]:
    """A coefficient is the marginal utility of money only if money enters its class's utility in no other way."""
    terms, panel, parameters = population.terms, population.panel, list_parameters(population.spec)
    declared = {p.name for p in parameters if p.role is Role.DECLARED}
    for p in (parameters[i] for i in money.values()):
        term, scale = term_of(terms, p), terms.scales[p.owner]
        node = term.node.args[1] if scale else term.node  # without the scale that multiplies it
        leaves = set(quantities(node))
        amounts = set(filter(panel.is_per_alternative, leaves)) or leaves  # cost, and not income, in cost / income
        columns = {column for leaf in amounts for column in names.columns_behind(leaf)}
        for other in (*filter(None, [scale]), *terms.choices[p.owner]):
            if other != term and any(columns & names.columns_behind(leaf) for leaf in leaves_of(other.node)):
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


def _incomparable(world: World) -> Iterator[str]:
    """Utility has no natural zero, so nothing can be said of a move to another class, or to another scale."""
    population, name = world.population, world.change.keys[-1]
    terms = population.terms
    memberships = [term for own in (terms.initial, *terms.transitions) for term in own]
    for term in (*memberships, *filter(None, terms.scales)):
        if population.follows_choices(term.node) or world.change.leaves & set(leaves_of(term.node)):
            what = "people may change class" if term in memberships else "the scale may change"
            yield f"under {name} {what}, through {quoted(term.source)}, and then utilities cannot be compared"


def _not_attributes(world: World, names: Names) -> list[str]:
    """The changed columns that describe the occasion or the person, and not one alternative.

    Choices reveal only differences in utility. `rain * alt(1)` and `rain * alt(0)` are the same model, yet one makes
    rain a gain and the other a loss.
    """
    population = world.population
    read = set(leaves_of(*(term.node for own in population.terms.choices for term in own)))
    listed = {column for attribute in names.behind for column in (attribute, *names.behind[attribute])}
    return sorted(
        leaf.value
        for leaf in world.change.leaves & read
        if not (leaf.value in listed or population.panel.is_per_alternative(leaf) or population.is_outcome(leaf))
    )


def _undefined(reason: str) -> Notice:
    return Notice("no_surplus", f"Consumer surplus is not defined: {reason}.")
