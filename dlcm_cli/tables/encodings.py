"""Text from a file that does not say its encoding."""

from collections.abc import Sequence

from dlcm_cli.base.errors import InputError, Notice, quoted
from dlcm_cli.base.text import decodes, likely_code_page
from dlcm_cli.tables.table import Hints


class Decoder:
    """By the user's encoding; or else as UTF-8; or else by the likeliest code page, with a warning."""

    def __init__(self, name: str, hints: Hints) -> None:
        self._name, self._hints = name, hints
        self.encoding = hints.encoding
        self.notices: list[Notice] = []
        try:
            "a".encode(hints.encoding or "utf-8")
        except (LookupError, ValueError):
            key = f"{hints.section}.encoding"
            raise InputError(f"{key}: {quoted(hints.encoding)} is not an encoding. Use one such as cp1252.") from None

    def text(self, content: bytes, first_line: int | None = None) -> str:
        key = f"{self._hints.section}.encoding"
        if self.encoding is None and not decodes(content, "utf-8"):
            self.encoding = likely_code_page(content, self._hints.words)
            message = f"{self._name} is not Unicode and was read as {self.encoding}. If labels look wrong, set {key}."
            self.notices.append(Notice("encoding_guessed", message))
        try:
            return content.decode(self.encoding or "utf-8")
        except UnicodeError as error:
            before = content[: getattr(error, "start", 0)].count(b"\n")
            place = self._name if first_line is None else f"{self._name}, line {first_line + before}"
            raise InputError(f"{place}: not valid {self.encoding}. Correct {key}, or save as UTF-8.") from None

    def all(self, pieces: Sequence[bytes]) -> list[str]:
        self.text(b"\n".join(pieces))
        return [self.text(piece) for piece in pieces]
