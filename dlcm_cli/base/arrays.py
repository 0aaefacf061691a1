"""Names for array types, and helpers for rows that come in runs. docs/model.md has the notation for shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dlcm_cli.base.threads import run_in_shares

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Array = NDArray[Any]

_PIECE = 2**17


def starts_of(lengths: Ints) -> Ints:
    """Where each of several consecutive runs begins, followed by where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def rows_of(first: Ints, lengths: Ints) -> Ints:
    """The concatenation of range(first[i], first[i] + lengths[i]) over i."""
    return np.repeat(first - starts_of(lengths)[:-1], lengths) + np.arange(int(lengths.sum()))


def blocks_of(starts: Ints, size: int) -> Ints:
    """Boundaries that cut runs (people) into blocks of about `size` rows, never splitting a run."""
    cuts = np.searchsorted(starts, np.arange(0, starts[-1], size))
    return np.unique(np.append(cuts, len(starts) - 1)).astype(np.int64)


def gather(values: Array, positions: Ints) -> Array:
    """values[positions], on several threads if large. Positions are not checked, and -1 is the last."""
    out, flat = np.empty(positions.size, values.dtype), positions.ravel()

    def fill(first: int, end: int) -> None:
        for start in range(first * _PIECE, end * _PIECE, _PIECE):
            values.take(flat[start : start + _PIECE], out=out[start : start + _PIECE], mode="wrap")

    n_pieces = -(-len(flat) // _PIECE)
    run_in_shares(fill, n_pieces, n_pieces // 8)
    return out.reshape(positions.shape)


def scramble(keys: Array, salt: int) -> NDArray[np.uint64]:
    """Well-mixed 64-bit values that depend only on each key and the salt (SplitMix64)."""
    z = keys.astype(np.uint64) + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
