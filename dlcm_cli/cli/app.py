"""The `dlcm` program: its commands, and how each kind of failure ends."""

import gc
import os
import signal
import sys
import warnings
from importlib import import_module
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from dlcm_cli.base.errors import InputError, NoticeWarning
from dlcm_cli.base.version import __version__
from dlcm_cli.cli import options, streams
from dlcm_cli.cli.terminal import BAD_INPUT, INTERRUPTED, say

# The command NAME is the function NAME in cli/NAME.py. That file also has an EXAMPLE for the help.
STAGES = {
    "Prepare the data": ("init", "assign", "check"),
    "Fit a model": ("estimate",),
    "Choose between models": ("compare", "validate", "simulate"),
    "Use a fit": ("decode", "predict", "forecast", "report"),
}


class _Program(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = options.with_profile_repeated(args)
        return super().parse_args(ctx, options.with_paths_expanded(words) if os.name == "nt" else words)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for stage, names in STAGES.items():
            with formatter.section(stage):
                for name in names:
                    command = self.commands[name]
                    formatter.write_dl([(f"{name:8}", (command.help or "").splitlines()[0])])
                    formatter.write(f"{'':12}$ {(command.epilog or '').splitlines()[-1].strip()}\n")


app = typer.Typer(
    cls=_Program, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for name in chain(*STAGES.values()):
    module = import_module(f"dlcm_cli.cli.{name}")
    app.command(epilog=f"\b\nExample:\n  {module.EXAMPLE}")(getattr(module, name))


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
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"  # looking for them reads the metadata of every installed package
    streams.make_forgiving()
    for name in ("SIGTERM", "SIGBREAK"):  # exit by an exception, so that half-written files are removed
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    gc.set_threshold(250_000)  # imports make many objects and no garbage, so collecting during them wastes time
    try:
        with warnings.catch_warnings(action="ignore", category=NoticeWarning):  # the commands print them
            app(prog_name="dlcm", windows_expand_args=False)
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(BAD_INPUT)
    except MemoryError:
        say("Error: out of memory. Use a sample of the people, or fewer terms, classes or --threads.")
        sys.exit(BAD_INPUT)
    except OSError as error:
        say(f"Error: {error}. Check the path, its permissions and the free space.")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    finally:
        gc.freeze()  # spares a collection at exit
