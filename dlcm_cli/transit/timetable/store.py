"""Keeps the cleaned timetable on disk by day, with only a summary of its runs in memory."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Flags, Ints
from dlcm_cli.transit.day_store import DayStore
from dlcm_cli.transit.timetable.timetable import Dwell, Running, Timetable, joined_timetables


@dataclass(frozen=True)
class Patterns:
    """All that is needed to find a network's legs and routes. Runs of one line with the same stops share a pattern."""

    examples: Timetable  # one run of each pattern
    running: Running  # typical times
    dwell: Dwell
    runs: pd.DataFrame  # each run's `day`, `pattern`, number of `visits`, and when it `begins` and `ends`

    @classmethod
    def of(cls, timetable: Timetable) -> "Patterns":
        pattern, examples = timetable.patterns()
        first, last = timetable.starts[:-1], timetable.starts[1:] - 1
        runs = {"day": timetable.day, "pattern": pattern, "visits": np.diff(timetable.starts)}
        times = {"begins": timetable.departed[first], "ends": timetable.arrived[last]}
        return cls(timetable.select(examples), *timetable.typical_times(), pd.DataFrame(runs | times))

    @classmethod
    def merged(cls, batches: list["Patterns"]) -> "Patterns":
        """Combine batches of days, each of which numbers its stations, lines and patterns in its own way."""
        examples = joined_timetables([batch.examples for batch in batches])
        pattern, distinct = examples.patterns()
        runs, running, dwell = [], [], []
        for batch in batches:
            own, pattern = np.split(pattern, [len(batch.examples.train)])
            runs.append(batch.runs.assign(pattern=own[batch.runs["pattern"]]))
            number = pd.Index(examples.stations).get_indexer(batch.examples.stations).tolist()
            running.append({(number[a], number[b]): seconds for (a, b), seconds in batch.running.items()})
            dwell.append({number[station]: seconds for station, seconds in batch.dwell.items()})
        return cls(examples.select(distinct), _medians(running), _medians(dwell), pd.concat(runs, ignore_index=True))


def _medians(batches: list[dict]) -> dict:
    keys = {key for batch in batches for key in batch}
    return {key: float(np.median([batch[key] for batch in batches if key in batch])) for key in keys}


class TimetableStore:
    def __init__(self, batches: Iterable[Timetable], store: DayStore) -> None:
        self._store, summaries = store, []
        for timetable in batches:
            timetable = timetable.select(np.argsort(timetable.departed[timetable.starts[:-1]], kind="stable"))
            summaries.append(Patterns.of(timetable))
            for day in np.unique(timetable.day):
                store.put(int(day), timetable.select(np.flatnonzero(timetable.day == day)))
        self.patterns = Patterns.merged(summaries)
        self.stations, self.lines = self.patterns.examples.stations, self.patterns.examples.lines

    def running(self, start: float, end: float) -> Flags:
        """Which runs are under way at some time between these two."""
        runs = self.patterns.runs
        return np.asarray((runs["begins"] <= end) & (runs["ends"] >= start))

    def load(self, wanted: Flags | None = None) -> tuple[Timetable, Ints]:
        """The timetable of the runs that are `wanted`, or of all, and each one's pattern."""
        runs = self.patterns.runs
        wanted = np.ones(len(runs), bool) if wanted is None else wanted
        days = np.unique(runs.loc[wanted, "day"]).tolist()
        rows = np.concatenate([np.flatnonzero(runs["day"] == day) for day in days])
        pieces = [piece for day in days for piece in self._store.pieces(day)]
        timetable = joined_timetables(pieces, self.stations, self.lines).select(np.flatnonzero(wanted[rows]))
        return timetable, runs["pattern"].to_numpy()[rows[wanted[rows]]]
