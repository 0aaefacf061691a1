"""A faulty argument or override is named as such."""

import pandas as pd
import pytest

import dlcm_cli
from dlcm_cli import InputError, load_spec
from tests.panels import modes_panel, modes_spec

FRAME = modes_panel()


@pytest.mark.parametrize(
    ("override", "start"),
    [
        ("data.weights=w", "spec.yaml, --set data.weights=w: unknown key 'weights'. Did you mean 'weight'?"),
        ("dta.weight=w", "spec.yaml, --set dta.weight=w (dta): unknown key 'dta'"),
        ("memory.length=soon", "spec.yaml, --set memory.length=soon: a memory length"),
        ("sample={warmup: x}", "spec.yaml, --set sample={warmup: x} (sample.warmup): expected a number"),
        ("data.person.name=x", "spec.yaml, --set data.person.name=x (data.person): expected one value"),
        ("data.order=[a, b", "--set data.order=[a, b: the value is not valid YAML"),
        ("data.choice=null", "spec.yaml, line 1, column 1 (data), with --set data.choice=null: the key"),
    ],
)
def test_a_fault_in_an_override_names_it(project, tmp_path, monkeypatch, override, start):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError) as raised:
        load_spec("spec.yaml", ["title=fine", override])
    assert str(raised.value).startswith(start) and "indentation" not in str(raised.value)


def test_a_fault_in_the_file_is_not_blamed_on_an_override(project, tmp_path):
    with pytest.raises(InputError, match=r"yaml, line \d+, column 3 \(memory.size\): unknown key.*indentation"):
        load_spec(tmp_path / project(memory={"size": 3}), ["memory.length=2"])


def test_an_override_is_named_once_the_data_are_read_and_in_copies():
    spec = modes_spec(classes={"c": {"copies": 2, "utility": {"price": "price"}}})
    with pytest.raises(InputError, match=r"--set classes\.c\.utility\.x=nothing"):
        dlcm_cli.check(load_spec(spec, ["classes.c.utility.x=nothing"]), FRAME)


@pytest.mark.parametrize("function", [dlcm_cli.estimate, dlcm_cli.check, dlcm_cli.validate])
def test_arguments_of_the_wrong_type_are_input_errors(function):
    with pytest.raises(InputError, match=r"The spec cannot be of type pandas\.DataFrame.*before the data"):
        function(FRAME, "m.yaml")
    with pytest.raises(InputError, match="The spec cannot be of type NoneType"):
        function(None)
    for data in (FRAME.to_numpy(), FRAME["id"], FRAME.to_dict(), [1]):
        with pytest.raises(InputError, match=r"The data cannot be of type.*Give a pandas DataFrame"):
            function(modes_spec(), data)


@pytest.mark.parametrize("name", ["simulate", "load_results", "forecast", "compare", "assign"])
def test_a_table_in_place_of_a_spec_or_results_is_an_input_error(name):
    with pytest.raises(InputError, match="Give the"):
        getattr(dlcm_cli, name)(pd.DataFrame({"a": [1]}))
