"""`dlcm init --from` finds the roles of the columns in each usual shape, and says so where it cannot."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dlcm_cli import InputError, load_spec
from dlcm_cli.analysis.first_spec.draft import draft_spec
from dlcm_cli.design.sample import load_sample
from tests.panel.test_shapes import TIDY, across, long

MODES = {1: "bus", 2: "car", 3: "rail"}
BY_NAME = {f"{stem}_{j}": f"{mode.upper()} {stem}" for stem in ("price", "brand") for j, mode in MODES.items()}
SHAPES = {
    "wide": TIDY.sample(frac=1, random_state=0),
    "named": TIDY.rename(columns=BY_NAME | {"y": "went by"}).replace({"went by": MODES}),
    "coded": TIDY.rename(columns=BY_NAME),
    "long": long().assign(twice=lambda t: 2 * t.price),
    "unnumbered": long().drop(columns="concept"),
    "ranked": long().assign(rank=lambda t: 2 - t.y).drop(columns="y"),
    "answer": long().drop(columns="y").merge(TIDY[["id", "task", "y"]]),
    "outside": long().query("concept < 3"),
    "flagged": TIDY.assign(**{f"choice{j}": 1 * (TIDY.y == j) for j in MODES}).drop(columns="y"),
    "zones": long().assign(zone=lambda t: t.concept + 3 * t.task + 40 * t.id).drop(columns="concept"),
    "across": across(),
}


def drafted(tmp_path, table):
    table.to_csv(tmp_path / "my data.csv", index=False)
    draft = draft_spec(tmp_path / "my data.csv", tmp_path)
    (tmp_path / "spec.yaml").write_text(draft.text, encoding="utf-8")
    return draft


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_the_same_logit_and_can_be_made_dynamic(tmp_path, shape):
    draft = drafted(tmp_path, SHAPES[shape])
    assert draft.problem is None
    sample = load_sample(load_spec(tmp_path / "spec.yaml"))
    assert_array_equal(sample.panel.choice, TIDY.y - 1)
    assert sample.panel.n_people == 8
    terms = [name for name in sample.spec.classes["weighing"].utility if not name.startswith("constant")]
    assert sorted(terms) == ["brand_best", "brand_cheap", "price"]
    dynamic = draft.text.replace("# habit:", "habit:").replace("#   utility", "  utility").replace("# labels", "labels")
    (tmp_path / "spec.yaml").write_text(dynamic, encoding="utf-8")
    assert load_sample(load_spec(tmp_path / "spec.yaml")).n_occasions == 80


def test_a_choice_that_cannot_be_told_is_left_to_the_user(tmp_path):
    draft = drafted(tmp_path, pd.DataFrame({"id": [1, 1, 2, 2], "a": [1, 2, 2, 1], "b": ["x", "y", "y", "x"]}))
    assert "fill in data.choice" in draft.problem and "It may be one of a, b" in draft.text
    with pytest.raises(InputError, match="the key 'choice' is missing"):
        load_spec(tmp_path / "spec.yaml")


def test_blanks_and_codes_for_no_answer_are_marked_for_checking(tmp_path):
    draft = drafted(tmp_path, TIDY.assign(y=TIDY.y.mask(TIDY.index == 5, 0)))
    assert draft.problem is None and "missing_values: {y: 0}  # CHECK" in draft.text
    draft = drafted(tmp_path, TIDY.assign(price_1=TIDY.price_1.mask(TIDY.index == 5)))
    assert draft.problem is None and "missing: keep_rows  # CHECK" in draft.text


def test_the_command_does_not_overwrite_an_edited_spec(tmp_path, dlcm):
    TIDY.to_csv(tmp_path / "a.csv", index=False)
    done = dlcm("init", "--from", tmp_path / "a.csv", tmp_path / "model")
    assert done.code == 0 and "person: id" in done.err
    (tmp_path / "model" / "spec.yaml").write_text("mine")
    assert dlcm("init", "--from", tmp_path / "a.csv", tmp_path / "model").code == 2
    assert (tmp_path / "model" / "spec.yaml").read_text() == "mine"
