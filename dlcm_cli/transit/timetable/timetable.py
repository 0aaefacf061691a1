"""What the trains did: runs, each a sequence of stop visits with sound times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlcm_cli.base.arrays import Array, Flags, Floats, Ints, rows_of, starts_of


@dataclass(frozen=True)
class Timetable:
    """Times are seconds since 1970. A run's visits are consecutive, and a link is named by the visit it leaves."""

    stations: list[str]
    lines: list[str]
    # By run:
    train: Array
    line: Ints
    day: Ints
    starts: Ints  # its first visit, followed by the number of visits
    # By visit:
    station: Ints
    arrived: Floats
    departed: Floats
    boards: Flags
    alights: Flags
    restored: Flags  # missing from the records, so the train may not have stopped

    @cached_property
    def run(self) -> Ints:
        return np.repeat(np.arange(len(self.train)), np.diff(self.starts))

    @cached_property
    def links(self) -> Ints:
        """Every visit but the last of each run."""
        return np.delete(np.arange(len(self.station)), self.starts[1:] - 1)

    def visits_of(self, runs: Ints) -> Ints:
        return rows_of(self.starts[runs], np.diff(self.starts)[runs])

    def select(self, runs: Ints) -> "Timetable":
        visits = self.visits_of(runs)
        by_visit: list[Array] = [self.station, self.arrived, self.departed, self.boards, self.alights, self.restored]
        return Timetable(
            self.stations,
            self.lines,
            self.train[runs],
            self.line[runs],
            self.day[runs],
            starts_of(np.diff(self.starts)[runs]),
            *(values[visits] for values in by_visit),
        )

    def running(self, start: float, end: float) -> Flags:
        """Which runs are under way at some time between the two."""
        return (self.departed[self.starts[:-1]] <= end) & (self.arrived[self.starts[1:] - 1] >= start)

    def patterns(self) -> tuple[Ints, Ints]:
        """Runs of one line with the same stops share a pattern. Each run's pattern, and each pattern's first run."""
        stops = (self.station * 4 + self.boards * 2 + self.alights).astype(np.int32)
        known: dict[tuple[int, bytes], int] = {}
        spans = zip(self.line.tolist(), self.starts[:-1].tolist(), self.starts[1:].tolist(), strict=True)
        pattern = np.array([known.setdefault((line, stops[a:b].tobytes()), len(known)) for line, a, b in spans], int)
        return pattern, np.unique(pattern, return_index=True)[1]
