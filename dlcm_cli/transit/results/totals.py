"""What is summed over the days, and the tables of routes, stations and platforms that it gives."""

from collections import Counter

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Array, Floats
from dlcm_cli.base.errors import Notice, counted, listing
from dlcm_cli.transit.inference.day import Assigned, Day
from dlcm_cli.transit.inference.itineraries import ACCESS, BINS, CHANGE, EGRESS
from dlcm_cli.transit.inference.learning import MOST_STEPS
from dlcm_cli.transit.inference.left_behind import BAND
from dlcm_cli.transit.readers.journeys import Reason, station_numbers
from dlcm_cli.transit.run import Outcome, Run
from dlcm_cli.transit.service_days import DAY

WALKS = ("access", "change", "egress")

# A walk in is seen only through the train that it caught, so it takes more riders to learn than a walk out.
_ENOUGH_ENTRIES, _ENOUGH_EXITS = 100, 30
_LARGE_OFFSET = 30  # seconds
_MANY = 0.05
_MANY_UNFIT, _FEWEST_UNFIT = 0.01, 10  # of a day's journeys, and in all


class Totals:
    def __init__(self, run: Run) -> None:
        self._run, self.stations = run, run.inputs.timetable.stations
        n = len(self.stations)
        self.reasons, self._unknown = Counter[Reason](), Counter[str]()
        self.n_days = self._unsettled = self._overfull = self._busy = 0
        self._misaligned: list[int] = []  # days
        self._unfit: dict[int, float] = {}  # by day, where many journeys fit no train: their share
        self._unfit_at = Counter[str]()
        self.riders = np.zeros(len(run.shared.routes.pair))
        self.walks, self.fitted = np.zeros((2, 3, n, BINS))
        self._log_median, self._spread = np.zeros((2, 3, n))
        self._offsets: list[tuple[Floats, Floats]] = []  # each day's, with its taps
        self._platforms = pd.DataFrame({"station": [], "towards": [], "band": []}, dtype=int).assign(
            passed=0.0, waiting=0.0
        )
        self._with_choice = np.zeros(2)  # trips, and the sum of their routes' probabilities
        self.busiest: tuple[Day, Floats] | None = None  # with its loads

    def add(self, outcome: Outcome) -> None:
        journeys = outcome.journeys
        self.reasons.update({Reason(code): count for code, count in journeys["reason"].value_counts().items()})
        strangers = journeys[journeys["reason"] == Reason.unknown_station]
        for labels in (strangers["origin"], strangers["destination"]):
            self._unknown.update(labels[station_numbers(labels, self.stations) < 0].tolist())
        if outcome.day and outcome.assigned:
            self._add_day(outcome.day, outcome.assigned)
            unfit = journeys[journeys["reason"] == Reason.no_train]
            if len(unfit) >= max(_MANY_UNFIT * outcome.day.n_own, _FEWEST_UNFIT):
                self._unfit[outcome.day.number] = len(unfit) / outcome.day.n_own
                self._unfit_at.update([*unfit["origin"], *unfit["destination"]])

    def _add_day(self, day: Day, found: Assigned) -> None:
        self.n_days += 1
        self._unsettled += not found.converged
        self._misaligned += [day.number] * (not found.aligned)
        self.riders += found.riders
        self.walks += found.walks
        self.fitted += found.fitted
        n = found.walks.sum(axis=2)
        self._spread += n * found.spread
        self._offsets.append((found.offset, n[ACCESS] + n[EGRESS]))
        self._log_median += n * found.log_median
        choice = (found.route >= 0) & (self._run.shared.routes.count[found.route] > 1)
        self._with_choice += (choice.sum(), found.probability[choice].sum())
        timetable, capacity = day.timetable, day.capacity(self._run.shared)
        self._busy += int((found.load > 0.5 * capacity).sum())
        self._overfull += int((found.load > 1.2 * capacity).sum())
        links = timetable.links[timetable.day[timetable.run[timetable.links]] == day.number]
        platforms = {
            "station": timetable.station[links],
            "towards": timetable.station[links + 1],
            "band": (self._run.inputs.clock.local(timetable.departed[links]) % DAY // BAND).astype(int),
            "passed": found.passed[links],
            "waiting": found.waiting[links],
        }
        both = pd.concat([self._platforms, pd.DataFrame(platforms)])
        self._platforms = both.groupby(["station", "towards", "band"], as_index=False).sum()
        if not self.busiest or day.n_own > self.busiest[0].n_own:
            self.busiest = day, found.load

    @property
    def n_with_choice(self) -> int:
        return int(self._with_choice[0])

    @property
    def mean_probability(self) -> float | None:
        """Of the reported route, where there was a choice."""
        return float(self._with_choice[1] / self._with_choice[0]) if self.n_with_choice else None

    def route_table(self, routes: pd.DataFrame) -> pd.DataFrame:
        total = self._run.shared.routes.over_pair(self.riders)
        table = routes.assign(share=_ratio(self.riders, total).round(6), riders=self.riders.round(2))[total > 0]
        return table[["origin", "destination", "route", "via", "share", "riders", "minutes", "lines"]]

    def station_table(self) -> pd.DataFrame:
        n = self.walks.sum(axis=2)
        offsets, taps = np.array(self._offsets).reshape(-1, 2, len(self.stations)).transpose(1, 0, 2)
        seen = np.where(taps >= 0.5, offsets, np.nan)
        median, spread = np.exp(_ratio(self._log_median, n)).round(1), _ratio(self._spread, n).round(3)
        left = (
            np.bincount(self._platforms["station"], self._platforms[key], len(n.T)) for key in ("passed", "waiting")
        )
        columns = {
            "station": self.stations,
            "entries": n[ACCESS].round().astype(int),
            "exits": n[EGRESS].round().astype(int),
            "changes": n[CHANGE].round(1),
            **{f"{name}_seconds": median[kind] for kind, name in enumerate(WALKS)},
            **{f"{name}_spread": spread[kind] for kind, name in enumerate(WALKS)},
            "clock_offset": _ratio((offsets * taps).sum(axis=0), taps.sum(axis=0)).round(1) + 0.0,
            "clock_offset_min": np.fmin.reduce(seen, initial=np.nan).round(1) + 0.0,
            "clock_offset_max": np.fmax.reduce(seen, initial=np.nan).round(1) + 0.0,
            "offset_identified": (n[ACCESS].round() >= _ENOUGH_ENTRIES) & (n[EGRESS].round() >= _ENOUGH_EXITS),
            "left_behind": _ratio(*left).round(4),
        }
        return pd.DataFrame(columns)

    def platform_table(self) -> pd.DataFrame:
        rows, names = self._platforms[self._platforms["waiting"] >= 0.5], np.array(self.stations, object)
        columns = {
            "station": names[rows["station"]],
            "towards": names[rows["towards"]],
            "time": [f"{band * BAND // 3600:02}:{band * BAND // 60 % 60:02}" for band in rows["band"]],
            "waiting": rows["waiting"].round(1),
            "left_behind": (rows["passed"] / rows["waiting"]).round(4),
        }
        return pd.DataFrame(columns)

    def notices(self) -> list[Notice]:
        stations, found = self.station_table().dropna(subset="clock_offset"), []
        total, failed = self.reasons.total(), self.reasons.total() - self.reasons[Reason.assigned]
        if self._misaligned:
            dates = listing(str(np.datetime64(day, "D")) for day in self._misaligned)
            message = (
                f"On {dates}, the taps fit the trains hardly better than they would at other times, so the trains "
                "found may be arbitrary. Check that both files have the same dates, time zone and station names."
            )
            found.append(Notice("taps_do_not_fit", message))
        if self._unfit:
            dates = listing(f"{np.datetime64(day, 'D')} ({share:.1%})" for day, share in self._unfit.items())
            message = (
                f"Many journeys fit no train on {dates}, most often to or from "
                f"{listing(name for name, _ in self._unfit_at.most_common(3))}, so others may be on wrong ones. Look "
                "for missing trains, an interchange with two names, and origin and destination swapped."
            )
            found.append(Notice("journeys_without_train", message))
        if failed > _MANY * total:
            reason = max((reason for reason in Reason if reason), key=self.reasons.__getitem__)
            message = f"{failed:,} of {counted(total, 'journey')} were not assigned, most often for `{reason.name}`."
            found.append(Notice("many_unassigned", f"{message} Loads leave them out. See unassigned.csv."))
        if self._unknown:
            names = listing(name for name, _ in self._unknown.most_common())
            found.append(Notice("unknown_stations", f"No train stops at {names}. Name stations as the trains do."))
        known = stations[stations["offset_identified"]]
        if len(wrong := known[known["clock_offset"].abs() >= _LARGE_OFFSET]):
            names = listing(f"{row.station} ({row.clock_offset:+.0f} s)" for row in wrong.itertuples())
            message = f"The gate clocks differ from the trains' at {names}, unless walks in and out differ there."
            found.append(Notice("clock_offsets", f"{message} The assignment allows for it."))
        if len(unknown := stations.loc[~stations["offset_identified"], "station"]):
            message = "With few entries or few exits, the clock's offset cannot be told apart from walking time at"
            found.append(Notice("offsets_unidentified", f"{message} {listing(unknown)}. Do not quote either there."))
        if self._overfull > _MANY * self._busy:
            message = f"On {counted(self._overfull, 'link')} the load is over 1.2 times the capacity."
            found.append(Notice("over_capacity", f"{message} Check `vehicles`, and that no trains are missing."))
        if self._unsettled:
            message = f"On {counted(self._unsettled, 'day')}, the walks were still moving after {MOST_STEPS} steps."
            found.append(Notice("assignment_unsettled", f"{message} Check their fit in assignment.html."))
        return found


def _ratio(part: Array, whole: Array) -> Floats:
    """NaN where there is not half a rider to go by."""
    return np.where(whole >= 0.5, part / np.maximum(whole, 0.5), np.nan)
