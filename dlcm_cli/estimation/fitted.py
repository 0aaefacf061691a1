"""A model with values for its parameters: freshly estimated, or restored from saved results."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.errors import InputError, Notice
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.sample import Sample, load_sample
from dlcm_cli.estimation.derive import with_derived
from dlcm_cli.estimation.fit import fit
from dlcm_cli.estimation.matching import require_same_model, require_same_reading
from dlcm_cli.estimation.problem import make_model
from dlcm_cli.estimation.results import Record
from dlcm_cli.estimation.summary import summarise
from dlcm_cli.model.model import Model, Posterior
from dlcm_cli.panel.source import DataSource
from dlcm_cli.spec.load import load_spec
from dlcm_cli.spec.schema import Spec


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
    require_same_model(spec, saved, record)
    spec = spec.changed("estimation", draws=saved.estimation.draws, seed=saved.estimation.seed)
    sample = load_sample(spec, data, record.alternatives, group_by)
    notices = [notice for notice in sample.panel.notices if notice not in record.warnings]
    if spec.derived != saved.derived:
        record = with_derived(spec, record)
        if record.bootstrap:
            record = record.model_copy(update={"bootstrap": record.bootstrap.model_copy(update={"derived": {}})})
    model = make_model(spec, DesignBuilder(sample).at(record.memory))
    if {p.name for p in model.parameters} != set(record.parameters):
        raise InputError("The results file is damaged: its parameters are not those of its spec. Estimate again.")
    if sample.panel.origin.digest != record.data.sha256:
        change = "is not the file that these results were estimated on, or has changed since" if data is None else ""
    elif not np.isclose(now := model.evaluate(Fitted(sample, model, record).theta).loglik, record.loglik, 1e-9, 1e-6):
        require_same_reading(spec, saved)
        change = f"now gives a log-likelihood of {now:.3f} at the saved values, and not {record.loglik:.3f}"
    else:
        change = ""
    if change:
        remedy = "Estimate again, or pass new data with --data if the old estimates are meant to apply to them."
        notices.append(Notice("different_data", f"{sample.panel.origin.name} {change}. {remedy}"))
    return Fitted(sample, model, record.with_warnings(*notices))
