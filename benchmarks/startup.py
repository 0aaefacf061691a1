"""What a user waits for before and around a small fit."""

import sys
from collections.abc import Iterator
from pathlib import Path

import yaml

import dlcm_cli
from benchmarks.measure import ONE_START, PAPER, SPECS, run_dlcm, run_program

_ROUNDS = 7


def start_up(scratch: Path) -> Iterator[str]:
    """whole processes with kernels cached, against a bare `import pandas, numba`"""
    spec = dlcm_cli.load_spec(SPECS / "win_stay.yaml")
    (panel := dlcm_cli.simulate(spec, people=30)).to_csv(scratch / "tiny.csv", index=False)
    dynamic = spec.resolved() | {"simulate": None}
    dynamic["data"]["file"] = "tiny.csv"
    logit = {"data": dynamic["data"], "classes": {"all": {"utility": {"lag": "last_choice"}}}}
    models = {
        "a logit": logit,
        "two classes, one start": dynamic | {"estimation": {"starts": 1}},
        "two classes, the default search": dynamic,
    }
    dlcm = [sys.executable, "-m", "dlcm_cli"]
    commands = {
        "import pandas, numba": [sys.executable, "-c", "import pandas, numba"],
        "dlcm --help": [*dlcm, "--help"],
    }
    for name, values in models.items():
        (path := scratch / f"{len(commands)}.yaml").write_text(yaml.safe_dump(values, sort_keys=False))
        commands[f"dlcm estimate, {len(panel)} rows, {name}"] = [*dlcm, "estimate", str(path)]
    # In turns, so that a busy spell slows them all alike.
    rounds = [[run_program(*command).seconds for command in commands.values()] for _ in range(_ROUNDS)]
    best = list(map(min, zip(*rounds, strict=True)))
    for name, seconds in zip(commands, best, strict=True):
        yield f"{name}: {seconds:.2f} s, ratio {seconds / best[0]:.2f}"
    run_dlcm("simulate", PAPER, "--out", scratch / "paper.csv")
    run = run_dlcm("estimate", PAPER, "--data", scratch / "paper.csv", "--set", ONE_START, repeats=3)
    yield f"the paper's design, one start, with errors: {run.seconds:.1f} s"


def first_run(scratch: Path) -> Iterator[str]:
    """compilation, as a first run's time less a second's"""
    run_dlcm("simulate", PAPER, "--people", 200, "--out", scratch / "paper.csv")
    commands = {
        "without random coefficients": ("win_stay.yaml",),
        "with random coefficients": (PAPER.name, "--data", scratch / "paper.csv"),
    }
    for name, (spec, *options) in commands.items():
        environment = {"NUMBA_CACHE_DIR": str(scratch / f"cache {name}")}
        arguments = ("estimate", SPECS / spec, *options, "--set", ONE_START)
        first, second = (run_dlcm(*arguments, environment=environment).seconds for _ in range(2))
        yield f"{name}: {first - second:.1f} s"
