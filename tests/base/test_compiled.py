"""Kernels give what their Python gives, whatever they were first called with."""

import math
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pytest

from dlcm_cli.base.compiled import NUMBA_VERSIONS, inlined, kernel, subroutine
from dlcm_cli.base.errors import InputError
from tests.panels import ROOT


class Line(NamedTuple):
    slope: Any
    points: Any


class Swapped(NamedTuple):
    points: Any
    slope: Any


@inlined
def scaled(value, by):
    return value * by


@subroutine
def ramp(line):
    total = 0.0
    for i in range(len(line.points)):
        total += scaled(by=line.slope, value=line.points[i]) * i
    return total


@kernel
def summary(line, flag):
    return ramp(line), len(line.points), not flag


def test_each_kind_of_argument_gets_its_own_code():
    x = np.array([3.0, 1.0, 4.0, 1.0, 5.0, 9.0])
    lines = [Line(2.0, x), Line(2.0, x[::-2]), Line(2.0, x.astype(np.float32)), Line(2.0, x.astype(np.int64))]
    lines += [Line(3, x), Line(np.int64(-3), x), Line(np.uint8(200), x), Line(np.float64(0.5), x), Swapped(x, 2.0)]
    for line in [*lines, *lines]:
        expected = float(line.slope) * (line.points @ np.arange(len(line.points)))
        found = summary(line, False)
        assert found == (expected, len(line.points), True) and list(map(type, found)) == [float, int, bool]


def test_what_a_kernel_cannot_take_is_refused_before_it_runs():
    @kernel
    def fill(out, value):
        out[0] = value

    out = np.zeros(1)
    assert fill(out, 1) is None and out[0] == 1
    with pytest.raises(OverflowError):
        fill(out, 2**70)
    with pytest.raises(TypeError, match="not list"):
        fill([0.0], 2)
    out.flags.writeable = False
    with pytest.raises(Exception, match="readonly"):
        fill(out, 3)
    assert out[0] == 1


def test_an_error_inside_a_kernel_is_raised():
    count = kernel(lambda step: len(range(0, 6, step)))
    assert count(2) == 3
    with pytest.raises(RuntimeError, match="a kernel met an error"):
        count(0)


def test_calls_keep_no_references():
    line = Line(2.0, np.ones(3))
    summary(line, True)
    before = sys.getrefcount(line), sys.getrefcount(line.points), sys.getrefcount(line.points.dtype)
    for _ in range(100):
        summary(line, True)
    assert before == (sys.getrefcount(line), sys.getrefcount(line.points), sys.getrefcount(line.points.dtype))


def test_python_runs_beside_a_kernel():
    @kernel
    def wait(signal, echo):
        for i in range(10**10):
            echo[0] = i + 1  # which may be the signal, for all that the compiler knows
            if signal[0]:
                return True
        return False

    signal, echo = np.zeros(1, np.int64), np.zeros(1, np.int64)
    with ThreadPoolExecutor(1) as pool:
        heard = pool.submit(wait, signal, echo)
        while not (echo[0] or heard.done()):
            time.sleep(0.01)
        signal[0] = 1
    assert heard.result()


def test_kept_code_that_calls_one_of_numbas_helpers_loads_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    script = "import math; from dlcm_cli.base.compiled import kernel; print(kernel(lambda x: math.gamma(x))(4.5))"
    for _ in range(2):
        assert float(subprocess.check_output([sys.executable, "-c", script])) == pytest.approx(math.gamma(4.5))


def test_a_numba_that_is_not_allowed_is_named_when_it_fails(monkeypatch):
    allowed = "numba>={},<{}".format(*NUMBA_VERSIONS)
    assert f'"{allowed}"' in (ROOT / "pyproject.toml").read_text()
    monkeypatch.setattr("importlib.metadata.version", lambda _: "0.99.1")
    monkeypatch.delattr("numba.core.compiler.compile_extra")
    with pytest.raises(InputError, match=f"Numba 0.99.1. Run: pip install '{allowed}'"):
        kernel(lambda x: x - 1)(1)
