"""Whatever a spec or a file holds, the outcome is a fit or an InputError."""

import copy
import json
import re

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import dlcm_cli
from dlcm_cli import InputError
from dlcm_cli.tables.source import DataFile
from tests.panels import commute_spec

SPEC = commute_spec(
    estimation={"starts": 1, "max_iterations": 5, "draws": 8},
    memory={"length": 3, "decay": [1], "clock": "day"},
    sample={"warmup": 1},
    derived={"odds": "exp(habit.lag)"},
    start={"habit.lag": 1},
    fixed={"think.fare": -1},
)
SPEC["simulate"]["people"] = 8
FRAME = dlcm_cli.simulate(SPEC)
CSV = FRAME.to_csv(index=False).encode()
TEXT = yaml.safe_dump(SPEC, sort_keys=False, default_flow_style=None).encode()
SCRAPS = [
    *",;\"'\n\r\t -.:{}[]&*!#|>%`\\\x00\x1b\u00e9\ufeff\u2028",
    "",
    "NA",
    "inf",
    "1e999",
    "1e-320",
    "9" * 30,
    "0",
    "-1",
    "1,5",
    "31/02/2024",
    "2024-01-01",
    "north",
    "none",
    "~",
]
NUMBERS = ["0", "1", "2", "-1", "0.5", "1e-320", "1e30", "9" * 30, ""]
WORDS = [
    "fare",
    "minutes",
    "day",
    "route",
    "card",
    "last_choice",
    "top_share",
    "total_top_share",
    "0",
    "1e308",
    "'north'",
    "true",
]
EXPRESSIONS = st.recursive(
    st.sampled_from(WORDS),
    lambda inner: (
        st.builds(
            "{}({})".format,
            st.sampled_from(
                ["expected", "surprise", "lag", "chosen", "alt", "best", "regret", "log", "exp", "-", "not "]
            ),
            inner,
        )
        | st.builds("({} {} {})".format, inner, st.sampled_from(["+", "*", "/", "**", "==", "<", "and"]), inner)
    ),
    max_leaves=4,
)
VALUES = st.recursive(
    st.sampled_from([*SCRAPS, *WORDS, None, True, 0, 2, -1, 1e99, 0.5, "long", "normal", "all"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["term", "distribution", "from", "north", "utility", "min", 1]), inner, max_size=3
        )
    ),
    max_leaves=4,
)


def edits(length):
    return st.lists(
        st.tuples(st.integers(0, length), st.integers(0, 12), st.sampled_from(SCRAPS)), min_size=1, max_size=3
    )


def replacements(content, pattern):
    """One whole cell or number replaced, which more often leaves an input that can be used."""
    spans = [(match.start(), len(match[0])) for match in re.finditer(pattern, content)]
    return st.builds(lambda span, scrap: [(*span, scrap)], st.sampled_from(spans), st.sampled_from(NUMBERS))


def edited(content, changes):
    for at, removed, scrap in changes:
        content = content[:at] + scrap.encode() + content[at + removed :]
    return content


def paths(values, prefix=()):
    for key, value in values.items():
        yield (*prefix, key)
        if isinstance(value, dict):
            yield from paths(value, (*prefix, key))


def estimate(spec, data=FRAME):
    fit = dlcm_cli.estimate(spec, data)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["loglik"] <= 1e-9
    assert "Log-likelihood" in repr(fit) and len(fit.decode()) == fit.n_occasions
    return fit


def simulate(spec):
    assert "true_class" in dlcm_cli.simulate(spec, people=3)


def shares_accepted(inputs, count, *uses):
    """For each use, the share of the inputs that it ran on. It must refuse the others with an InputError."""
    accepted = []

    def accepts(use, value):
        try:
            use(value)
        except InputError as error:
            assert len(str(error).split()) > 3, "an error is explained in a sentence"
            return False
        return True

    @settings(max_examples=count)
    @given(inputs)
    def attempt(value):
        accepted.append([accepts(use, value) for use in uses])

    attempt()
    return np.mean(accepted, axis=0)


def estimate_on(content):
    return estimate(SPEC, DataFile("f.csv", content))


def assert_some_run_and_some_are_refused(shares):
    """Refusing everything would also avoid a traceback, and would leave the code after the checks untried."""
    assert ((shares > 0.05) & (shares < 0.95)).all(), shares


def test_the_undamaged_spec_and_data_give_one_fit(tmp_path):
    (tmp_path / "spec.yaml").write_bytes(TEXT)
    assert estimate(tmp_path / "spec.yaml").loglik == pytest.approx(estimate_on(CSV).loglik)


@pytest.mark.slow
def test_damaged_data():
    scrambled = (edits(len(CSV)) | edits(120)).map(lambda changes: edited(CSV, changes))
    assert shares_accepted(scrambled, 200, estimate_on) < 0.5
    one_cell = replacements(CSV, rb"[^,\n]+").map(lambda changes: edited(CSV, changes))
    assert_some_run_and_some_are_refused(shares_accepted(one_cell, 40, estimate_on))


def test_arbitrary_bytes_are_never_fitted():
    starts = [b"", b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xff\xfe", b"BZh9", CSV[: CSV.index(b"\n") + 1]]
    files = st.builds(bytes.__add__, st.sampled_from(starts), st.binary(max_size=60))
    assert shares_accepted(files, 100, estimate_on) == 0


@pytest.mark.slow
def test_damaged_spec_text(tmp_path):
    def saved(content):
        (tmp_path / "spec.yaml").write_bytes(content)
        return tmp_path / "spec.yaml"

    uses = (lambda text: estimate(saved(text))), (lambda text: simulate(saved(text)))
    assert not shares_accepted(st.binary(max_size=40), 50, *uses).any()
    texts = (edits(len(TEXT)) | replacements(TEXT, rb"[0-9.]*[0-9]")).map(lambda changes: edited(TEXT, changes))
    assert_some_run_and_some_are_refused(shares_accepted(texts, 100, *uses))


@pytest.mark.slow
def test_any_value_under_any_key():
    def with_value(keys, value):
        spec = section = dlcm_cli.load_spec(SPEC).resolved()
        for key in keys[:-1]:
            section = section[key]
        section[keys[-1]] = value
        return spec

    values = VALUES | st.sampled_from([None, 0, 1, 2, 0.5])
    specs = st.builds(with_value, st.sampled_from(list(paths(dlcm_cli.load_spec(SPEC).resolved()))), values)
    assert_some_run_and_some_are_refused(shares_accepted(specs, 200, estimate, simulate))


@pytest.mark.slow
def test_any_expression():
    def with_term(expression, in_utility):
        spec = copy.deepcopy(SPEC)
        section, key = (spec["classes"]["think"]["utility"], "time") if in_utility else (spec["transition"], "late")
        section[key] = expression
        return spec

    specs = st.builds(with_term, EXPRESSIONS, st.booleans())
    assert_some_run_and_some_are_refused(shares_accepted(specs, 250, estimate, simulate))
