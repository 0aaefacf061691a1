"""exp and log in plain arithmetic, which vectorises where a call to the C library cannot, and their companions."""

import math
from typing import Any

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.compiled import inlined, subroutine

LARGEST_EXPONENT = 300.0  # keeps a lognormal coefficient times a term finite
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_LOG2_E = 1 / math.log(2)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_C = tuple(1 / math.factorial(n) for n in range(13))


@inlined
def _bits_of(x: float) -> Any:
    return np.float64(x).view(np.int64)


@inlined
def _float_of(bits: int) -> Any:
    return np.int64(bits).view(np.float64)


@inlined
def exp(x: float) -> float:
    """For x up to 700, to a relative error below 1e-15. Zero below -700, which avoids slow subnormals."""
    shifted = x * _LOG2_E + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    # The Taylor series in three short chains, which a processor runs side by side.
    r2 = r * r
    r4 = r2 * r2
    low = (_C[1] + _C[2] * r) + (_C[3] + _C[4] * r) * r2
    middle = (_C[5] + _C[6] * r) + (_C[7] + _C[8] * r) * r2
    high = (_C[9] + _C[10] * r) + (_C[11] + _C[12] * r) * r2
    series = 1.0 + r * (low + (middle + high * r4) * r4)
    result: float = series * _float_of((_bits_of(shifted) + 1023) << 52)
    return 0.0 if x < -700.0 else result


@inlined
def log(x: float) -> float:
    """For positive x that is not subnormal, to a relative error below 1e-15. NaN stays NaN."""
    biased = (_bits_of(x) - _ROOT_HALF_BITS + (1023 << 52)) >> 52
    mantissa = _float_of(_bits_of(x) - ((biased - 1023) << 52))
    k = _float_of(biased | 0x4330000000000000) - (2.0**52 + 1023)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    q = s * s
    q2 = q * q
    even = 1 / 3 + q2 * (1 / 7 + q2 * (1 / 11 + q2 * (1 / 15 + q2 * (1 / 19))))
    odd = 1 / 5 + q2 * (1 / 9 + q2 * (1 / 13 + q2 * (1 / 17)))
    result: float = k * _LN2_HIGH + (2.0 * s + (2.0 * s * q * (even + q * odd) + k * _LN2_LOW))
    return result + (x - x)


@inlined
def larger(a: float, b: float) -> float:
    return a if a > b else b


@inlined
def log_add(a: float, b: float) -> float:
    """log(exp(a) + exp(b))"""
    return larger(a, b) + log(1.0 + exp(-abs(a - b)))


@inlined
def log_share(utility: float, top: float, log_total: float) -> float:
    """A logit's log-probability. Subtracting in this order keeps the digits of log_total when top is huge."""
    return (utility - top) - log_total


@subroutine
def dot(a: Floats, b: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total
