"""How errors in the assigned route bias the metro model, and whether keeping only confident trips helps.

python -m benchmarks.assignment_error RESULTS.csv [REPLICATIONS]

Adds to RESULTS.csv the replications that it lacks, and prints the table of docs/pitfalls.md.
"""

import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import pandas as pd

import dlcm_cli
from benchmarks.metro.town import simulate_town

HEADWAYS = (720, 360, 150)  # seconds: the more trains, the harder it is to tell the routes apart
JOURNEY = ["card", "origin", "destination", "entered", "exited"]
MET = ["hours", "density", "standing"]
REPORTED = ["compensatory.time", "habit.lag", "habit.share", "multiplier_c1_s1", "multiplier_c2_s1", "multiplier_c2_s2"]


def replicate(headway: int, seed: int, folder: Path) -> list[dict]:
    town = simulate_town(seed=seed, headway=headway)
    town.trips[JOURNEY].to_csv(folder / "journeys.csv", index=False)
    town.visits.to_csv(folder / "stop_visits.csv", index=False)
    network = {name: str(folder / f"{name}.csv") for name in ("journeys", "stop_visits")}
    assignment = dlcm_cli.assign(network | {"vehicles": vars(town.vehicle)}, folder / "out")
    assigned = assignment.trips.query("n_routes > 1 and card.str.startswith('C')")
    true = assigned.drop(columns=["route", "via", *MET]).merge(town.trips[["card", "entered", "via", *MET]], "left")
    true = true.merge(assignment.routes[["origin", "destination", "via", "route"]], "left")
    right, probability = true["route"].to_numpy() == assigned["route"], assigned["route_probability"]
    samples = {"true trips": (true, None), "assigned": (assigned, None)}
    samples |= {f"assigned, {least} or more": (assigned, least) for least in (0.8, 0.95)}
    rows = []
    for name, (trips, least) in samples.items():
        keys = [f"data.missing_where=route_probability < {least}", "data.missing=keep_rows"] if least else []
        fit = dlcm_cli.estimate(dlcm_cli.load_spec(assignment.spec, ["estimation.starts=3", *keys]), trips)
        values, kept = pd.concat([fit.parameters, fit.derived]), probability >= (least or 0)
        row = {"headway": headway, "seed": seed, "sample": name, "kept": kept.mean()}
        row["right"] = 1.0 if trips is true else right[kept].mean()
        rows.append(row | {"habit": fit.decode()["p_habit"].mean()} | values["estimate"].reindex(REPORTED).to_dict())
    return rows


def main(path: Path, replications: int) -> None:
    warnings.simplefilter("ignore")
    results = pd.read_csv(path) if path.exists() else pd.DataFrame(columns=["headway", "seed"])
    for seed, headway in product(range(101, 101 + replications), HEADWAYS):
        if not ((results["headway"] == headway) & (results["seed"] == seed)).any():
            with tempfile.TemporaryDirectory() as folder:
                rows = pd.DataFrame(replicate(headway, seed, Path(folder)))
            results = pd.concat([results, rows]) if len(results) else rows
            path.parent.mkdir(parents=True, exist_ok=True)
            results.to_csv(path, index=False)
    groups = results.drop(columns="seed").groupby(["headway", "sample"], sort=False)
    print(
        "Means",
        groups.mean().round(3).to_string(),
        "Their standard errors",
        groups.sem().round(3).to_string(),
        sep="\n",
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 12)
