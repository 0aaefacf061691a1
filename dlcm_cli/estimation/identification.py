"""Terms whose coefficients no data could tell apart, found before fitting."""

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.base.errors import listing, quoted
from dlcm_cli.design.sample import Sample
from dlcm_cli.estimation.coordinates import COLLINEAR, term_scales
from dlcm_cli.model.layout import logit_of
from dlcm_cli.model.model import Model
from dlcm_cli.spec.parameters import Parameter
from dlcm_cli.spec.terms import Term, Terms


def require_identified(sample: Sample, model: Model, moments: Floats, free: Flags) -> None:
    spec, parameters = sample.spec, model.parameters
    scales = term_scales(model, moments)
    for i in np.flatnonzero(free & (scales == 0)):
        term = term_of(sample.terms, parameters[i])
        if parameters[i].part == "choice":
            problem = (
                "is the same for every alternative on every modelled row, so it cannot affect a choice. If it is "
                "always zero, remove it; if it is "
                "known for the chosen alternative only, wrap it in expected(); if it describes the person or the "
                f'occasion, multiply it by an alternative, as in ... * alt("{sample.panel.alternatives[0]}").'
            )
        elif parameters[i].part == "transition" and sample.n_occasions == sample.panel.n_people:
            problem = "drives moves between classes, but nobody has two modelled rows. Set `transition: none`."
        else:
            problem = "is zero wherever it is read, so its coefficient has no effect. Remove the term."
        raise spec.error(term.keys, f"{quoted(term.source)} {problem}")

    logits = np.array([-1 if p.is_spread else logit_of(p, model.n_classes) for p in parameters], dtype=int)
    for logit in np.unique(logits[free & (logits >= 0)]):
        block = np.flatnonzero(free & (logits == logit))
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


def term_of(terms: Terms, parameter: Parameter, name: str | None = None) -> Term:
    """A parameter's term, or the term called `name` in the same logit."""
    by_class = terms.utilities if parameter.part == "choice" else terms.transitions
    group = terms.initial if parameter.part == "initial" else by_class[parameter.owner]
    return next(term for term in group if term.name == (name or parameter.term))
