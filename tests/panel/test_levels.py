"""levels(x) gives the model of the dummies that it stands for, and a saved fit keeps its levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dlcm_cli
from dlcm_cli import InputError
from dlcm_cli.design.sample import load_sample
from tests.panel.test_shapes import LONG, TIDY, WIDE, csv, design_of, long, spec_of


@pytest.mark.parametrize(
    ("term", "dummies"),
    [
        ("levels(brand)", {"best": 'brand == "best"', "cheap": 'brand == "cheap"'}),
        ('age * levels(brand, base="Best")', {level: f'age * (brand == "{level}")' for level in ("acme", "cheap")}),
        ("levels(alt, base=3)", {1: "alt(1)", 2: "alt(2)"}),
        ("levels(min(price, 3))", {2: "price == 2", 3: "price >= 3"}),
        ("levels(version) * levels(alt)", {f"2_{j}": f"(version == 2) * alt({j})" for j in (2, 3)}),
        ("levels(min(task, 3)) * last_choice", {3: "(task >= 3) * last_choice"}),  # task 1 is the warm-up
        ("levels(before) * alt(1)", {b: f'(before == "{b}") * alt(1)' for b in ("best", "cheap")}),
    ],
)
def test_levels_are_dummies(term, dummies):
    variables = {"before": "lag(chosen(brand))"}
    by_hand = load_sample(
        spec_of(WIDE, {f"x_{level}": text for level, text in dummies.items()}, variables=variables), TIDY
    )
    sample = load_sample(spec_of(WIDE, {"x": term}, variables=variables), csv(TIDY))
    assert list(sample.spec.classes["all"].utility) == list(by_hand.spec.classes["all"].utility)
    assert_array_equal(design_of(sample), design_of(by_hand))
    assert not sample.panel.notices


@pytest.mark.parametrize("cells", [("no", "yes"), ("2", "3+"), ("2.5", "10")])
def test_levels_keep_their_spelling(cells):
    table = csv(TIDY.assign(cars=np.array(cells)[TIDY.version - 1]))
    assert load_sample(spec_of(WIDE, {"x": "levels(cars) * alt(1)"}), table).spec.levels == {"cars": cells}


def test_the_zero_of_an_opt_out_is_no_level():
    mapped = WIDE | {"attributes": {"brand": {1: "brand_1", 2: "brand_2", 3: 0}}}
    for data, source in ((LONG | {"outside": 3}, long().query("concept < 3")), (mapped, TIDY)):
        assert load_sample(spec_of(data, {"x": "levels(brand)"}), source).spec.levels["brand"] == (
            "acme",
            "best",
            "cheap",
        )


def test_levels_in_copies_and_class_membership_can_be_named_elsewhere():
    spec = {
        "data": WIDE,
        "classes": {"c": {"copies": 2, "utility": {"b": {"term": "levels(brand)", "distribution": "normal"}}}},
        "initial": {"constant": 1, "v": "levels(version)"},
        "fixed": {"c_1.b_best": 1},
        "derived": {"gap": "c_2.b_cheap - c_2.b_best"},
    }
    written = load_sample(dlcm_cli.load_spec(spec), TIDY).spec
    assert list(written.initial) == ["constant", "v_2"] and written.classes["c_2"].utility["b_cheap"].distribution
    with pytest.raises(InputError, match=r"unknown parameter 'c_1\.b_acme'"):
        load_sample(dlcm_cli.load_spec(spec | {"fixed": {"c_1.b_acme": 1}}), TIDY)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("levels(serial)", "probably a number or an ID"),
        ("levels(one)", "no second level"),
        ('levels(brand, base="bset")', "Did you mean 'best'"),
        ("levels(brand, 2)", "Write levels"),
        ("levels()", "Write levels"),
    ],
)
def test_what_is_refused(term, message):
    table = long().assign(serial=lambda t: np.arange(len(t)), one=1)
    with pytest.raises(InputError, match=message):
        load_sample(spec_of(LONG, {"x": term}), table)


def test_a_typo_does_not_become_a_level_in_silence():
    table = TIDY.assign(brand_1=TIDY.brand_1.mask(TIDY.index < 9, "best."))
    [notice] = load_sample(spec_of(WIDE, {"x": "levels(brand)"}), table).panel.notices
    assert (
        notice.code == "rare_level"
        and "'best.', first on the occasion at the DataFrame, row 1, looks" in notice.message
    )


def test_levels_of_an_outcome_cover_the_warm_up_and_every_candidate():
    table = TIDY[["id", "task", "y"]].assign(seat=np.where(TIDY.task == 1, "free", "none"), chance=1.0)
    table = pd.concat([table, table.iloc[[4]].assign(seat="shared", chance=0.1)])
    data = WIDE | {"attributes": None, "experienced": "seat", "evidence": "chance"}
    sample = load_sample(spec_of(data, {"x": "expected(levels(seat), prior=0)"}, sample={"warmup": 1}), table)
    assert sample.spec.levels == {"seat": ("free", "none", "shared")}


@pytest.mark.parametrize("key", [{"scale": "levels(version)"}, {"offset": "levels(alt)"}, {"numeraire": "x"}])
def test_levels_where_one_value_is_needed(key):
    with pytest.raises(InputError, match="this must be one value"):
        dlcm_cli.load_spec({"data": WIDE, "classes": {"all": {"utility": {"x": "levels(brand)"}} | key}})


def test_a_saved_fit_keeps_its_levels(tmp_path):
    spec = spec_of(WIDE, {"brand": "levels(brand)", "asc": "levels(alt)"})
    fit = dlcm_cli.estimate(spec, TIDY, profile="*")
    assert list(fit.profile_intervals.index) == ["all.brand_best", "all.brand_cheap", "all.asc_2", "all.asc_3"]
    fit.save(tmp_path)
    lacking = ~(TIDY.filter(like="brand") == "acme").any(axis=1)
    for saved in (dlcm_cli.load_results(tmp_path), dlcm_cli.load_results(tmp_path, spec, TIDY)):
        assert_allclose(saved.predict(TIDY[lacking]).p_chosen, fit.predict().p_chosen[lacking])
        assert not saved.fitted(TIDY.replace("best", "acme")).sample.panel.notices
        with pytest.raises(InputError, match="brand is 'novel' on the occasion at the DataFrame, row"):
            saved.predict(TIDY.replace("cheap", "novel"))
