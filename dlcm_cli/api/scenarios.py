"""Runs the scenarios of a fit, whether it is in memory or saved."""

from pathlib import Path
from typing import Any

from dlcm_cli.api.common import Data
from dlcm_cli.api.fits import load_results
from dlcm_cli.api.forecasts import Forecast
from dlcm_cli.api.results import Results


def forecast(results: Results | str | Path, data: Data = None, *, threads: int | None = None, **keys: Any) -> Forecast:
    """Say what the scenarios in the spec's `forecast` section would do.

    Args:
        results: A fit, or the path of a saved one.
        data: Other people to forecast for, as a DataFrame or the path of a file. By default, the fitted data.
        threads: The most cores to use. By default, all.
        **keys: Keys of the `forecast` section, such as `scenarios`, `elasticities` or `horizon`, to use in place of
            the spec's.

    Returns:
        The shares under the baseline and each scenario, and their changes, elasticities and surplus.

    Raises:
        InputError: If a scenario cannot be applied, or the model cannot be simulated.
    """
    results = results if isinstance(results, Results) else load_results(results)
    return results.forecast(data, threads=threads, **keys)
