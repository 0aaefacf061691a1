"""Ways to come by a fit: estimating one spec or many, and opening saved results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from dlcm_cli.analysis.batch import Failed, Job, run_batch, run_job
from dlcm_cli.api.common import Data, Specs, issue, named_specs, results_path
from dlcm_cli.api.results import Results
from dlcm_cli.base.errors import InputError, require_counts
from dlcm_cli.base.files import require_writable_file, require_writable_folder
from dlcm_cli.base.threads import limit_threads
from dlcm_cli.estimation.fitted import restore
from dlcm_cli.estimation.record.corrections import doubts
from dlcm_cli.estimation.record.overrides import refuse_idle_overrides
from dlcm_cli.estimation.record.results import read_record
from dlcm_cli.output.saving import FIT_FILES
from dlcm_cli.spec.load import SpecSource, load_spec
from dlcm_cli.spec.schema import Spec


def estimate(
    spec: SpecSource,
    data: Data = None,
    *,
    bootstrap: int | None = None,
    profile: str | Sequence[str] = (),
    by: str | None = None,
    checkpoints: str | Path | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> Results:
    """Fit a spec, given as a path or a dict, to its own data file or to `data`.

    The parameters in `profile` get likelihood-ratio intervals. The column `by` is read along with the rest, for
    class shares by group. An interrupted search or bootstrap resumes from the folder `checkpoints`.
    """
    require_counts(2, bootstrap=bootstrap)
    if scheduler is not None and not bootstrap:
        raise InputError("`scheduler` is for the replicates of a bootstrap. To send whole fits, use estimate_all.")
    spec = load_spec(spec)
    job = Job(spec, data, Path(checkpoints) if checkpoints else None, bootstrap, _to_profile([spec], profile)[0], by)
    if job.folder:
        require_writable_folder(job.folder)
    with limit_threads(threads):
        fitted = run_job(job, scheduler)
    issue(fitted.record.warnings)
    return Results(fitted.record, job.spec, fitted, data, by=by)


def estimate_all(
    specs: Specs,
    data: Data = None,
    *,
    overrides: Sequence[str] = (),
    bootstrap: int | None = None,
    profile: str | Sequence[str] = (),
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
    profiled = zip(jobs.values(), _to_profile([job.spec for job in jobs.values()], profile), strict=True)
    outcomes = run_batch([replace(job, profile=names) for job, names in profiled], scheduler)
    for name, job in jobs.items():
        with limit_threads(threads):
            outcome = next(outcomes)
        if isinstance(outcome, Failed):
            yield name, outcome
        else:
            issue(outcome.record.warnings)
            yield name, Results(outcome.record, job.spec, data=data, coefficients=outcome.coefficients)


def _to_profile(specs: Sequence[Spec], asked: str | Sequence[str]) -> list[list[str]]:
    if not asked:
        return [[] for _ in specs]
    from dlcm_cli.analysis.profile_intervals import names_to_profile

    return names_to_profile(specs, asked)


def load_results(
    path: str | Path, spec: SpecSource | None = None, data: Data = None, *, by: str | None = None, refits: bool = False
) -> Results:
    """Open a results.json, or the folder that holds one.

    Given a spec, data or a column to group by, this reads the data now, and refuses results of another model.
    The spec may override the settings of the search only with `refits`, for a study or a bootstrap.
    """
    record = read_record(path := results_path(path))
    loaded = load_spec(record.spec).changed("data", file=record.data.file) if spec is None else load_spec(spec)
    if spec is None and data is None and by is None:
        results = Results(record, loaded, path=path)
        results.warnings += doubts(record)
    else:
        refuse_idle_overrides(loaded, record, refits)
        fitted = restore(loaded, record, data, by)
        results = Results(fitted.record, loaded, fitted, data, by=by, path=path)
    issue(notice for notice in results.warnings if notice not in record.warnings)
    return results
