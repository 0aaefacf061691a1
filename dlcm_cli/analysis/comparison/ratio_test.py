"""The likelihood-ratio test of two fits, or the reason why it would be wrong."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from dlcm_cli.analysis.comparison.coefficients import linear_scale
from dlcm_cli.analysis.comparison.compared_fit import ComparedFit
from dlcm_cli.analysis.comparison.restrictions import Nesting, Restriction, free_parameters, restriction
from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.errors import listing
from dlcm_cli.estimation.inference.criteria import design_effects
from dlcm_cli.estimation.record.results import Record
from dlcm_cli.spec.parameters import Role, list_parameters, parameter_ranges

_SURE = 2.0  # standard errors of simulation
_LEVEL = 0.05
_SAME_FIT = 0.01
_NO_GAIN = 1e-6
_INFLATED = 1.5  # a statistic that is inflated this much rejects a true restriction in 11% of samples
_ON_BOUNDARY = ("zero_spread", "diverging")
_NOT_IDENTIFIED = ("singular_hessian", "empty_class")

REASONS = {
    "samples": "they model different choices",
    "data": "they read the data differently ({}), so neither is the other with restrictions",
    "keys": "dlcm cannot tell whether one restricts the other, because of {}. Use BIC, or dlcm validate",
    "weights": "with weights the statistic is not chi-square. Use the robust z of the terms that differ",
    "classes": "between numbers of classes the statistic is not chi-square: the smaller model lies on a boundary, "
    "where the extra class is not identified. Use BIC, or dlcm validate",
    "not_nested": "neither was found to be the other with parameters dropped, fixed or made equal, within its bounds",
    "same_model": "they have the same terms and the same number of free parameters",
    "boundary": "the restriction is on a boundary (a forbidden move or choice, a bound or a zero spread), where the "
    "statistic is not chi-square",
    "memory": "their memories differ. Give both one rule and length, and `estimate` the decay or rate in the larger",
    "memory_unidentified": "the smaller model has no memory, so the larger one's is not identified under the "
    "restriction. Hold it at one value",
    "unidentified_under_null": "under the restriction {} has no effect, so the statistic is not chi-square. "
    "Hold it at one value under `fixed`, or use dlcm validate",
    "estimate_on_boundary": "an estimate is on a boundary or diverges, where the statistic is not chi-square",
    "not_identified": "a fit has parameters that are not identified, so the degrees of freedom are unknown",
    "not_optimal": "a fit is short of its optimum: it did not converge, or the larger model fits worse. Estimate again",
    "noise": "simulation noise could turn the verdict. Raise estimation.draws or estimation.histories",
    "errors_disagree": "the larger model's robust errors are well above its Hessian's, so the usual test would reject "
    "too often. Use the robust p or z, or model how people differ",
}


@dataclass(frozen=True)
class RatioTest:
    """A test of `restricted`, which has no more parameters than `general`.

    Where the usual test is not valid, `p` is None, `why_not` is a key of REASONS and `reason` is its sentence.
    `robust_p` allows for choices that cluster by person, so it may be given where `p` is not.
    `one_sided` says that both allow for a nest's lambda being tested on its bound.
    """

    restricted: str
    general: str
    statistic: float | None = None
    df: int | None = None
    p: float | None = None
    why_not: str | None = None
    reason: str | None = None
    robust_p: float | None = None
    one_sided: bool = False


class _NoTest(Exception):
    def __init__(self, code: str, names: Iterable[str] = ()) -> None:
        self.code, self.reason = code, REASONS[code].format(listing(names))


def same_choices(a: ComparedFit, b: ComparedFit) -> bool:
    """Whether two log-likelihoods are of the same observations."""
    return (a.record.data.sample, a.record.n_occasions) == (b.record.data.sample, b.record.n_occasions)


def noise_between(a: Record, b: Record) -> float:
    """The gap in log-likelihood that finite draws could make by themselves."""
    return _SURE * math.hypot(a.simulation_noise, b.simulation_noise)


def ratio_test(fits: Mapping[str, ComparedFit], first: str, second: str) -> RatioTest:
    restricted, general = sorted((first, second), key=lambda name: fits[name].record.n_parameters)
    small, large = fits[restricted], fits[general]
    statistic = max(2 * (large.record.loglik - small.record.loglik), 0.0)
    df, noise = large.record.n_parameters - small.record.n_parameters, 2 * noise_between(small.record, large.record)
    try:
        _require_same_setting(small, large)
        found = _require_nested(small, large)
        _require_sound_fits(small, large, found)
        one_sided = found.nesting is Nesting.LAMBDA_ON_BOUND
        if _p_value(statistic + noise, df, one_sided) < _LEVEL < _p_value(statistic - noise, df, one_sided):
            raise _NoTest("noise")
    except _NoTest as refusal:
        return RatioTest(restricted, general, why_not=refusal.code, reason=refusal.reason)
    p, effects = _p_value(statistic, df, one_sided), _design_effects(large, found)
    robust_p = _robust_p_value(statistic, df, effects, one_sided) if effects.size else None
    is_overturned = robust_p is not None and effects.mean() > _INFLATED and p < _LEVEL <= robust_p
    if is_overturned or _has_warning(large.record, ["errors_disagree"]):
        why_not = "errors_disagree"
        return RatioTest(restricted, general, statistic, df, None, why_not, REASONS[why_not], robust_p, one_sided)
    return RatioTest(restricted, general, statistic, df, p, robust_p=robust_p, one_sided=one_sided)


def _p_value(statistic: float, df: float, one_sided: bool = False) -> float:
    """With one parameter tested on its bound, the statistic is an equal mixture of two chi-squares (Self and Liang).

    With several, that mixture gives an upper bound for p (Kodde and Palm).
    """
    from scipy.special import chdtrc

    if statistic < _NO_GAIN:
        return 1.0
    p = float(chdtrc(df, statistic))
    return (p + (float(chdtrc(df - 1, statistic)) if df > 1 else 0.0)) / 2 if one_sided else p


def _robust_p_value(statistic: float, df: int, effects: Floats, one_sided: bool) -> float:
    """Rao and Scott's second-order correction.

    If the model is wrong, the statistic is a sum of chi-squares of one degree of freedom, each times a design
    effect. This is the p-value of the scaled chi-square that has the same mean and variance. A one-sided test
    is corrected for the mean alone.
    """
    if one_sided:
        return _p_value(statistic / float(effects.mean()), df, one_sided)
    scale = float(effects @ effects / effects.sum())
    return _p_value(statistic / scale, df * float(effects.mean()) / scale)


def _design_effects(large: ComparedFit, found: Restriction) -> Floats:
    """Robust over Hessian variances of the combinations that are tested. Empty without sound robust errors."""
    from scipy.linalg import null_space

    record, free, names = large.record, free_parameters(large), list(found.rows)
    if _has_warning(record, ["few_people"]):
        return np.empty(0)
    errors = np.sqrt(np.diag(record.covariance_matrix(names=names)))
    if not (errors > 0).all():
        return np.empty(0)
    # The directions in which the restricted model can move, in standard errors. What is tested lies across them.
    stretch = [linear_scale(free[name], record.estimates[name]) if free[name].is_log_mean else 1.0 for name in names]
    allowed = np.array([row[:-1] for row in found.rows.values()]) / (errors * stretch)[:, None]
    lengths = np.linalg.norm(allowed, axis=0)
    tested = null_space((allowed[:, lengths > 0] / lengths[lengths > 0]).T) if lengths.any() else np.eye(len(names))
    tested = tested / errors[:, None]
    return design_effects(*(tested.T @ record.covariance_matrix(robust, names) @ tested for robust in (False, True)))


def _require_same_setting(small: ComparedFit, large: ComparedFit) -> None:
    ours, theirs = small.record, large.record
    if not same_choices(small, large):
        raise _NoTest("samples")
    if ours.weighted or theirs.weighted:
        raise _NoTest("weights")
    if len(ours.class_shares) != len(theirs.class_shares):
        raise _NoTest("classes")
    differences = ["data.file"] if ours.data.sha256 != theirs.data.sha256 else []
    differences += ["data.alternatives"] if set(ours.alternatives) != set(theirs.alternatives) else []
    differences += [key for key in small.reading | large.reading if small.reading.get(key) != large.reading.get(key)]
    if differences:
        raise _NoTest("data", differences)
    if unknown := [*small.unknown_keys, *large.unknown_keys]:
        raise _NoTest("keys", dict.fromkeys(unknown))


def _require_nested(small: ComparedFit, large: ComparedFit) -> Restriction:
    ours, theirs = small.record, large.record
    found, same_size = restriction(small, large), ours.n_parameters == theirs.n_parameters
    # Of two models of one size, one can hold the other only by wider bounds, or by options that it leaves open.
    both_ways = {found.nesting, restriction(large, small).nesting} if same_size else set()
    if Nesting.ON_BOUNDARY in (found.nesting, *both_ways) or (len(both_ways) > 1 and Nesting.INSIDE in both_ways):
        raise _NoTest("boundary")
    if found.nesting is Nesting.NONE:
        if len({frozenset(latent.numeraire for latent in fit.spec.classes.values()) for fit in (small, large)}) > 1:
            raise _NoTest("keys", ["numeraire"])
        is_memory = restriction(small, large, with_memory=False).nesting is not Nesting.NONE
        raise _NoTest("memory" if is_memory else "not_nested")
    mixed = [fit.spec for fit in (small, large) if any(p.distribution for p in list_parameters(fit.spec))]
    if len({spec.estimation.mixing for spec in mixed}) > 1:
        raise _NoTest("not_nested")
    lost = {free_parameters(large)[name].role for name in found.unidentified}
    if lost == {Role.MEMORY} or (not ours.uses_memory and len(theirs.memory_grid) > 1):
        raise _NoTest("memory_unidentified")
    if found.unidentified:
        raise _NoTest("unidentified_under_null", found.unidentified)
    if ours.memory_is_searched != theirs.memory_is_searched:
        raise _NoTest("memory")
    if same_size:
        raise _NoTest("same_model")
    return found


def _require_sound_fits(restricted: ComparedFit, general: ComparedFit, found: Restriction) -> None:
    small, large = restricted.record, general.record
    fits_worse = small.loglik - large.loglik > _SAME_FIT + noise_between(small, large)
    if fits_worse or not (small.converged and large.converged):
        raise _NoTest("not_optimal")
    # A lambda that is tested on its bound may well be estimated there.
    ranges = parameter_ranges(general.spec)
    stuck = {name for name in found.rows if large.estimates[name] in ranges[name]}
    stuck -= {name for name in found.on_bound if large.estimates[name] == found.rows[name][-1]}
    if _has_warning(small, ["at_bound", *_ON_BOUNDARY]) or _has_warning(large, _ON_BOUNDARY) or stuck:
        raise _NoTest("estimate_on_boundary")
    if _has_warning(small, _NOT_IDENTIFIED) or _has_warning(large, _NOT_IDENTIFIED):
        raise _NoTest("not_identified")


def _has_warning(record: Record, codes: Iterable[str]) -> bool:
    return any(notice.code in codes for notice in record.warnings)
