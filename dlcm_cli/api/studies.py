"""Panels drawn from a model, and studies of how well estimation recovers it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dlcm_cli.analysis import frames
from dlcm_cli.analysis import monte_carlo as studying
from dlcm_cli.api.common import Answer, issue
from dlcm_cli.api.results import Results
from dlcm_cli.base.errors import InputError, require_counts
from dlcm_cli.base.executor import choose_executor
from dlcm_cli.base.files import require_writable_folder
from dlcm_cli.base.threads import limit_threads
from dlcm_cli.estimation.record.overrides import unread_override_notices
from dlcm_cli.output.formats.sheet import Sheet
from dlcm_cli.output.saving import save_study
from dlcm_cli.output.tables.study import study_sheets
from dlcm_cli.simulation.simulator import Simulator
from dlcm_cli.spec.load import SpecSource, load_spec


class Study(Answer):
    """A Monte Carlo study. It shows as the tables of `dlcm simulate --replications`."""

    def __init__(self, study: studying.Study) -> None:
        self._study, self.title = study, study.simulator.spec.title
        self.failures: dict[int, str] = study.failures
        self.recovery: pd.DataFrame = study.recovery()
        self.replications: pd.DataFrame = frames.replications(study)
        self.warnings = study.notices

    def to_dict(self) -> dict[str, Any]:
        """The contents of study.json."""
        return self._study.summary()

    def save(self, folder: str | Path) -> None:
        """Write the files of `dlcm simulate --replications --out`."""
        tables = {"replications": self.replications, "recovery": self.recovery}
        save_study(Path(folder), self.to_dict(), tables, self.sheets())

    def sheets(self) -> dict[str, Sheet]:
        return study_sheets(self._study)


def simulate(spec: SpecSource | Results, *, seed: int | None = None, people: int | None = None) -> pd.DataFrame:
    """One panel drawn from a spec's `simulate` section, or from a fit with its own people and covariates."""
    simulator = _simulator(spec, seed, people)
    issue([] if isinstance(spec, Results) else unread_override_notices(simulator.spec, "simulate"))
    return simulator.draw()


def monte_carlo(
    spec: SpecSource | Results,
    replications: int,
    *,
    seed: int | None = None,
    people: int | None = None,
    profile: str | Sequence[str] = (),
    checkpoints: str | Path | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> Study:
    """Draw panels as `simulate` does, and fit each. An interrupted study resumes from the folder `checkpoints`."""
    require_counts(1, replications=replications)
    if folder := Path(checkpoints) if checkpoints else None:
        require_writable_folder(folder)
    with limit_threads(threads):
        simulator = _simulator(spec, seed, people)
        study = Study(studying.run_study(simulator, replications, choose_executor(scheduler), folder, profile))
    issue(study.warnings)
    return study


def _simulator(truth: SpecSource | Results, seed: int | None, people: int | None) -> Simulator:
    require_counts(0, seed=seed)
    require_counts(1, people=people)
    if not isinstance(truth, Results):
        return Simulator.from_truth(load_spec(truth), seed, people)
    if people:
        raise InputError("With --results the people are those of the data. Drop --people.")
    return Simulator.from_fit(truth.fitted(), seed)
