"""Cutting a file into blocks or parts changes nothing."""

import csv
import gzip
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dlcm_cli import InputError
from dlcm_cli.tables.formats import records
from dlcm_cli.tables.parts import open_in_parts
from dlcm_cli.tables.table import Hints
from tests.tables.helpers import columns, numbers, opened, text

N = 60
IDS = [f"{i // 7:03}" if i != 20 else "" for i in range(N)]
CELLS = {0: "1.5", 11: "", 25: "closed", 26: '"1,200.5"', 40: "TRUE"}
VALUES = [{0: 1.5, 11: None, 25: "faulty", 26: 1200.5, 40: 1}.get(i, i) for i in range(N)]


def file(note, gap=""):
    return "Trips\nid,x,note\n" + "".join(f"{IDS[i]},{CELLS.get(i, i)},{note}\n{gap}" for i in range(N))


def contents(tables):
    found = [columns(table, ["id"]) for table in tables]
    parts = [zip(text(part["id"]), numbers(part["x"]), part["x"].lines, strict=True) for part in found]
    return [row for part in parts for row in part]


@pytest.mark.parametrize("block", [25, 40, 10_000])
@pytest.mark.parametrize(("note", "gap"), [("ok", ""), ('"a,\nb"', ""), ("ok", ",,\n")])
def test_blocks(monkeypatch, block, note, gap):
    monkeypatch.setattr(records, "BLOCK", block)
    step = 1 + (note + gap).count("\n")
    assert contents([opened(file(note, gap), "id")]) == list(zip(IDS, VALUES, range(3, 999, step), strict=False))


@pytest.mark.parametrize("words_at", [range(20), range(20, 40), range(40)])
def test_a_column_may_turn_from_words_to_numbers_or_back_between_blocks(monkeypatch, words_at):
    monkeypatch.setattr(records, "BLOCK", 40)
    cells = [("yes", "", "no")[i % 3] if i in words_at else i for i in range(40)]
    found = columns(opened("id,x\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells)), "id"))
    assert numbers(found["x"]) == [{"yes": 1, "no": 0, "": None}.get(cell, cell) for cell in cells]


CELL = st.sampled_from(["", " ", "1", "é", 'a"b', '""', '"4"', '"a,b"', '"a""b"', '"a"b', ' "a,b"', '"a\nb,c\n"'])


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.lists(CELL, max_size=5), max_size=12), st.sampled_from([80, 10_000]))
def test_records_and_their_lines_are_those_of_pythons_own_reader(rows, block):
    content = "".join(",".join(row) + "\n" for row in rows)
    reader, expected, line = csv.reader(io.StringIO(content), skipinitialspace=True), [], 0
    for row in reader:
        if filled := [i for i, cell in enumerate(row, 1) if cell.strip()]:
            expected.append((line, len(row), filled[-1], "".join(row[1:2]).strip()))
        line = reader.line_num
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(records, "BLOCK", block)
        found = records.parse_records(content.encode(), 0, ",", 3, {1: records.as_labels})
    cells = [cell.strip() if cell == cell else "" for cell in found.cells[1]]
    assert found.unclosed is None and list(zip(found.lines, found.fields, found.filled, cells, strict=True)) == expected


@pytest.mark.parametrize("block", [40, 10_000])
@pytest.mark.parametrize("row", ['"1,2', '1,"2', '1,2,"3'])
def test_an_open_quote_is_refused_at_its_line(monkeypatch, block, row):
    monkeypatch.setattr(records, "BLOCK", block)
    with pytest.raises(InputError, match="line 15: a quote opens here"):
        columns(opened('id,x\n"a\nb",1\n1\n' + "1,2\n" * 10 + row + "\n" + "1,2\n" * 50, "id"))


@pytest.mark.parametrize(
    ("cell", "value"),
    [("+5", 5), (" 3\t", 3), (".5", 0.5), ("1e3", 1000), ("NAN", None), ("#DIV/0!", None), ("TRUE", 1)]
    + [(cell, "faulty") for cell in ("0x10", "inf", "1_0", "1d2")],
)
def test_the_parser_takes_only_what_is_a_number(cell, value):
    assert numbers(columns(opened(f"id,x\n1,{cell}\n1,2\n", "id"))["x"]) == [value, 2]


def test_long_whole_numbers_keep_every_digit():
    assert columns(opened("id,x\n1,9007199254740993\n", "id"))["x"].cells.tolist() == [9007199254740993]


@pytest.mark.parametrize("note", ["ok", '"a,\nb"', '5" disk'])
@pytest.mark.parametrize("saved", [str.encode, lambda s: gzip.compress(s.replace("\n", "\r\n").encode("utf-8-sig"))])
def test_text_in_parts(tmp_path, note, saved):
    (path := tmp_path / "trips").write_bytes(saved(file(note) + "\n" * 300))
    tables = open_in_parts(path, Hints(("id",), decimal="point"), n_rows=2)
    assert contents(tables) == contents([opened(path, "id")])
    assert len(list(open_in_parts(path, Hints(("id",)), n_rows=2))) > 3


def test_parts_share_a_wrapped_header(tmp_path):
    (path := tmp_path / "trips").write_text(file("ok").replace("note", '"a\nnote"'))
    assert contents(open_in_parts(path, Hints(("id",), decimal="point"), n_rows=2)) == contents([opened(path, "id")])


def test_parquet_in_parts(tmp_path):
    pd.DataFrame({"id": IDS, "x": range(N)}).to_parquet(path := tmp_path / "trips.parquet", row_group_size=8)
    for source in (path, tmp_path):
        tables = list(open_in_parts(source, Hints(), n_rows=16))
        assert len(tables) == 4 and contents(tables) == contents([opened(path)])
