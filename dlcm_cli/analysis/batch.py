"""Several specs estimated independently: one failure does not stop the rest."""

import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from dlcm_cli.analysis.decode import person_coefficients
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.executor import Executor
from dlcm_cli.design.sample import load_sample
from dlcm_cli.estimation.fitted import estimate_sample
from dlcm_cli.estimation.results import Record
from dlcm_cli.panel.source import fetch
from dlcm_cli.spec.schema import Spec
from dlcm_cli.tables.source import DataFile


@dataclass(frozen=True)
class Job:
    spec: Spec
    data: Path | None
    checkpoint: Path | None = None


@dataclass(frozen=True)
class Finished:
    record: Record
    coefficients: pd.DataFrame | None


@dataclass(frozen=True)
class Failed:
    message: str
    is_bad_input: bool = True


@dataclass(frozen=True)
class _Batch:
    jobs: Sequence[Job]
    files: dict[Path | None, DataFile | Failed] = field(default_factory=dict)


def run_batch(jobs: Sequence[Job], executor: Executor, send_data: bool) -> Iterator[Finished | Failed]:
    """Outcomes in the order of the jobs. With `send_data`, workers get each distinct file's bytes, once."""
    batch = _Batch(jobs)
    for job in jobs if send_data else ():
        if (path := job.data or job.spec.data_path) not in batch.files:
            try:
                batch.files[path] = fetch(job.spec, job.data)
            except InputError as error:
                batch.files[path] = Failed(str(error))
    early: dict[int, Finished | Failed] = {}
    due = 0
    for index, outcome in executor.map(_run_job, batch, range(len(jobs))):
        early[index] = outcome
        while due in early:
            yield early.pop(due)
            due += 1


def _run_job(batch: _Batch, index: int) -> Finished | Failed:
    job = batch.jobs[index]
    data = batch.files.get(job.data or job.spec.data_path, job.data)
    if isinstance(data, Failed):
        return data
    try:
        fitted = estimate_sample(load_sample(job.spec, data), job.checkpoint)
        return Finished(fitted.record, person_coefficients(fitted))
    except InputError as error:
        return Failed(str(error))
    except MemoryError:
        return Failed(f"{job.spec.name}: out of memory. Use a sample of the people, or fewer terms.")
    except Exception:  # a fault in dlcm: shown in full, but the other specs still deserve their turn
        return Failed(f"{job.spec.name}: unexpected failure. Please report it.\n{traceback.format_exc()}", False)
