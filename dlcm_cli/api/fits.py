"""Ways to come by a fit: estimating one spec or many, and opening saved results."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from dlcm_cli.analysis.batch import Failed, Job, run_batch, run_job
from dlcm_cli.api.common import Data, Specs, issue, named_specs
from dlcm_cli.api.results import Results
from dlcm_cli.base.errors import InputError, require_counts
from dlcm_cli.base.files import require_writable_file, require_writable_folder
from dlcm_cli.base.threads import limit_threads
from dlcm_cli.estimation.fitted import restore
from dlcm_cli.estimation.results import read_record
from dlcm_cli.output.saving import FIT_FILES
from dlcm_cli.spec.load import SpecSource, load_spec


def estimate(
    spec: SpecSource,
    data: Data = None,
    *,
    by: str | None = None,
    checkpoints: str | Path | None = None,
    threads: int | None = None,
) -> Results:
    """Fit a spec, given as a path or a dict, to its own data file or to `data`.

    The column `by` is read along with the rest, for class shares by group. An interrupted search
    over memory resumes from the folder `checkpoints`.
    """
    job = Job(load_spec(spec), data, Path(checkpoints) if checkpoints else None, by=by)
    if job.folder:
        require_writable_folder(job.folder)
    with limit_threads(threads):
        fitted = run_job(job)
    issue(fitted.record.warnings)
    return Results(fitted.record, job.spec, fitted, data, by=by)


def estimate_all(
    specs: Specs,
    data: Data = None,
    *,
    overrides: Sequence[str] = (),
    bootstrap: int | None = None,
    checkpoints: Mapping[str, Path] | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> Iterator[tuple[str, Results | Failed]]:
    """Each spec's name with its results, or with why it failed: one failure does not stop the rest.

    `checkpoints` gives, by name, the folders that interrupted searches and bootstraps resume from.
    """
    require_counts(2, bootstrap=bootstrap)
    jobs: dict[str, Job] = {}
    for name, source in named_specs(specs).items():
        try:
            spec = load_spec(source, overrides)
            if folder := (checkpoints or {}).get(name):
                for file in FIT_FILES:
                    require_writable_file(
                        folder / file, [Path(data) if isinstance(data, str | Path) else spec.data_path]
                    )
            jobs[name] = Job(spec, data, folder, bootstrap)
        except InputError as error:
            yield name, Failed(str(error))
    outcomes = run_batch(list(jobs.values()), scheduler)
    for name, job in jobs.items():
        with limit_threads(threads):
            outcome = next(outcomes)
        if isinstance(outcome, Failed):
            yield name, outcome
        else:
            issue(outcome.record.warnings)
            yield name, Results(outcome.record, job.spec, data=data, coefficients=outcome.coefficients)


def load_results(
    path: str | Path, spec: SpecSource | None = None, data: Data = None, *, by: str | None = None
) -> Results:
    """Open a results.json, or the folder that holds one.

    Given a spec, data or a column to group by, this reads the data now, and refuses results of another model.
    """
    record, path = read_record(Path(path)), Path(path)
    loaded = load_spec(record.spec).changed("data", file=record.data.file) if spec is None else load_spec(spec)
    if spec is None and data is None and by is None:
        return Results(record, loaded, path=path)
    fitted = restore(loaded, record, data, by)
    issue(notice for notice in fitted.record.warnings if notice not in record.warnings)
    return Results(fitted.record, loaded, fitted, data, by=by, path=path)
