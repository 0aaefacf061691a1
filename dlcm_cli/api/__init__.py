"""Every command as a function. Each is imported on first use, so that `import dlcm_cli` is quick."""

from importlib import import_module
from typing import Any

_HOMES = {
    "api.assignment": ("Assignment", "assign"),
    "api.checks": ("Check", "check"),
    "api.comparisons": ("Comparison", "Validation", "compare", "validate"),
    "api.fits": ("Failed", "estimate", "estimate_all", "load_results"),
    "api.forecasts": ("Forecast",),
    "api.reports": ("report",),
    "api.results": ("Results",),
    "api.scenarios": ("forecast",),
    "api.studies": ("Study", "monte_carlo", "simulate"),
    "spec.load": ("Spec", "load_spec"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"dlcm_cli.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
