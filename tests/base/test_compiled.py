"""Kernels give what their Python gives, whatever they were first called with."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pytest

from dlcm_cli.base.compiled import inlined, kernel, subroutine
from tests.panels import ROOT


class Line(NamedTuple):
    slope: Any
    points: Any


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
    for line in [Line(2, x), Line(2.5, x), Line(2.5, x[::-2])] * 2:
        assert summary(line, False) == (line.slope * line.points @ np.arange(len(line.points)), len(line.points), True)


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


LIKELIHOODS = """
from tests.panels import mixed_spec, model_of, modes_panel, modes_spec, random_values

found = []
for spec in (modes_spec(), *(mixed_spec("lognormal", mixing, draws=16) for mixing in ("person", "occasion"))):
    model = model_of(spec, modes_panel())
    loglik, gradient = model.evaluate(random_values(model)[0])
    found += [float(loglik), *gradient.tolist()]
"""


def test_the_likelihood_can_be_debugged_without_numba():
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", LIKELIHOODS + "print(*found)"]
    printed = subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, cwd=ROOT)
    exec(LIKELIHOODS, compiled := {})
    assert list(map(float, printed.split())) == pytest.approx(compiled["found"], rel=1e-9, abs=1e-9)
