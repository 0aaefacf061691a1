"""The keys that say what the data are, what is remembered of them, and who is modelled."""

from typing import Annotated, Literal

from dlcm_cli.spec import fields as f
from dlcm_cli.spec.fields import Section
from dlcm_cli.spec.memory import Memory

__all__ = ["Data", "Memory", "Sample"]


class Data(Section):
    file: f.Text | None = None
    layout: Annotated[Literal["wide", "long"], f.Word] = "wide"
    person: f.Text
    order: f.Text | None = None
    choice: f.Text
    alternative: f.Text | None = None
    alternatives: f.Texts | None = None
    attributes: f.Named[f.ColumnSource] = f.empty()
    experienced: f.Texts = ()
    available: f.ColumnSource | None = None
    missing: Annotated[Literal["error", "drop_rows", "drop_people"], f.Word] = "error"
    dates: Annotated[Literal["day_first", "month_first", "year_first", "numbers"], f.Word] | None = None
    decimal: Annotated[Literal["point", "comma"], f.Word] | None = None
    encoding: f.Text | None = None
    sheet: f.Text | None = None


class Sample(Section):
    warmup: f.Count = 0
    min_modelled: f.Positive = 1
    min_occasions: f.Count = 0
    market: f.Texts = ()
    direction: f.Text | None = None
    max_other_trips: f.Count | None = None
    min_switches_to_rarest: f.Count = 0
