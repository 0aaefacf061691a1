"""Nests and parameters inside terms, beside Biogeme and beside the linear logit."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from benchmarks.measure import Run, run_dlcm, run_program

ROWS = 200_000
_BIOGEME = Path(sys.prefix, "biogeme")  # an environment of its own, so that its many requirements leave ours alone
_PINNED = Path(__file__).with_name("biogeme_requirements.txt")
_UTILITY = {"train": 'alt("train")', "car": 'alt("car")', "time": "minutes / 100", "cost": "francs / 100"}
_MODELS: dict[str, dict[str, Any]] = {
    "linear": {"classes": {"all": {"utility": _UTILITY}}},
    "Box-Cox": {
        "parameters": {"power": 1},
        "classes": {"all": {"utility": _UTILITY | {"time": "boxcox(minutes / 100, power)"}}},
    },
    "nested": {"classes": {"all": {"utility": _UTILITY, "nests": {"existing": ["train", "car"]}}}},
    "cross-nested": {
        "parameters": {"alpha": 0.5},
        "bounds": {"alpha": [0, 1]},
        "classes": {
            "all": {
                "utility": _UTILITY,
                "nests": {"existing": {"car": 1, "train": "alpha"}, "public": {"metro": 1, "train": "1 - alpha"}},
            }
        },
    },
}


def against_biogeme(scratch: Path) -> Iterator[str]:
    """Swissmetro repeated to 200,000 rows, with errors: our process, against Biogeme's without and with its imports"""
    python = _BIOGEME / "bin/python"
    if not python.exists():
        run_program(sys.executable, "-m", "venv", _BIOGEME)
    run_program(python, "-m", "pip", "install", "--requirement", _PINNED)
    data = scratch / "swissmetro.csv"
    _swissmetro().to_csv(data, index=False)
    runs = {name: _fit(scratch, data, model) for name, model in _MODELS.items()}
    for name, run in runs.items():
        line = f"{name}: dlcm {run.seconds:.2f} s, {run.seconds / runs['linear'].seconds:.1f}x the linear fit"
        line += f", log-likelihood {json.loads(run.stdout)['loglik']:.2f}"
        if "nested" in name:
            done = run_program(python, "-P", Path(__file__).with_name("biogeme_nests.py"), data, name, folder=scratch)
            version, *figures = done.stdout.split()[-3:]
            seconds, loglik = map(float, figures)
            line += f"; Biogeme {version} {seconds:.1f} s, {loglik:.2f}, ratio {seconds / run.seconds:.1f}x"
            line += f"; with its imports {done.seconds:.1f} s, ratio {done.seconds / run.seconds:.1f}x"
        yield line


def _swissmetro() -> pd.DataFrame:
    """The sample of Biogeme's own examples, from its package (Bierlaire, Axhausen and Abay 2001)."""
    table = pd.read_csv(next(_BIOGEME.glob("lib/*/site-packages/biogeme/**/swissmetro.dat")), sep="\t")
    table = table[table["PURPOSE"].isin([1, 3]) & (table["CHOICE"] != 0)]
    pays, is_stated = table["GA"] == 0, table["SP"] != 0
    columns = {"choice": table["CHOICE"]}
    for name, prefix in {"train": "TRAIN", "metro": "SM", "car": "CAR"}.items():
        columns[f"minutes_{name}"] = table[f"{prefix}_TT"]
        columns[f"francs_{name}"] = table[f"{prefix}_CO"] * (pays | (name == "car"))
        columns[f"open_{name}"] = table[f"{prefix}_AV"] * (is_stated | (name == "metro"))
    return pd.concat([pd.DataFrame(columns)] * -(-ROWS // len(table))).head(ROWS)


def _fit(scratch: Path, data: Path, model: dict[str, Any]) -> Run:
    reading = {
        "file": data.name,
        "choice": "choice",
        "alternatives": {1: "train", 2: "metro", 3: "car"},
        "attributes": {name: {m: f"{name}_{m}" for m in ("train", "metro", "car")} for name in ("minutes", "francs")},
        "available": {m: f"open_{m}" for m in ("train", "metro", "car")},
    }
    (scratch / "spec.yaml").write_text(yaml.safe_dump({"data": reading} | model, sort_keys=False))
    return run_dlcm("estimate", scratch / "spec.yaml", "--json", repeats=3)
