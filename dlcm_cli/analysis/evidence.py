"""What a fit's several errors and intervals, taken together, allow one to say."""

from typing import NamedTuple

from dlcm_cli.estimation.record.results import Z_95, Bootstrap, Record

BOOTSTRAP, DRAWS, DELTA = "the bootstrap", "draws of the parameters", "the delta method"
_ENOUGH_REPLICATES = 200  # five beyond each end of a 95% interval


class Interval(NamedTuple):
    """Of 95%. An end is None where there is none."""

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


def _intervals(record: Record, name: str) -> list[Interval]:
    """The most trusted first. From standard errors, only the widest."""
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
    """The derived values that are defined, with the best kind of interval that the most of them have."""

    values: dict[str, Interval]
    method: str
    takes_memory_as_known: bool
    understated: float  # the most by which a robust error exceeds the one behind these intervals, as a ratio


def valuations(record: Record) -> Valuations:
    rows = {name: row for name, row in record.derived.items() if row.estimate is not None}
    boot = _large_bootstrap(record)
    methods = {
        BOOTSTRAP: {name: (row.low, row.high) for name, row in boot.derived.items()} if boot else {},
        DRAWS: {name: (row.draws_low, row.draws_high) for name, row in rows.items()},
        DELTA: {name: (row.low, row.high) for name, row in rows.items()},
    }
    method = max(methods, key=lambda method: sum(None not in methods[method].get(name, [None]) for name in rows))
    values = {
        name: Interval(row.estimate or 0.0, *methods[method].get(name, (None, None))) for name, row in rows.items()
    }
    if method == BOOTSTRAP:
        return Valuations(values, method, False, 1.0)
    ratios = [row.robust_se / row.se for row in rows.values() if row.robust_se and row.se and not record.weighted]
    return Valuations(values, method, len(record.memory_grid) > 1, max(ratios, default=1.0))


def memory_interval(record: Record) -> Interval | None:
    """Of the decay or the rate, within its range. An end is None where it runs off the grid, or to infinity."""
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
