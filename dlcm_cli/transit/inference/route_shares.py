"""Route shares: each pair's own counts, shrunk towards a logit that is fitted to all pairs."""

import numpy as np
from scipy import sparse

from dlcm_cli.base.arrays import Floats
from dlcm_cli.transit.network.routes import Routes

_PRIOR_RIDERS = 10.0  # the weight of the logit in each pair's shares
# The logit's prior means and precisions, and its longest Newton steps. Its terms are a minute, a change, using the
# gates of another station than the platform's, and a change at each place in particular.
_USUAL_TASTES, _PRECISIONS, _LONGEST_STEPS = (-0.2, -0.5, -0.5, 0.0), (25.0, 1.0, 1.0, 4.0), (0.1, 0.5, 0.5, 0.5)


class Shares:
    def __init__(self, routes: Routes, elsewhere: Floats | None = None) -> None:
        """`elsewhere` counts each route's riders on other days."""
        n, n_legs = len(routes.pair), np.diff(routes.starts)
        self._routes, self._elsewhere = routes, np.zeros(n) if elsewhere is None else elsewhere
        stations, changed_at = np.unique(np.delete(routes.places, routes.starts[:-1]), return_inverse=True)
        places = (np.repeat(np.arange(n), n_legs - 1), changed_at)
        changes = sparse.csr_array((np.ones(len(changed_at)), places), (n, len(stations)))
        passages = (np.stack([routes.places[routes.starts[:-1]], routes.exits]) >= routes.n_stations).sum(axis=0)
        common = np.stack([routes.seconds / 60, n_legs, passages], axis=1)
        self._terms = sparse.hstack([sparse.csr_array(np.clip(common - common[routes.first], -30, 30)), changes], "csr")
        self._same_pair = sparse.csr_array((np.ones(n), (routes.first, np.arange(n))), (n, n))
        self._usual, self._precision, self._longest_step = (
            np.repeat(values, [1, 1, 1, len(stations)]) for values in (_USUAL_TASTES, _PRECISIONS, _LONGEST_STEPS)
        )
        self._tastes = self._usual

    def updated(self, riders: Floats | float = 0.0) -> Floats:
        counts = self._elsewhere + riders
        total = self._routes.over_pair(counts)
        self._improve_tastes(counts, total)
        shares = (counts + _PRIOR_RIDERS * self._logit()) / (total + _PRIOR_RIDERS) + 1e-4
        return shares / self._routes.over_pair(shares)

    def _logit(self) -> Floats:
        odds = np.exp(self._terms @ self._tastes)
        return odds / self._routes.over_pair(odds)

    def _improve_tastes(self, counts: Floats, total: Floats) -> None:
        """A damped Newton step, with a weak prior."""
        chance, terms = self._logit(), self._terms
        weighted = sparse.diags_array(chance) @ terms
        means, riders = self._same_pair @ weighted, sparse.diags_array(total)
        information = (terms.T @ (riders @ weighted) - means.T @ (riders @ means)).toarray() + np.diag(self._precision)
        gradient = terms.T @ (counts - total * chance) - self._precision * (self._tastes - self._usual)
        step = np.linalg.solve(information, gradient)
        self._tastes = self._tastes + step / max(1.0, float(np.abs(step / self._longest_step).max()))
