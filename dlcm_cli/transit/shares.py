"""Route shares: each pair's own counts, leaning on a logit in time and changes that all pairs share."""

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.transit.routes import Routes

_LEANING = 10.0  # riders
_USUAL_TASTES = np.array([-0.2, -0.5])  # for a minute, and for a change


class Shares:
    def __init__(self, routes: Routes, elsewhere: Floats | None = None) -> None:
        """`elsewhere` counts each route's riders on other days."""
        self._routes, self._tastes = routes, _USUAL_TASTES
        self._elsewhere = np.zeros(len(routes.pair)) if elsewhere is None else elsewhere
        terms = np.stack([routes.seconds / 60, np.diff(routes.starts)])
        self._terms = np.clip(terms - terms[:, routes.first], -30, 30)

    def updated(self, riders: Floats | float = 0.0) -> Floats:
        counts = self._elsewhere + riders
        total = self._routes.over_pair(counts)
        self._improve_tastes(counts, total)
        shares = (counts + _LEANING * self._logit()) / (total + _LEANING) + 1e-4
        return shares / self._routes.over_pair(shares)

    def _logit(self) -> Floats:
        odds = np.exp((self._tastes[:, None] * self._terms).sum(axis=0))
        return odds / self._routes.over_pair(odds)

    def _improve_tastes(self, counts: Floats, total: Floats) -> None:
        """A damped Newton step, with a weak prior."""
        chance = self._logit()
        centred = np.stack([term - self._routes.over_pair(chance * term) for term in self._terms])
        precision = np.array([25.0, 1.0])
        gradient = (centred * counts).sum(axis=1) - precision * (self._tastes - _USUAL_TASTES)
        information = np.einsum("ar,br,r->ab", centred, centred, chance * total) + np.diag(precision)
        step = np.linalg.solve(information, gradient)
        self._tastes = self._tastes + step / max(1.0, float(np.abs(step / [0.1, 0.5]).max()))
