"""dlcm init"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from dlcm_cli.base.errors import InputError, listing
from dlcm_cli.base.files import write_files
from dlcm_cli.cli.terminal import say

EXAMPLE = "dlcm init examples"


def init(folder: Annotated[Path, Argument(metavar="DIR", help="Where to put them.")]) -> None:
    """Write the example specs and their simulated data."""
    package = Path(__file__).parent.parent
    # A wheel carries the examples inside the package; a clone keeps them at its top level.
    examples = package / "examples" if (package / "examples").is_dir() else package.parent
    sources = [
        path for part in ("specs", "sample_data") for path in sorted((examples / part).rglob("*")) if path.is_file()
    ]
    files = {folder / path.relative_to(examples): path.read_bytes() for path in sources}
    if changed := [path for path, content in files.items() if path.exists() and path.read_bytes() != content]:
        raise InputError(f"{listing(changed)} would be overwritten. Choose another folder, or move those files.")
    write_files({path: content for path, content in files.items() if not path.exists()})
    network, trips = folder / "sample_data" / "taps" / "network.yaml", folder / "out" / "trips"
    say(f"Wrote {len(files)} files. Next: dlcm estimate {folder / 'specs' / 'metro.yaml'}")
    say(
        "Or go from fare-gate taps to crowding multipliers and a report:\n"
        f"  dlcm assign {network} --out {trips}\n"
        f"  dlcm estimate {trips / 'spec.yaml'} --out {trips.with_name('fit')}\n"
        f"  dlcm report {trips / 'spec.yaml'} --results {trips.with_name('fit')} --out {trips.with_name('report')}"
    )
