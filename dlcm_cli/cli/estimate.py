"""dlcm estimate"""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import dlcm_cli
from dlcm_cli.base.errors import InputError
from dlcm_cli.base.files import require_writable_folder
from dlcm_cli.cli import options, streams
from dlcm_cli.cli.terminal import BAD_INPUT, NOT_CONVERGED, emit, presenting, say, show, working
from dlcm_cli.output.formats.sheet import loglik, simple_sheet

EXAMPLE = "dlcm estimate specs/metro.yaml --out fit"


def estimate(
    specs: options.SpecPaths,
    data: options.Data = None,
    out: Annotated[Path | None, Option("--out", metavar="DIR", help="Save one spec's results here.")] = None,
    out_root: Annotated[
        Path | None, Option("--out-root", metavar="DIR", help="Save each spec's in a folder here.")
    ] = None,
    as_json: options.AsJson = False,
    bootstrap: Annotated[
        int | None, Option("--bootstrap", min=2, max=10**6, metavar="B", help="Add B bootstrap replicates by person.")
    ] = None,
    profile: options.Profile = None,
    overrides: options.Overrides = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit each spec and print its estimates."""
    from dlcm_cli.api.common import named_specs

    if out and (out_root or len(specs) > 1):
        raise InputError("--out holds one spec's results. For a folder per spec, use --out-root alone.")
    if root := out or out_root:
        require_writable_folder(root)
    names = list(named_specs(specs))
    folders = {name: out or root / name for name in names} if root else {}
    endings: dict[str, tuple[int, str]] = {}
    with working(threads):
        for name, outcome in dlcm_cli.estimate_all(
            specs,
            data,
            overrides=overrides or (),
            bootstrap=bootstrap,
            profile=profile or (),
            checkpoints=folders,
            scheduler=scheduler,
        ):
            if isinstance(outcome, dlcm_cli.Failed):
                endings[name] = _failed(outcome.message, BAD_INPUT if outcome.is_bad_input else 1)
                continue
            if bootstrap and not outcome.converged:
                say("The bootstrap is skipped, because the fit did not converge.")
            endings[name] = _deliver(outcome, folders.get(name), as_json)
            if len(specs) > 1 and not as_json:
                emit("\n")
            if not (root or streams.stdout_is_read()):
                break  # the rest would be neither saved nor seen
    if len(specs) > 1:
        show(
            [simple_sheet("Summary", (), ((name, endings[name][1]) for name in names if name in endings))],
            stderr=as_json,
        )
    raise Exit(min((code for code, _ in endings.values() if code), default=0))


def _deliver(results: "dlcm_cli.Results", folder: Path | None, as_json: bool) -> tuple[int, str]:
    """Saves and prints a fit, and gives its exit code and its line in the summary."""
    try:
        with presenting(results, results.to_dict() if as_json else None):
            if folder:
                results.save(folder)
    except InputError as error:
        return _failed(str(error))
    codes = "".join(f", {code}" for code in dict.fromkeys(notice.code for notice in results.warnings))
    state = "converged" if results.converged else "did not converge"
    return 0 if results.converged else NOT_CONVERGED, f"{state}, log-likelihood {loglik(results.loglik)}{codes}"


def _failed(message: str, code: int = BAD_INPUT) -> tuple[int, str]:
    say(f"Error: {message}")
    return code, f"failed: {message.splitlines()[0]}"
