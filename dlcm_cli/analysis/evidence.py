"""Which of a fit's intervals to publish, and whether they all agree on a sign."""

import math
from typing import NamedTuple

from dlcm_cli.estimation.inference.doubtful_intervals import weak_denominators
from dlcm_cli.estimation.record.results import Z_95, Bootstrap, Record
from dlcm_cli.spec.parameters import parameter_ranges
from dlcm_cli.spec.schema import Spec

BOOTSTRAP, DRAWS, DELTA = "the bootstrap", "draws of the parameters", "the delta method"
_ENOUGH_REPLICATES = 200  # five beyond each end of a 95% interval


class Interval(NamedTuple):
    """An estimate and its 95% interval. An end is None if it is unknown or infinite."""

    estimate: float
    low: float | None
    high: float | None

    @property
    def excludes_zero(self) -> bool:
        return (self.low is not None and self.low > 0) or (self.high is not None and self.high < 0)


def sign_is_clear(record: Record, name: str) -> bool | None:
    """Whether every interval that the parameter has leaves out zero. None if it has no interval."""
    intervals = _intervals(record, name)
    return all(interval.excludes_zero for interval in intervals) if intervals else None


def widest_interval(spec: Spec, record: Record, name: str) -> Interval | None:
    """The span of all a parameter's intervals, within its range, so that it claims no more than any of them."""
    if not (intervals := _intervals(record, name)):
        return None
    least, most = parameter_ranges(spec)[name]
    low = max(least, min(-math.inf if each.low is None else each.low for each in intervals))
    high = min(most, max(math.inf if each.high is None else each.high for each in intervals))
    return Interval(intervals[0].estimate, *(end if math.isfinite(end) else None for end in (low, high)))


def _intervals(record: Record, name: str) -> list[Interval]:
    """A parameter's intervals, the most trusted first: the profile, the bootstrap, and the wider standard error."""
    row, boot, found = record.parameters[name], _large_bootstrap(record), []
    if profile := record.profile_intervals.get(name):
        found.append(Interval(row.estimate, profile.low, profile.high))
    if boot and (own := boot.parameters.get(name)) and own.low is not None:
        found.append(Interval(row.estimate, own.low, own.high))
    if errors := [error for error in (row.robust_se, None if record.weighted else row.se) if error]:
        found.append(Interval(row.estimate, row.estimate - Z_95 * max(errors), row.estimate + Z_95 * max(errors)))
    return found


def _large_bootstrap(record: Record) -> Bootstrap | None:
    boot = record.bootstrap
    return boot if boot and boot.replicates - len(boot.failures) >= _ENOUGH_REPLICATES else None


class Valuations(NamedTuple):
    """Derived or implied values, each with the interval to publish. Those that are undefined are left out."""

    values: dict[str, Interval]
    method: str
    unbounded: frozenset[str]  # these have no ends, because their denominator may be zero
    takes_memory_as_known: bool
    understated: float  # the largest ratio of a robust error to the error behind these intervals


def valuations(spec: Spec, record: Record, implied: bool = False) -> Valuations:
    """The values with one kind of interval for all: the most trusted of the kinds that most of them have."""
    every, boot = record.implied if implied else record.derived, _large_bootstrap(record)
    unbounded = frozenset(() if implied else weak_denominators(spec, record))
    rows = {name: row for name, row in every.items() if row.estimate is not None and name not in unbounded}
    methods = {
        BOOTSTRAP: {name: (row.low, row.high) for name, row in (boot.implied | boot.derived).items()} if boot else {},
        DRAWS: {name: (row.draws_low, row.draws_high) for name, row in rows.items()},
        DELTA: {name: (row.low, row.high) for name, row in rows.items()},
    }
    if not boot:
        del methods[BOOTSTRAP]
    method = max(methods, key=lambda method: sum(None not in methods[method].get(name, [None]) for name in rows))
    ends = {name: pair for name, pair in methods[method].items() if name in rows}
    values = {
        name: Interval(row.estimate, *ends.get(name, (None, None)))
        for name, row in every.items()
        if row.estimate is not None
    }
    if method == BOOTSTRAP:
        return Valuations(values, method, unbounded, False, 1.0)
    ratios = [row.robust_se / row.se for row in rows.values() if row.robust_se and row.se and not record.weighted]
    return Valuations(values, method, unbounded, len(record.memory_grid) > 1, max(ratios, default=1.0))


def memory_interval(record: Record) -> Interval | None:
    """The interval of the decay or the rate. An end is None where it runs off the grid, or to infinity."""
    value, most, boot = record.memory.value, 1.0 if record.rate is not None else float("inf"), _large_bootstrap(record)
    ends: tuple[float | None, float | None]
    if record.memory_is_estimated and (own := _intervals(record, f"memory.{record.memory_parameter}")):
        ends = own[0].low or 0.0, own[0].high
    elif searched := record.memory_interval:
        tried = [point.value for point in record.memory_grid]
        ends = searched.low or (0.0 if min(tried) == 0 else None), searched.high or (most if most in tried else None)
    elif boot and (resampled := boot.decay or boot.rate) and resampled.low is not None:
        ends = resampled.low, resampled.high
    else:
        return None
    low, high = (None if end is None else min(max(end, 0.0), most) for end in ends)
    return Interval(value, low, high)
