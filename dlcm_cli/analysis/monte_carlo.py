"""A Monte Carlo study: simulate, estimate and compare with the truth, many times."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dlcm_cli.base.executor import Executor
from dlcm_cli.base.files import fingerprint
from dlcm_cli.base.replicates import Outcome, failures_of, run_replicates
from dlcm_cli.base.version import __version__
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.sample import Sample, load_sample
from dlcm_cli.estimation.derive import derived_values
from dlcm_cli.estimation.fitted import estimate_sample
from dlcm_cli.estimation.problem import make_model
from dlcm_cli.estimation.results import Z_95
from dlcm_cli.simulation.frame import TRUE_CLASS
from dlcm_cli.simulation.simulator import Simulator
from dlcm_cli.spec.fields import FrozenDict
from dlcm_cli.spec.parameters import list_parameters


@dataclass(frozen=True)
class Study:
    simulator: Simulator
    outcomes: dict[int, Outcome]

    @property
    def failures(self) -> dict[int, str]:
        return failures_of(self.outcomes)

    @property
    def fits(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes.values() if "failure" not in outcome]

    @property
    def truth(self) -> dict[str, float]:
        """Of every free parameter, and every implied or derived value."""
        spec = self.simulator.spec
        values = derived_values(spec, {p.name: self.simulator.truth.values[p.name] for p in list_parameters(spec)})
        return {name: float(value) for name, value in values.items() if name not in spec.fixed}

    def mean(self, key: str) -> float | None:
        return float(np.mean([fit[key] for fit in self.fits])) if self.fits else None

    def warning_counts(self) -> dict[str, int]:
        return dict(Counter(code for fit in self.fits for code in fit["warnings"]))

    def recovery(self) -> pd.DataFrame:
        """A row per quantity. An interval that is undefined counts as missing the truth."""
        rows = {}
        for name, truth in self.truth.items():
            estimates, errors = (
                np.array([fit["values"][name][key] for fit in self.fits], float) for key in ("estimate", "se")
            )
            rows[name] = _recovery(truth, estimates, errors, np.abs(estimates - truth) <= Z_95 * errors)
        if len(self.simulator.spec.memory.decay) > 1:
            truth, intervals = (self.simulator.truth.memory.decay, [fit["decay_interval"] or {} for fit in self.fits])
            covered = np.array(
                [bool(ends) and (ends["low"] or 0.0) <= truth <= (ends["high"] or np.inf) for ends in intervals]
            )
            rows["memory.decay"] = _recovery(truth, np.array([fit["decay"] for fit in self.fits]), np.empty(0), covered)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")

    def summary(self) -> dict[str, Any]:
        recovery = self.recovery().replace([np.inf, -np.inf], np.nan)
        means = ("loglik", "loglik_at_truth", "viterbi_accuracy", "largest_class_share", "n_people", "n_occasions")
        return {
            "replications": len(self.outcomes),
            "seed": self.simulator.seed,
            "failures": self.failures,
            "warnings": self.warning_counts(),
            **{key: self.mean(key) for key in means},
            "parameters": recovery.astype(object).where(recovery.notna(), None).to_dict("index"),
        }


def run_study(simulator: Simulator, replications: int, executor: Executor, out: Path | None = None) -> Study:
    load_sample(simulator.spec, simulator.draw())  # a fault in the spec is an error, not R failures
    source = simulator.source
    key = fingerprint(
        __version__,
        simulator.spec.changed("data", file=None).resolved(),
        simulator.truth,
        simulator.seed,
        source.panel.origin.digest if isinstance(source, Sample) else source.people,
    )
    folder = out / f"replications-{key}" if out else None
    return Study(simulator, run_replicates(_replicate, simulator, replications, executor, folder, "Replications"))


def _replicate(simulator: Simulator, number: int) -> Outcome:
    frame = simulator.draw(number)
    spec = simulator.spec.model_copy(update={"start": FrozenDict()})
    sample = load_sample(
        spec, frame, simulator.source.panel.alternatives if isinstance(simulator.source, Sample) else None
    )
    truth = np.array([simulator.truth.values[p.name] for p in list_parameters(spec)])
    fitted = estimate_sample(sample, align_to=truth)
    record = fitted.record
    if not record.converged:
        return {"failure": f"did not converge: {record.stop_reason}"}
    true_class = frame[TRUE_CLASS].cat.codes.to_numpy()[sample.panel.lines[sample.rows] - 1]
    known = true_class >= 0
    n_known = max(int(known.sum()), 1)
    return {
        **record.model_dump(
            include={"loglik", "decay", "decay_interval", "memory_length", "iterations", "n_people", "n_occasions"}
        ),
        "loglik_at_truth": make_model(spec, DesignBuilder(sample).at(simulator.truth.memory)).evaluate(truth).loglik,
        "viterbi_accuracy": int((fitted.path == true_class).sum()) / n_known,
        "largest_class_share": int(np.bincount(true_class[known], minlength=1).max()) / n_known,
        "warnings": sorted({notice.code for notice in record.warnings}),
        "values": {
            name: row.model_dump() for name, row in {**record.parameters, **record.implied, **record.derived}.items()
        },
    }


def _recovery(truth: float, estimates: np.ndarray, errors: np.ndarray, covered: np.ndarray) -> dict[str, float]:
    values, ses = pd.Series(estimates, dtype=float), pd.Series(errors, dtype=float)
    with np.errstate(all="ignore"):
        return {
            "truth": truth,
            "mean": values.mean(),
            "bias": values.mean() - truth,
            "rmse": np.sqrt(((values - truth) ** 2).mean()),
            "sd": values.std(),
            "mean_se": ses.mean(),
            "coverage": pd.Series(covered, dtype=float).mean(),
            "without_se": int(ses.isna().sum()),
        }
