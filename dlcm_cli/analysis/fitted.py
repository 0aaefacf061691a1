"""A model with values for its parameters: freshly estimated, or restored from saved results."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dlcm_cli.analysis.derive import with_derived
from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.errors import InputError, Notice, listing, quoted
from dlcm_cli.base.text import label_key
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.sample import Sample, load_sample
from dlcm_cli.estimation.fit import fit
from dlcm_cli.estimation.problem import make_model
from dlcm_cli.estimation.results import Record
from dlcm_cli.estimation.summary import summarise
from dlcm_cli.model.model import Model, Posterior
from dlcm_cli.panel.attributes import declared_alternatives
from dlcm_cli.panel.source import DataSource
from dlcm_cli.spec.expression import parse
from dlcm_cli.spec.load import load_spec
from dlcm_cli.spec.schema import Spec

# Keys that say where the data are and how they are spelt, or how to search, but not what the model is.
_FREE_TO_DIFFER = {
    *("version", "title", "start", "derived", "simulate", "estimation", "memory.length", "memory.decay"),
    *(f"data.{key}" for key in ("file", "missing", "dates", "decimal", "encoding", "sheet", "alternatives")),
}


@dataclass(frozen=True)
class Fitted:
    sample: Sample
    model: Model
    record: Record

    @property
    def theta(self) -> Floats:
        return np.array([self.record.parameters[p.name].estimate for p in self.model.parameters], np.float64)

    @cached_property
    def posterior(self) -> Posterior:
        return self.model.posterior(self.theta)

    @cached_property
    def path(self) -> Ints:
        return self.model.viterbi(self.posterior)


def estimate_sample(sample: Sample, checkpoint: Path | None = None, align_to: Floats | None = None) -> Fitted:
    found = fit(sample, checkpoint, align_to)
    return Fitted(sample, found.problem.model, with_derived(sample.spec, summarise(found)))


def restore(spec: Spec, record: Record, data: DataSource = None, group_by: str | None = None) -> Fitted:
    """The saved fit on the spec's data or on new data, with the draws that it was fitted with."""
    saved = load_spec(record.spec)
    if differences := list(_differences(spec, saved, record)):
        shown = "".join(f"\n  {difference}" for difference in differences[:10])
        raise spec.error(
            (), f"the results are of a different model:{shown}\nEstimate this spec, or use the one that made them."
        )
    spec = spec.changed("estimation", draws=saved.estimation.draws, seed=saved.estimation.seed)
    sample = load_sample(spec, data, record.alternatives, group_by)
    notices = [notice for notice in sample.panel.notices if notice not in record.warnings]
    if data is None and sample.panel.origin.digest != record.data.sha256:
        message = (
            f"{sample.panel.origin.name} is not the file that these results were estimated on, or has changed since. "
            "Estimate again, or pass it with --data if the old estimates are meant to apply to it."
        )
        notices.append(Notice("different_data", message))
    if spec.derived != saved.derived:
        record = with_derived(spec, record)
        if record.bootstrap:
            record = record.model_copy(update={"bootstrap": record.bootstrap.model_copy(update={"derived": {}})})
    model = make_model(spec, DesignBuilder(sample).at(record.memory))
    if {p.name for p in model.parameters} != set(record.parameters):
        raise InputError("The results file is damaged: its parameters are not those of its spec. Estimate again.")
    return Fitted(sample, model, record.with_warnings(*notices))


def _differences(spec: Spec, saved: Spec, record: Record) -> Iterator[str]:
    ours, theirs = (dict(_flattened(each.resolved())) for each in (spec, saved))
    for each, values in ((spec, ours), (saved, theirs)):
        # The order of classes sets the reference, and that of random coefficients their draws.
        values["the order of classes"] = ", ".join(each.classes)
        random = [
            f"{name}.{term}"
            for name, c in each.classes.items()
            for term, entry in c.utility.items()
            if entry.distribution
        ]
        if random:
            values["the order of random coefficients"] = ", ".join(random)
            values["estimation.mixing"] = each.estimation.mixing
    for key in dict.fromkeys([*ours, *theirs]):
        if not _same(ours.get(key), theirs.get(key)):
            here, there = ("absent" if value is None else quoted(value) for value in (ours.get(key), theirs.get(key)))
            yield f"{key} is {here} in the spec but {there} in the results"
    listed = declared_alternatives(spec)
    if listed and set(map(label_key, listed)) != set(map(label_key, record.alternatives)):
        yield f"data.alternatives is {listing(listed)} in the spec but {listing(record.alternatives)} in the results"
    for key, value in (("length", record.memory_length), ("decay", record.decay)):
        if record.uses_memory and value not in getattr(spec.memory, key):
            yield f"memory.{key} is {quoted(list(getattr(spec.memory, key)))} in the spec but {value} in the results"


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if prefix + key in _FREE_TO_DIFFER:
            continue
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, sorted(value) if isinstance(value, list) else value


def _same(ours: Any, theirs: Any) -> bool:
    """Expressions that differ only in spacing or brackets are the same."""
    try:
        return ours == theirs or (isinstance(ours, str) and isinstance(theirs, str) and parse(ours) == parse(theirs))
    except InputError:
        return False
