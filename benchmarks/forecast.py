"""How long a forecast takes."""

import json
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import SPECS, run_dlcm

METRO = SPECS / "metro.yaml"


def scenarios(scratch: Path) -> Iterator[str]:
    """dlcm forecast specs/metro.yaml from saved results: two scenarios, with intervals, whole process"""
    fit = run_dlcm("estimate", METRO, "--out", scratch, repeats=2)
    ways = {"everyone to the spec's horizon": (), "each person's own rows": ("--set", "forecast.horizon=null")}
    for name, overrides in ways.items():
        run = run_dlcm("forecast", METRO, "--results", scratch, "--json", *overrides, repeats=3)
        found = json.loads(run.stdout)
        yield (
            f"{name}: {run.seconds:.1f} s ({run.seconds / fit.seconds:.1f} times the fit), {run.gigabytes:.2f} GB; "
            f"{found['simulated_rows']:,} rows in each scenario, "
            f"for an error of {found['simulation_error']['by_occasion']:.4f} on the worst occasion"
        )
