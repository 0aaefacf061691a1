"""Whether a surplus would change if the same model were written another way.

Choices reveal only differences in utility. `rain * alt(1)` and `-rain * alt(0)` are the same model, yet one makes rain
a gain and the other a loss. So a surplus is in doubt if the scenario moves anything in V that belongs to no
alternative in particular.
"""

from collections.abc import Iterator

from dlcm_cli.base.errors import quoted
from dlcm_cli.design.checks import is_per_alternative
from dlcm_cli.forecasting.scenarios.counterfactual import Counterfactual
from dlcm_cli.forecasting.scenarios.names import ScenarioResolver
from dlcm_cli.forecasting.scenarios.population import Population
from dlcm_cli.forecasting.scenarios.valuation import is_met
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.meaning.terms import Terms, leaves_of

_MOST_PRODUCTS = 200  # a longer product of sums counts as one factor


def doubts(counterfactual: Counterfactual, met: Terms, names: ScenarioResolver) -> Iterator[str]:
    """The reasons, each of which completes a sentence that begins with the scenario's name."""
    population = counterfactual.population
    for term in (term for own in met.choices for term in own):
        source = quoted(term.source)
        for product in products(term.node):
            parts = Node("product", product)
            named = {population.panel.alternatives.find(part.value) for part in parts.walk() if part.op == "alt"}
            for leaf in leaves_of(parts):
                if leaf in counterfactual.change.leaves and not _is_per_alternative(leaf, population):
                    yield from _on_a_column(leaf, named, source, names, population)
            if any(_is_history_of_the_occasion(part, population) for part in _own_parts(parts, population)):
                yield (
                    f"changes earlier choices or outcomes, which {source} reads as one value for all alternatives. "
                    "Choices do not tell which alternative gains or loses by that. Put the term in a class without "
                    "a numeraire, or under `transition`"
                )
            elif named and population.responds(parts):
                yield (
                    f"changes earlier choices, which {source} ties to a named alternative. Choices do not tell that "
                    "from the same term on the others. Give all alternatives one such term, as in last_choice"
                )


def products(node: Node) -> list[tuple[Node, ...]]:
    """The factors of each product that a term adds up, whatever their signs."""
    if node.op in ("+", "-", "negate"):
        return [product for part in node.args for product in products(part)]
    if node.op == "/":
        reciprocal = Node("/", (Node("number", (), "1"), node.args[1]))
        return [(*product, reciprocal) for product in products(node.args[0])]
    if node.op in ("*", "scaled"):
        left, right = map(products, node.args)
        if len(left) * len(right) <= _MOST_PRODUCTS:
            return [first + second for first in left for second in right]
    return [(node,)]


def _on_a_column(
    leaf: Node, named: set[int | None], source: str, names: ScenarioResolver, population: Population
) -> Iterator[str]:
    """A changed column with one value per occasion is sound only in the alternative whose attribute it is."""
    owners = {j for columns in names.behind.values() for j, column in enumerate(columns) if column == leaf.value}
    if leaf.value in names.behind or population.is_outcome(leaf):
        return
    if not owners:
        yield (
            f"changes {leaf.value}, which is not an attribute of an alternative. Choices do not tell which "
            "alternative gains or loses by that. If it affects one alone, as a wait does and rain does not, list the "
            "column under data.attributes"
        )
    elif not (named and named <= owners):
        yield (
            f"changes {leaf.value}, which {source} puts in another alternative's utility. Write the term with the "
            "attribute, so that each alternative bears its own"
        )


def _own_parts(node: Node, population: Population) -> Iterator[Node]:
    """The node, and whatever it is made of, down to the parts that have one value per occasion."""
    yield node
    if _is_per_alternative(node, population):
        for part in node.args:
            yield from _own_parts(part, population)


def _is_history_of_the_occasion(node: Node, population: Population) -> bool:
    return population.responds(node) and not _is_per_alternative(node, population)


def _is_per_alternative(node: Node, population: Population) -> bool:
    return is_per_alternative(node, population.panel) or any(map(is_met, node.walk()))
