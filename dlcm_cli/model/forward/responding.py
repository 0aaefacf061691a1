"""Responses on paths, one occasion at a time: their densities, and draws of them.

Both come after the occasion's choice, which a response's terms may read: see `PathTerms.choose`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.design.responses import level_codes
from dlcm_cli.model.distributions import DISTRIBUTIONS
from dlcm_cli.model.forward.behaviour import Behaviour
from dlcm_cli.model.forward.walker import PathTerms, Walker
from dlcm_cli.model.responses import extended, places_of
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.meaning.parameters import list_parameters
from dlcm_cli.spec.meaning.terms import ResponseTerms, Terms, leaves_of
from dlcm_cli.spec.sections.schema import Spec

_EDGE = 1e-16  # keeps a uniform number from an infinite quantile


class PathResponse:
    """One response under D sets of parameters, in K classes, on m paths."""

    def __init__(self, spec: Spec, panel: Panel, behaviour: Behaviour, terms: ResponseTerms) -> None:
        parameters, response = list_parameters(spec), (spec.responses or {})[terms.name]
        self.column, self.is_lasting, self._terms = terms.column, response.per == "person", terms
        self._codes = level_codes(spec, panel, terms)
        self._distribution = DISTRIBUTIONS[response.distribution](len(self._codes))
        names, theta = [term.name for term in terms.terms], extended(behaviour.rules.theta[:, : len(parameters)])
        places = places_of(parameters, terms.name, names, terms.offset is not None, behaviour.n_classes)
        self._coefficients = np.moveaxis(theta[:, places.coefficients], 0, 1)  # (E, D, K, 1 + T)
        self._further = np.moveaxis(theta[:, places.further], 0, 1)  # (X, D, K)

    def eta(self, paths: PathTerms, read: Flags) -> Floats:
        """(E, D, K, m)"""
        eta = self._coefficients[..., :1] + np.zeros(len(read))
        for t, term in enumerate(self._terms, 1):
            eta += self._coefficients[..., t, None] * paths.in_each_set(term, read)[:, None]
        return eta

    def log_density(self, values: Floats, eta: Floats) -> Floats:
        """(D, K, m) of values as the model takes them, and 0 where those are NaN."""
        logs, known = np.zeros(eta.shape[1:]), ~np.isnan(values)
        if known.any():
            y, fixed_part = self._distribution.prepared(values[known])
            with np.errstate(all="ignore"):
                logs[..., known] = fixed_part + self._distribution.log_density(
                    y, eta[..., known], self._further[..., None]
                )
        return logs

    def draw(self, eta: Floats, sets: Ints | int, classes: Ints, uniforms: Floats) -> Floats:
        """(m,) as the model takes them, for paths in these sets and classes."""
        own = eta[:, sets, classes, np.arange(len(classes))]
        return self._distribution.quantile(np.clip(uniforms, _EDGE, 1 - _EDGE), own, self._further[:, sets, classes])

    def as_column(self, values: Floats) -> Floats:
        return self._codes[values.astype(np.int64)] if len(self._codes) else values


def path_responses(spec: Spec, panel: Panel, behaviour: Behaviour) -> list[PathResponse]:
    return [PathResponse(spec, panel, behaviour, terms) for terms in behaviour.terms.responses]


def take_in(walker: Walker, logs: Floats) -> Floats:
    """Updates the paths' beliefs by these log densities (D, K, m), and gives each path's own log density (m,)."""
    beliefs = walker.beliefs[..., : logs.shape[-1]]
    tops = np.where(beliefs > 0, logs, -np.inf).max(axis=(0, 1))
    return np.asarray(tops + np.log(walker.observe(np.exp(np.minimum(logs - tops, 0.0)))))


def draw_from_beliefs(
    responses: Sequence[PathResponse], walker: Walker, read: Flags, uniforms: Floats
) -> dict[Node, Floats]:
    """Paths whose class is not drawn respond as a mixture would, and learn from it. uniforms is (1 + R, m)."""
    shape, columns = walker.beliefs.shape[:2], {}
    up_to = np.cumsum(walker.beliefs[..., : len(read)].reshape(-1, len(read)), axis=0)
    sets, classes = np.unravel_index((up_to[:-1] <= uniforms[0] * up_to[-1]).sum(axis=0), shape)
    logs = np.zeros((*shape, len(read)))
    for own, shares in zip(responses, uniforms[1:], strict=True):
        values = own.draw(eta := own.eta(walker, read), sets, classes, shares)
        logs += own.log_density(np.where(read, values, np.nan), eta)
        columns[own.column] = own.as_column(values)
    take_in(walker, logs)
    return columns


def with_responses_that_are_read(terms: Terms) -> Terms:
    """Without the responses that bear on no later choice or class."""
    kept = replace(terms, responses=())
    while True:
        read = {leaf.value for leaf in leaves_of(*(term.node for term in kept))}
        wanted = tuple(own for own in terms.responses if own.column.value in read)
        if wanted == kept.responses:
            return kept
        kept = replace(terms, responses=wanted)


def require_drawable(spec: Spec, panel: Panel, terms: Terms) -> None:
    """A draw of a response gives its own column, in the one form in which the model takes it."""
    drawn = {own.column for own in terms.responses}
    for term in terms:
        for leaf in leaves_of(term.node):
            if leaf.value in panel.responses and leaf not in drawn:
                raise spec.error(
                    term.keys,
                    f"responses are drawn anew here, and this reads {leaf.value} in another form than the response "
                    "has. Use the response's own name, with levels() if it has labels.",
                )
