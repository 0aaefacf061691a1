"""A spec and its data, before any fit."""

import pandas as pd

from dlcm_cli.analysis.describe import Description, describe
from dlcm_cli.api.common import Answer, Data, issue
from dlcm_cli.base.threads import limit_threads
from dlcm_cli.design.sample import load_sample
from dlcm_cli.output.formats.sheet import Sheet
from dlcm_cli.output.tables.sample import check_sheets
from dlcm_cli.panel.source import fetch
from dlcm_cli.spec.load import SpecSource, load_spec


class Check(Answer):
    """A sample described. It shows as the tables of `dlcm check`."""

    def __init__(self, description: Description) -> None:
        self._description, sample = description, description.sample
        self.warnings = list(sample.panel.notices)
        self.n_people: int = sample.panel.n_people
        self.n_occasions: int = sample.n_occasions
        self.parameters: list[str] = [parameter.name for parameter in description.problem.parameters]

    def choices(self) -> pd.DataFrame:
        """How often each alternative was available, chosen and switched to."""
        return self._description.choice_counts()

    def terms(self) -> pd.DataFrame:
        """Each term's mean, spread and range."""
        return self._description.term_summary()

    def design(self) -> pd.DataFrame:
        """Every term on every modelled occasion, blank where the model does not read it."""
        return self._description.design_table()

    def require_identified(self) -> None:
        self._description.require_identified()

    def sheets(self) -> dict[str, Sheet]:
        return {sheet.title: sheet for sheet in check_sheets(self._description)}


def check(spec: SpecSource, data: Data = None, *, strict: bool = True, threads: int | None = None) -> Check:
    """Validate a spec and its data without fitting. Unless `strict`, terms that cannot be told apart are let pass."""
    with limit_threads(threads):
        spec = load_spec(spec)
        if spec.forecast and data is not None:
            data = fetch(spec, data)  # a pipe can be read only once
        checked = Check(describe(sample := load_sample(spec, data)))
        if spec.forecast:
            from dlcm_cli.analysis.forecast.setup import set_up

            checked.warnings += set_up(sample, data, spec.forecast).notices
        issue(checked.warnings)
        if strict:
            checked.require_identified()
    return checked
