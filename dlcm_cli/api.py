"""The Python interface, for notebooks and scripts."""

import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from rich.console import Console

from dlcm_cli.analysis.decode import decode, person_coefficients
from dlcm_cli.analysis.predict import predict
from dlcm_cli.base.errors import Notice
from dlcm_cli.base.threads import limit_threads
from dlcm_cli.design.sample import load_sample
from dlcm_cli.estimation.fitted import Fitted, estimate_sample, restore
from dlcm_cli.estimation.results import Record, read_record
from dlcm_cli.output import saving
from dlcm_cli.output.fit_sheets import fit_sheets, title_of
from dlcm_cli.output.terminal import print_sheets
from dlcm_cli.simulation.simulator import Simulator
from dlcm_cli.spec.load import SpecSource, load_spec
from dlcm_cli.spec.schema import Spec

__all__ = ["Results", "Spec", "estimate", "load_results", "load_spec", "simulate"]

Data: TypeAlias = pd.DataFrame | str | Path | None


class Results:
    """One fit. Printing it shows the tables of `dlcm estimate`."""

    def __init__(self, record: Record, spec: Spec, fitted: Fitted | None = None, data: Data = None) -> None:
        self._record, self._fitted, self._id_type = record, fitted, _whole_number_ids(spec, data)
        self.spec = spec
        self.loglik: float = record.loglik
        self.converged: bool = record.converged
        self.n_people: int = record.n_people
        self.n_occasions: int = record.n_occasions
        self.decay: float = record.decay
        self.memory_length: int | str = record.memory_length
        self.warnings: list[Notice] = list(record.warnings)
        self.parameters: pd.DataFrame = saving.estimates_frame(record)
        self.derived: pd.DataFrame = saving.derived_frame(record)
        self.covariance: pd.DataFrame = saving.covariance_frame(record)
        self.robust_covariance: pd.DataFrame = saving.covariance_frame(record, robust=True)
        self.decay_grid: pd.DataFrame = saving.grid_frame(record)

    def decode(self, data: Data = None) -> pd.DataFrame:
        """Viterbi classes and smoothed probabilities, on the fitted data or on other data."""
        return self._with_given_ids(decode(self._on(data)), data)

    def predict(self, data: Data = None) -> pd.DataFrame:
        """One-step-ahead choice and class probabilities."""
        return self._with_given_ids(predict(self._on(data)), data)

    def person_coefficients(self, data: Data = None) -> pd.DataFrame | None:
        """Each person's posterior mean random coefficients; None unless `mixing: person` applies."""
        table = person_coefficients(self._on(data))
        return None if table is None else self._with_given_ids(table, data)

    def save(self, folder: str | Path) -> None:
        """Write the files of `dlcm estimate --out`."""
        needs_data = self._record.draws_check is not None
        saving.save_results(Path(folder), self._record, self.person_coefficients() if needs_data else None)

    def to_dict(self) -> dict[str, Any]:
        """The contents of results.json."""
        return self._record.model_dump(mode="json")

    def __repr__(self) -> str:
        text = io.StringIO()
        console = Console(file=text, width=80, force_jupyter=False, color_system=None)
        print_sheets(console, fit_sheets(self._record).values(), title_of(self._record))
        return text.getvalue() + "".join(f"\nWarning ({n.code}): {n.message}" for n in self.warnings)

    def _with_given_ids(self, table: pd.DataFrame, data: Data) -> pd.DataFrame:
        """IDs are text inside dlcm, and would not merge with a DataFrame that holds them as integers."""
        kind = self._id_type if data is None else _whole_number_ids(self.spec, data)
        return table if kind is None else table.assign(person=table["person"].astype(str).astype(kind))

    def _on(self, data: Data) -> Fitted:
        if data is None and self._fitted is not None:
            return self._fitted
        fitted = restore(self.spec, self._record, data)
        _warn((notice for notice in fitted.record.warnings if notice not in self.warnings), depth=4)
        self._fitted = fitted if data is None else self._fitted
        return fitted


def estimate(spec: SpecSource, data: Data = None, *, threads: int | None = None) -> Results:
    """Fit a spec, given as a path or a dict, to its own data file or to `data`."""
    spec = load_spec(spec)
    with limit_threads(threads):
        fitted = estimate_sample(load_sample(spec, data))
    _warn(fitted.record.warnings, depth=3)
    return Results(fitted.record, spec, fitted, data)


def load_results(path: str | Path) -> Results:
    """Open a results.json, or the folder that holds one."""
    record = read_record(Path(path))
    return Results(record, load_spec(record.spec).changed("data", file=record.data.file))


def simulate(spec: SpecSource, *, seed: int | None = None, people: int | None = None) -> pd.DataFrame:
    """One panel drawn from the spec's `simulate` section."""
    return Simulator.from_truth(load_spec(spec), seed, people).draw()


def _whole_number_ids(spec: Spec, data: Data) -> Any:
    kind = data.dtypes.get(spec.data.person) if isinstance(data, pd.DataFrame) else None
    return kind if pd.api.types.is_integer_dtype(kind) else None


def _warn(notices: Iterable[Notice], depth: int) -> None:
    for notice in notices:
        warnings.warn(f"{notice.code}: {notice.message}", stacklevel=depth)
