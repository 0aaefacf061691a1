"""The estimation sample: who is modelled, on which rows, and with which terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Flags, Ints, rows_of, scramble, starts_of
from dlcm_cli.base.text import label_key
from dlcm_cli.design.checks import check_terms
from dlcm_cli.design.values import MemoryPoint
from dlcm_cli.design.warmup import needs_every_alternative, warmup_lengths
from dlcm_cli.panel.panel import Panel, Step
from dlcm_cli.panel.reading import read_panel
from dlcm_cli.panel.screens import apply_screens, require_people
from dlcm_cli.panel.source import DataSource
from dlcm_cli.spec.schema import Spec
from dlcm_cli.spec.terms import REMEMBERING, Terms


@dataclass(frozen=True)
class Sample:
    spec: Spec
    terms: Terms
    panel: Panel  # warm-up rows included
    warmup: Ints  # (N,)
    lengths_as_read: Ints  # rows per person before the screens

    @cached_property
    def starts(self) -> Ints:
        """(N + 1,) where each person's modelled rows begin among all modelled rows."""
        return starts_of(self.panel.lengths - self.warmup)

    @property
    def n_occasions(self) -> int:
        return int(self.starts[-1])

    @property
    def rows(self) -> Ints:
        """The panel's modelled rows."""
        return rows_of(self.panel.starts[:-1] + self.warmup, np.diff(self.starts))

    @property
    def uses_memory(self) -> bool:
        return bool(self.terms.nodes(*REMEMBERING))

    @property
    def grid(self) -> list[MemoryPoint]:
        """The memories to try. Decay cannot matter at length 1, so that length is tried once."""
        memory = self.spec.memory
        usual = min(memory.decay, key=lambda decay: abs(decay - 1))
        if not self.uses_memory:
            return [MemoryPoint(memory.length[0], usual)]
        return [MemoryPoint(n, decay) for n in memory.length for decay in ([usual] if n == 1 else memory.decay)]

    def occasion_keys(self) -> Array:
        """A hash for each modelled row, equal across specs for the same person, occasion and choice."""
        panel, rows = self.panel, self.rows
        labels = pd.util.hash_array(np.array([label_key(label) for label in panel.alternatives], dtype=object))
        occasions = scramble(np.repeat(panel.keys, np.diff(self.starts)) + panel.position[rows].astype(np.uint64), 0)
        return scramble(occasions ^ labels[panel.choice[rows]], 1)

    def resampled(self, people: Ints) -> Self:
        return replace(self, panel=self.panel.resampled(people), warmup=self.warmup[people])

    def section(self, first: int, end: int) -> Self:
        return replace(self, panel=self.panel.section(first, end), warmup=self.warmup[first:end])

    def with_rows(self, kept: Flags) -> Self:
        """With only these of the panel's rows, which must be each person's first ones."""
        lengths = np.bincount(self.panel.person[kept], minlength=self.panel.n_people)
        modelled = lengths > self.warmup
        panel = self.panel.with_rows(kept & np.repeat(modelled, self.panel.lengths))
        return replace(self, panel=panel, warmup=self.warmup[modelled])


def load_sample(
    spec: Spec, data: DataSource = None, alternatives: Sequence[str] | None = None, group_by: str | None = None
) -> Sample:
    panel, terms = read_panel(spec, data, alternatives, group_by)
    lengths_as_read = panel.lengths
    panel = apply_screens(spec, panel)
    notices = check_terms(spec, panel, terms)
    warmup = warmup_lengths(panel, terms, spec.sample.warmup)
    least = spec.sample.min_modelled
    kept = panel.lengths - warmup >= least
    panel = panel.with_people(kept).after("min_modelled", f"At least {least} to model after the warm-up")
    remedy = "Lower sample.warmup or sample.min_modelled."
    if needs_every_alternative(terms):
        remedy += " The warm-up lasts until every alternative has been tried, unless expected() has a prior."
    require_people(spec, panel, remedy)
    modelled = Step("modelled", "Modelled, without the warm-up", panel.n_people, int(panel.n_rows - warmup[kept].sum()))
    panel = replace(panel, attrition=(*panel.attrition, modelled), notices=(*panel.notices, *notices))
    return Sample(spec, terms, panel, warmup[kept], lengths_as_read)
