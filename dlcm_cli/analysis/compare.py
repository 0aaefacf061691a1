"""Fits side by side."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dlcm_cli.base.errors import Notice, listing
from dlcm_cli.estimation.results import RESULTS_FILE, Record, read_record


@dataclass(frozen=True)
class Comparison:
    records: dict[str, Record]

    @property
    def same_sample(self) -> bool:
        return len({(record.data.sample, record.n_occasions) for record in self.records.values()}) == 1

    def ranks(self, criterion: str) -> dict[str, int] | None:
        """From 1, the best; None where likelihoods are of different choices and cannot be compared."""
        if not self.same_sample:
            return None
        values = {name: getattr(record, criterion) for name, record in self.records.items()}
        return {name: 1 + sum(other < value - 1e-6 for other in values.values()) for name, value in values.items()}

    @property
    def notices(self) -> list[Notice]:
        notices = []
        if not self.same_sample:
            message = (
                "The samples differ, so these log-likelihoods, AIC and BIC cannot be compared and the models are not "
                "ranked. Give the specs the same data, screens and sample.warmup."
            )
            notices.append(Notice("different_samples", message))
        for code, problem in (
            ("not_converged", "did not converge, so its fit is understated"),
            ("look_ahead", "uses future choices, so its fit is flattered and its rank means little"),
        ):
            if names := [name for name, r in self.records.items() if any(notice.code == code for notice in r.warnings)]:
                notices.append(Notice(code, f"{listing(names)}: {problem}."))
        return notices


def compare(paths: Sequence[Path]) -> Comparison:
    """Each fit is named after its spec, or where that is not enough, after where it is saved."""
    records = {path: read_record(path) for path in paths}
    folders = {path: (path.absolute().parent if path.name == RESULTS_FILE else path).name for path in records}
    for labels in (
        {path: record.name for path, record in records.items()},
        folders,
        {path: str(path) for path in records},
    ):
        if max(Counter(labels.values()).values()) == 1:
            break
    return Comparison({labels[path]: record for path, record in records.items()})
