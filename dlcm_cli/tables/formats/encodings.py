"""Decodes text from a file that does not declare its encoding."""

import re
from collections.abc import Sequence

import pandas as pd

from dlcm_cli.base.errors import InputError, Notice, counted, quoted
from dlcm_cli.base.text import decodes, likely_code_page
from dlcm_cli.tables.table import Hints

_STRAY = re.compile("[\udc80-\udcff]")
_FEW = 5  # a file is mostly UTF-8 if at most one in so many of its non-ASCII characters is invalid


class Decoder:
    """Uses the encoding that the user gave; or else UTF-8; or else the likeliest code page, with a warning."""

    def __init__(self, name: str, hints: Hints) -> None:
        self._name, self._hints = name, hints
        self.encoding = hints.encoding
        self.notices: list[Notice] = []
        self.advice = ""  # see Table.encoding_advice
        try:
            "a".encode(hints.encoding or "utf-8")
        except (LookupError, ValueError):
            key = f"{hints.section}.encoding"
            raise InputError(f"{key}: {quoted(hints.encoding)} is not an encoding. Use one such as cp1252.") from None

    def text(self, content: bytes, first_line: int | None = None) -> str:
        key = f"{self._hints.section}.encoding"
        if self.encoding is None and not decodes(content, "utf-8"):
            page = likely_code_page(content, self._hints.words)
            is_shown = self._words_in(content, page) > self._words_in(content, "utf-8")
            if first_line is not None and not is_shown and (text := self._mostly_utf8(content, first_line)):
                return text
            self.encoding = page
            message = f"{self._name} is not Unicode and was read as {page}. If labels look wrong, set {key}."
            self.notices.append(Notice("encoding_guessed", message))
            self.advice = (
                f" The file is not Unicode and was read as {page}. If its text looks wrong, set {key}, "
                "for example to cp1250, gbk or shift_jis."
            )
        try:
            return content.decode(self.encoding or "utf-8")
        except UnicodeError as error:
            before = content[: getattr(error, "start", 0)].count(b"\n")
            place = self._name if first_line is None else f"{self._name}, line {first_line + before}"
            raise InputError(f"{place}: not valid {self.encoding}. Correct {key}, or save as UTF-8.") from None

    def all(self, pieces: Sequence[bytes]) -> list[str]:
        """Decodes several strings by one encoding, which is judged from them all."""
        self.text(b"\n".join(pieces))
        return [self.text(piece) for piece in pieces]

    def from_latin1(self, texts: Sequence[str]) -> list[str]:
        """Text that a library took for Latin-1, which keeps every byte, in the file's real encoding."""
        return self.all([text.encode("latin-1") for text in texts])

    def latin1_cells(self, cells: pd.Series) -> pd.Series:
        distinct = list(cells.dropna().unique())
        return cells.map(dict(zip(distinct, self.from_latin1(distinct), strict=True)))

    def _words_in(self, content: bytes, encoding: str) -> int:
        """How many of the expected words with letters beyond ASCII appear under this encoding."""
        text = content[:1_000_000].decode(encoding, "replace").casefold()
        return sum(word.casefold() in text for word in set(self._hints.words) if not word.isascii())

    def _mostly_utf8(self, content: bytes, first_line: int) -> str | None:
        """The text, if it is UTF-8 but for a few bytes, as from a pasted row. A code page would garble the rest."""
        text = content.decode(errors="surrogateescape")
        n_stray = len(content) - len(text.encode(errors="ignore"))
        if len(text) - len(text.encode("ascii", "ignore")) < _FEW * n_stray:
            return None
        line = first_line + text.count("\n", 0, next(_STRAY.finditer(text)).start())
        message = f"{self._name} is UTF-8 but for {counted(n_stray, 'byte')}, read as cp1252. Check line {line}."
        self.notices.append(Notice("encoding_guessed", message))
        return _STRAY.sub(lambda match: match[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text)
