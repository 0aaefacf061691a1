"""Terms whose coefficients no data could tell apart, found before fitting."""

import numpy as np

from dlcm_cli.base.errors import listing, quoted
from dlcm_cli.design.sample import Sample
from dlcm_cli.estimation.building import require_possible
from dlcm_cli.estimation.optimise.coordinates import COLLINEAR, parts_of_logits, term_scales
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.model.layout import logit_of
from dlcm_cli.panel.shape_advice import PERSON_REMEDY
from dlcm_cli.spec.functions import OPERATIONS
from dlcm_cli.spec.parameters import Parameter
from dlcm_cli.spec.terms import REMEMBERING, Term, Terms, uses

_CONTINUOUS = ("+", "-", "*", "/", "**", "negate", "log", "exp", "abs", "sqrt", "min", "max")


def require_identified(sample: Sample, problem: Problem) -> None:
    """Parameters that are equal are judged as the one that they are."""
    spec, model, matrix = sample.spec, problem.model, problem.map.matrix
    require_possible(sample, model.design)
    if spec.memory.estimated and problem.free[-1]:
        _require_smooth_memory(sample)
    parameters = [model.parameters[i] for i in problem.map.leaders]
    moments, scales = matrix.T @ problem.moments @ matrix, np.sqrt(term_scales(model, problem.moments) ** 2 @ matrix)
    for i in np.flatnonzero(scales == 0):
        term = term_of(sample.terms, parameters[i])
        if parameters[i].part == "choice":
            fault = (
                "is the same for every alternative on every modelled row, so it cannot affect a choice. If it is "
                "always zero, remove it; if it is "
                "known for the chosen alternative only, wrap it in expected(); if it describes the person or the "
                f'occasion, multiply it by an alternative, as in ... * alt("{sample.panel.alternatives[0]}").'
            )
        elif parameters[i].part == "transition" and model.design.n_rows == len(model.design.chains) - 1:
            fault = "drives moves between classes, but nobody has two modelled rows. Set `transition: none`."
            if sample.spec.data.person is None:
                fault = f"drives moves between classes, but each row is taken for another person. {PERSON_REMEDY}"
        else:
            fault = "is zero wherever it is read, so its coefficient has no effect. Remove the term."
        raise spec.error(term.keys, f"{quoted(term.source)} {fault}")

    part_of_logit = parts_of_logits(model, problem.map)
    parts = np.array([-1 if p.is_spread else part_of_logit[logit_of(p, model.n_classes)] for p in parameters], int)
    for part in np.unique(parts[parts >= 0]):
        block = np.flatnonzero(parts == part)
        values, vectors = np.linalg.eigh(moments[np.ix_(block, block)] / np.outer(scales[block], scales[block]))
        involved = [parameters[i] for i in block[np.linalg.norm(vectors[:, values <= COLLINEAR], axis=1) > 1e-4]]
        if involved:
            hint = {
                "choice": "With a constant for every alternative, leave one out.",
                "initial": "Initial terms are read on the first modelled row only, where a history may not yet vary.",
                "transition": "A term that never varies repeats the constant.",
            }[involved[0].part]
            raise spec.error(
                term_of(sample.terms, involved[-1]).keys,
                f"the terms of {listing(p.name for p in involved)} are collinear on the modelled rows, so their "
                f"coefficients cannot be told apart. Remove one, or hold it under `fixed`. {hint}",
            )


def _require_smooth_memory(sample: Sample) -> None:
    spec, key = sample.spec, sample.spec.memory.parameter
    if not sample.uses_memory:
        raise spec.error(("memory", key), "no term uses expected() or surprise(), so there is nothing to estimate.")
    for term in sample.terms:
        for node in term.node.walk():
            jumps = node.op == "best" or (node.op in OPERATIONS and node.op not in _CONTINUOUS)
            if jumps and uses(node, REMEMBERING):
                raise spec.error(
                    term.keys,
                    f"{quoted(term.source)} jumps as the {key} changes, so the likelihood has no slope in it. "
                    f"Give memory.{key} a grid, such as {{from: 0, to: 1, step: 0.1}}, in place of estimate.",
                )


def term_of(terms: Terms, parameter: Parameter, name: str | None = None) -> Term:
    """A parameter's term, or the term called `name` in the same logit."""
    by_class = terms.utilities if parameter.part == "choice" else terms.transitions
    group = terms.initial if parameter.part == "initial" else by_class[parameter.owner]
    return next(term for term in group if term.name == (name or parameter.term))
