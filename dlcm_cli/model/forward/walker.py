"""Takes many paths through a panel, one occasion at a time."""

from collections.abc import Callable, Mapping

import numpy as np

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Array, Flags, Floats, Ints
from dlcm_cli.design.later_warmups import LaterWarmups
from dlcm_cli.design.paths import MovedPathValues, PathValues
from dlcm_cli.model.draws import variates_of
from dlcm_cli.model.forward.behaviour import Behaviour, Feature
from dlcm_cli.model.kernels.advance import WIDTH, Occasion, Outputs, PathScratch, Valuation, advance
from dlcm_cli.model.kernels.class_filter import observe_paths
from dlcm_cli.model.kernels.types import BLOCK
from dlcm_cli.model.scratch import nest_slopes_of, nest_work_for, normaliser_for
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.meaning.terms import Term

Refusal = Callable[[Term, int], Exception]  # for a term that is not finite, on this row of the panel


class PathTerms:
    """The terms of many paths. For each occasion, call `begin`, read the `table`, and then `settle`."""

    def __init__(
        self,
        panel: Panel,
        behaviour: Behaviour,
        n_paths: int,
        refusal: Refusal | None = None,
        later: LaterWarmups | None = None,
        normals: Floats | None = None,
    ) -> None:
        """Without a `refusal`, a term that is not finite counts as 0.

        `normals` (any, n_paths) are each path's own for good, from which it takes its parameters inside terms.
        """
        self._panel, self._behaviour, self._refusal = panel, behaviour, refusal
        if normals is None:
            variates = np.zeros((behaviour.n_normals, n_paths))
        else:
            variates = variates_of(behaviour.shapes, normals)
        self._values: list[PathValues] = []
        for settings, terms, _, moved in behaviour.points:
            deviations = {name: settings[spread] * variates[d] for name, (spread, d) in behaviour.drawn.items()}
            if moved:
                self._values.append(MovedPathValues(self.values, moved, terms, settings, n_paths, deviations))
            else:
                self._values.append(PathValues(panel, terms, settings, n_paths, later, deviations))

    @property
    def values(self) -> PathValues:
        """The terms on the current rows, under the first set of parameters."""
        return self._values[0]

    def begin(self, rows: Ints, in_warmup: Flags, given: Mapping[Node, Floats] | None = None) -> None:
        """Each path arrives at one of the panel's rows, where some nodes' values may be given."""
        self._rows = rows
        for values in self._values:
            values.begin(rows, in_warmup, given)

    def table(self, row: Occasion, predictable: Flags | bool = True) -> Floats:
        """The kernel's x. The utilities' terms may be unknown on the paths that are not `predictable`."""
        features = self._behaviour.features
        x = np.empty((features[-1].rows.stop if features else 0, len(self._rows)))
        for term, point, own in features:
            x[own] = self._values[point].of(term.node)
        if not _is_modest(x):
            read = self._is_open() & predictable
            for feature in features:
                self._mend(feature, x[feature.rows], row, read)
        return x

    def settle(self, choice: Ints, outcomes: Mapping[Node, Floats]) -> None:
        """Takes in each path's choice (-1 if unknown), and its outcomes where those are not the panel's own."""
        self.values.choose(choice, outcomes)
        for values in reversed(self._values):
            values.settle(choice, outcomes)

    def choose(self, choice: Ints, outcomes: Mapping[Node, Floats]) -> None:
        """Before `settle`, for the terms of responses to read."""
        for values in self._values:
            values.choose(choice, outcomes)

    def in_each_set(self, term: Term, read: Flags) -> Floats:
        """(D, paths) a term of a response. It is 0 where the data leave it unknown, or where it is not read."""
        centre = self.values.per_occasion(term.node)
        is_sound = np.abs(centre) <= limits.TERM_SIZE
        if self._refusal and (faulty := read & ~is_sound & ~(np.isnan(centre) & self._panel.incomplete)).any():
            raise self._refusal(term, int(self._rows[faulty.argmax()]))
        centre, blend = np.where(is_sound, centre, 0.0), np.zeros((len(self._behaviour.rules.theta), len(centre)))
        for point, values in zip(self._behaviour.points, self._values, strict=True):
            if term in point.terms:
                x = values.per_occasion(term.node)
                blend += point.weights[:, None] * np.where(np.abs(x) <= limits.TERM_SIZE, x, centre)
        return blend

    def _is_open(self) -> Flags:
        if self._panel.available is None:
            return np.ones((len(self._panel.alternatives), len(self._rows)), bool)
        return self._panel.available.take(self._rows, axis=1)

    def _mend(self, feature: Feature, x: Floats, row: Occasion, is_open: Flags) -> None:
        """A term becomes 0 where it is not read, and must be finite elsewhere."""
        if _is_modest(x):
            return
        terms, node, read = self._behaviour.terms, feature.term.node, row.modelled > 0
        if len(x) > 1:
            read = read & is_open
        else:
            at_start = any(node == other.node for other in terms.initial)
            on_move = any(node == other.node for others in terms.transitions for other in others)
            read = read & np.where(row.fresh > 0, at_start, on_move)
        if feature.point:  # at a parameter's far values a term may be undefined, and then keeps its central value
            x[:] = np.where(np.abs(x) <= limits.TERM_SIZE, x, self.values.of(node))
        is_sound = np.abs(x) <= limits.TERM_SIZE
        if self._refusal and (faulty := (read & ~is_sound).any(axis=0)).any():
            raise self._refusal(feature.term, int(self._rows[faulty.argmax()]))
        x[~is_sound] = 0.0


class Walker(PathTerms):
    """For each occasion, call `begin`; then `advance`, unless every path is in its warm-up; and then `settle`.

    Paths may end, the last ones first. `beliefs` (D, K, paths) is what each path's choices so far say of its class
    and its set of parameters: see model/kernels/advance.py.
    """

    def __init__(
        self,
        panel: Panel,
        behaviour: Behaviour,
        n_paths: int,
        refusal: Refusal | None = None,
        later: LaterWarmups | None = None,
        normals: Floats | None = None,
        work: PathScratch | None = None,
    ) -> None:
        """Walkers of one behaviour that take turns on one thread can share their `work`."""
        super().__init__(panel, behaviour, n_paths, refusal, later, normals)
        self.beliefs = np.zeros((len(behaviour.rules.theta), behaviour.n_classes, n_paths))
        self.beliefs[:, 0] = 1.0
        self._work, self._unvalued = work or scratch_for(behaviour), _no_valuation(behaviour)

    def advance(
        self, row: Occasion, out: Outputs, predictable: Flags | bool = True, worth: Valuation | None = None
    ) -> None:
        """Moves the classes, fills `out` and any `worth`, and draws what `row` has random numbers for."""
        behaviour, x, blocks = self._behaviour, self.table(row, predictable), blocks_of(len(self._rows))
        model = behaviour.logits._replace(x=x, x_initial=x, closed=~self._is_open())
        row = row._replace(normals=variates_of(behaviour.shapes, row.normals[:, : len(self._rows)]))
        if behaviour.traits:
            traits = [self.values.per_occasion(term.node) for term in behaviour.traits]
            row = row._replace(normals=np.vstack([row.normals, *traits]))
        row = Occasion._make(map(np.ascontiguousarray, row))  # any other layout would be compiled afresh
        advance(model, behaviour.rules, row, blocks, self.beliefs, self._work, out, worth or self._unvalued)

    def observe(self, emission: Floats) -> Floats:
        """Bayes's rule for the class and set of parameters of the first m paths, given the emission (D, K, m).

        Returns each one's chance (m,) of what it observed.
        """
        n_sets, inverse = len(self.beliefs), np.empty(emission.shape[-1])
        beliefs = self.beliefs.reshape(-1, self.beliefs.shape[-1])
        observe_paths(beliefs, emission.reshape(-1, len(inverse)), n_sets, inverse)
        return 1 / (n_sets * inverse)

    def branch(self, parents: Ints) -> None:
        """Before `settle`: goes on with these paths, each as often as it is listed."""
        self.beliefs, self._rows = self.beliefs.take(parents, axis=2), self._rows[parents]
        for values in self._values:
            values.branch(parents)


def blocks_of(n_paths: int) -> Array:
    firsts = np.arange(0, n_paths, WIDTH)
    blocks = np.zeros(len(firsts), BLOCK)
    blocks["first_column"] = blocks["first_chain"] = firsts
    blocks["n_columns"] = blocks["n_chains"] = np.minimum(n_paths - firsts, WIDTH)
    return blocks


def _no_valuation(behaviour: Behaviour) -> Valuation:
    flat, deep = np.empty((0, 0)), np.empty((0, 0, 0))
    return Valuation(
        np.empty(0, np.int64), behaviour.logits, behaviour.rules, np.empty((0, 0), BLOCK), deep, flat, deep, flat, flat
    )


def _is_modest(x: Floats) -> bool:
    return bool(x.min(initial=0.0) >= -limits.TERM_SIZE and x.max(initial=0.0) <= limits.TERM_SIZE)


def scratch_for(behaviour: Behaviour) -> PathScratch:
    model, rules = behaviour.logits, behaviour.rules
    n_alternatives, n_varying = model.n_alternatives, len(rules.random)
    return PathScratch(
        prob=np.zeros((len(rules.theta), len(model.offset), WIDTH)),
        figures=np.zeros((behaviour.n_figures, WIDTH)),
        mixture=np.zeros((n_alternatives, WIDTH)),
        beliefs=np.zeros((len(rules.theta) * behaviour.n_classes, WIDTH)),
        emission=np.zeros((len(rules.theta) * behaviour.n_classes, WIDTH)),
        z=np.zeros((n_varying + len(behaviour.traits), WIDTH)),
        beta=np.zeros((n_varying, WIDTH)),
        effect=np.zeros((n_varying, WIDTH)),
        nest_slopes=np.zeros((nest_slopes_of(model), WIDTH)),
        mass=np.zeros(WIDTH),
        last=np.array([n_alternatives - 1], np.int64),
        normaliser=normaliser_for(WIDTH),
        nests=nest_work_for(model, WIDTH),
    )
