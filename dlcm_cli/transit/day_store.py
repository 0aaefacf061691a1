"""Rows kept on disk by service day, so that memory holds a day at a time."""

from collections import defaultdict
from pathlib import Path

import pandas as pd

from dlcm_cli.base.arrays import Ints
from dlcm_cli.base.errors import InputError


class DayStore:
    """Reads back only the files that it wrote itself."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name
        self._pieces: dict[int, list[Path]] = defaultdict(list)

    @property
    def days(self) -> list[int]:
        return sorted(day for day, pieces in self._pieces.items() if pieces)

    def add(self, rows: pd.DataFrame, days: Ints) -> None:
        for day, part in rows.groupby(days):
            self.put(int(day), part)

    def put(self, day: int, rows: pd.DataFrame) -> None:
        path = self._folder / f"{self._name}-{day}-{len(self._pieces[day])}"
        try:
            rows.reset_index(drop=True).to_pickle(path)
        except OSError as error:
            raise InputError(f"{path}: cannot write there ({error.strerror}). Free some space.") from None
        self._pieces[day].append(path)

    def get(self, day: int) -> pd.DataFrame:
        return pd.concat(map(pd.read_pickle, self._pieces[day]), ignore_index=True)

    def take(self, day: int) -> pd.DataFrame:
        rows = self.get(day)
        for path in self._pieces.pop(day):
            path.unlink()
        return rows
