"""A wide search for each station's clock offset, which EM alone would leave a whole headway out."""

from dataclasses import replace

import numpy as np

from dlcm_cli.base.arrays import Ints, scramble
from dlcm_cli.transit.itineraries import ACCESS, EGRESS, Chances
from dlcm_cli.transit.posterior import Posterior
from dlcm_cli.transit.walks import Walks, clock_prior

_LAGS = np.arange(-360.0, 361.0, 20.0)
_JOURNEYS = 150  # tried at each station
_DECISIVE = 3.0  # a gain in log-likelihood, beyond what the prior asks
_WITHIN_REACH = 20.0  # seconds, which EM covers by itself
_SHORTEST_WALK = 20.0
_ODD = 1e-6  # a floor under the likelihood, so that no one journey decides


def search_clocks(posterior: Posterior, walks: Walks, chances: Chances) -> Walks:
    """Move each station's exit times, then its entry times, to where they best fit the trains."""
    n_stations = len(walks.offset)
    queries, (origin, destination) = posterior.queries(walks.offset), posterior.ends
    lags = {}
    for field, station in (("exited", destination), ("entered", origin)):
        rows = _some_at_each(station, n_stations)
        sample = queries._make(values[rows] for values in queries)
        score = np.tile(clock_prior(_LAGS / 4), (n_stations, 1))
        for column, lag in enumerate(_LAGS):
            likelihood = posterior.likelihood(sample._replace(**{field: getattr(sample, field) - lag}), chances)
            score[:, column] += np.bincount(station[rows], np.log(likelihood + _ODD), n_stations)
        decisive = score.max(axis=1) > score[:, len(_LAGS) // 2] + _DECISIVE
        best = _LAGS[score.argmax(axis=1)]
        lags[field] = np.where(decisive & (np.abs(best) > _WITHIN_REACH), best, 0.0)
        queries = queries._replace(**{field: getattr(queries, field) - lags[field][station]})
    # What the two lags share is the clock's, and the rest is the walk's.
    median, longer = np.exp(walks.log_median), (lags["exited"] - lags["entered"]) / 2
    shortest = median[[ACCESS, EGRESS]].min(axis=0)
    longer = np.maximum(longer, np.minimum(_SHORTEST_WALK - shortest, 0))
    median[[ACCESS, EGRESS]] += longer
    return replace(walks, log_median=np.log(median), offset=walks.offset + lags["exited"] - longer)


def _some_at_each(station: Ints, n_stations: int) -> Ints:
    share = _JOURNEYS / np.maximum(np.bincount(station, minlength=n_stations), 1)
    return np.flatnonzero(scramble(np.arange(len(station)), 0) / 2.0**64 < share[station])
