"""dlcm simulate"""

import json
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from dlcm_cli.base.errors import InputError, Notice
from dlcm_cli.base.files import require_writable_file, require_writable_folder
from dlcm_cli.cli import options
from dlcm_cli.cli.applying import load_fitted
from dlcm_cli.cli.terminal import NOT_CONVERGED, show, warn, working, write_csv


def simulate(
    spec: options.SpecPath,
    out: Annotated[
        Path | None, Option("--out", metavar="PATH", help="The panel's CSV file, or a study's folder.")
    ] = None,
    seed: Annotated[int | None, Option("--seed", min=0, metavar="N", help="Replaces simulate.seed.")] = None,
    people: Annotated[
        int | None, Option("--people", min=1, max=10**9, metavar="N", help="Replaces simulate.people.")
    ] = None,
    replications: Annotated[
        int | None, Option("--replications", min=1, max=10**6, metavar="R", help="Run a Monte Carlo study.")
    ] = None,
    results: Annotated[
        Path | None,
        Option("--results", metavar="FILE", help="Take the truth from this fit, and the covariates from the data."),
    ] = None,
    data: options.Data = None,
    as_json: options.AsJson = False,
    overrides: options.Overrides = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Draw a panel from a model, or study how well estimation recovers it."""
    from dlcm_cli.analysis.monte_carlo import run_study
    from dlcm_cli.base.executor import choose_executor
    from dlcm_cli.output.saving import save_study
    from dlcm_cli.output.study_sheets import study_sheets
    from dlcm_cli.simulation.simulator import Simulator
    from dlcm_cli.spec.load import load_spec

    for misplaced, problem in (
        (data and not results, "--data supplies covariates for a saved fit. Add --results."),
        (people and results, "With --results the people are those of the data. Drop --people."),
        ((as_json or scheduler) and not replications, "--json and --scheduler are for a study. Add --replications."),
    ):
        if misplaced:
            raise InputError(problem)
    if out and replications:
        require_writable_folder(out)
    elif out:
        require_writable_file(out, [spec])
    with working(threads):
        if results:
            simulator = Simulator.from_fit(
                load_fitted(spec, overrides, results, data, None if replications else out), seed
            )
        else:
            simulator = Simulator.from_truth(load_spec(spec, overrides or ()), seed, people)
        if not replications:
            write_csv(simulator.draw(), out, decimal_comma=simulator.spec.data.decimal == "comma")
            return
        study = run_study(simulator, replications, choose_executor(scheduler), out)
    if out:
        save_study(out, study)
    if as_json:
        print(json.dumps(study.summary(), allow_nan=False))
    else:
        show(study_sheets(study).values(), simulator.spec.title)
    if study.failures:
        warn(
            [
                Notice(
                    "failed_replicates",
                    f"{len(study.failures)} of {replications} fits failed, and are not in the means.",
                )
            ]
        )
        raise Exit(NOT_CONVERGED)
