"""Every two features meet in at least one of these models, and each model goes through the whole job."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import dlcm_cli
from tests.panels import MODES, codes

FEATURES = {
    "weights": [False, True],
    "sessions": [False, True],
    "gaps": [False, True],
    "captive": [False, True],
    "equal": [False, True],
    "bounds": [False, True],
    "moves": ["free", "forbidden", "none"],
    "draws": [None, "adaptive", "occasion"],
    "memory": ["grid", "estimate", "delta"],
}
PEOPLE, ROWS = 90, 16


def covering(rng):
    """Greedily, a few models among which every pair of settings occurs."""

    def pairs(model):
        return set(combinations(model.items(), 2))

    pool = [{name: values[rng.integers(len(values))] for name, values in FEATURES.items()} for _ in range(1500)]
    missing = set().union(*map(pairs, pool))
    while missing:
        yield (best := max(pool, key=lambda model: len(pairs(model) & missing)))
        missing -= pairs(best)


@pytest.fixture(scope="module")
def frame():
    """Simulated people who weigh fares and remembered times until a habit of bus or rail sets in."""
    rng, days = np.random.default_rng(0), []
    taste, in_habit = rng.normal(-1.5, 0.6, (PEOPLE, 1)), rng.random(PEOPLE) < 0.3
    belief, last, everyone = np.zeros((PEOPLE, 3)), rng.integers(2, size=PEOPLE), np.arange(PEOPLE)
    for day in range(ROWS):
        fares = rng.normal(size=(PEOPLE, 3))
        habit = 2.5 * np.eye(3)[last] - 0.5 * fares - [0, 0, 99]
        last = (np.where(in_habit[:, None], habit, taste * fares - belief) + rng.gumbel(size=(PEOPLE, 3))).argmax(
            axis=1
        )
        delay = rng.normal(size=PEOPLE)
        belief[everyone, last] += 0.6 * (delay - belief[everyone, last])
        in_habit |= rng.random(PEOPLE) < 0.05
        columns = {"id": everyone, "day": day, "week": day // 8, "size": 1 + everyone % 3, "delay": delay}
        columns |= {f"fare_{mode}": fares[:, j] for j, mode in enumerate(MODES)}
        days.append(pd.DataFrame(columns | {"mode": np.take(MODES, last), "lost": rng.random(PEOPLE) < 0.06}))
    return pd.concat(days, ignore_index=True)


def spec_of(weights, sessions, gaps, captive, equal, bounds, moves, draws, memory):
    data = {"person": "id", "order": "day", "choice": "mode", "alternatives": MODES}
    data |= {"attributes": {"fare": "fare_{alt}"}, "experienced": ["delay"]}
    data |= ({"weight": "size"} if weights else {}) | ({"session": "week"} if sessions else {})
    data |= {"missing_where": "lost", "missing": "keep_rows"} if gaps else {}
    think = {"fare": {"term": "fare", "distribution": draws and "normal"}, "delay": "expected(delay, prior=0)"}
    habit = {"utility": {"lag": "last_choice", "fare": "fare", "delay": "expected(delay, prior=0)"}}
    return {
        "data": data,
        "memory": {
            "grid": {"length": 3, "decay": [0.5, 1.5]},
            "estimate": {"decay": "estimate"},
            "delta": {"rule": "delta", "rate": "estimate"},
        }[memory],
        "classes": {"think": {"utility": think}, "habit": habit | {"alternatives": MODES[:2] if captive else None}},
        "transition": "none" if moves == "none" else {"constant": 1},
        "forbidden": ["transition.habit.think"] if moves == "forbidden" else None,
        "equal": [["think.delay", "habit.delay"]] if equal else None,
        "bounds": {"habit.lag": [0, 1.5]} if bounds else None,
        "estimation": {"starts": 2, "draws": 32, "mixing": "occasion" if draws == "occasion" else "person"},
        "forecast": {
            "scenarios": {
                "same": {"change": {"fare_bus": "fare_bus + 0"}},
                "dear": {"change": {"fare_bus": "fare_bus + 1"}},
            },
            "precision": 0.01,
            "draws": 40,
        },
    }


def label(model):
    return " ".join(name if value is True else value for name, value in model.items() if value)


@pytest.mark.parametrize("model", covering(np.random.default_rng(0)), ids=label)
def test_the_whole_job(model, frame, tmp_path):
    spec = spec_of(**model)
    fit = dlcm_cli.estimate(spec, frame)
    values = fit.parameters["estimate"]
    assert fit.converged and ("at_bound" in codes(fit)) >= model["bounds"]
    assert (values["think.delay"] == values["habit.delay"]) == model["equal"]

    fit.save(tmp_path)
    saved = dlcm_cli.load_results(tmp_path, spec, frame)
    assert codes(saved) == codes(fit) and saved.fitted().posterior.loglik == pytest.approx(fit.loglik, abs=1e-8)

    ahead = saved.predict()
    weights = 1 + ahead["person"] % 3 * model["weights"]
    assert (weights * ahead["loglik"]).sum() == pytest.approx(
        fit.loglik, abs=0.5 if model["draws"] == "adaptive" else 1e-6
    )

    paths = saved.decode()
    chains = [paths["person"], (paths["occasion"] - 1) // 8 * (model["sessions"] and model["moves"] != "none")]
    steps = (paths["class"] == "habit").astype(int).groupby(chains).diff().dropna()
    assert set(steps) <= {"free": {-1, 0, 1}, "forbidden": {0, 1}, "none": {0}}[model["moves"]]

    forecast = saved.forecast().to_dict()
    assert sum(share["estimate"] for share in forecast["shares"]["dear"].values()) == pytest.approx(1)
    same, dear = (forecast["changes"][name]["bus"] for name in ("same", "dear"))
    assert same["low"] == same["high"] == 0 and dear["low"] < dear["estimate"] < dear["high"] < 0

    again = dlcm_cli.estimate(spec, dlcm_cli.simulate(saved)).parameters
    assert (
        abs(again.loc["think.fare", "estimate"] - values["think.fare"])
        < 5 * fit.parameters.loc["think.fare", "robust_se"]
    )

    spread = saved.bootstrap(4).bootstrap_intervals["se"]
    assert 0 < spread["think.fare"] < 5 * fit.parameters.loc["think.fare", "robust_se"]
