"""Commands that set models against each other: compare and validate."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from dlcm_cli.base.errors import InputError
from dlcm_cli.base.files import require_writable_folder, write_files
from dlcm_cli.cli import options
from dlcm_cli.cli.estimating import spec_names
from dlcm_cli.cli.terminal import NOT_CONVERGED, show, warn, working

_TablesOut = Annotated[Path | None, Option("--out", metavar="DIR", help="Also save the tables as LaTeX and Markdown.")]


def compare(
    results: Annotated[list[Path], Argument(metavar="RESULTS...", help="results.json files, or their folders.")],
    out: _TablesOut = None,
    as_json: options.AsJson = False,
) -> None:
    """Show saved fits side by side, and rank them if they share a sample."""
    from dlcm_cli.analysis import compare as comparing
    from dlcm_cli.output.comparison_sheets import comparison_sheets
    from dlcm_cli.output.fit_sheets import CRITERIA
    from dlcm_cli.output.saving import table_files

    comparison = comparing.compare(results)
    sheets = comparison_sheets(comparison)
    if as_json:
        fields = {"n_people", "n_occasions", "n_parameters", "loglik", "converged", *CRITERIA}
        summary = {
            "same_sample": comparison.same_sample,
            "models": {name: record.model_dump(include=fields) for name, record in comparison.records.items()},
            "ranks": {criterion: comparison.ranks(criterion) for criterion in CRITERIA},
            "warnings": [asdict(notice) for notice in comparison.notices],
        }
        print(json.dumps(summary))
    else:
        show(sheets.values())
    warn(comparison.notices)
    if out:
        write_files(table_files(out, sheets))


def validate(
    specs: options.SpecPaths,
    data: options.Data = None,
    folds: Annotated[
        int | None, Option("--folds", min=2, metavar="K", help="Split people into K folds.", show_default="5")
    ] = None,
    last: Annotated[
        int | None, Option("--last", min=1, metavar="N", help="Hold out each person's last N occasions instead.")
    ] = None,
    seed: Annotated[int, Option("--seed", min=0, metavar="N", help="Seeds the folds.")] = 0,
    out: _TablesOut = None,
    as_json: options.AsJson = False,
    overrides: options.Overrides = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Score specs on held-out choices, beside repeating the last choice."""
    from dlcm_cli.analysis import validate as validating
    from dlcm_cli.base.executor import choose_executor
    from dlcm_cli.design.sample import load_sample
    from dlcm_cli.output.comparison_sheets import validation_sheet
    from dlcm_cli.output.saving import table_files
    from dlcm_cli.spec.load import load_spec

    if folds and last:
        raise InputError("--folds and --last are two ways to hold data out. Choose one.")
    if out:
        require_writable_folder(out)
    with working(threads):
        samples = {
            name: load_sample(load_spec(path, overrides or ()), data)
            for name, path in zip(spec_names(specs), specs, strict=True)
        }
        validation = validating.validate(samples, choose_executor(scheduler), folds or 5, last, seed)
    sheet = validation_sheet(validation)
    if as_json:
        print(json.dumps(asdict(validation)))
    else:
        show([sheet])
    warn(validation.warnings)
    if out:
        write_files(table_files(out, {"validation": sheet}))
    if any(notice.code == "not_converged" for notice in validation.warnings):
        raise Exit(NOT_CONVERGED)
