"""Stdout and stderr that may be closed, or lose their reader, without stopping the work or the saving of its files."""

import io
import os
import sys
from typing import Any

_STDOUT, _STDERR = 1, 2
_unread: set[int] = set()


class _Forgiving(io.FileIO):
    def write(self, content: Any) -> int:
        try:
            return len(content) if self.fileno() in _unread else super().write(content)
        except OSError as error:
            _unread.add(self.fileno())
            if self.fileno() == _STDOUT and not isinstance(error, BrokenPipeError):
                raise  # a result that someone wanted is cut short, as on a full disk
            return len(content)


def make_forgiving() -> None:
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:  # closed, so the next file to be opened would take its number and be printed into
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    for name, number in (("stdout", _STDOUT), ("stderr", _STDERR)):
        usual = getattr(sys, name)
        if usual is getattr(sys, f"__{name}__"):  # and not a stream that a host program put there
            raw = io.BufferedWriter(_Forgiving(number, "w", closefd=False))
            encoding = getattr(usual, "encoding", "utf-8")
            setattr(sys, name, io.TextIOWrapper(raw, encoding, "backslashreplace", line_buffering=True))


def stdout_is_read() -> bool:
    return _STDOUT not in _unread
