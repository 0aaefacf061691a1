import threading

import pytest

from dlcm_cli.base import threads


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)


def test_a_free_thread_takes_the_items_behind_a_slow_one():
    last_is_done = threading.Event()

    def work(item):
        if item == 5:
            last_is_done.set()
        if item == 0:
            assert last_is_done.wait(20)
        return item, threading.get_ident()

    items, workers = zip(*threads.map_in_threads(work, range(6)), strict=True)
    assert items == tuple(range(6)) and workers[0] == threading.get_ident() not in workers[1:]


def test_the_first_items_error_is_raised_although_a_later_one_failed_sooner():
    second_has_failed, begun = threading.Event(), []

    def work(item):
        begun.append(item)
        if item == 0:
            second_has_failed.wait(20)
        second_has_failed.set()
        raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 0"):
        threads.map_in_threads(work, range(100))
    assert sorted(begun) == [0, 1]


def test_waves_keep_the_order_and_read_only_one_wave_ahead():
    items = iter(range(100))
    results = threads.map_in_waves(str, items, per_thread=3)
    assert (next(results), next(items)) == ("0", 6)
    assert list(results) == [str(i) for i in range(1, 100) if i != 6]
