"""Whether a change in consumer surplus is defined, and which coefficients turn utility into it."""

from dlcm_cli.base.errors import Notice, listing, quoted, suggest
from dlcm_cli.design.sample import Sample
from dlcm_cli.estimation.record.results import Record
from dlcm_cli.simulation.scenarios.names import Names
from dlcm_cli.simulation.scenarios.world import World
from dlcm_cli.spec.canonical import polynomial, written_out
from dlcm_cli.spec.parameters import list_parameters
from dlcm_cli.spec.schema import Spec
from dlcm_cli.spec.terms import leaves_of, quantities, term_of


def numeraires(spec: Spec, record: Record, names: tuple[str, ...]) -> tuple[list[int], list[Notice]]:
    """Each class's parameter: the one named, or else that of the same term. None if some class has no usable one."""
    parameters, classes = list_parameters(spec), list(spec.classes)
    known = {p.name: i for i, p in enumerate(parameters) if p.is_coefficient}
    for name in names:
        if name not in known:
            problem = f"{quoted(name)} is not a coefficient of a utility. {suggest(name, known)}"
            raise spec.error(("forecast", "numeraire"), problem)
    named = {parameters[known[name]].owner: known[name] for name in names}
    if len(named) < len(names):
        raise spec.error(("forecast", "numeraire"), "two of these are in one class. Give one for each class.")

    def meaning(i: int) -> object:
        return polynomial(
            written_out(spec, spec.classes[classes[parameters[i].owner]].utility[parameters[i].term].term)
        )

    units = [meaning(i) for i in named.values()]
    alike = {parameters[i].owner: i for i in known.values() if meaning(i) in units} | named
    for k, name in enumerate(classes if names else ()):
        if k not in alike:
            return [], _undefined(f"the class {quoted(name)} has no term like {names[0]} to value its utility in")
        if (p := parameters[alike[k]]).distribution == "normal":
            return [], _undefined(
                f"{p.name} is normal, and a ratio to it has no mean. Make it lognormal, or not random"
            )
    signs = {
        p.sign if p.is_logarithmic else (value > 0) - (value < 0)
        for p in (parameters[i] for i in alike.values())
        for value in [record.parameters[p.name].estimate]
    }
    if len(signs) > 1 or 0 in signs:
        return [], _undefined(f"the coefficient of {names[0]} is 0, or has different signs in different classes")
    return [alike[k] for k in sorted(alike)], []


def entangled(sample: Sample, names: Names, money: list[int]) -> list[Notice]:
    """A coefficient is the marginal utility of money only if money enters no other term of its class."""
    parameters = list_parameters(sample.spec)
    for p in (parameters[i] for i in money):
        own = term_of(sample.terms, p)
        leaves = set(quantities(own.node))
        amounts = (
            set(filter(sample.panel.is_per_alternative, leaves)) or leaves
        )  # cost, and not income, in cost / income
        columns = {column for leaf in amounts for column in names.columns_behind(leaf)}
        for other in sample.terms.choices[p.owner]:
            if other.name != own.name and any(columns & names.columns_behind(leaf) for leaf in leaves_of(other.node)):
                return _undefined(
                    f"what {p.name} values also enters {quoted(other.source)}, so that coefficient alone is not its "
                    "marginal utility. Choose a numeraire that enters one term"
                )
    return []


def moves_classes(world: World) -> list[Notice]:
    """A class's utility has no natural zero, so nothing can be said of a move from one class to another."""
    population, rewritten = world.population, world.change.leaves
    for term in (term for own in (population.terms.initial, *population.terms.transitions) for term in own):
        if population.follows_choices(term.node) or rewritten & set(leaves_of(term.node)):
            return _undefined(
                f"under {world.change.keys[-1]} people may change class, through {quoted(term.source)}, and the "
                "utilities of different classes cannot be compared"
            )
    return []


def surplus_doubts(world: World, names: Names) -> list[Notice]:
    """Choices reveal only differences in utility, so they cannot say whose utility a column of the occasion changes.

    `rain * alt(1)` and `rain * alt(0)` are the same model, yet one makes rain a gain and the other a loss.
    """
    population, name = world.population, world.change.keys[-1]
    read = set(leaves_of(*(term.node for own in population.terms.utilities for term in own)))
    listed = {column for attribute in names.behind for column in (attribute, *names.behind[attribute])}
    columns = sorted(
        leaf.value
        for leaf in world.change.leaves & read
        if not (leaf.value in listed or population.panel.is_per_alternative(leaf) or population.is_outcome(leaf))
    )
    message = (
        f"{name} changes {listing(columns)}, which is not an attribute of an alternative. Its surplus is right only if "
        "the other alternatives' utilities really stay as they were, as they do for a wait and do not for rain. If "
        "they do, list the column under data.attributes."
    )
    return [Notice("surplus_in_doubt", message)] * bool(columns)


def _undefined(reason: str) -> list[Notice]:
    return [Notice("no_surplus", f"Consumer surplus is not defined: {reason}.")]
