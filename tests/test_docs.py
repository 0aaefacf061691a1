"""The manual stays true: its tutorial runs, and it names every code, key and field."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import yaml

import dlcm_cli
from dlcm_cli.estimation.record.results import Record
from dlcm_cli.spec.fields import Section
from tests.panels import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return [
        body
        for kind, body in re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
        if kind == language
    ]


def run_page(dlcm, page):
    assert dlcm("init", ".").code == 0
    printed = ""
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line)
        ran = dlcm(*arguments)
        assert (program, ran.code) == ("dlcm", 0), ran.err
        printed += ran.out
    return printed


def test_the_tutorial_runs_and_prints_what_it_shows(dlcm, tmp_path):
    printed = [line.split() for line in run_page(dlcm, "docs/tutorial.md").splitlines()]
    shown = [line.split() for line in "".join(blocks("docs/tutorial.md", "")).splitlines()]
    assert len(shown) > 15 and [line for line in shown if line not in printed] == []
    for name in re.findall(r"`((?:tables|figures)/\w+)`", (ROOT / "docs/tutorial.md").read_text()):
        assert list((tmp_path / "out/paper").glob(f"{name}.*")), name


def test_the_python_example_runs(dlcm, tmp_path):
    dlcm("init", ".")
    exec(blocks("docs/python.md", "python")[0], {})
    assert (tmp_path / "out/notebook/results.json").exists()


def test_every_warning_code_is_listed_and_no_other():
    source = "".join(path.read_text() for path in ROOT.glob("dlcm_cli/**/*.py"))
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/warnings.md").read_text(), re.M)
    assert set(listed) == set(re.findall(r'Notice\(\s*"(\w+)"', source))


def test_every_spec_key_and_results_field_is_described():
    def quoted_words(*pages):
        return set(
            re.findall(
                r"\w+",
                " ".join(re.findall(r"`+([^`]+)`+", "".join((ROOT / "docs" / page).read_text() for page in pages))),
            )
        )

    sections = [Section]
    for kind in sections:
        sections += kind.__subclasses__()
    assert {key for kind in sections for key in kind.model_fields} <= quoted_words(*PAGES)
    assert set(Record.model_fields) <= quoted_words("results.md")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_specs_for_users_of_other_software_run():
    rng, size = np.random.default_rng(0), 400
    numbers = [
        "TRAIN_TT",
        "SM_TT",
        "CAR_TT",
        "TRAIN_CO",
        "SM_CO",
        "CAR_CO",
        "Pacc",
        "access_bus",
        "access_air",
        "access_rail",
    ]
    modes = ["car", "bus", "air", "rail"]
    numbers += [f"{name}_{mode}" for name in ("time", "cost") for mode in modes]
    ones = ["PURPOSE", "SP", "RP", "TRAIN_AV", "SM_AV", "CAR_AV", *(f"av_{mode}" for mode in modes)]
    codes = {"CHOICE": [1, 2, 3], "choice": [1, 2, 3, 4], "GA": [0, 1], "corr": ["inc", "cor"], "series": [1, 2, 3]}
    columns = {name: rng.random(size) for name in numbers} | {name: rng.choice(codes[name], size) for name in codes}
    frame = pd.DataFrame(columns | dict.fromkeys(ones, 1) | {"ID": np.arange(size) // 2})
    specs = map(yaml.safe_load, blocks("docs/coming-from.md", "yaml"))
    fits = [dlcm_cli.estimate(spec | {"estimation": {"starts": 1}}, frame) for spec in specs]
    assert [(len(fit.parameters), fit.n_occasions) for fit in fits] == [(4, size), (9, size), (7, size - 3)]
