"""Fits side by side."""

from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

from dlcm_cli.analysis.ratio_test import RatioTest, noise_between, ratio_test, same_choices
from dlcm_cli.base.errors import Notice, listing
from dlcm_cli.estimation.record.corrections import doubts
from dlcm_cli.estimation.record.results import Record

CRITERIA = ("aic", "bic_people", "bic_occasions")
_ROUNDING = 1e-6
_BEARING_ON_RANK = {
    "not_converged": "Its fit is understated.",
    "look_ahead": "Its fit is flattered, and its rank means little.",
}


@dataclass(frozen=True)
class Comparison:
    records: dict[str, Record]

    @property
    def same_sample(self) -> bool:
        """The same choices of the same people, with the same weights."""
        pairs = combinations(self.records.values(), 2)
        return all(same_choices(a, b) and a.data.weights == b.data.weights for a, b in pairs)

    def ranks(self, criterion: str) -> dict[str, int] | None:
        """One more than the number of fits that are surely better; None where likelihoods cannot be compared."""
        if not self.same_sample:
            return None
        return {
            name: 1 + sum(_lead(other, record, criterion) > _margin(other, record) for other in self.records.values())
            for name, record in self.records.items()
        }

    @cached_property
    def tests(self) -> list[RatioTest]:
        return [ratio_test(self.records, first, second) for first, second in combinations(self.records, 2)]

    @property
    def own_notices(self) -> list[Notice]:
        """About the comparison itself."""
        if not self.same_sample:
            what, remedy = "samples", "data, data.person, screens and sample.warmup"
            if all(same_choices(a, b) for a, b in combinations(self.records.values(), 2)):
                what, remedy = "weights", "data.weight"
            message = (
                f"The {what} differ, so these log-likelihoods, AIC and BIC cannot be compared and the models are not "
                f"ranked. Give the specs the same {remedy}."
            )
            return [Notice("different_samples", message)]
        close = [
            f"{first} and {second} (noise {noise_between(a, b):.2g})"
            for (first, a), (second, b) in combinations(self.records.items(), 2)
            if noise_between(a, b) and any(abs(_lead(a, b, criterion)) <= _margin(a, b) for criterion in CRITERIA)
        ]
        message = (
            f"{listing(close)}: on AIC or BIC the gap is within what finite draws could make of the log-likelihoods, "
            "so neither is ranked ahead. To tell them apart, estimate again with more estimation.draws."
        )
        return [Notice("within_noise", message)] if close else []

    @cached_property
    def warnings_by_fit(self) -> dict[str, list[Notice]]:
        return {name: list(dict.fromkeys([*r.warnings, *doubts(r)])) for name, r in self.records.items()}

    @property
    def notices(self) -> list[Notice]:
        """Its own, and then each fit's, once for all the fits that share it."""
        fits: dict[Notice, list[str]] = {}
        for name, notices in self.warnings_by_fit.items():
            for notice in notices:
                fits.setdefault(notice, []).append(name)
        return self.own_notices + [
            Notice(n.code, f"{listing(names)}: {n.message} {_BEARING_ON_RANK.get(n.code, '')}".rstrip())
            for n, names in fits.items()
        ]

    def summary(self) -> dict[str, Any]:
        fields = {"n_people", "n_occasions", "n_parameters", "loglik", "loglik_error", "converged", *CRITERIA}
        return {
            "same_sample": self.same_sample,
            "models": {name: record.model_dump(include=fields) for name, record in self.records.items()},
            "ranks": {criterion: self.ranks(criterion) for criterion in CRITERIA},
            "tests": [asdict(test) for test in self.tests],
            "warnings": [asdict(notice) for notice in self.notices],
        }


def _lead(a: Record, b: Record, criterion: str) -> float:
    """How much better a is."""
    return float(getattr(b, criterion) - getattr(a, criterion))


def _margin(a: Record, b: Record) -> float:
    """Every criterion holds twice the log-likelihood."""
    return _ROUNDING + 2 * noise_between(a, b)
