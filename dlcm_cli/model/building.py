"""Makes a Model from a spec and a design, and checks that some class can make every observed choice."""

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats
from dlcm_cli.base.errors import quoted
from dlcm_cli.design.design import Design
from dlcm_cli.design.sample import Sample
from dlcm_cli.model.draws import mixing_for, traits_of
from dlcm_cli.model.kinds import model_of
from dlcm_cli.model.layout import Masks
from dlcm_cli.model.model import Model
from dlcm_cli.spec.meaning.parameters import list_parameters
from dlcm_cli.spec.sections.fields import FrozenDict
from dlcm_cli.spec.sections.schema import Spec


def make_model(spec: Spec, design: Design) -> Model:
    parameters = list_parameters(spec)
    masks = Masks(allowed_moves(spec), design.choosable, closed_classes(spec))
    return model_of(design, parameters, masks, mixing_for(parameters, spec.estimation, spec.data.has_uncertain_choices))


def with_trait_moments(spec: Spec, model: Model, theta: Floats) -> Spec:
    """The spec with the mean and variance, over the model's people, of what each shift by the warm-up multiplies."""
    names = [p.name for p in model.parameters if p.is_shift]
    if not names:
        return spec
    design = model.as_people(theta).design
    traits, weights = traits_of(design, model.parameters), design.weights
    means = np.average(traits, axis=0, weights=weights)
    variances = np.average((traits - means) ** 2, axis=0, weights=weights)
    moments = {name: (float(mean), float(var)) for name, mean, var in zip(names, means, variances, strict=True)}
    return spec.changed("added", moments=FrozenDict(moments))


def allowed_moves(spec: Spec) -> Flags:
    """(K + 1, K) out of each class, and then into the first."""
    return np.array([np.isin(list(spec.classes), spec.open_to(origin)) for origin in (*spec.classes, None)])


def closed_classes(spec: Spec) -> tuple[int, ...]:
    return tuple(k for k, name in enumerate(spec.classes) if name in (spec.estimation.absent_classes or ()))


def require_possible(sample: Sample, design: Design) -> None:
    """Refuses data of probability zero, by following the set of classes that each person could be in."""
    spec, panel, choosable = sample.spec, sample.panel, design.choosable
    if choosable.all():
        return
    for name, own in zip(spec.classes, choosable, strict=True):
        if (stranded := ~panel.available_on(sample.rows)[own].any(axis=0)).any():
            raise spec.error(
                ("classes", name, "alternatives"),
                f"none of these is available at {panel.place(sample.rows[stranded.argmax()])}, which leaves the class "
                "nothing to choose. Add an alternative to it, or leave such people out with data.where.",
            )
    moves, firsts, lengths = allowed_moves(spec), design.chains[:-1], np.diff(design.chains)
    possible = np.tile(moves[-1], (len(firsts), 1))
    for t in range(lengths.max()):
        possible, firsts, lengths = possible[lengths > t], firsts[lengths > t], lengths[lengths > t]
        rows = firsts + t
        unexplained = False if design.explained is None else ~design.explained[rows, None]
        possible &= choosable.T[design.choice[rows]] | unexplained
        if not possible.any(axis=1).all():
            row = rows[possible.any(axis=1).argmin()]
            reach = " that the person could be in, given their earlier choices and the moves allowed,"
            raise spec.error(
                ("classes",),
                f"no class{reach * choosable[:, design.choice[row]].any().item()} can choose "
                f"{quoted(panel.alternatives[design.choice[row]])}, as at {panel.place(sample.rows[row])}. "
                "Add it to a class's `alternatives`, allow a move, or leave such people out with data.where.",
            )
        possible = possible @ moves[:-1]
