"""What machine code takes for granted about its arguments, and checks on every call."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

CONTIGUOUS, WRITEABLE = 0x1, 0x400  # among the flags of a NumPy array


@dataclass(frozen=True)
class Number:
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class ArrayOf:
    dtype: np.dtype[Any]
    ndim: int
    flags: int


@dataclass(frozen=True)
class TupleOf:
    items: tuple["Kind", ...]
    names: tuple[str, ...]
    python_type: type = field(repr=False)


Kind = Number | ArrayOf | TupleOf


def kind_of(value: Any) -> Kind:
    if isinstance(value, tuple):
        return TupleOf(tuple(map(kind_of, value)), getattr(value, "_fields", ()), type(value))
    if isinstance(value, np.ndarray):
        return ArrayOf(value.dtype, value.ndim, value.flags.num & (CONTIGUOUS | WRITEABLE))
    if isinstance(value, np.integer | np.float32 | np.float64 | np.bool_):
        return Number(value.dtype)
    for python_type, dtype in ((bool, np.bool_), (int, np.int64), (float, np.float64)):
        if isinstance(value, python_type):
            return Number(np.dtype(dtype))
    raise TypeError(f"a kernel takes arrays, numbers and tuples of them, and not {type(value).__name__}")


def guards_of(value: Any) -> tuple[Any, ...]:
    """What later arguments are compared with: each part's type, and then its dtype or its own parts' guards.

    Last is the exception to raise for a fault, since Numba gives the C names of exceptions another meaning.
    """

    def walk(part: Any) -> Iterator[Any]:
        yield type(part)
        if isinstance(part, np.ndarray):
            yield part.dtype
        for item in part if isinstance(part, tuple) else ():
            yield from walk(item)

    return (*walk(value), RuntimeError)
