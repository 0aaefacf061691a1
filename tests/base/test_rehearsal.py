"""Compiling in two processes at once."""

import time

import pytest

import dlcm_cli
from dlcm_cli.base import cache, rehearsal
from dlcm_cli.base.compiled import Compiled, kernel
from dlcm_cli.base.native.arguments import kind_of
from tests.panels import without_truth


@pytest.fixture(autouse=True)
def spare_core(monkeypatch):
    monkeypatch.setattr(rehearsal, "thread_count", lambda: 2)


def test_a_second_process_starts_only_when_there_is_something_to_compile(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    double, sign = kernel(lambda x: 2 * x), tmp_path / "rehearsed"
    with rehearsal.rehearsing(sign.touch):
        assert double(2) == 4
        for _ in range(3000):
            if not sign.exists():
                time.sleep(0.01)
    assert sign.exists()
    monkeypatch.setattr("subprocess.Popen", lambda *_, **__: pytest.fail("started"))
    with rehearsal.rehearsing(sign.touch):
        assert double(3) == 6
    assert double(1.5) == 3


@pytest.mark.parametrize("distribution", [None, "normal"])
def test_the_rehearsal_calls_a_kernel_just_as_the_fit_will(commute, monkeypatch, distribution):
    calls, rehearsed, usual = [], [], Compiled.__call__

    def noted(self, *arguments):
        calls.append((self, kind_of(arguments)))
        return usual(self, *arguments)

    def at_once(function, *arguments):
        function(*arguments)
        rehearsed.extend(calls)
        calls.clear()
        return rehearsal.rehearsing(int)

    monkeypatch.setattr(Compiled, "__call__", noted)
    monkeypatch.setattr("dlcm_cli.analysis.batch.rehearsing", at_once)
    spec = without_truth(estimation={"starts": 1, "max_iterations": 3})
    spec["classes"]["think"]["utility"]["fare"] = {"term": "fare", "distribution": distribution}
    dlcm_cli.estimate(spec, commute.head(300))
    assert len(rehearsed) == 1 and rehearsed[0] in calls


def test_a_claim_is_waited_for_but_not_for_ever(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_PATIENCE", 0.2)
    waits = []
    with cache.claimed("a/b", pytest.fail), cache.claimed("a/b", lambda: waits.append(1)):
        assert waits
    with cache.claimed("a/b", pytest.fail), cache.claimed("a/c", pytest.fail):
        assert len(waits) <= 11
