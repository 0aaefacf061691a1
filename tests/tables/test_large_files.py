"""Cutting a file into blocks or parts changes nothing."""

import gzip

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dlcm_cli.tables.formats import blocks, records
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


@pytest.mark.parametrize("block", [1, 40, 10_000])
@pytest.mark.parametrize(("note", "gap"), [("ok", ""), ('"a,\nb"', ""), ("ok", ",,\n")])
def test_blocks(monkeypatch, block, note, gap):
    monkeypatch.setattr(blocks, "BLOCK", block)
    step = 1 + (note + gap).count("\n")
    assert contents([opened(file(note, gap), "id")]) == list(zip(IDS, VALUES, range(3, 999, step), strict=False))


def test_blocks_of_a_regular_file_need_no_scan(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 30)
    monkeypatch.setattr(records, "_scan", None)
    found = contents([opened(file('"ok"').replace("1,200", "1200"), "id")])
    assert found == list(zip(IDS, VALUES, range(3, 3 + N), strict=True))


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.tuples(*[st.text('a" ', max_size=4)] * 2, st.sampled_from(["\n", "\n", "\n", ",", ""])), max_size=3))
def test_a_file_that_passes_for_regular_is_so(rows):
    content = ("a,b\n" + "".join(f"{x},{y}{end}" for x, y, end in rows)).removesuffix("\n").encode() + b"\n"
    if (count := records.count_regular_records(content, [len(content)], ",", 2)) is not None:
        found, unclosed = records.scan_records(content, ",")
        assert not unclosed and found.lines.tolist() == list(range(count))
        assert (found.fields == 2).all() and found.filled.all()


def test_the_compiled_scan_agrees(monkeypatch):
    content = file('"a,\nb"', "\n").encode()
    plain = records.scan_records(content, ",")[0]
    monkeypatch.setattr(records, "_WORTH_COMPILING", 0)
    assert [a.tolist() for a in records.scan_records(content, ",")[0]] == [a.tolist() for a in plain]


@pytest.mark.parametrize("note", ["ok", '"a,\nb"', '5" disk'])
@pytest.mark.parametrize("saved", [str.encode, lambda s: gzip.compress(s.replace("\n", "\r\n").encode("utf-8-sig"))])
def test_text_in_parts(tmp_path, note, saved):
    (path := tmp_path / "trips").write_bytes(saved(file(note) + "\n" * 300))
    tables = open_in_parts(path, Hints(("id",), decimal="point"), n_rows=2)
    assert contents(tables) == contents([opened(path, "id")])
    assert len(list(open_in_parts(path, Hints(("id",)), n_rows=2))) > 3


def test_parquet_in_parts(tmp_path):
    pd.DataFrame({"id": IDS, "x": range(N)}).to_parquet(path := tmp_path / "trips.parquet", row_group_size=8)
    for source in (path, tmp_path):
        tables = list(open_in_parts(source, Hints(), n_rows=16))
        assert len(tables) == 4 and contents(tables) == contents([opened(path)])
