"""What a user waits for before and around a small fit."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import ONE_START, PAPER, SPECS, run_dlcm


def start_up(scratch: Path) -> Iterator[str]:
    """whole processes, with kernels cached"""
    yield f"dlcm --help: {run_dlcm('--help', repeats=5).seconds:.2f} s"
    yield f"dlcm estimate specs/metro.yaml: {run_dlcm('estimate', SPECS / 'metro.yaml', repeats=3).seconds:.1f} s"
    run_dlcm("simulate", PAPER, "--out", scratch / "paper.csv")
    run = run_dlcm("estimate", PAPER, "--data", scratch / "paper.csv", "--set", ONE_START, repeats=3)
    yield f"the paper's design, one start, 200 draws, with errors: {run.seconds:.1f} s"


def first_run(scratch: Path) -> Iterator[str]:
    """compilation, as a first run's time less a second's"""
    run_dlcm("simulate", PAPER, "--people", 200, "--out", scratch / "paper.csv")
    commands = {
        "without random coefficients": (SPECS / "metro.yaml",),
        "with random coefficients": (PAPER, "--data", scratch / "paper.csv"),
    }
    for index, (name, arguments) in enumerate(commands.items()):
        empty_cache = {"NUMBA_CACHE_DIR": str(scratch / f"cache{index}")}
        first, second = (
            run_dlcm("estimate", *arguments, "--set", ONE_START, environment=empty_cache) for _ in range(2)
        )
        yield f"{name}: {first.seconds - second.seconds:.0f} s"
