"""Imports Matplotlib, which would die of a backend or an rc file that it cannot use. dlcm draws with neither."""

import logging
import os
import sys
from contextlib import chdir, nullcontext, suppress
from pathlib import Path


def _import_unharmed() -> None:
    usual = {name: os.environ.pop(name, None) for name in ("MPLBACKEND", "MATPLOTLIBRC")}
    os.environ["MATPLOTLIBRC"] = os.devnull
    log = logging.getLogger("matplotlib")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        # One in the working folder is read before any other. The way out must hold no module to shadow a library's.
        with chdir(Path(__file__).parent) if Path("matplotlibrc").exists() else nullcontext():
            import matplotlib
    finally:
        del os.environ["MATPLOTLIBRC"]
        os.environ.update({name: value for name, value in usual.items() if value is not None})
    # A script may go on to draw figures of its own, so it gets those of its settings that work.
    with suppress(Exception):
        matplotlib.rc_file(matplotlib.matplotlib_fname(), use_default_template=False)
    with suppress(ValueError):
        if backend := usual["MPLBACKEND"]:
            matplotlib.rcParams["backend"] = backend
    log.setLevel(level)


if "matplotlib" not in sys.modules:
    _import_unharmed()
