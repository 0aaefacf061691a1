"""Imports Matplotlib without the user's backend and rc file. dlcm needs neither, and a bad one breaks the import."""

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
        # Matplotlib reads a matplotlibrc in the working folder first of all, so leave that folder during the import.
        # This file's folder is a safe place to go, since none of its modules has the name of a library.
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
