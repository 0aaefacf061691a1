"""Cells to numbers and dates."""

import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from dlcm_cli import InputError
from dlcm_cli.tables.dates import to_instants, to_times
from tests.tables.helpers import column_of, columns, numbers, opened, text

MIXED = [1.003, Decimal("2.125"), np.float32(0.7), True, 1200, "2,5", b"3,5", None, datetime.date(2024, 1, 5), [1]]


@pytest.mark.parametrize("hints", [{}, {"decimal": "comma"}])
def test_only_text_is_parsed(hints):
    frame = pd.DataFrame({"row": range(9), "x": MIXED[:9], "kind": pd.Categorical([1.003] * 9)})
    found = columns(opened(frame, **hints))
    assert numbers(found["x"]) == [1.003, 2.125, 0.7, 1, 1200, 2.5, 3.5, None, "faulty"]
    assert numbers(found["kind"]) == [1.003] * 9


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float16", "float32[pyarrow]", "Sparse[float32]"])
@pytest.mark.parametrize("category", [False, True])
def test_narrow_floats_are_widened_as_they_print(dtype, category):
    cells = pd.Series([0.7, None, 2048], dtype="float64").astype(dtype)
    column = column_of(cells.astype("category") if category and dtype.endswith("t32") else cells)
    assert numbers(column) == [0.7, None, 2048]
    assert text(column) == ["0.7", "", "2048"]


def test_a_list_in_a_cell_does_not_turn_its_neighbours_into_text():
    found = columns(opened(pd.DataFrame({"x": [1.003, [1], "2,5"]}), decimal="comma"))
    assert numbers(found["x"]) == [1.003, "faulty", 2.5]


@pytest.mark.parametrize("style", ["", ".5f", ".17f", ".3e"])
@pytest.mark.parametrize("form", ["points", "commas", "beside text", "frame"])
def test_decimal_text_is_rounded_correctly(form, style):
    rng = np.random.default_rng(0)
    drawn = rng.normal(size=300) * 10.0 ** rng.integers(*((-40, 40) if "e" in style else (-9, 9)), 300)
    spelt = [format(value, style) for value in drawn.tolist()] + ["-"] * (form == "beside text")
    values = [float(Fraction(cell)) for cell in spelt[:300]]
    source = "a;x\n" + "".join(f"1;{cell}\n" for cell in spelt)
    source = {"commas": source.replace(".", ","), "frame": pd.DataFrame({"x": spelt})}.get(form, source)
    assert numbers(columns(opened(source))["x"])[:300] == values


def test_points_that_group_thousands():
    assert numbers(columns(opened("a;x\n2,5;1.200\n1,5;950\n"))["x"]) == [1200, 950]
    assert numbers(columns(opened("a;x\n2,5;1.2\n1,5;950\n"))["x"]) == ["faulty", 950]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_one_stray_decimal_comma_does_not_make_thousands_of_the_rest(delimiter):
    rows = [f"1{delimiter}1.{i:03}" for i in range(1, 60)] + [f'1{delimiter}"2,5"']
    found = numbers(columns(opened("\n".join([f"a{delimiter}x", *rows])))["x"])
    assert found[2] in (1.003, "faulty") and found[-1] == "faulty"


def test_a_list_in_an_unused_column_shows_no_decimal_mark():
    assert numbers(opened('x,ticked\n1.003,"1,2"\n').read([0], [])[0]) == [1.003]


DAYS = pd.date_range("2024-01-13", periods=12)
STYLES = ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y", "%d %b %Y", "%Y%m%d"]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("odd", ["today", "now", "2024", "9999", "99999999", "2024-03", "08:15", "9999-12-31"])
def test_what_is_no_date_is_refused_by_name(style, odd):
    for row in (0, 5):
        cells = DAYS.strftime(style).tolist()
        cells[row] = odd
        with pytest.raises(InputError, match=f"line {row + 2}, column 'x': '{odd}'"):
            to_times(columns(opened("a,x\n" + "".join(f"1,{cell}\n" for cell in cells)))["x"], None)


@pytest.mark.parametrize("odd", [2024, 1.2024, True, "today", datetime.time(8), datetime.datetime(9999, 12, 31)])
def test_the_same_among_typed_dates(odd):
    with pytest.raises(InputError, match=f"row 13, column 'x': '{odd}'"):
        to_times(column_of(pd.Series([*DAYS.to_pydatetime(), odd], dtype=object)), None)


@pytest.mark.parametrize("odd", ["1899-12-30", "1927-05-17", "1970-01-01"])
def test_a_number_that_was_formatted_as_a_date(odd):
    with pytest.raises(InputError, match=f"row 13, column 'x': '{odd}"):
        to_times(column_of([*DAYS, pd.Timestamp(odd)]), None)
    assert len(to_times(column_of([*DAYS, pd.Timestamp("1965-03-01"), pd.Timestamp(odd)]), None)) == 14


def test_typed_dates_ignore_the_convention_for_text():
    cells = pd.Series([datetime.date(2024, 1, 2), "03/01/2024"], dtype=object)
    assert np.diff(to_times(column_of(cells), "day_first")) == 1


def test_dates_that_a_spreadsheet_half_converted():
    cells = pd.Series([datetime.datetime(2024, 11, 3), datetime.datetime(2024, 12, 3), "13/03/2024", "14/03/2024"])
    with pytest.raises(InputError, match=r"row 3.*swapped"):
        to_times(column_of(cells), None)


def test_ordered_categories_keep_their_order_and_numbers_their_value():
    assert to_times(column_of(pd.Categorical(["pre", "post"], ["pre", "post"], ordered=True)), None).tolist() == [1, 2]
    assert to_times(column_of(pd.Categorical(["10", "2"], ordered=True)), None).tolist() == [10, 2]


NOON = 1719835201  # 2024-07-01 12:00:01 UTC


@pytest.mark.parametrize(
    ("cell", "offset"),
    [
        ("2024-07-01 12:00:01", None),
        ("2024-07-01T12:00:01Z", 0),
        ("2024-07-01T07:30:01-04:30", -16200),
        ("2024-07-01 14:00:01+02", 7200),
        ("1 July 2024 1:00:01 pm +0100", 3600),
        ("2024-07-01 12:00:01 UTC", 0),
        (20240701120001, None),
        (NOON, 0),
        (NOON * 1000, 0),
        (pd.Timestamp(NOON, unit="s"), None),
        (pd.Timestamp(NOON, unit="s", tz="Asia/Tokyo"), 32400),
    ],
)
def test_instants_are_exact_and_keep_their_offset(cell, offset):
    found = to_instants(column_of([cell, None]))
    np.testing.assert_array_equal(found.seconds, [NOON, np.nan])
    np.testing.assert_array_equal(found.offset, [np.nan if offset is None else offset, np.nan])


def test_an_offset_belongs_to_its_own_cell():
    found = to_instants(column_of(["2024-07-01 14:00:01+02:00", "2024-07-01 12:00:01"]))
    assert found.seconds.tolist() == [NOON, NOON] and found.zoned.tolist() == [True, False]


@pytest.mark.parametrize("cell", ["08:15:00", 29700])
def test_a_time_of_day_is_no_instant(cell):
    with pytest.raises(InputError, match=f"row 1.*'{cell}'"):
        to_instants(column_of([cell]))
