"""Fits side by side: their ranks, the tests between them, and their warnings."""

from dataclasses import asdict
from functools import cached_property
from itertools import combinations
from typing import Any

from dlcm_cli.analysis.comparison.compared_fit import ComparedFit
from dlcm_cli.analysis.comparison.ratio_test import RatioTest, noise_between, ratio_test, same_choices
from dlcm_cli.base.errors import Notice, listing
from dlcm_cli.estimation.inference.criteria import CRITERIA, weighted_criteria
from dlcm_cli.results.record import Record

_ROUNDING = 1e-6
_ROUNDING_WITH_WEIGHTS = 0.01  # the charge for parameters then comes from a numerical Hessian
_BEARING_ON_RANK = {
    "not_converged": "Its fit is understated.",
    "look_ahead": "Its fit is flattered.",
}
_LEAVES_SOMETHING_OUT = Notice(
    "errors_disagree",
    "robust errors are well above the Hessian's, so the model leaves something out, and AIC and BIC charge too little "
    "for its parameters.",
)


class ComparisonResult:
    def __init__(self, records: dict[str, Record]) -> None:
        self.fits = {name: ComparedFit(record) for name, record in records.items()}
        self.records = {name: fit.record for name, fit in self.fits.items()}

    @cached_property
    def _same_choices(self) -> bool:
        return all(same_choices(a, b) for a, b in combinations(self.fits.values(), 2))

    @cached_property
    def same_sample(self) -> bool:
        """Whether all model the same choices of the same people, with the same weights."""
        return self._same_choices and len({record.data.weights for record in self.records.values()}) == 1

    @cached_property
    def criteria(self) -> dict[str, dict[str, float] | None]:
        """Each fit's AIC and BIC. Weighted ones are computed afresh, as older results hold the plain formulas."""
        return {
            name: weighted_criteria(r, self._mean_weight(r)) if r.weighted else {c: getattr(r, c) for c in CRITERIA}
            for name, r in self.records.items()
        }

    def _mean_weight(self, record: Record) -> float:
        """The people's mean weight, which older results lack. Ranks need only that all the fits use the same value."""
        alike = (r for r in self.records.values() if r.data.weights == record.data.weights)
        return next((r.data.mean_weight for r in alike if r.data.mean_weight), 1.0)

    def ranks(self, criterion: str) -> dict[str, int] | None:
        """For each fit, one more than the number that are surely better. None if they cannot be ranked.

        A fit that looks ahead is left out.
        """
        if not self.same_sample or None in self.criteria.values() or not self._ranked:
            return None
        return {
            name: 1 + sum(self.lead(other, name, criterion) > self._margin(other, name) for other in self._ranked)
            for name in self._ranked
        }

    @cached_property
    def _ranked(self) -> dict[str, Record]:
        return {name: fit.record for name, fit in self.fits.items() if not fit.looks_ahead}

    def lead(self, first: str, second: str, criterion: str) -> float:
        """How much better the first fit is than the second, by this criterion."""
        ours, theirs = self.criteria[first], self.criteria[second]
        return theirs[criterion] - ours[criterion] if ours and theirs else 0.0

    def _margin(self, first: str, second: str) -> float:
        """The lead that rounding and simulation noise could give. Every criterion holds twice the log-likelihood."""
        a, b = self.records[first], self.records[second]
        return (_ROUNDING_WITH_WEIGHTS if a.weighted else _ROUNDING) + 2 * noise_between(a, b) / self._mean_weight(a)

    @cached_property
    def tests(self) -> list[RatioTest]:
        return [ratio_test(self.fits, first, second) for first, second in combinations(self.fits, 2)]

    @cached_property
    def own_notices(self) -> list[Notice]:
        """The warnings about the comparison itself."""
        if not self.same_sample:
            what, remedy = "samples", "data, data.person, screens and sample.warmup"
            if any(record.spec.get("responses") for record in self.records.values()):
                what, remedy = "samples or responses", f"responses, {remedy}"
            if self._same_choices:
                what, remedy = "weights", "data.weight"
            message = (
                f"The {what} differ, so these log-likelihoods, AIC and BIC cannot be compared and the models are not "
                f"ranked. Give the specs the same {remedy}."
            )
            return [Notice("different_samples", message)]
        if lacking := [name for name, values in self.criteria.items() if values is None]:
            message = (
                f"With weights, AIC and BIC need robust errors, and there are none for {listing(lacking)}. So the "
                "models are not ranked. Use dlcm validate."
            )
            return [Notice("no_rank", message)]
        notices = []
        if ahead := [name for name in self.records if name not in self._ranked]:
            message = f"{listing(ahead)}: no rank and no test, since a model that reads later choices fits too well."
            notices.append(Notice("no_rank", message))
        close = [
            f"{first} and {second} (noise {noise_between(a, b):.2g})"
            for (first, a), (second, b) in combinations(self._ranked.items(), 2)
            if noise_between(a, b)
            and any(abs(self.lead(first, second, criterion)) <= self._margin(first, second) for criterion in CRITERIA)
        ]
        message = (
            f"{listing(close)}: on AIC or BIC the gap is within what finite draws could make of the log-likelihoods, "
            "so neither is ranked ahead. To tell them apart, estimate again with more draws or histories."
        )
        if close:
            notices.append(Notice("within_noise", message))
        return notices

    @cached_property
    def warnings_by_fit(self) -> dict[str, list[Notice]]:
        return {name: r.warnings for name, r in self.records.items()}

    @property
    def warnings_of_others(self) -> list[Notice]:
        """Each under its fit's name, for a report on the last fit."""
        others = list(self.warnings_by_fit.items())[:-1]
        return [Notice(notice.code, f"{name}: {notice.message}") for name, notices in others for notice in notices]

    @property
    def notices(self) -> list[Notice]:
        """The comparison's own warnings, and then the fits'. One that several fits share is given once."""
        fits: dict[Notice, list[str]] = {}
        for name, notices in self.warnings_by_fit.items():
            for notice in notices:
                if notice.code == _LEAVES_SOMETHING_OUT.code:
                    shared = _LEAVES_SOMETHING_OUT
                else:
                    shared = notice
                fits.setdefault(shared, []).append(name)
        return self.own_notices + [
            Notice(n.code, f"{listing(names)}: {n.message} {_BEARING_ON_RANK.get(n.code, '')}".rstrip())
            for n, names in fits.items()
        ]

    def summary(self) -> dict[str, Any]:
        fields = {"n_people", "n_occasions", "n_parameters", "loglik", "loglik_error", "converged", *CRITERIA}
        return {
            "same_sample": self.same_sample,
            "models": {
                name: record.model_dump(include=fields) | (self.criteria[name] or {})
                for name, record in self.records.items()
            },
            "ranks": {
                criterion: (ranks := self.ranks(criterion)) and {name: ranks.get(name) for name in self.records}
                for criterion in CRITERIA
            },
            "tests": [asdict(test) for test in self.tests],
            "warnings": [asdict(notice) for notice in self.notices],
        }
