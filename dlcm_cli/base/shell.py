"""Commands that dlcm shows for the user to run."""

import os
import re
import shlex
from collections.abc import Iterable

_WINDOWS = os.name == "nt"


def command_line(words: Iterable[object]) -> str:
    """Join the words into a command, quoted so that cmd.exe, PowerShell and a POSIX shell all read it alike.

    A word with a character that they read differently, such as $, is quoted for this machine's usual shell.
    """
    return " ".join(_quoted(str(word)) for word in words)


def _quoted(word: str) -> str:
    if (_WINDOWS and re.fullmatch(r"[\w./:=+\\-]+", word)) or re.fullmatch(r"[\w./:=+-]+", word):
        return word
    if _WINDOWS:
        escaped = re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""')
        return f'"{escaped}"'
    return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'
