import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dlcm_cli.base.arrays import gather
from dlcm_cli.panel.columns import Columns, on_rows, pack

RECORDED = st.builds(
    lambda whole, decimals: float(f"{whole}e-{decimals}"), st.integers(-(2**16), 2**16), st.integers(0, 4)
)


@given(st.lists(RECORDED | st.just(np.nan), min_size=1) | st.lists(st.floats(allow_infinity=False), min_size=1))
def test_packing_changes_no_value(values):
    columns = Columns({"x": pack(np.array([values, values[::-1]]))})
    assert_array_equal(columns["x"], [values, values[::-1]], strict=True)
    assert_array_equal(on_rows(columns, [0])["x"], [values[:1], values[-1:]])


@pytest.mark.parametrize(
    ("last", "size"), [(1, 1), (-128, 2), (np.nan, 1), (0.125, 2), (100.125, 4), (1 / 3, 8), (2**53 + 1, 8)]
)
def test_one_late_value_decides_the_size(last, size):
    values = np.array([1] * 40_000 + [last])
    assert pack(values).stored.itemsize == size
    assert_array_equal(pack(values).values(), values, strict=True)


def test_threads_pack_and_gather_as_one_does(monkeypatch):
    monkeypatch.setenv("DLCM_THREADS", "2")
    rng = np.random.default_rng(0)
    values, positions = np.append(rng.integers(100, size=2**21 + 5), 0.25), rng.integers(-1, 2**21, (2, 2**20 + 3))
    assert_array_equal(pack(values).values(), values, strict=True)
    assert_array_equal(gather(values, positions), values[positions], strict=True)
