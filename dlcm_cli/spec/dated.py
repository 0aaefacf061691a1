"""A comparison with a written date, as arithmetic on seconds since 1970 by the local clock."""

import re
from datetime import datetime

from dlcm_cli.spec.expression import Node

DAY = 86400  # seconds
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?P<time>[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


def span_of(text: str) -> tuple[float, float] | None:
    """Where a day begins and where the next does; a time twice; or None for any other text."""
    if not (match := _ISO.fullmatch(text.strip())):
        return None
    try:
        start = (datetime.fromisoformat(match[0]) - datetime(1970, 1, 1)).total_seconds()
    except ValueError:
        return None
    return start, start + (0 if match["time"] else DAY)


def compared(op: str, dates: Node, span: tuple[float, float], dates_first: bool) -> Node:
    """A day stands for the whole of it, so `<=` reaches its end and `>` starts there."""
    op = op if dates_first else _MIRRORED.get(op, op)
    start, end = (Node("number", (), repr(seconds)) for seconds in span)
    if start == end or op in ("<", ">="):
        return Node(op, (dates, start))
    if op in ("<=", ">"):
        return Node("<" if op == "<=" else ">=", (dates, end))
    within = Node("and", (Node(">=", (dates, start)), Node("<", (dates, end))))
    return within if op == "==" else Node("not", (within,))
