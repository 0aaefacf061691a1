"""Runs the scenarios of a fit, whether it is in memory or saved."""

from pathlib import Path
from typing import Any

from dlcm_cli.api.common import Data
from dlcm_cli.api.fits import load_results
from dlcm_cli.api.forecasts import Forecast
from dlcm_cli.api.results import Results


def forecast(results: Results | str | Path, data: Data = None, *, threads: int | None = None, **keys: Any) -> Forecast:
    """Run the spec's `forecast` section, on the fitted people or on those of `data`.

    Any of its keys, such as `scenarios`, `elasticities` or `horizon`, may be given here in place of the spec's.
    """
    results = results if isinstance(results, Results) else load_results(results)
    return results.forecast(data, threads=threads, **keys)
