"""The likelihood-ratio test of two fits, or the reason why its chi-square would be wrong."""

import math
from dataclasses import dataclass

import numpy as np

from dlcm_cli.analysis.restrictions import Flat, Nesting, against_range, flat_of, nesting
from dlcm_cli.estimation.inference.derive import Range
from dlcm_cli.estimation.record.results import Record
from dlcm_cli.spec.load import load_spec
from dlcm_cli.spec.parameters import parameter_ranges

_SURE = 2.0  # standard errors of simulation
_LEVEL = 0.05
_SAME_FIT = 0.01
_FREE_TO_DIFFER = ("file", "attributes", "experienced", "alternatives")  # under `data`
_ON_BOUNDARY = ("at_bound", "zero_spread", "diverging")
_NOT_IDENTIFIED = ("singular_hessian", "empty_class")

REASONS = {
    "samples": "they model different choices",
    "data": "their data files, or the keys that read them, differ, so a term may not mean the same in both",
    "weights": "with weights the statistic is not chi-square. Use the robust z of the terms that differ",
    "classes": "between numbers of classes the statistic is not chi-square: the smaller model lies on a boundary, "
    "where the extra class is not identified. Use BIC, or dlcm validate",
    "not_nested": "neither is the other with terms dropped, fixed or made equal, and within the other's bounds",
    "same_model": "they have the same terms and the same number of free parameters",
    "boundary": "the restriction is on a boundary (a forbidden move or choice, a bound or a zero spread), where the "
    "statistic is not chi-square",
    "memory": "their memories differ. Give both one rule and length, and `estimate` the decay or rate in the larger",
    "memory_unidentified": "the smaller model has no memory, so the larger one's is not identified under the "
    "restriction. Hold it at one value",
    "estimate_on_boundary": "an estimate is on a boundary or diverges, where the statistic is not chi-square",
    "not_identified": "a fit has parameters that are not identified, so the degrees of freedom are unknown",
    "not_optimal": "a fit is short of its optimum: it did not converge, or the larger model fits worse. Estimate again",
    "noise": "simulation noise could turn the verdict. Raise estimation.draws",
}


@dataclass(frozen=True)
class RatioTest:
    """`restricted` has no more parameters than `general`. Without a test, the figures are None and `why_not` a code."""

    restricted: str
    general: str
    statistic: float | None = None
    df: int | None = None
    p: float | None = None
    why_not: str | None = None
    reason: str | None = None


def same_choices(a: Record, b: Record) -> bool:
    return (a.data.sample, a.n_occasions) == (b.data.sample, b.n_occasions)


def noise_between(a: Record, b: Record) -> float:
    """The gap in log-likelihood that finite draws could make by themselves."""
    return _SURE * math.hypot(a.simulation_noise, b.simulation_noise)


def ratio_test(records: dict[str, Record], first: str, second: str) -> RatioTest:
    from scipy.special import chdtrc, chdtri

    restricted, general = sorted((first, second), key=lambda name: records[name].n_parameters)
    small, large = records[restricted], records[general]
    why_not = _other_setting(small, large) or _not_nested(small, large) or _unsound_fit(small, large)
    statistic, df = max(2 * (large.loglik - small.loglik), 0.0), large.n_parameters - small.n_parameters
    if not why_not and abs(statistic - chdtri(df, _LEVEL)) < 2 * noise_between(small, large):
        why_not = "noise"
    if why_not:
        return RatioTest(restricted, general, why_not=why_not, reason=REASONS[why_not])
    return RatioTest(restricted, general, statistic, df, float(chdtrc(df, statistic)))


def _other_setting(small: Record, large: Record) -> str | None:
    if not same_choices(small, large):
        return "samples"
    if small.weighted or large.weighted:
        return "weights"
    if len(small.class_shares) != len(large.class_shares):
        return "classes"
    ours, theirs = (
        (r.data.sha256, set(r.alternatives), {k: v for k, v in r.spec["data"].items() if k not in _FREE_TO_DIFFER})
        for r in (small, large)
    )
    return "data" if ours != theirs else None


def _not_nested(small: Record, large: Record) -> str | None:
    inner, outer = flat_of(small), flat_of(large)
    found, same_size = nesting(inner, outer), small.n_parameters == large.n_parameters
    if same_size and (back := nesting(outer, inner)) is not found:
        # Of two models of one size, one holds the other only by wider bounds, or by options that it leaves open.
        found = Nesting.ON_BOUNDARY if _remembers_alike(small, large) or Nesting.ON_BOUNDARY in (found, back) else found
    mixings = {r.spec["estimation"]["mixing"] for r in (small, large) if r.draws_check}
    if found is Nesting.ON_BOUNDARY:
        return "boundary"
    if found is Nesting.NONE or len(mixings) > 1:
        return "not_nested"
    return _other_memory(small, large, inner) or ("same_model" if same_size else None)


def _remembers_alike(a: Record, b: Record) -> bool:
    return (a.memory_is_estimated, a.memory_is_searched) == (b.memory_is_estimated, b.memory_is_searched)


def _other_memory(small: Record, large: Record, inner: Flat) -> str | None:
    """A point that a grid selected counts as given, as it does for standard errors."""
    if not inner.remembers:
        is_free = any(len(r.memory_grid) > 1 or r.memory_is_estimated for r in (small, large))
        return "memory_unidentified" if is_free else None
    ours, theirs = (
        (r.memory_parameter, r.memory_length, r.memory_is_searched, r.spec["memory"].get("clock"))
        for r in (small, large)
    )
    if ours != theirs or small.memory_is_estimated > large.memory_is_estimated:
        return "memory"
    if not large.memory_is_estimated:
        return None if small.memory_length == 1 or small.memory == large.memory else "memory"
    # The smaller model's decay or rate is a free value of its own, or a given one.
    row, spans = ([1.0, 0.0], [_memory_range(small)]) if small.memory_is_estimated else ([small.memory.value], [])
    found = against_range(np.array(row), spans, _memory_range(large))
    return {Nesting.INSIDE: None, Nesting.ON_BOUNDARY: "boundary", Nesting.NONE: "not_nested"}[found]


def _memory_range(record: Record) -> Range:
    return parameter_ranges(load_spec(record.spec))[f"memory.{record.memory_parameter}"]


def _unsound_fit(small: Record, large: Record) -> str | None:
    codes = {notice.code for record in (small, large) for notice in record.warnings}
    if not (small.converged and large.converged):
        return "not_optimal"
    if small.loglik - large.loglik > _SAME_FIT + noise_between(small, large):
        return "not_optimal"
    if codes.intersection(_ON_BOUNDARY):
        return "estimate_on_boundary"
    return "not_identified" if codes.intersection(_NOT_IDENTIFIED) else None
