"""How often a forecast's intervals hold the truth, and how often its checks blame a model that is right.

The riders are simulated here, with no code from the package. Only the chosen route's minutes are recorded.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import dlcm_cli
from dlcm_cli.analysis.reproduction import Reproduction, reproduce

REPLICATIONS = 500  # of each design
PEOPLE, DAYS, COPIES = 200, 12, 100
RATE, PRIOR, DELAY, WORKS = 0.4, 30.0, 6.0, range(5, 9)
FARE_STEP = 0.03  # each way, for the true elasticity
TRUTH = {
    "initial.think.constant": 0.3,
    "transition.think.think.constant": 1.5,
    "transition.habit.think.constant": -1.8,
    "think.time": -0.35,
    "think.fare": -0.8,
    "habit.lag": 2.2,
}
SPEC = {
    "data": {
        **{"person": "card", "order": "day", "choice": "route", "alternatives": [0, 1]},
        **{"attributes": {"fare": "fare_{alt}"}, "experienced": ["minutes"]},
    },
    "memory": {"rule": "delta", "rate": RATE},
    "classes": {
        "think": {"utility": {"time": f"expected(minutes, prior={PRIOR})", "fare": "fare"}},
        "habit": {"utility": {"lag": "last_choice"}},
    },
    "start": TRUTH,
    "estimation": {"starts": 1},
    "forecast": {
        "precision": 0.005,
        "numeraire": "think.time",
        "elasticities": ["fare_0"],
        "scenarios": {"works": {"change": {"minutes": f"minutes + {DELAY} * alt(0)"}, "where": "5 <= occasion <= 8"}},
    },
}
DESIGNS = ("one law for everyone", "riders differ, and route 1 is slow for four days")


def coverage(scratch: Path) -> Iterator[str]:
    """Simulated panels of chosen-only outcomes, fitted and forecast, against the true riders meeting new luck"""
    for design in DESIGNS:
        yield from summary(design, [replication(design, seed) for seed in range(REPLICATIONS)])


def replication(design: str, seed: int) -> tuple[pd.DataFrame, dict[str, bool]]:
    """The forecast's figures beside their truth, and which checks raised an alarm."""
    rng = np.random.default_rng([DESIGNS.index(design), seed])
    usual, fares = np.full((PEOPLE, DAYS, 2), 30.0), rng.uniform(1, 4, (PEOPLE, DAYS, 2)).round(2)
    if design != DESIGNS[0]:
        usual *= rng.lognormal(0, 0.15, (PEOPLE, 1, 1)) * rng.lognormal(0, 0.08, (PEOPLE, 1, 2))
        usual[:, 2:6, 1] *= 1.2
    first = rng.integers(2, size=PEOPLE), rng.gamma(36, 1 / 36, PEOPLE)
    routes, minutes, *_ = _ride(usual, fares, first, rng)
    frame = pd.DataFrame({"card": np.repeat(np.arange(PEOPLE), DAYS), "day": np.tile(np.arange(DAYS) + 1, PEOPLE)})
    frame = frame.assign(route=routes.ravel(), minutes=minutes.ravel())
    frame[["fare_0", "fare_1"]] = fares.reshape(-1, 2)
    with warnings.catch_warnings(action="ignore", category=dlcm_cli.NoticeWarning):
        fit = dlcm_cli.estimate(SPEC, frame)
        forecast, check = fit.forecast(seed=seed), reproduce(fit.fitted())
    assert isinstance(check, Reproduction)
    alarms = {
        "baseline_misses": any(notice.code == "baseline_misses" for notice in forecast.warnings),
        "the report's fit check": bool(check.table["outside"].any()),
    }
    return _figures(forecast, _truth(usual, fares, first, seed)), alarms


def _ride(usual: Any, fares: Any, first: Any, rng: np.random.Generator, delay: float = 0.0) -> tuple[Any, ...]:
    """(people, days) routes, minutes, the chance of route 0, whether the rider thinks, and a trip's worth in minutes.

    `first` is day 1.
    """
    count, everyone = len(usual), np.arange(len(usual))
    routes, (minutes, chances, thinking, worth) = np.zeros((count, DAYS), int), np.zeros((4, count, DAYS))
    belief, utility = np.full((count, 2), PRIOR), np.full(count, TRUTH["initial.think.constant"])
    for day in range(DAYS):
        route, luck = first
        if day:
            thinking[:, day] = thinks = rng.random(count) < expit(utility)
            utility = np.where(
                thinks, TRUTH["transition.think.think.constant"], TRUTH["transition.habit.think.constant"]
            )
            weighed = (TRUTH["think.time"] * belief + TRUTH["think.fare"] * fares[:, day]) @ [1, -1]
            chances[:, day] = expit(np.where(thinks, weighed, TRUTH["habit.lag"] * (1 - 2 * routes[:, day - 1])))
            route, luck = 1 * (rng.random(count) >= chances[:, day]), rng.gamma(36, 1 / 36, count)
        routes[:, day] = route
        minutes[:, day] = (usual[everyone, day, route] * luck).round(1) + delay * (route == 0) * (day + 1 in WORKS)
        belief[everyone, route] += RATE * (minutes[:, day] - belief[everyone, route])
        # A rider who thinks gains, from following a whim, minus the logarithm of the chance of what they chose.
        whim = -np.log(np.where(thinking[:, day], np.abs(route - chances[:, day]), 1.0))
        worth[:, day] = (TRUTH["think.fare"] * fares[everyone, day, route] + whim) / -TRUTH["think.time"]
    return routes, minutes, chances, thinking, worth - minutes


def _truth(usual: Any, fares: Any, first: Any, seed: int) -> list[float]:
    """In the order of `_figures`. All runs have the same random numbers."""
    usual, fares, *first = (np.concatenate([x] * COPIES) for x in (usual, fares, *first))
    runs = [_ride(usual, fares, first, np.random.default_rng(seed), delay) for delay in (0.0, DELAY)]
    (base, thinking, before), (works, _, after) = ([x.mean(axis=0)[1:] for x in run[2:]] for run in runs)
    unadapted = -DELAY * (runs[0][0][:, np.subtract(WORKS, 1)] == 0).sum(axis=1).mean() / (DAYS - 1)
    change = works - base  # from day 2
    cheap, dear = (
        _ride(usual, fares * [factor, 1], first, np.random.default_rng(seed))[2][:, 1:].mean()
        for factor in (1 - FARE_STEP, 1 + FARE_STEP)
    )
    elasticity = (dear - cheap) / (2 * FARE_STEP * base.mean())
    shares = [base.mean(), works.mean(), change.mean(), change[WORKS[-1] - 2], change[-1], thinking.mean()]
    return [*shares, elasticity, (after - before).mean(), unadapted]


def _figures(forecast: dlcm_cli.Forecast, truth: list[float]) -> pd.DataFrame:
    path = forecast.path.query("alternative == '0'").set_index("moment")
    rows = {
        "baseline share": forecast.shares.iloc[0],
        "share under works": forecast.shares.query("scenario == 'works'").iloc[0],
        "change": forecast.changes.iloc[0],
        "change on the last changed occasion": path.loc["settled"],
        "change that remains": path.loc["remaining"],
        "baseline class share": forecast.class_shares.iloc[0],
        "fare elasticity": forecast.elasticities.iloc[0],
        "surplus": forecast.surplus.iloc[0],
        "surplus without adapting": forecast.unadapted_surplus.iloc[0],
    }
    table = pd.DataFrame({name: row[["estimate", "low", "high"]] for name, row in rows.items()}).T.astype(float)
    return table.assign(true=truth)


def summary(design: str, replications: list[tuple[pd.DataFrame, dict[str, bool]]]) -> Iterator[str]:
    tables, alarms = zip(*replications, strict=True)
    error = np.sqrt(0.05 * 0.95 / len(tables))
    yield f"{design}: {len(tables)} panels, so a rate near 5% or 95% has a standard error of {100 * error:.1f} points"
    for name, own in pd.concat(tables).groupby(level=0, sort=False):
        covered, misses = own["true"].between(own["low"], own["high"]).mean(), own["estimate"] - own["true"]
        rmse = np.sqrt((misses**2).mean())
        yield (
            f"  {name}: true {own['true'].mean():.4f}, bias {misses.mean():.4f}, RMSE {rmse:.4f}, "
            f"width / 3.92 {(own['high'] - own['low']).mean() / 3.92:.4f}, covered {covered:.1%}"
        )
    for name, rate in pd.DataFrame(alarms).mean().items():
        yield f"  false alarms of {name}: {rate:.1%}"
