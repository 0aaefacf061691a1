"""Commands that come before a fit: init and check."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dlcm_cli.base.errors import InputError, listing
from dlcm_cli.base.files import require_writable_file, write_files
from dlcm_cli.cli import options
from dlcm_cli.cli.terminal import say, show, warn, working, write_csv


def init(folder: Annotated[Path, Argument(metavar="DIR", help="Where to put them.")]) -> None:
    """Write the example specs and their simulated data."""
    package = Path(__file__).parent.parent
    # A wheel carries the examples inside the package; a clone keeps them at its top level.
    examples = package / "examples" if (package / "examples").is_dir() else package.parent
    sources = [
        path for part in ("specs", "sample_data") for path in sorted((examples / part).iterdir()) if path.is_file()
    ]
    files = {folder / path.relative_to(examples): path.read_bytes() for path in sources}
    if changed := [path for path, content in files.items() if path.exists() and path.read_bytes() != content]:
        raise InputError(f"{listing(changed)} would be overwritten. Choose another folder, or move those files.")
    write_files(files)
    say(f"Wrote {len(files)} files. Next: dlcm estimate {folder / 'specs' / 'metro.yaml'}")


def check(
    spec: options.SpecPath,
    data: options.Data = None,
    out: Annotated[
        Path | None, Option("--out", metavar="FILE", help="Save every term on every modelled occasion as CSV.")
    ] = None,
    overrides: options.Overrides = None,
    threads: options.Threads = None,
) -> None:
    """Validate a spec and its data, and describe the sample, without fitting."""
    from dlcm_cli.analysis.describe import describe
    from dlcm_cli.design.sample import load_sample
    from dlcm_cli.output.sample_sheets import check_sheets
    from dlcm_cli.spec.load import load_spec

    loaded = load_spec(spec, overrides or ())
    if out:
        require_writable_file(out, (spec, data, loaded.data_path))
    with working(threads):
        description = describe(load_sample(loaded, data))
    show(check_sheets(description))
    warn(description.sample.panel.notices)
    if out:
        write_csv(description.design_table(), out)
    description.require_identified()
