"""The default estimator against the paper's procedure, both as dlcm implements them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measure import fastest, paper_spec, simulated
from dlcm_cli.estimation.fitted import estimate_sample

BY_OCCASION = "estimation.mixing=occasion"
PROCEDURE = (BY_OCCASION, "estimation.method=em", "estimation.hessian=numeric", "estimation.tolerance=1e-6")


def against_the_papers_procedure(scratch: Path) -> Iterator[str]:
    """the paper's Monte Carlo design, 200 draws, one start: the fit with errors, without start-up"""
    times = {}
    for name, overrides, repeats in (
        ("default", (), 3),
        ("hybrid by occasion", (BY_OCCASION,), 3),
        ("paper's procedure", PROCEDURE, 1),
    ):
        sample = simulated(paper_spec(*overrides))
        times[name], fitted = fastest(partial(estimate_sample, sample), repeats)
        record = fitted.record
        yield f"{name}: {times[name]:.2f} s, {record.iterations} iterations, log-likelihood {record.loglik:.3f}"
    slowest = times.pop("paper's procedure")
    yield "ratios: " + ", ".join(f"{name} {slowest / seconds:.0f}x" for name, seconds in times.items())
