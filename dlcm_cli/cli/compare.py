"""dlcm compare"""

from pathlib import Path
from typing import Annotated

from typer import Argument

import dlcm_cli
from dlcm_cli.cli import options
from dlcm_cli.cli.terminal import presenting

EXAMPLE = "dlcm compare fits/static fits/dynamic"


def compare(
    results: Annotated[list[Path], Argument(metavar="RESULTS...", help="results.json files, or their folders.")],
    out: options.TablesOut = None,
    as_json: options.AsJson = False,
) -> None:
    """Set saved fits side by side, and rank those of one sample."""
    comparison = dlcm_cli.compare(results)
    with presenting(comparison, comparison.to_dict() if as_json else None):
        if out:
            comparison.save(out)
