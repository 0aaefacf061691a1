"""dlcm estimate"""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from dlcm_cli.base.errors import InputError
from dlcm_cli.base.files import require_writable_file, require_writable_folder
from dlcm_cli.cli import options
from dlcm_cli.cli.terminal import BAD_INPUT, NOT_CONVERGED, say, show, warn, working
from dlcm_cli.output.sheet import loglik, simple_sheet

if TYPE_CHECKING:
    from dlcm_cli.analysis.batch import Failed, Finished, Job


@dataclass(frozen=True)
class _Ending:
    code: int
    words: str


def estimate(
    specs: options.SpecPaths,
    data: options.Data = None,
    out: Annotated[Path | None, Option("--out", metavar="DIR", help="Save one spec's results here.")] = None,
    out_root: Annotated[
        Path | None, Option("--out-root", metavar="DIR", help="Save each spec's in a folder here.")
    ] = None,
    as_json: options.AsJson = False,
    bootstrap: Annotated[
        int | None, Option("--bootstrap", min=2, max=10**6, metavar="B", help="Add B bootstrap replicates by person.")
    ] = None,
    overrides: options.Overrides = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit each spec and print its estimates."""
    from dlcm_cli.analysis.batch import Job, run_batch
    from dlcm_cli.base.executor import DaskExecutor, SerialExecutor
    from dlcm_cli.estimation.results import RESULTS_FILE
    from dlcm_cli.output.saving import CHECKPOINT
    from dlcm_cli.spec.load import load_spec

    if out and (out_root or len(specs) > 1):
        raise InputError("--out holds one spec's results. For a folder per spec, use --out-root alone.")
    if root := out or out_root:
        require_writable_folder(root)
    folders = {name: out or (out_root and out_root / name) for name in spec_names(specs)}
    jobs: dict[str, Job] = {}
    endings: dict[str, _Ending] = {}
    for (name, folder), path in zip(folders.items(), specs, strict=True):
        try:
            if folder:
                require_writable_file(folder / RESULTS_FILE)
            jobs[name] = Job(load_spec(path, overrides or ()), data, folder / CHECKPOINT if folder else None)
        except InputError as error:
            endings[name] = _failed(str(error))
    remote = scheduler if len(specs) > 1 or not bootstrap else None
    with working(threads):
        queue = [replace(job, checkpoint=None) if remote else job for job in jobs.values()]
        outcomes = run_batch(queue, DaskExecutor(remote) if remote else SerialExecutor(), send_data=bool(remote))
        for (name, job), outcome in zip(jobs.items(), outcomes, strict=True):
            try:
                endings[name] = _deliver(job, outcome, folders[name], as_json, bootstrap, scheduler)
            except InputError as error:
                endings[name] = _failed(str(error))
            if len(specs) > 1 and not as_json:
                print()
    if len(specs) > 1:
        show([simple_sheet("Summary", (), ((name, endings[name].words) for name in folders))], stderr=as_json)
    raise Exit(min((ending.code for ending in endings.values() if ending.code), default=0))


def spec_names(specs: list[Path]) -> list[str]:
    """Each file's name, numbered where several share it."""
    counts, names = Counter(path.stem.casefold() for path in specs), []
    for position, path in enumerate(specs, 1):
        name = path.stem
        while counts[name.casefold()] > (name == path.stem):
            name = f"{name}-{position}"
        names.append(name)
    return names


def _deliver(
    job: "Job",
    outcome: "Finished | Failed",
    folder: Path | None,
    as_json: bool,
    bootstrap: int | None,
    scheduler: str | None,
) -> _Ending:
    from dlcm_cli.analysis.batch import Failed
    from dlcm_cli.analysis.bootstrap import with_bootstrap
    from dlcm_cli.base.executor import choose_executor
    from dlcm_cli.design.sample import load_sample
    from dlcm_cli.output.fit_sheets import fit_sheets, title_of
    from dlcm_cli.output.saving import save_results

    if isinstance(outcome, Failed):
        return _failed(outcome.message, BAD_INPUT if outcome.is_bad_input else 1)
    record = outcome.record
    if bootstrap and record.converged:
        record = with_bootstrap(load_sample(job.spec, job.data), record, bootstrap, choose_executor(scheduler), folder)
    elif bootstrap:
        say("The bootstrap is skipped, because the fit did not converge.")
    try:
        if folder:
            save_results(folder, record, outcome.coefficients)
    finally:  # a full disk must not cost the user the table, nor a closed pipe the files
        if as_json:
            print(record.to_json(), flush=True)
        else:
            show(fit_sheets(record).values(), title_of(record))
        warn(record.warnings)
    codes = "".join(f", {code}" for code in dict.fromkeys(notice.code for notice in record.warnings))
    state = "converged" if record.converged else "did not converge"
    return _Ending(0 if record.converged else NOT_CONVERGED, f"{state}, log-likelihood {loglik(record.loglik)}{codes}")


def _failed(message: str, code: int = BAD_INPUT) -> _Ending:
    say(f"Error: {message}")
    return _Ending(code, f"failed: {message.splitlines()[0]}")
