"""Computes a sample's terms into a Design, at any values of the parameters that they hold."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal, NamedTuple, NoReturn

import numpy as np

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Flags, Floats, rows_of
from dlcm_cli.base.errors import quoted
from dlcm_cli.base.threads import run_in_shares
from dlcm_cli.design.checks import choosable
from dlcm_cli.design.design import Design, Histories, Nests, Recorded, UndefinedTerm, rivals_of
from dlcm_cli.design.kernels import contrast
from dlcm_cli.design.memory import plain, settings_of
from dlcm_cli.design.nests import nests_of
from dlcm_cli.design.sample import Sample
from dlcm_cli.design.values import TermValues
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.meaning.parameters import Role, list_parameters
from dlcm_cli.spec.meaning.terms import Term, parameters_in, uses
from dlcm_cli.spec.sections.memory import RANGES

_KEPT_CELLS = 4_000_000  # up to this size, what no parameter affects is kept from one design for the next

_USUAL_STEP = 1e-6

Kind = Literal["utility", "transition", "initial", "response"]


class _PlacedTerm(NamedTuple):
    """A distinct term, and its first row in Design.x, or for an initial term in Design.x_initial."""

    term: Term
    kind: Kind
    row: int

    @property
    def is_initial(self) -> bool:
        return self.kind == "initial"


@dataclass
class _Heights:
    """How many rows of Design.x and of Design.x_initial are taken."""

    n_rivals: int
    x: int = 0
    x_initial: int = 0

    def take(self, kind: Kind) -> int:
        """Makes room for one more term of this kind, and gives its first row."""
        if kind == "initial":
            row, self.x_initial = self.x_initial, self.x_initial + 1
        else:
            row, self.x = self.x, self.x + (self.n_rivals if kind == "utility" else 1)
        return row


class DesignPart:
    """Some consecutive people's terms, and their place in the design."""

    def __init__(self, whole: Sample, first: int, end: int) -> None:
        self.sample = whole.section(first, end).completed()
        self.values = TermValues(self.sample.panel, {}, self.sample.warmup)
        self.values.learn_together(self.sample.terms)
        self.rows, self.firsts = self.sample.rows, self.sample.chains[:-1]
        self.out = slice(int(whole.starts[first]), int(whole.starts[end]))
        self.chains = slice(*np.searchsorted(whole.chains, [self.out.start, self.out.stop]))

    def cut_to(self, design: Design) -> None:
        """From now on it fills the whole of this design, in which its people may have only their first rows."""
        self.rows = self.rows[rows_of(self.sample.starts[:-1], np.diff(design.starts))]
        self.firsts, self.out, self.chains = design.chains[:-1], slice(0, design.n_rows), slice(None)

    def read(self, feature: _PlacedTerm, values: TermValues) -> Floats:
        """A utility's term on all the section's rows (J, rows), and any other where its logit reads it."""
        node, panel, firsts = feature.term.node, self.sample.panel, self.firsts
        if feature.is_initial:
            return values.per_occasion(node)[self.rows[firsts]]
        if feature.kind == "response":
            users = [any(term.node == node for term in own) for own in self.sample.terms.responses]
            is_read = self.sample.counted[users].any(axis=0)
            return np.where(is_read, values.per_occasion(node), 0.0)[self.rows]
        if feature.kind == "transition":
            x = values.per_occasion(node)[self.rows]
            x[firsts] = 0.0
            return x
        x = values.per_alternative(node)
        if panel.unknown_offer is not None:
            x = np.where(panel.unknown_offer, 0.0, x)
        if panel.incomplete:
            return np.where(self.values.unknown(node), 0.0, x)
        return plain(x)

    def fill(self, design: Design, feature: _PlacedTerm) -> None:
        if not self.write(design, feature.kind, feature.row, x := self.read(feature, self.values)):
            self.refuse(feature, x)

    def write(self, design: Design, kind: Kind, row: int, x: Floats) -> bool:
        """Puts what `read` gave into the design. Returns whether all the values in use are finite and within limits."""
        if kind == "utility":
            largest, first = limits.TERM_SIZE, self.out.start
            return not contrast(x, self.rows, design.choice, design.closed, largest, design.x, row, first)
        if kind == "initial":
            design.x_initial[row, self.chains] = x
        else:
            design.x[row, self.out] = x
        return bool((np.abs(x) <= limits.TERM_SIZE).all())

    def fill_slopes(self, design: Design, features: list[_PlacedTerm], name: str, step: float) -> None:
        raised, lowered = self.values.shifted(name, step), self.values.shifted(name, -step)
        for feature in features:
            above, below = self.read(feature, raised), self.read(feature, lowered)
            row = design.slopes[feature.is_initial, feature.row, name]
            with np.errstate(all="ignore"):
                if self.write(design, feature.kind, row, (above - below) / (2 * step)):
                    continue
                # At the edge of where a term is defined, as sqrt(x) is at 0, one side must do.
                here = self.read(feature, self.values)
                slope = np.where(np.isfinite(above), above - here, here - below) / step
            if not self.write(design, feature.kind, row, slope):
                self.refuse(feature, slope)

    def refuse(self, feature: _PlacedTerm, x: Floats) -> NoReturn:
        """Raises UndefinedTerm for the first value in x that is not finite or is too large."""
        term, panel, which = feature.term, self.sample.panel, ""
        if feature.kind == "utility":
            x = x[:, self.rows]
            faulty: Flags = ~(np.abs(x) <= limits.TERM_SIZE) & panel.available_on(self.rows)
            i, j = np.argwhere(faulty.T)[0]
            value, row, which = x[j, i], self.rows[i], f" for {quoted(panel.alternatives[j])}"
        else:
            i = np.argmax(~(np.abs(x) <= limits.TERM_SIZE))
            value, row = x[i], self.rows[self.firsts[i] if feature.is_initial else i]
        columns = dict.fromkeys(quoted(part.value) for part in term.node.walk() if part in panel.columns)
        where = panel.place(row) + (f", column {' or '.join(columns)}" if columns else "")
        problem = f"too large ({value})" if np.isfinite(value) else f"not finite ({value})"
        remedy = "Look for a division by zero, or the log or root of a value that is not positive."
        if uses(term.node, ("lag",)):
            remedy += " lag(x) needs x on the previous row; for the chosen alternative's, write lag(chosen(x))."
        if term.node.op == "scaled" and not self.values.per_occasion(term.node.args[0])[row] > 0:
            remedy = "The class's scale must be positive on every row."
        if term.node.op == "memory_key":
            low, high = RANGES[term.name.rpartition(".")[2]]
            problem = f"{self.values.per_occasion(term.node.args[0])[row]:g}"
            remedy = f"It must lie between {low:g} and {high:g}. logistic(x) keeps a rate there, and exp(x) a decay."
            if high == np.inf and low == 0:
                remedy = "It cannot be negative, and exp(x) never is."
        declared = [p.name for p in list_parameters(self.sample.spec) if p.role is Role.DECLARED]
        if held := [name for name in declared if name in parameters_in(term.node)]:
            values = (f"{name} = {self.values.per_occasion(Node('parameter', (), name))[row]:g}" for name in held)
            remedy += f" This is with {', '.join(values)}: try another start."
        if panel.incomplete and self.values.unknown(term.node)[row]:
            problem = "unknown"
            remedy = (
                "The class cannot move across a gap on a term that the gap hides. Fill in the missing value, use a "
                "term that outlasts a gap (surprise, switch_rate, top_share), or set data.missing to drop_people."
            )
        message = f"{quoted(term.source)} is {problem}{which} at {where}. {remedy}"
        raise UndefinedTerm(str(self.sample.spec.error(term.keys, message)))


class DesignBuilder:
    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        panel, terms = sample.panel, sample.terms
        self._n_rivals, n = len(panel.alternatives) - 1, int(sample.starts[-1])
        self._heights = _Heights(self._n_rivals)  # without any slopes
        self._features: dict[tuple[Kind, Node], _PlacedTerm] = {}
        groups: dict[Kind, Iterable[Iterable[Term]]] = {
            "initial": [terms.memory_keys, terms.initial, *terms.shifts],  # first, since a faulty key spoils the rest
            "utility": [*terms.choices, *terms.tastes],
            "transition": terms.transitions,
            "response": terms.responses,
        }
        for kind, own in groups.items():
            for term in chain.from_iterable(own):
                if (kind, term.node) not in self._features:
                    self._features[kind, term.node] = _PlacedTerm(term, kind, self._heights.take(kind))
        limits.require_memory(
            8.0 * n * (self._heights.x + len(terms.utilities) * (1 + len(terms.utilities))),
            f"{len(terms.utilities)} classes and {self._heights.x} values on each of {n:,} occasions",
            "Use fewer classes, terms or alternatives, or a sample of the people.",
        )
        self._held, self._cuts = terms.parameters, panel.cuts()
        self._random = {p.name for p in list_parameters(sample.spec) if p.distribution} & self._held
        self._latest: tuple[dict[str, float], Mapping[str, float], Design] | None = None
        self._sections: dict[int, DesignPart] = {}
        self._of_histories = DesignBuilder(sample.histories.copies) if sample.histories else None

    def at(
        self,
        settings: Mapping[str, float] | None = None,
        steps: Mapping[str, float] | None = None,
        watch: Callable[[DesignPart], None] | None = None,
    ) -> Design:
        """The design at `settings_of` some estimates, or of none. Only terms whose parameters have moved are redone.

        For each parameter in `steps`, the design also holds the terms' slopes, by central differences of that step.
        `watch` is shown each section once its terms have been computed.

        Raises:
            UndefinedTerm: if a term is not finite where the model reads it.
        """
        sample = self.sample
        settings = {name: x for name, x in (settings or settings_of(sample.spec)).items() if name in self._held}
        steps = dict.fromkeys(sorted(self._random), _USUAL_STEP) | dict(steps or {})  # a spread needs the slope too
        steps = {name: step for name, step in steps.items() if name in self._held}
        if self._latest and not watch and (settings, steps) == self._latest[:2]:
            return self._latest[2]
        old_settings, _, old = self._latest or ({}, {}, None)
        moved = {name for name in settings if settings[name] != old_settings.get(name)}
        stale = [each for each in self._features.values() if old is None or moved & parameters_in(each.term.node)]
        design = self._with_room(old, steps, nests_of(sample.spec, sample.panel, sample.terms, settings, steps))
        keep = old is not None and self.sample.panel.n_rows * (self._n_rivals + 1) <= _KEPT_CELLS

        def fill(first: int, end: int) -> None:
            for i in range(first, end):
                section = self._sections.get(i) or DesignPart(self.sample, self._cuts[i], self._cuts[i + 1])
                section.values.move_to(settings)
                if old is None:
                    self._fill_choices(design, section)
                for feature in stale:
                    section.fill(design, feature)
                if watch:
                    watch(section)
                for name, step in steps.items():
                    section.fill_slopes(design, self._holding(name), name, step)
                if keep:
                    self._sections[i] = section

        run_in_shares(fill, len(self._cuts) - 1)
        if sample.histories and self._of_histories:
            copies = replace(self._of_histories.at(settings, steps), weights=None)
            design = replace(design, histories=Histories(copies, sample.histories.first, sample.histories.log_weights))
        if self._random:
            varying = [each for each in self._features.values() if self._random & parameters_in(each.term.node)]
            design = replace(design, terms=_VaryingTerms(sample, varying, settings, steps))
        self._latest = settings, steps, design
        return design

    def _with_room(self, old: Design | None, steps: Iterable[str], nests: tuple[Nests | None, ...]) -> Design:
        """A design with the old one's terms, and with rows for the slopes in these parameters."""
        sample, heights = self.sample, replace(self._heights)
        slopes = {
            (feature.is_initial, feature.row, name): heights.take(feature.kind)
            for name in steps
            for feature in self._holding(name)
        }
        x, x_initial = np.empty((heights.x, sample.starts[-1])), np.empty((heights.x_initial, len(sample.chains) - 1))
        if old is not None:
            x[: self._heights.x] = old.x[: self._heights.x]
            x_initial[: self._heights.x_initial] = old.x_initial[: self._heights.x_initial]
            return replace(old, x=x, x_initial=x_initial, slopes=slopes, nests=nests)
        panel, terms = sample.panel, sample.terms

        def rows(kind: Kind, group: Iterable[Term]) -> dict[str, int]:
            return {term.name: self._features[kind, term.node].row for term in group}

        responses = tuple(
            Recorded(
                name=own.name,
                distribution=(sample.spec.responses or {})[own.name].distribution,
                n_levels=len(sample.spec.levels_of(own.name)),
                values=np.where(sample.counted[r], sample.responses[r], np.nan)[sample.modelled],
                features=rows("response", own.terms),
                offset=self._features["response", own.offset.node].row if own.offset else None,
            )
            for r, own in enumerate(terms.responses)
        )
        return Design(
            x=x,
            x_initial=x_initial,
            closed=np.empty((self._n_rivals, 0 if panel.available is None else x.shape[1]), dtype=bool),
            choice=np.empty(x.shape[1], panel.choice.dtype),
            explained=sample.explained,
            starts=sample.starts,
            chains=sample.chains,
            weights=sample.weights,
            keys=panel.keys,
            choosable=choosable(sample.spec, panel.alternatives),
            utility_features=tuple(rows("utility", group) for group in terms.utilities),
            transition_features=tuple(rows("transition", group) for group in terms.transitions),
            initial_features=rows("initial", terms.initial),
            taste_features=tuple(tuple(rows("utility", group).values()) for group in terms.tastes),
            shift_features=tuple(rows("initial", group) for group in terms.shifts),
            memory_features=rows("initial", terms.memory_keys),
            offset_features=tuple(self._features["utility", term.node].row if term else None for term in terms.offsets),
            slopes=slopes,
            nests=nests,
            origins=np.arange(panel.n_people),
            responses=responses,
        )

    def _holding(self, name: str) -> list[_PlacedTerm]:
        return [feature for feature in self._features.values() if name in parameters_in(feature.term.node)]

    def _fill_choices(self, design: Design, section: DesignPart) -> None:
        panel, choice = section.sample.panel, design.choice[section.out]
        choice[:] = panel.choice[section.rows]
        if panel.incomplete:
            choice[choice < 0] = panel.available_on(section.rows[choice < 0]).argmax(axis=0)
        if panel.available is not None:
            design.closed[:, section.out] = ~panel.available[rivals_of(choice, self._n_rivals + 1), section.rows]


@dataclass(frozen=True)
class _VaryingTerms:
    sample: Sample
    features: list[_PlacedTerm]
    settings: dict[str, float]
    steps: Mapping[str, float]

    def of_copies(self, design: Design, slopes: bool) -> Callable[[Mapping[str, Floats]], None]:
        slim = replace(self.sample, panel=replace(self.sample.panel, order={}, given={}))
        section = DesignPart(slim.resampled(design.origins), 0, design.n_people)
        section.cut_to(design)
        section.values.move_to(self.settings)

        def rewrite(deviations: Mapping[str, Floats]) -> None:
            section.values.vary({name: np.repeat(x, section.sample.panel.lengths) for name, x in deviations.items()})
            for feature in self.features:
                section.fill(design, feature)
            if slopes:
                for name, step in self.steps.items():
                    holding = [feature for feature in self.features if name in parameters_in(feature.term.node)]
                    section.fill_slopes(design, holding, name, step)

        return rewrite
