"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

SpecPath = Annotated[Path, Argument(metavar="SPEC", help="The YAML spec.")]
SpecPaths = Annotated[list[Path], Argument(metavar="SPEC...", help="One or more YAML specs.")]
Data = Annotated[Path | None, Option("--data", metavar="FILE", help="Use this data file in place of the spec's.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Replace a key of the spec, as in memory.length=1. Repeatable."),
]
SavedFit = Annotated[
    Path | None, Option("--results", metavar="FILE", help="A saved results.json. Without it, fits first.")
]
CsvOut = Annotated[Path | None, Option("--out", metavar="FILE", help="Write the CSV here and not to stdout.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
Threads = Annotated[
    int | None,
    Option("--threads", min=1, envvar="DLCM_THREADS", metavar="N", help="Use at most N cores.", show_default="all"),
]
Scheduler = Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="Run the fits on this Dask scheduler.")]
GroupBy = Annotated[str | None, Option("--by", metavar="COLUMN", help="Also give class shares by this column.")]
