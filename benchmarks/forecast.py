"""How long a forecast takes, and how often its intervals hold the truth."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import dlcm_cli
from benchmarks.measure import SPECS, run_dlcm

METRO = SPECS / "metro.yaml"
STUDY = SPECS.parent / "docs/specs/forecast_coverage.yaml"
REPLICATIONS = 300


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


def coverage(scratch: Path) -> Iterator[str]:
    """95% intervals against the forecast at the true parameters, on the same simulated people"""
    yield from summary(pd.concat(replication(seed) for seed in range(REPLICATIONS)))


def replication(seed: int) -> pd.DataFrame:
    spec = dlcm_cli.load_spec(STUDY)
    assert spec.simulate
    frame = dlcm_cli.simulate(spec, seed=seed)
    true = spec.resolved() | {"fixed": spec.simulate.truth}
    true["memory"]["decay"] = spec.simulate.decay
    with warnings.catch_warnings(action="ignore", category=dlcm_cli.NoticeWarning):
        found = _figures(dlcm_cli.estimate(spec, frame).forecast(seed=seed))
        exact = _figures(dlcm_cli.estimate(true, frame).forecast(seed=REPLICATIONS + seed, precision=0.002))
    return found.assign(true=exact["estimate"])


def _figures(forecast: dlcm_cli.Forecast) -> pd.DataFrame:
    path = forecast.path.query("alternative == 'north'").set_index("moment")
    rows = {
        "share under works": forecast.shares.query("scenario == 'works'").iloc[0],
        "change": forecast.changes.iloc[0],
        "change on the last changed occasion": path.loc["settled"],
        "change on the first occasion after": path.loc["after"],
        "baseline class share": forecast.class_shares.iloc[0],
        "change in a class share": forecast.class_changes.iloc[0],
        "own elasticity": forecast.elasticities.iloc[0],
    }
    return pd.DataFrame({name: row[["estimate", "low", "high"]] for name, row in rows.items()}).T.astype(float)


def summary(table: pd.DataFrame) -> Iterator[str]:
    for name, own in table.groupby(level=0, sort=False):
        covered = own["true"].between(own["low"], own["high"]).mean()
        miss, reach = np.sqrt(np.mean((own["estimate"] - own["true"]) ** 2)), (own["high"] - own["low"]).mean() / 3.92
        yield f"{name}: true {own['true'].mean():.4f}, RMSE {miss:.4f}, width / 3.92 {reach:.4f}, covered {covered:.1%}"
