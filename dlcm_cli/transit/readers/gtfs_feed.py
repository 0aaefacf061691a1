"""Opens a GTFS feed, and reads what it says of time zones, names and the connections between stations and trips."""

import zipfile
import zlib
from collections.abc import Collection
from functools import cached_property
from pathlib import Path, PurePosixPath
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dlcm_cli.base.errors import InputError
from dlcm_cli.base.files import read_bytes
from dlcm_cli.tables.numbers import to_numbers
from dlcm_cli.tables.source import DataFile, open_file
from dlcm_cli.tables.table import Hints
from dlcm_cli.transit.log import Log
from dlcm_cli.transit.names import Names
from dlcm_cli.transit.readers.columns import Columns, ids_of, take_columns, words_of

BUS_TYPES = r"3|11|[278]\d\d"  # a pattern for route_type, with the extended types

_NOT_POSSIBLE, _IN_SEAT, _MUST_ALIGHT = "3", "4", "5"  # values of transfer_type
_GATES = ("6", "7")  # values of pathway_mode

StopPairs = set[tuple[str, str]]


class Feed:
    """A folder or a zip file."""

    def __init__(self, path: Path, log: Log) -> None:
        self.path, self._log = path, log
        if not path.exists():
            raise InputError(f"{path}: the GTFS feed does not exist. Check the path.")

    def zone(self) -> ZoneInfo | None:
        if not (agency := self.read("agency", ["agency_timezone"], required=False)):
            return None
        try:
            return ZoneInfo(ids_of(agency, "agency_timezone")[0])
        except (KeyError, ValueError, OSError):
            raise agency["agency_timezone"].error(0, "this is not a time zone such as Europe/London.") from None

    def names(self) -> Names:
        stops, parents, names, codes = (
            ids_of(self._stops, key) for key in ("stop_id", "parent_station", "stop_name", "stop_code")
        )
        above = {stop: parent or stop for stop, parent in zip(stops, parents, strict=True)}
        above |= {parent: parent for parent in parents if parent and parent not in above}
        optional = ["route_short_name", "route_long_name", "route_type"]
        routes = self.read("routes", ["route_id"], optional, required=False)
        lines, short, long = (ids_of(routes, key) for key in ("route_id", *optional[:2]))
        return Names(
            # Two steps up, since a boarding area's parent is a platform.
            station_of={stop: above[parent] for stop, parent in above.items()},
            stop_names=dict(zip(stops, names, strict=True)),
            stop_codes=dict(zip(stops, codes, strict=True)),
            line_names=dict(zip(lines, zip(short, long, strict=True), strict=True)),
            bus_lines=set(lines[words_of(routes, "route_type").str.fullmatch(BUS_TYPES).to_numpy(bool)]),
        )

    def places(self) -> dict[str, tuple[float, float]]:
        """The latitude and longitude of each stop that has them."""
        if "stop_lat" not in self._stops or "stop_lon" not in self._stops:
            return {}
        lat, lon = (to_numbers(self._stops[key].cells, "point")[0] for key in ("stop_lat", "stop_lon"))
        known = np.isfinite(lat + lon) & ((lat != 0) | (lon != 0))
        return dict(zip(ids_of(self._stops, "stop_id")[known], zip(lat[known], lon[known], strict=True), strict=True))

    def walks(self) -> tuple[StopPairs, StopPairs]:
        """The pairs of stops between which the feed lets riders walk, and those between which it forbids a change."""
        rows = self._transfers
        # A ban on changing between two given routes or trips says nothing of the others.
        general = (rows[["from_route_id", "to_route_id", "from_trip_id", "to_trip_id"]] == "").all(axis=1)
        allowed = ~rows["kind"].isin([_NOT_POSSIBLE, _IN_SEAT, _MUST_ALIGHT])
        listed, forbidden = (
            set(zip(own["from_stop_id"], own["to_stop_id"], strict=True))
            for own in (rows[allowed], rows[general & (rows["kind"] == _NOT_POSSIBLE)])
        )
        paths = self.read("pathways", ["from_stop_id", "to_stop_id"], ["pathway_mode"], required=False)
        ungated = ~words_of(paths, "pathway_mode").isin(_GATES).to_numpy()
        listed.update(zip(*(ids_of(paths, key)[ungated] for key in ("from_stop_id", "to_stop_id")), strict=True))
        return listed, forbidden

    def linked_trips(self) -> dict[tuple[str, str], bool]:
        """For each pair of trips that one vehicle runs in turn, whether riders may stay aboard."""
        rows = self._transfers[self._transfers["kind"].isin([_IN_SEAT, _MUST_ALIGHT])]
        pairs = zip(rows["from_trip_id"], rows["to_trip_id"], strict=True)
        return dict(zip(pairs, rows["kind"] == _IN_SEAT, strict=True))

    @cached_property
    def _stops(self) -> Columns:
        optional = ["parent_station", "stop_name", "stop_code", "stop_lat", "stop_lon"]
        return self.read("stops", ["stop_id"], optional, required=False)

    @cached_property
    def _transfers(self) -> pd.DataFrame:
        keys = [f"{end}_{thing}_id" for thing in ("stop", "route", "trip") for end in ("from", "to")]
        columns = self.read("transfers", [], [*keys, "transfer_type"], required=False)
        return pd.DataFrame({key: ids_of(columns, key) for key in keys}).assign(kind=words_of(columns, "transfer_type"))

    def read(self, name: str, needed: list[str], optional: Collection[str] = (), required: bool = True) -> Columns:
        """The columns of one of the feed's files, as text. An absent file that is not `required` has none."""
        content = self._content(f"{name}.txt")
        if content is None or b"\n" not in content.strip().replace(b"\r", b"\n"):
            if required:
                raise InputError(f"{self.path}: the GTFS feed has no {name}.txt, or no rows in it. Fetch it again.")
            return {}
        table = open_file(DataFile(str(self.path / f"{name}.txt"), content), Hints(tuple(needed), decimal="point"))
        return take_columns(table, {key: key for key in (*needed, *optional)}, (), optional, self._log)

    def _content(self, name: str) -> bytes | None:
        if self.path.is_dir():
            return read_bytes(self.path / name, "GTFS file") if (self.path / name).exists() else None
        try:
            with zipfile.ZipFile(self.path) as archive:
                members = sorted((m for m in archive.namelist() if PurePosixPath(m).name == name), key=len)
                return archive.read(members[0]) if members else None
        except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, NotImplementedError) as error:
            raise InputError(f"{self.path}: not a GTFS folder or a readable zip file ({error}). Check it.") from None
