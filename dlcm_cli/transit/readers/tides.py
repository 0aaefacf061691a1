"""A folder in the TIDES standard: taps from fare_transactions, and trains from stop_visits and trips_performed."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.errors import InputError
from dlcm_cli.tables.dates import to_instants
from dlcm_cli.transit.readers.columns import Columns, Log, cards_of, labels_of, numbers_of, read_standard, words_of
from dlcm_cli.transit.readers.gtfs import BUS_TYPES
from dlcm_cli.transit.readers.taps import ENTRY, EXIT
from dlcm_cli.transit.service_days import DAY, Clock

_ACTIONS = {"enter": ENTRY, "transfer entrance": ENTRY, "exit": EXIT, "transfer exit": EXIT}
_ACTUAL = ("actual_arrival_time", "actual_departure_time", "door_open", "door_close")
_PLANNED = ("schedule_arrival_time", "schedule_departure_time")
_SEQUENCES = ("trip_stop_sequence", "stop_sequence")  # the second is from drafts of the standard
_IN_SERVICE = ("", "in service", "in passenger service")
_CANCELLED = ("canceled", "cancelled")


class Tides:
    def __init__(self, folder: Path, clock: Clock, parents: Mapping[str, str], log: Log) -> None:
        self._folder, self._clock, self._parents, self._log = folder, clock, parents, log
        if not folder.is_dir():
            raise InputError(f"{folder}: there is no such TIDES folder. Check the path, or unzip it.")

    def taps(self) -> Iterator[pd.DataFrame]:
        needed = ["token_id", "stop_id", "event_timestamp", "fare_action"]
        for columns in self._read("fare_transactions", needed, ["num_riders"], ["event_timestamp", "num_riders"]):
            card, direction = cards_of(columns["token_id"]), words_of(columns, "fare_action").map(_ACTIONS)
            taps = pd.DataFrame(
                {
                    "card": card,
                    "station": labels_of(columns["stop_id"], self._parents),
                    "time": self._clock.read([columns["event_timestamp"]], None, self._log, card)[:, 0],
                    "direction": direction.fillna(0).astype(np.int8),
                }
            )
            self._log.count("Transactions other than entries and exits, set aside", direction.isna().sum())
            if "num_riders" in columns:
                groups = (numbers_of(columns["num_riders"]) > 1) & (direction == ENTRY)
                self._log.count("Entries of several riders, counted as one", groups.sum())
            yield taps[direction.notna()]

    def visits(self, keep_buses: bool) -> tuple[pd.DataFrame, bool]:
        """The visits, and whether their times are only planned."""
        needed, values = ["service_date", "trip_id_performed", "stop_id"], (*_ACTUAL, *_PLANNED, *_SEQUENCES, "dwell")
        parts = self._read(
            "stop_visits",
            needed,
            (*values, "schedule_relationship", "door_status", "door_action"),
            (*values, "service_date"),
        )
        visits = pd.concat(map(self._visits, parts), ignore_index=True)
        if planned := bool(visits[["arrived", "departed"]].isna().all(axis=None)):
            visits[["arrived", "departed"]] = visits[list(_PLANNED)].to_numpy()
        visits["complete"] = visits.groupby(["service", "train"])["skipped"].transform("any")
        self._log.count("Visits marked as skipped, set aside", visits["skipped"].sum())
        visits = visits[~visits["skipped"]].merge(self._trips(), "left", on=["service", "train"])
        self._log.count("Visits of trains that trips_performed lacks, given no line", visits["line"].isna().sum())
        idle, bus = (visits[key].eq(True) for key in ("idle", "bus"))
        bus &= not keep_buses and not bus.all()
        self._log.count("Visits of trains not in service, set aside", idle.sum())
        self._log.count("Visits of buses, set aside", (bus & ~idle).sum())
        visits = visits[~idle & ~bus].fillna({"line": ""})
        return visits.drop(columns=["skipped", "idle", "bus", *_PLANNED]), planned

    def _visits(self, columns: Columns) -> pd.DataFrame:
        train = np.asarray(labels_of(columns["trip_id_performed"]))
        blank = np.full(len(train), np.nan)
        times = dict.fromkeys((*_ACTUAL, *_PLANNED), blank)
        for pair in (_ACTUAL[:2], _ACTUAL[2:], _PLANNED):
            if keys := [key for key in pair if key in columns]:
                seconds = self._clock.read([columns[key] for key in keys], None, self._log, train)
                times |= dict(zip(keys, seconds.T, strict=True))
        arrived, departed = (pd.Series(times[a]).fillna(pd.Series(times[b])) for a, b in (_ACTUAL[::2], _ACTUAL[1::2]))
        dwell = numbers_of(columns["dwell"]) if "dwell" in columns else blank
        return pd.DataFrame(
            {
                "service": _dates(columns),
                "train": train,
                "station": np.asarray(labels_of(columns["stop_id"], self._parents)),
                "sequence": next((numbers_of(columns[key]) for key in _SEQUENCES if key in columns), blank),
                "arrived": arrived.fillna(departed - dwell),
                "departed": departed.fillna(arrived + dwell),
                "skipped": words_of(columns, "schedule_relationship").isin(["skipped", *_CANCELLED])
                | (words_of(columns, "door_status") == "doors did not open")
                | (words_of(columns, "door_action") == "none"),
                **{key: times[key] for key in _PLANNED},
            }
        )

    def _trips(self) -> pd.DataFrame:
        optional = ["route_id", "route_type", "trip_type", "in_service", "schedule_relationship"]
        parts = [
            pd.DataFrame(
                {
                    "service": _dates(columns),
                    "train": np.asarray(labels_of(columns["trip_id_performed"])),
                    "line": np.asarray(labels_of(columns["route_id"])) if "route_id" in columns else "",
                    "bus": words_of(columns, "route_type").str.fullmatch(f".*(?:bus|coach).*|{BUS_TYPES}"),
                    "idle": ~words_of(columns, "trip_type").isin(_IN_SERVICE)
                    | ~words_of(columns, "in_service").isin(_IN_SERVICE)
                    | words_of(columns, "schedule_relationship").isin(_CANCELLED),
                }
            )
            for columns in self._read(
                "trips_performed", ["service_date", "trip_id_performed"], optional, ["service_date"]
            )
        ]
        return pd.concat(parts).drop_duplicates(["service", "train"])

    def _read(self, name: str, needed: list[str], optional: list | tuple, values: list | tuple) -> Iterator[Columns]:
        """A table may be one file, or several that start with its name, but in one format."""
        if not (paths := sorted(self._folder.glob(f"{name}*"))):
            raise InputError(f"{self._folder}: the TIDES folder has no {name}.csv or {name}.parquet. Add it.")
        paths = [path for path in paths if not path.name.endswith(".json")]
        for path in paths:
            if path.suffix == paths[0].suffix:
                yield from read_standard(path, self._log, needed, optional, values)


def _dates(columns: Columns) -> Floats:
    dates = to_instants(columns["service_date"])
    columns["service_date"].refuse(np.isnan(dates.seconds), "the date is blank", "Fill it in.")
    return dates.local // DAY
