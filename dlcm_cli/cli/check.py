"""dlcm check"""

from pathlib import Path
from typing import Annotated

from typer import Option

import dlcm_cli
from dlcm_cli.cli import options
from dlcm_cli.cli.terminal import is_stdout, presenting, working, write_csv

EXAMPLE = "dlcm check specs/metro.yaml --out terms.csv"


def check(
    spec: options.SpecPath,
    data: options.Data = None,
    out: Annotated[
        Path | None, Option("--out", metavar="FILE", help="Save every term on every modelled occasion as CSV.")
    ] = None,
    overrides: options.Overrides = None,
    threads: options.Threads = None,
) -> None:
    """Check a spec and describe its sample, without fitting."""
    with working(threads):
        checked = dlcm_cli.check(options.spec_for(spec, overrides, data, out), data, strict=False)
        with presenting(checked, stderr=is_stdout(out)):
            if out:
                write_csv(checked.design(), out)
        checked.require_identified()
