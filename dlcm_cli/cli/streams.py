"""Lets a command finish and save its files even if stdout or stderr is closed, or is piped to `head`."""

import errno
import io
import os
import sys
from typing import Any

_STDOUT, _STDERR = 1, 2
_NO_READER = (errno.EPIPE, errno.EINVAL) if os.name == "nt" else (errno.EPIPE,)
_unread: set[int] = set()


class _Forgiving(io.FileIO):
    """Discards what is written once nobody reads it."""

    def write(self, content: Any) -> int:
        try:
            return len(content) if self.fileno() in _unread else super().write(content)
        except OSError as error:
            _unread.add(self.fileno())
            if self.fileno() == _STDOUT and error.errno not in _NO_READER:
                raise  # the results are incomplete, as on a full disk, and the user must know
            return len(content)


def make_forgiving() -> None:
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:  # closed, so the next file to be opened would take its number and be printed into
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    for name, number in (("stdout", _STDOUT), ("stderr", _STDERR)):
        usual = getattr(sys, name)
        if usual is not getattr(sys, f"__{name}__"):  # a host program, such as a notebook, has put its own there
            continue
        if _is_windows_console(usual):
            usual.reconfigure(errors="backslashreplace")
        else:
            raw = io.BufferedWriter(_Forgiving(number, "w", closefd=False))
            encoding = getattr(usual, "encoding", "utf-8")
            setattr(sys, name, io.TextIOWrapper(raw, encoding, "backslashreplace", line_buffering=True))


def _is_windows_console(stream: Any) -> bool:
    """Python's own stream writes Unicode to that console. Bytes written to its descriptor would be garbled."""
    return os.name == "nt" and stream is not None and stream.isatty()


def stdout_is_read() -> bool:
    return _STDOUT not in _unread
