"""On a first run, a second process compiles the kernels that will be needed last, and leaves them in the cache."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from dlcm_cli.base.threads import thread_count

_PROGRAM = """
import gc, pickle, sys
gc.disable()
sys.path[:] = pickle.load(sys.stdin.buffer)
function, arguments = pickle.load(sys.stdin.buffer)
function(*arguments)
"""
_waiting: list[Callable[[], None]] = []  # not a context variable, since any thread may be the first to compile


@contextmanager
def rehearsing(function: Callable[..., object], *arguments: Any) -> Iterator[None]:
    """If the block has anything to compile, and a core is spare, call this in another process meanwhile.

    Nothing depends on it: whatever that process fails to compile, this one does.
    """

    def start() -> None:
        command, quiet = [sys.executable, "-P", "-c", _PROGRAM], subprocess.DEVNULL
        with suppress(OSError):
            child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
            ending.callback(child.wait)
            ending.callback(child.kill)
            assert child.stdin
            with child.stdin as stream:
                stream.write(pickle.dumps(sys.path) + pickle.dumps((function, arguments)))

    with ExitStack() as ending:
        # A program that embeds Python gives its own name as the executable.
        if thread_count() > 1 and Path(sys.executable or "").name.startswith("python"):
            _waiting[:] = [start]
            ending.callback(_waiting.clear)
        yield


def start_rehearsal() -> None:
    with suppress(IndexError):
        _waiting.pop()()
