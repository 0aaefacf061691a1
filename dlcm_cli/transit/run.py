"""All the days: what they have in common is learnt from a sample, and then each is assigned and saved."""

import hashlib
import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Ints
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.executor import Executor
from dlcm_cli.base.files import write_files
from dlcm_cli.base.progress import stage
from dlcm_cli.base.version import __version__
from dlcm_cli.transit.inference.day import Assigned, Day, Shared, assign_day
from dlcm_cli.transit.inference.learning import Usual, learn_with_lag
from dlcm_cli.transit.inference.left_behind import bears_out
from dlcm_cli.transit.network.legs import find_legs
from dlcm_cli.transit.network.routes import find_routes
from dlcm_cli.transit.network.vehicles import fleet_of
from dlcm_cli.transit.readers.inputs import Inputs, read_inputs
from dlcm_cli.transit.readers.journeys import LONGEST, Reason
from dlcm_cli.transit.settings import Settings
from dlcm_cli.transit.work_folder import FINISHED_DAY

_SAMPLE_JOURNEYS, _SAMPLE_VISITS = 150_000, 150_000
_LONGEST_LAG = 900  # seconds; more is a time zone, not a clock's error
_OVERLAP = 2 * 3600  # seconds of the days either side whose riders may share a day's trains


@dataclass(frozen=True)
class Outcome:
    """A day's journeys, each with its `reason`, and what was found if any could be tried."""

    journeys: pd.DataFrame
    day: Day | None
    assigned: Assigned | None


class Run:
    """Keeps its work in `folder`. A day found there from an interrupted run on the same data is not done again."""

    def __init__(self, settings: Settings, folder: Path) -> None:
        self._settings, self._folder, self._saved = settings, folder, dict[int, Path]()
        self.inputs: Inputs = read_inputs(settings, folder)
        timetable = self.inputs.timetable
        with stage("Finding routes"):
            legs = find_legs(timetable)
            routes = find_routes(timetable, legs, self.inputs.pairs, settings.routes)
        self.shared, self.resumed = Shared(legs, routes, fleet_of(settings, timetable.lines)), 0
        self.days = [day for day, size in self.inputs.sizes.items() if size and self._runs_of([day]).size]

    def assign(self, executor: Executor, journeys_at_once: int) -> None:
        if not self.days or not len(self.shared.routes.pair):
            return
        self.shared = self._learn_usual()
        due: list[Day] = []
        with stage("Assigning days", len(self.days)) as advance:
            for number in self.days:
                day = self._day(number, self._journeys(number))
                self._saved[number] = self._folder / FINISHED_DAY.format(self._fingerprint(day))
                if _load(self._saved[number]):
                    self.resumed += 1
                    advance()
                else:
                    due.append(day)
                if due and (number == self.days[-1] or sum(len(day.entered) for day in due) >= journeys_at_once):
                    for done, assigned in executor.map(assign_day, self.shared, due):
                        _save(self._saved[done.number], assigned)
                        advance()
                    due = []

    def outcomes(self) -> Iterator[Outcome]:
        for number in self.inputs.journeys.days:
            journeys = self._journeys(number)
            day = assigned = None
            if number in self._saved and (assigned := _load(self._saved[number])):
                day, reason = self._day(number, journeys), journeys["reason"].to_numpy(copy=True)
                unfit = np.flatnonzero(reason == 0)[assigned.route < 0]
                backwards = (journeys["exited"] <= journeys["entered"]).to_numpy()[unfit]
                reason[unfit] = np.where(backwards, Reason.exit_before_entry, Reason.no_train)
                journeys["reason"] = reason
            elif number in self._saved:
                raise InputError(f"{self._saved[number]} was removed while it was in use. Run again.")
            yield Outcome(journeys, day, assigned)

    def _journeys(self, number: int) -> pd.DataFrame:
        journeys, pairs = self.inputs.journeys.get(number), self.shared.routes.pair
        pair, reason = journeys["pair"].to_numpy(), journeys["reason"].to_numpy(copy=True)
        first = np.searchsorted(pairs, pair)
        if number not in self.days:
            reason[reason == 0] = Reason.no_service
        reason[(reason == 0) & (np.append(pairs, -1)[first] != pair)] = Reason.no_route
        return journeys.assign(reason=reason, first_route=first)

    def _runs_of(self, numbers: list[int]) -> Ints:
        """The days' own runs and, if there are any, those of other days that their riders could take."""
        clock, timetable = self.inputs.clock, self.inputs.timetable
        wanted = np.zeros(len(timetable.train), bool)
        for number in numbers:
            start, end = clock.at(number), clock.at(number + 1)
            if timetable.running(start, end).any():
                wanted |= timetable.running(start - _OVERLAP, end + LONGEST)
        return np.flatnonzero(wanted)

    def _day(self, number: int, journeys: pd.DataFrame) -> Day:
        parts, clock = [_tried(journeys)], self.inputs.clock
        for other in {number - 1, number + 1} & set(self.days):
            near = _tried(self._journeys(other))
            start, end = clock.at(number) - _OVERLAP, clock.at(number + 1) + _OVERLAP
            parts.append(near[(near["exited"] > start) & (near["entered"] < end)])
        return self._on_trains([number], pd.concat(parts), len(parts[0]))

    def _on_trains(self, numbers: list[int], journeys: pd.DataFrame, n_own: int) -> Day:
        runs = self._runs_of(numbers)
        entered, exited = (journeys[key].to_numpy() + self.inputs.truncation for key in ("entered", "exited"))
        timetable, first_route = self.inputs.timetable.select(runs), journeys["first_route"].to_numpy()
        return Day(numbers[0], timetable, self.shared.legs.pattern[runs], first_route, entered, exited, n_own)

    def _learn_usual(self) -> Shared:
        """With the routes that are worth keeping. Learnt from the busiest days, or from part of the busiest."""
        sizes, timetable = self.inputs.sizes, self.inputs.timetable
        chosen: list[int] = []
        for number in sorted(self.days, key=lambda day: -sizes[day]):
            chosen.append(number)
            visits = np.diff(timetable.starts)[np.isin(timetable.day, chosen)].sum()
            if sum(sizes[day] for day in chosen) >= _SAMPLE_JOURNEYS or visits >= _SAMPLE_VISITS:
                break
        journeys = pd.concat(_tried(self._journeys(number)) for number in chosen)
        share = min(1.0, _SAMPLE_JOURNEYS / max(len(journeys), 1))
        sample = self._on_trains(chosen, journeys, len(journeys))
        posterior = sample.posterior(self.shared)[0].sample(_SAMPLE_JOURNEYS)
        capacity = share * sample.capacity(self.shared)
        learnt, lag = learn_with_lag(posterior, capacity)
        if abs(lag) > _LONGEST_LAG:
            moved = f"{abs(lag) / 60:.0f} minutes {'earlier' if lag > 0 else 'later'}"
            problem = f"the taps would fit the trains only if they were {moved}, so the two are on different clocks."
            raise self._settings.error((), f"{problem} Give both in local time, or both with offsets from UTC.")
        kept, riders = self.shared.routes.worth_keeping(learnt.chances.share, learnt.riders, self._settings.routes.most)
        # Each day adds its own riders, so its part of the sample must not count twice.
        riders *= 1 - 1 / max(len(chosen), min(len(self.days), 2))
        binds = all(each.capacity for each in self._settings.vehicles.values()) and bears_out(learnt.load, capacity)
        return replace(self.shared, routes=self.shared.routes.select(kept), usual=Usual(learnt.walks, riders, binds))

    def _fingerprint(self, day: Day) -> str:
        usual, timetable = self.shared.usual, day.timetable
        assert usual
        routes, legs = self.shared.routes, self.shared.legs
        arrays: list[Array] = [
            *(day.first_route, day.entered, day.exited, day.pattern, np.array(day.n_own)),
            *(timetable.line, timetable.starts, timetable.station, timetable.arrived, timetable.departed),
            *(timetable.restored, routes.pair, routes.seconds, routes.starts, routes.legs, legs.calls),
            *(*self.shared.fleet, usual.riders, usual.walks.offset, usual.walks.walked, np.array(usual.capacity_binds)),
        ]
        digest = hashlib.sha256(__version__.encode())
        for array in arrays:
            digest.update(str(array.shape).encode() + array.tobytes())
        return digest.hexdigest()[:24]


def _tried(journeys: pd.DataFrame) -> pd.DataFrame:
    return journeys.loc[journeys["reason"] == 0, ["first_route", "entered", "exited"]]


def _save(path: Path, assigned: Assigned) -> None:
    content = io.BytesIO()
    np.savez(content, **assigned._asdict())
    write_files({path: content.getvalue()})


def _load(path: Path) -> Assigned | None:
    try:
        with path.open("rb") as stream, np.load(stream) as saved:
            return Assigned(**saved)
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        return None
