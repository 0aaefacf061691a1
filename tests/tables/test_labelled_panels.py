"""A spec reads a labelled file by its labels or by its codes, and gets the panel of the plain table."""

import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from dlcm_cli import InputError, load_spec
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.sample import load_sample
from dlcm_cli.tables.source import DataFile
from tests.tables.test_formats import SAVED, TRIPS


def sample_of(source, term, **data):
    data = {"person": "id", "order": "day", "choice": "mode", "missing": "drop_rows"} | data
    return load_sample(load_spec({"data": data, "classes": {"all": {"utility": {"x": term}}}}), source)


def values_of(sample):
    """The choices, and the term's value for the rival less that for the chosen alternative."""
    return sample.panel.choice.tolist(), DesignBuilder(sample).at(sample.grid[0]).x[0].tolist()


@pytest.mark.parametrize("name", TRIPS)
@pytest.mark.parametrize("work", ['"Work"', "1"])
@pytest.mark.parametrize(
    ("alternatives", "car"),
    [(None, '"car"'), (["bus", "car"], '"car"'), ([1, 2], "2"), ({1: "coach", 2: "taxi"}, '"taxi"')],
)
def test_labels_or_codes_in_terms_and_alternatives(name, work, alternatives, car):
    listed = {"alternatives": alternatives} if alternatives else {}
    sample = sample_of(SAVED / name, f"(purpose == {work}) * alt({car})", **listed)
    assert values_of(sample) == ([0, 1, 0, 1, 0], [0, -1, 1, -1, 0])


@pytest.mark.parametrize("name", TRIPS)
@pytest.mark.parametrize("where", ['purpose != "work"', "purpose != 1", 'mode == "bus" and open == 0 or fare == 1.75'])
def test_labels_or_codes_in_a_filter(name, where):
    where = where.replace("open == 0", 'open == "no"') if "labelled" in name else where
    sample = sample_of(SAVED / name, 'fare * alt("car")', where=where, alternatives=["bus", "car"])
    assert values_of(sample) == ([0, 0], [1.75, 2.5])


@pytest.mark.parametrize("name", TRIPS)
def test_a_labelled_availability(name):
    sample = sample_of(SAVED / name, 'alt("car")', available={"car": "open"})
    assert sample.panel.available[1].tolist() == [0, 1, 1, 1, 1, 0]


def test_a_factor_is_not_a_quantity():
    with pytest.raises(InputError, match="purpose"):
        sample_of(SAVED / "factors.rds", 'purpose * alt("car")')


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_a_long_file_labelled_throughout(tmp_path, kind):
    frame = pd.DataFrame(
        {"id": np.repeat([1, 2], 4), "day": [2, 2, 1, 1] * 2, "option": [1, 2] * 4, "mode": [1, 2, 2, 1, 1, 2, 1, 2]}
    ).assign(cost=np.arange(8.0) ** 2)
    labels = {
        "id": {1: "commuter", 2: "commuter"},
        "day": {1: "before", 2: "after"},
        "option": {1: "tram", 2: "bus"},
        "mode": {1: "Yes", 2: "No"},
    }
    if kind == "dta":
        frame.to_stata(buffer := io.BytesIO(), value_labels=labels)
        source = DataFile("f.dta", buffer.getvalue())
    else:
        pyreadstat.write_sav(frame, source := tmp_path / "f.sav", variable_value_labels=labels)
    sample = sample_of(source, "cost", layout="long", alternative="option")
    assert sample.panel.people.tolist() == ["1", "2"] and sample.panel.alternatives == ("tram", "bus")
    assert_array_equal(values_of(sample), [[1, 0, 0, 0], [-5, 1, 13, 9]])
