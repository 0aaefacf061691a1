"""Cutting a file into blocks or parts changes nothing."""

import gzip

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dlcm_cli.tables.formats import blocks, records
from dlcm_cli.tables.formats.arrow_blocks import parse_with_arrow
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


CELL = st.sampled_from(
    [
        *("1", "-0", "007", "+5", "2.50", "1e3", ".5", "5.", "0.1234567890123456789", "9007199254740993", "1" * 20),
        *("", "NA", "NAN", "inf", "0x10", "1_0", "1d2", "TRUE", "2024-01-02", " 3", "3 ", "\t3", "é", "1,5"),
        *('"4"', '""', '"NA"', '"a;b"', '"a""b"', '"a"b', 'a"b', ' "5"', '"a\nb"'),
    ]
)


@settings(max_examples=120, derandomize=True, deadline=None)
@given(st.lists(st.tuples(CELL, CELL), min_size=1, max_size=2), st.sampled_from(["point", "comma"]))
def test_pyarrow_reads_what_pandas_reads(rows, decimal):
    content = "id;x;end\n" + "".join(f"{label};{number};1\n" for label, number in [*rows, ("a", "2")])

    def read(threshold):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(blocks, "WORTH_ARROW", threshold)
            return columns(opened(content, "id", "x", decimal=decimal), ["id"])

    by_arrow, by_pandas = read(0), read(10**9)
    for name in by_pandas:
        pd.testing.assert_series_equal(by_arrow[name].cells, by_pandas[name].cells, check_exact=True)


def test_pyarrow_takes_a_clean_block():
    parsed = parse_with_arrow(b'"id",x\n"a",1.5\n,NA\n', (",", ".", 2), [1], [0])
    assert [part.tolist() for part in parsed[0]] == [[0, -1], ["a"]] and str(parsed[1].tolist()) == "[1.5, nan]"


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
