"""Counts the cards that travel often enough to show learning and habit, which decides the starter spec's model."""

import numpy as np
import pandas as pd

from dlcm_cli.base.arrays import Floats

_KEPT = 1_000_000  # trips; past this, only a random half of the cards are followed
_OFTEN = 8  # trips between one pair


class FrequentRiders:
    def __init__(self) -> None:
        self._trips: list[pd.DataFrame] = []
        self._halvings = 0
        self.ranks: set[int] = set()  # of the routes that were taken where there was a choice
        self.most_routes = 1

    def add(self, trips: pd.DataFrame) -> None:
        """Take in a day's trips that had a choice of route."""
        trips = trips[trips["card"] != ""]
        if trips.empty:
            return
        self.ranks |= set(trips["route"].unique().tolist())
        self.most_routes = max(self.most_routes, int(trips["n_routes"].max()))
        card = pd.util.hash_array(trips["card"].to_numpy(object), categorize=False)
        self._trips.append(trips[["route", "density", "standing"]].assign(card=card, od=trips["od"].cat.codes))
        self._trips[-1] = self._sampled(self._trips[-1])
        while sum(map(len, self._trips)) > _KEPT and self._halvings < 32:
            self._halvings += 1
            self._trips = [self._sampled(part) for part in self._trips]

    def learners(self) -> tuple[int, Floats, Floats]:
        """The number of cards that often travel one pair, by several routes, and their trips' density and standing."""
        if not self._trips:
            return 0, np.zeros(0), np.zeros(0)
        trips = pd.concat(self._trips, ignore_index=True)
        routes = trips.groupby(["card", "od"])["route"]
        trips = trips[(routes.transform("size") >= _OFTEN) & (routes.transform("nunique") > 1)]
        return trips["card"].nunique() << self._halvings, trips["density"].to_numpy(), trips["standing"].to_numpy()

    def _sampled(self, trips: pd.DataFrame) -> pd.DataFrame:
        return trips[trips["card"].to_numpy() % np.uint64(1 << self._halvings) == 0]
