"""The report, and that users' labels stay text in every kind of output."""

import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
import yaml

from tests.panels import without_truth

CLASS, TERM, ROUTE = "_[bold]<script>a</script> $x^$", r"=1+1 \input{x} 5% & #|~ " + '"\u4e2d\u03bc"', "@north"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def awkward(dlcm, tmp_path, commute):
    frame = commute.assign(
        card="=" + commute["card"].astype(str), route=commute["route"].cat.rename_categories({"north": ROUTE})
    )
    frame.to_csv("trips.csv", index=False)
    spec = without_truth(
        title="<img src=x>",
        classes={CLASS: {"utility": {TERM: "expected(minutes)"}}, "-habit": {"utility": {"lag": "last_choice"}}},
        memory={"length": [2, 3], "decay": [1, 5]},
        derived={"*$odds_{": "exp(`-habit.lag`)"},
    )
    spec["data"] |= {"file": "trips.csv", "alternatives": [ROUTE, "south"], "attributes": {}}
    (tmp_path / "spec.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
    return dlcm("estimate", "spec.yaml", "--out", "fit")


def test_labels_on_the_terminal_and_in_spreadsheets(dlcm, awkward, tmp_path):
    assert CLASS in awkward.out and TERM in awkward.out
    tables = [path.read_text() for path in tmp_path.glob("fit/*.csv")]
    tables += [dlcm(command, "spec.yaml", "--results", "fit").out for command in ("decode", "predict", "simulate")]
    cells = {cell for table in tables for row in csv.reader(io.StringIO(table)) for cell in row}
    assert {"'=P001", "'" + ROUTE, "'-habit.lag"} <= cells
    assert not [cell for cell in cells if re.match(r"[=+@]|-[^0-9]", cell)]


def test_the_page_stands_alone_and_its_latex_compiles(dlcm, awkward, tmp_path):
    assert dlcm("report", "spec.yaml", "--results", "fit").code == 0
    page = Page((tmp_path / "report/report.html").read_text())
    assert "script" not in page.tags and CLASS in page.text and TERM in page.text
    assert page.text.index("grid_edge") < page.text.index("Table 1")
    assert all(link.startswith(("data:image/svg+xml", "#")) for link in page.links)
    rows = (tmp_path / "report/tables/estimates.md").read_text().split("\n\n")[0].splitlines()
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {8} and "<script>" not in "".join(rows)
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    (tmp_path / "report/tables/bare.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{estimates}\end{document}"
    )
    for document in ("tables.tex", "bare.tex"):
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", document]
        done = subprocess.run(command, cwd=tmp_path / "report/tables", capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1500:]


@pytest.mark.parametrize(
    ("classes", "figures"),
    [
        ({"all": {"utility": {"fare": {"term": "fare", "distribution": "normal"}}}}, {"occasions"}),
        ({"a": {"utility": {"fare": "fare"}}, "coin": {}}, {"occasions", "class_shares", "class_paths"}),
    ],
)
def test_a_report_of_a_simpler_model_has_the_figures_that_apply(dlcm, project, tmp_path, classes, figures):
    assert (
        dlcm(
            "report", project(classes=classes, transition="none", simulate=None, estimation={"draws": 20, "starts": 1})
        ).code
        == 0
    )
    checks = {"predicted_shares", "predicted_switches", "predicted_runs"}
    assert {path.stem for path in tmp_path.glob("report/figures/*.png")} == figures | checks
