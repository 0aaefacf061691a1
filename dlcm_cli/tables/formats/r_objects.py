"""Parses R's serialised objects with rdata, working round the few kinds of ordinary object that it cannot read."""

import re
from typing import Any

import numpy as np

R_MARK = re.compile(rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n)")
# Types that rdata does not know, by their numbers in R's serialize.c, and known ones that are stored alike:
# the base namespace, an attached package and an unbound value. A fitted glm has the last.
_STAND_INS = {247: 253, 248: 249, 252: 251}

RObject = Any  # rdata's


def parse_objects(content: bytes) -> RObject:
    """The object in an .rds file, or a workspace's linked list of them."""
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    def sequence(state: RObject) -> tuple[Any, np.ndarray]:  # rdata 1.1 cuts a falling one, such as 6:1, short
        count, first, step = map(int, state.value)
        return DEFAULT_ALTREP_MAP[b"compact_intseq"](state)[0], first + step * np.arange(count)

    expansions = {**DEFAULT_ALTREP_MAP, b"compact_intseq": sequence}
    content = content[content.index(b"\n") + 1 :] if content.startswith(b"RD") else content
    try:
        return parse_data(content, altrep_constructor_dict=expansions, extension=".rds").object
    except ValueError:
        if not content.startswith(b"X\n"):
            raise
    parser = _lenient_parser()(memoryview(content)[2:], expand_altrep=True, altrep_constructor_dict=expansions)
    return parser.parse_all().object


def _lenient_parser() -> Any:
    """A parser that accepts the types in _STAND_INS. It uses rdata's internals, so the usual one is tried first."""
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        type_is_next = False

        def parse_R_object(self, *arguments: Any, info_int: int | None = None) -> RObject:
            self.type_is_next = info_int in (None, 0)  # otherwise bytecode has given the type already
            return super().parse_R_object(*arguments, info_int=info_int)

        def parse_int(self) -> int:
            value, is_type, self.type_is_next = super().parse_int(), self.type_is_next, False
            return _STAND_INS.get(value, value) if is_type else value

    return Parser
