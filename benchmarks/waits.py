"""Forecasts, reports and fits that could keep a user waiting, each against the fit that they follow."""

import json
from collections.abc import Iterator
from pathlib import Path

import dlcm_cli
from benchmarks import shapes
from benchmarks.measure import SPECS, Run, fastest, run_dlcm

METRO = SPECS / "metro.yaml"


def metro_example(scratch: Path) -> Iterator[str]:
    """the README's example from saved results, whole processes: its two scenarios with intervals, and its report"""
    fit = run_dlcm("estimate", METRO, "--out", scratch / "fit", repeats=2)
    yield f"estimate: {fit.seconds:.1f} s"
    for command in ("forecast", "report"):
        run = run_dlcm(command, METRO, "--results", scratch / "fit", "--out", scratch / command, repeats=2)
        yield _against(command, run, fit)


def long_sequences(scratch: Path) -> Iterator[str]:
    """20 people by 5,000 trials, whole processes: the forecast, and the fit with a random coefficient"""
    _compile_for(shapes.panel(20, 50))
    _compile_for(shapes.with_random_price(20, 50))
    spec = shapes.written(scratch / "plain", shapes.panel(20, 5000))
    fit = run_dlcm("estimate", spec, "--out", scratch / "fit", repeats=2)
    yield f"estimate: {fit.seconds:.1f} s"
    random = shapes.written(scratch / "random", shapes.with_random_price(20, 5000))
    yield _against("estimate with a random coefficient", run_dlcm("estimate", random, repeats=2), fit)
    forecast = ("forecast", spec, "--results", scratch / "fit", "--json")
    run = run_dlcm(*forecast)
    yield f"{_against('forecast', run, fit)}, on {json.loads(run.stdout)['simulated_rows']:,} simulated rows"
    rough = run_dlcm(*forecast, "--set", "forecast.precision=0.01", "--set", "forecast.draws=0")
    yield _against("forecast to a precision of 0.01, without intervals", rough, fit)


def many_alternatives(scratch: Path) -> Iterator[str]:
    """200 alternatives on 20,000 rows, whole processes"""
    _compile_for(shapes.shop(100, 10, products=20))
    spec = shapes.written(scratch, shapes.shop(1000, 20, products=200))
    fit = run_dlcm("estimate", spec, "--out", scratch / "fit")
    yield f"estimate: {fit.seconds:.1f} s, {fit.gigabytes:.2f} GB"
    yield _against("forecast", run_dlcm("forecast", spec, "--results", scratch / "fit"), fit)


def horizons(scratch: Path) -> Iterator[str]:
    """200 people carried on to a horizon, from Python, to a precision of 0.02 and without intervals"""
    fit = dlcm_cli.estimate(shapes.written(scratch, shapes.panel(200, 20)))
    seconds = {
        horizon: fastest(lambda horizon=horizon: fit.forecast(horizon=horizon, precision=0.02, draws=0), 2)[0]
        for horizon in (1000, 2000, 4000)
    }
    for horizon, own in seconds.items():
        yield f"{horizon:,} occasions: {own:.1f} s, {own / seconds[1000]:.1f} times the first"


def _compile_for(values: shapes.Values) -> None:
    """A small study needs the same kernels as a large one."""
    dlcm_cli.estimate(values, dlcm_cli.simulate(values)).forecast()


def _against(name: str, run: Run, fit: Run) -> str:
    return f"{name}: {run.seconds:.1f} s and {run.gigabytes:.2f} GB, {run.seconds / fit.seconds:.2f} times the fit"
