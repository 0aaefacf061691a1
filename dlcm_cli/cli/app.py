"""The `dlcm` program: its commands, and how each kind of failure ends."""

import gc
import os
import signal
import sys
from typing import Annotated

import typer

from dlcm_cli.base.errors import InputError
from dlcm_cli.base.version import __version__
from dlcm_cli.cli import applying, comparing, estimating, preparing, simulating
from dlcm_cli.cli.terminal import BAD_INPUT, INTERRUPTED, say

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    preparing.init,
    preparing.check,
    estimating.estimate,
    applying.decode,
    applying.predict,
    applying.report,
    comparing.compare,
    comparing.validate,
    simulating.simulate,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dlcm {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Dynamic latent class choice models: people move between decision rules and learn from experience.

    Exit codes: 0 success, 2 bad input, 3 a fit did not converge.
    """


def main() -> None:
    # The matrices here are tiny: BLAS threads would only compete with the kernels' own.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # unwinds, so drafts are removed
    gc.set_threshold(100_000)  # importing makes many objects and no garbage; scanning them slows every start
    try:
        app(prog_name="dlcm")
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(BAD_INPUT)
    except MemoryError:
        say("Error: out of memory. Use a sample of the people, or fewer terms, classes or --threads.")
        sys.exit(BAD_INPUT)
    except OSError as error:
        say(f"Error: {error}. Check the path, its permissions and the free space.")
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting retries a failed write
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    finally:
        gc.freeze()  # nor need they be scanned on the way out
