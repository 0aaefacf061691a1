"""One fit, and what can be asked of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dlcm_cli.analysis import decode, frames
from dlcm_cli.analysis.decode import PAPER_TRIP_GROUPS
from dlcm_cli.analysis.predict import not_a_forecast, predict
from dlcm_cli.api.common import Answer, Data, issue
from dlcm_cli.base.errors import InputError, require_counts
from dlcm_cli.base.threads import limit_threads
from dlcm_cli.estimation.fitted import Fitted, restore
from dlcm_cli.estimation.record.results import Record
from dlcm_cli.output.formats.sheet import Sheet
from dlcm_cli.output.saving import save_results
from dlcm_cli.output.tables.fit import fit_sheets, title_of
from dlcm_cli.spec.load import with_levels
from dlcm_cli.spec.schema import Spec

if TYPE_CHECKING:
    from dlcm_cli.api.forecasts import Forecast


class Results(Answer):
    """One fit. It shows as the tables of `dlcm estimate`."""

    def __init__(
        self,
        record: Record,
        spec: Spec,
        fitted: Fitted | None = None,
        data: Data = None,
        *,
        by: str | None = None,
        coefficients: pd.DataFrame | None = None,
        path: Path | None = None,
    ) -> None:
        self._fitted, self._data, self._by, self._coefficients = fitted, data, by, coefficients
        self._id_type = _whole_number_ids(spec, data)
        self.record, self.spec, self.path = record, with_levels(spec, record.spec.get("levels")), path
        self.title, self.warnings = title_of(record), list(record.warnings)
        self.loglik: float = record.loglik
        self.converged: bool = record.converged
        self.n_people: int = record.n_people
        self.n_occasions: int = record.n_occasions
        self.decay: float | None = record.decay
        self.rate: float | None = record.rate
        self.memory_length: int | str = record.memory_length

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return frames.estimates(self.record)

    @cached_property
    def derived(self) -> pd.DataFrame:
        return frames.derived(self.record)

    @cached_property
    def covariance(self) -> pd.DataFrame:
        return frames.covariance(self.record)

    @cached_property
    def robust_covariance(self) -> pd.DataFrame:
        return frames.covariance(self.record, robust=True)

    @cached_property
    def decay_grid(self) -> pd.DataFrame:
        return frames.decay_grid(self.record)

    @cached_property
    def rate_grid(self) -> pd.DataFrame | None:
        return frames.rate_grid(self.record)

    @cached_property
    def profile_intervals(self) -> pd.DataFrame | None:
        return frames.profile_intervals(self.record)

    @cached_property
    def bootstrap_intervals(self) -> pd.DataFrame | None:
        return frames.bootstrap(self.record)

    def decode(self, data: Data = None) -> pd.DataFrame:
        """Viterbi classes and smoothed probabilities, on the fitted data or on other data."""
        return self._with_given_ids(decode.decode(self.fitted(data)), data)

    def class_shares(
        self, data: Data = None, *, by: str | None = None, trip_groups: Sequence[int] = PAPER_TRIP_GROUPS
    ) -> pd.DataFrame:
        """The share of occasions in each class: overall, by trip count, and by the column `by`."""
        for bound in trip_groups:
            require_counts(0, trip_groups=bound)
        return decode.class_shares(self.fitted(data, by), sorted(set(trip_groups or PAPER_TRIP_GROUPS)), by)

    def spells(self, data: Data = None) -> pd.DataFrame:
        """Lengths of unbroken runs in one class along the Viterbi paths."""
        return decode.spells(self.fitted(data))

    def predict(self, data: Data = None) -> pd.DataFrame:
        """One-step-ahead choice and class probabilities."""
        table = predict(fitted := self.fitted(data))
        issue(not_a_forecast(fitted))
        return self._with_given_ids(table, data)

    def forecast(self, data: Data = None, *, threads: int | None = None, **keys: Any) -> "Forecast":
        """The spec's scenarios against the baseline. Any key of its `forecast` section may be given here instead."""
        from dlcm_cli.analysis.forecast.run import forecast
        from dlcm_cli.api.forecasts import Forecast, with_keys

        spec, source = with_keys(self.spec, keys), self._data if data is None else data
        with limit_threads(threads):
            answer = Forecast(forecast(spec, self.fitted(data), source, self._data), self.title)
        issue(answer.warnings)
        return answer

    def person_coefficients(self, data: Data = None) -> pd.DataFrame | None:
        """Each person's posterior mean random coefficients; None unless `mixing: person` applies."""
        known = self._coefficients if data is None else None
        table = decode.person_coefficients(self.fitted(data)) if known is None else known.copy()
        return None if table is None else self._with_given_ids(table, data)

    def bootstrap(
        self,
        replicates: int,
        *,
        checkpoints: str | Path | None = None,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> "Results":
        """These results with intervals from resampling people. A run resumes from the folder `checkpoints`."""
        from dlcm_cli.analysis.bootstrap import with_bootstrap
        from dlcm_cli.base.executor import choose_executor

        require_counts(2, replicates=replicates)
        with limit_threads(threads):
            fitted, folder = self._as_estimated(), Path(checkpoints) if checkpoints else None
            return self._with(
                with_bootstrap(fitted.sample, self.record, replicates, choose_executor(scheduler), folder)
            )

    def profile(self, *names: str, threads: int | None = None) -> "Results":
        """These results with likelihood-ratio intervals for the parameters named, or matched by a * pattern."""
        from dlcm_cli.analysis.profile_intervals import names_to_profile, with_profiles

        [found] = names_to_profile([self.spec], names or "*")
        with limit_threads(threads):
            return self._with(with_profiles(self._as_estimated(), found))

    def save(self, folder: str | Path) -> None:
        """Write the files of `dlcm estimate --out`."""
        by_person = self.record.draws_check is not None and self.spec.estimation.mixing == "person"
        save_results(Path(folder), self.record, self.person_coefficients() if by_person else None)

    def to_dict(self) -> dict[str, Any]:
        """The contents of results.json."""
        return self.record.model_dump(mode="json")

    def sheets(self) -> dict[str, Sheet]:
        return fit_sheets(self.record)

    def fitted(self, data: Data = None, by: str | None = None) -> Fitted:
        """The model on its own sample or on other data, with the column `by` read too, for the analyses."""
        if data is None and self._fitted is not None and by in (None, self._by):
            return self._fitted
        fitted = restore(self.spec, self.record, self._data if data is None else data, by)
        issue((notice for notice in fitted.record.warnings if notice not in self.warnings), depth=2)
        if data is None and self._fitted is None:
            self._fitted, self._by = fitted, by
        return fitted

    def _as_estimated(self) -> Fitted:
        """For work that climbs again from the estimates, which must be the peak on these very data."""
        if not self.converged:
            raise InputError("The fit did not converge, so it has no intervals. See its warnings.")
        fitted = self.fitted()
        changed = any(notice.code in ("different_data", "outdated_results") for notice in fitted.record.warnings)
        if changed or not fitted.is_on_own_data:
            raise InputError("These are not the data that the results were estimated on. Estimate again.")
        return fitted

    def _with(self, record: Record) -> "Results":
        issue((notice for notice in record.warnings if notice not in self.warnings), depth=2)
        return Results(record, self.spec, replace(self.fitted(), record=record), self._data, by=self._by)

    def _with_given_ids(self, table: pd.DataFrame, data: Data) -> pd.DataFrame:
        """IDs are text inside dlcm, and would not merge with a DataFrame that holds them as integers."""
        kind = self._id_type if data is None else _whole_number_ids(self.spec, data)
        return table if kind is None else table.assign(person=table["person"].astype(str).astype(kind))


def _whole_number_ids(spec: Spec, data: Data) -> Any:
    kind = data.dtypes.get(spec.data.person) if isinstance(data, pd.DataFrame) else None
    return kind if pd.api.types.is_integer_dtype(kind) else None
