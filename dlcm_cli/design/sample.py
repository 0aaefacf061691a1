"""The estimation sample: who is modelled, on which rows, and with which terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints, rows_of, scramble, starts_of
from dlcm_cli.base.errors import Notice, counted
from dlcm_cli.base.text import label_key
from dlcm_cli.design.additions import supported_additions
from dlcm_cli.design.checks import check_terms
from dlcm_cli.design.design import Histories
from dlcm_cli.design.feedback import check_feedback
from dlcm_cli.design.responses import counted_rows, response_keys, response_values
from dlcm_cli.design.values import TermValues
from dlcm_cli.design.warmup import selection_notices, warmup_lengths, without_prior
from dlcm_cli.panel.levels import levels_found
from dlcm_cli.panel.panel import Panel, Step, count_in
from dlcm_cli.panel.reading import read_panel, with_varies_by
from dlcm_cli.panel.scales import doubtful_scales
from dlcm_cli.panel.screens import apply_screens, require_people
from dlcm_cli.panel.source import DataSource, open_table
from dlcm_cli.panel.weights import require_some_weight
from dlcm_cli.spec.checks.labels import with_checked_labels
from dlcm_cli.spec.language.expression import Node
from dlcm_cli.spec.load import settled, with_levels
from dlcm_cli.spec.meaning.defaults import possible_additions, with_added
from dlcm_cli.spec.meaning.levels import pending_calls
from dlcm_cli.spec.meaning.parameters import list_parameters
from dlcm_cli.spec.meaning.terms import HISTORY, Terms, settled_terms
from dlcm_cli.spec.sections.schema import Spec

_MANY_UNEXPLAINED = 0.3  # docs/pitfalls.md has the bias at a fifth and at a half


@dataclass(frozen=True)
class Sample:
    """A panel with its terms. Its modelled rows are those after each session's warm-up.

    Classes move on every modelled row. A modelled row is *explained* if its choice also enters the likelihood, which
    it cannot if the choice, or one of its terms, is missing. Without a choice, it is explained if a response does.
    """

    spec: Spec
    terms: Terms
    panel: Panel  # warm-up rows included
    modelled: Flags  # by row of the panel, as the next two are
    predictable: Flags | None  # whether the choice set and every utility term are known; None if they always are
    explainable: Flags | None  # whether the choice is known too, and is wanted
    lengths_as_read: Ints  # rows per person before the screens
    histories: "Histories[Sample] | None" = None  # once they have been sampled; most parts of the sample have none
    # (R, rows of the panel) as in design.Recorded, but NaN only where a response or one of its terms is unknown
    responses: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @cached_property
    def starts(self) -> Ints:
        """(N + 1,) where each person's modelled rows begin among all modelled rows."""
        return starts_of(self.panel.per_person(self.modelled))

    @cached_property
    def chains(self) -> Ints:
        """(S + 1,) the modelled rows on which the class is drawn afresh."""
        spans = class_spans(self.spec, self.panel)
        if len(spans) == len(self.starts):
            return self.starts
        return np.unique(starts_of(count_in(self.modelled, spans)))

    @property
    def warmup(self) -> Ints:
        """The length of each session's warm-up."""
        return count_in(~self.modelled, self.panel.sessions)

    @property
    def rows(self) -> Ints:
        """The panel's modelled rows."""
        return np.flatnonzero(self.modelled)

    @cached_property
    def explained(self) -> Flags | None:
        """By modelled row, whether its choice enters the likelihood; None if all do."""
        flags = None if self.explainable is None else self.explainable[self.modelled]
        return None if flags is None or flags.all() else flags

    @cached_property
    def counted(self) -> Flags:
        """(R, rows of the panel) where each response enters the likelihood."""
        return counted_rows(self.spec, self.panel, self.modelled, self.responses)

    @property
    def responds(self) -> Flags:
        """(rows of the panel,) where any response does."""
        return np.asarray(self.counted.any(axis=0))

    @property
    def n_explained(self) -> int:
        """The number of choices that enter the likelihood."""
        return int(self.starts[-1] if self.explained is None else self.explained.sum())

    @property
    def n_occasions(self) -> int:
        """The number of rows of which the choice or a response enters the likelihood."""
        if self.explained is None:
            return int(self.starts[-1])
        return int((self.explained | self.responds[self.modelled]).sum())

    @property
    def weights(self) -> Floats | None:
        """(N,) each person's weight, or None if there are no weights."""
        return self.panel.weights

    def weights_on(self, rows: Ints) -> Floats:
        """The person's weight on each of these rows of the panel, which is 1 if there are no weights."""
        if self.weights is None:
            return np.ones(len(rows))
        return self.weights[self.panel.person[rows]]

    @property
    def uses_memory(self) -> bool:
        """Whether any term uses the shared memory, and not a class's own."""
        return self.terms.uses_shared_memory(self.spec.memory)

    def occasion_keys(self) -> Array:
        """A hash for each modelled row, equal across specs for the same person, occasion and choice.

        It is 0 on a row whose choice is not explained.
        """
        panel, keys = self.panel, np.repeat(self.panel.keys, np.diff(self.starts))
        labels = pd.util.hash_array(np.array([label_key(label) for label in panel.alternatives], dtype=object))
        position, choice = panel.position[self.modelled], panel.choice[self.modelled]
        for first in range(0, len(keys), 2**15):  # in pieces that stay in the cache
            part = slice(first, first + 2**15)
            keys[part] = scramble(scramble(keys[part] + position[part].astype(np.uint64), 0) ^ labels[choice[part]], 1)
        if panel.candidates:  # an uncertain choice is not the same datum as a certain one
            doubt = 1 - panel.evidence_on(self.rows).max(axis=0)
            keys += np.rint(1e9 * np.maximum(doubt, 0.0)).astype(np.uint64)
        if not self.spec.has_choice:
            keys += self._response_keys()
        return keys if self.explained is None else keys * self.explained

    def _response_keys(self) -> Array:
        return response_keys(self.spec, self.panel, self.responses, self.counted)[self.modelled]

    def fingerprint(self) -> str:
        """A hash that is equal for two samples that explain the same choices and responses of the same people."""
        keys = 0
        for part in (self.section(*cut) for cut in pairwise(self.panel.cuts())):
            keys += int(part.occasion_keys().sum())
            if self.spec.has_choice and self.spec.responses:
                keys += int(part._response_keys().sum())
        return f"{keys % 2**64:016x}"

    def resampled(self, people: Ints) -> Self:
        rows = rows_of(self.panel.starts[people], self.panel.lengths[people])
        return self._on(self.panel.resampled(people), rows)

    def of_people(self, people: Ints) -> Self:
        """As `resampled`, but they keep their histories."""
        return replace(self.resampled(people), histories=self.histories and self.histories.of_people(people))

    def completed(self) -> Self:
        """With each row's likeliest candidate standing in for them all."""
        candidates = self.panel.candidates
        if candidates:
            return replace(self, panel=self.panel.taking(candidates.first))
        return self

    @property
    def explained_in_histories(self) -> Flags:
        """By row of the panel. A history has a choice where the data lack one, and that is explained too."""
        if self.explainable is None:
            return self.modelled
        known = True if self.predictable is None else self.predictable
        return self.modelled & (
            self.explainable | ((self.panel.choice < 0) & known & (self.spec.data.missing == "infer"))
        )

    def following(self, people: Ints, picks: Ints) -> Self:
        """These people, as often as they are listed, with one candidate picked on each of their rows."""
        explainable = None if self.explainable is None else self.explained_in_histories
        sample = replace(self, explainable=explainable).resampled(people)
        return replace(sample, panel=sample.panel.taking(picks))

    def section(self, first: int, end: int) -> Self:
        return self._on(self.panel.section(first, end), slice(self.panel.starts[first], self.panel.starts[end]))

    def with_rows(self, kept: Flags) -> Self:
        """With only these of the panel's rows, which must be each person's first ones."""
        kept = kept & np.repeat(self._n_explained(kept) > 0, self.panel.lengths)
        return self._on(self.panel.with_rows(kept), kept)

    def hiding(self, rows: Flags) -> Self:
        """With neither the choices nor the responses of these rows of the panel explained."""
        known = self.modelled if self.explainable is None else self.explainable
        if len(self.responses):
            responses = np.where(rows, np.nan, self.responses)
        else:
            responses = self.responses
        return replace(self, explainable=known & ~rows, responses=responses).with_rows(np.ones(len(rows), dtype=bool))

    def restricted(self, kept: Flags) -> Self:
        """The sample with only these modelled rows explained. Each warm-up is extended up to the first of them.

        History terms still see every row. People who are left with nothing to explain are dropped.
        """
        wanted, sessions = np.zeros(self.panel.n_rows, dtype=bool), self.panel.sessions
        wanted[self.modelled] = kept if self.explained is None else kept & self.explained
        seen = np.cumsum(wanted)
        modelled = seen > np.repeat((seen - wanted)[sessions[:-1]], np.diff(sessions))
        if not self.spec.has_choice:
            return replace(self, modelled=modelled).hiding(~wanted)
        return replace(self, modelled=modelled, explainable=wanted).with_rows(np.ones(len(wanted), dtype=bool))

    def _n_explained(self, among: Flags | bool = True) -> Ints:
        """(N,) each person's rows with a choice or response to explain. In data without choices, all count."""
        counts = self.explainable if self.panel.has_choices else None
        if counts is not None:
            counts = counts | self.responds
        return self.panel.per_person(self.modelled & among & (True if counts is None else counts))

    def _on(self, panel: Panel, rows: Any) -> Self:
        return replace(
            self,
            panel=panel,
            histories=None,
            modelled=self.modelled[rows],
            predictable=None if self.predictable is None else self.predictable[rows],
            explainable=None if self.explainable is None else self.explainable[rows],
            responses=self.responses[:, rows] if len(self.responses) else self.responses,
        )


def class_spans(spec: Spec, panel: Panel) -> Ints:
    """Where each run of the panel's rows begins that has one chain of classes, and where the last ends."""
    if spec.chain_lasts == "occasion":
        return np.arange(panel.n_rows + 1)
    return panel.sessions if spec.chain_lasts == "session" else panel.starts


def load_sample(
    spec: Spec,
    data: DataSource = None,
    alternatives: Sequence[str] | None = None,
    group_by: str | None = None,
    also: Sequence[Node] = (),
) -> Sample:
    """The arguments are those of `read_panel`."""
    data = open_table(spec, data) if pending_calls(spec) else data  # it will be read again once the levels are known
    is_open = spec.added is None and not pending_calls(spec)
    spec = with_added(spec, possible_additions(spec)) if is_open else spec
    panel, terms = read_panel(spec, data, alternatives, group_by, also)
    spec = with_varies_by(with_checked_labels(spec, panel.alternatives), panel.varies_by)
    lengths_as_read = panel.lengths
    panel = apply_screens(spec, panel)
    notices = check_terms(spec, panel, terms)
    check_feedback(spec, panel, terms)
    warmup, known = _under_every_candidate(spec, panel, terms)
    notices += selection_notices(panel, terms, warmup, spec.sample)
    runs = np.column_stack([warmup, np.diff(panel.sessions) - warmup]).ravel()
    modelled = np.repeat(np.tile([False, True], len(warmup)), runs)
    sample = Sample(spec, terms, panel, modelled, None, None, lengths_as_read)
    if panel.incomplete:
        sample = replace(sample, predictable=known, explainable=known & (panel.choice >= 0))
    if terms.responses:
        sample = replace(sample, responses=response_values(spec, panel, terms, modelled))
    if not spec.has_choice:
        sample = replace(sample, explainable=sample.responds)

    least, unit = spec.sample.min_modelled, spec.unit
    kept = np.repeat(sample._n_explained() >= least, panel.lengths)
    sample = sample._on(panel.with_rows(kept), kept)
    panel = sample.panel.after("min_modelled", f"At least {counted(least, unit)} after the warm-up")
    require_people(spec, panel, _remedy_for_nobody(spec, panel, terms))
    require_some_weight(spec, panel)
    if levels := levels_found(spec, panel, sample.modelled):
        sample = load_sample(with_levels(spec, levels), data, alternatives, group_by, also)
        notices = [*sample.panel.notices, *doubtful_scales(spec, levels, panel.categories)]
        return replace(sample, panel=replace(sample.panel, notices=tuple(notices)))
    if is_open:
        spec = settled(spec, supported_additions(spec, terms, panel, sample.modelled))
    sample = replace(sample, spec=spec, terms=settled_terms(terms, spec, len(panel.alternatives)))
    steps = [Step("modelled", "Modelled (all but the warm-up)", panel.n_people, int(sample.starts[-1]))]
    if sample.explained is not None and panel.has_choices:
        known_part = "the choice and its terms" if spec.has_choice else "a response"
        steps.append(Step("explained", f"With {known_part} known", panel.n_people, sample.n_explained))
        notices += _unexplained_notices(sample)
    panel = replace(panel, attrition=(*panel.attrition, *steps), notices=(*panel.notices, *notices))
    return replace(sample, panel=panel)


def _under_every_candidate(spec: Spec, panel: Panel, terms: Terms) -> tuple[Ints, Flags]:
    """Each session's warm-up, and the rows whose terms are known. Neither may depend on the history."""
    warmup, known = np.zeros(len(panel.sessions) - 1, np.int64), np.ones(panel.n_rows, dtype=bool)
    for rows, version in panel.by_rank():
        sessions = rows[panel.sessions[:-1]]
        warmup[sessions] = np.maximum(warmup[sessions], warmup_lengths(version, terms, spec.sample.warmup))
        if not panel.incomplete:
            break
        known[rows] &= _predictable(version, terms)
    return warmup, known


def _predictable(panel: Panel, terms: Terms) -> Flags:
    return np.concatenate([TermValues(panel.section(*cut)).predictable(terms) for cut in pairwise(panel.cuts())])


def _unexplained_notices(sample: Sample) -> list[Notice]:
    """Warns of many unexplained choices: they feed history terms, but tell nothing of the person's class or taste."""
    is_latent = len(sample.spec.classes) > 1 or any(p.distribution for p in list_parameters(sample.spec))
    share = 1 - sample.n_explained / (np.count_nonzero(sample.modelled & (sample.panel.choice >= 0)) or 1)
    if share < _MANY_UNEXPLAINED or not is_latent or not sample.terms.nodes(*HISTORY):
        return []
    message = (
        f"{share:.0%} of the known choices are not explained, because a gap hides one of their terms, yet history "
        "terms read them. With classes or random coefficients that overstates habit. Set `missing: infer`, or "
        "compare with a fit on the people who have few gaps."
    )
    return [Notice("many_gaps", message)]


def _remedy_for_nobody(spec: Spec, panel: Panel, terms: Terms) -> str:
    remedy = "Lower sample.warmup or sample.min_modelled."
    if spec.data.person is None:
        remedy += " Without data.person, everyone has one occasion."
    if spec.data.session is not None:
        remedy += " Each session has its own warm-up."
    if without_prior(terms):
        remedy += " The warm-up lasts until every alternative has been tried. Remove `warmup_rule: paper`."
    if not spec.has_choice:
        remedy += " Only rows with a response count."
    elif panel.incomplete:
        remedy += " Only rows whose choice and terms are all known count."
    return remedy
