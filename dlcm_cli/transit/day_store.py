"""Tables kept on disk by service day, so that memory need hold only the days in use."""

import pickle
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.files import explaining_write_errors


class DayStore:
    """A day may be stored in several pieces. Only the files that this object wrote are ever read back."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name
        self._pieces: dict[int, list[Path]] = defaultdict(list)
        self.sizes: dict[int, int] = defaultdict(int)  # the rows that `add` has stored for each day

    @property
    def days(self) -> list[int]:
        return sorted(day for day, pieces in self._pieces.items() if pieces)

    def add(self, rows: pd.DataFrame, days: Ints) -> None:
        """Store each row under its day."""
        for day, part in rows.groupby(days):
            self.put(int(day), part.reset_index(drop=True))
            self.sizes[int(day)] += len(part)

    def put(self, day: int, piece: object) -> None:
        path = self._folder / f"{self._name}-{day}-{len(self._pieces[day])}"
        with explaining_write_errors(path), path.open("wb") as stream:
            pickle.dump(piece, stream, pickle.HIGHEST_PROTOCOL)
        self._pieces[day].append(path)

    def pieces(self, day: int) -> list[Any]:
        return [pd.read_pickle(path) for path in self._pieces[day]]

    def get(self, day: int) -> pd.DataFrame:
        return pd.concat(self.pieces(day), ignore_index=True)

    def take(self, day: int) -> pd.DataFrame:
        """Return a day's rows, and delete them from the disk."""
        rows = self.get(day)
        for path in self._pieces.pop(day):
            path.unlink()
        return rows
