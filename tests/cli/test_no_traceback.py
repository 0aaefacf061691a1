"""Whatever a spec or a file holds, the outcome is a fit or an InputError."""

import contextlib
import copy
import json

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


def edited(content, changes):
    for at, removed, scrap in changes:
        content = content[:at] + scrap.encode() + content[at + removed :]
    return content


def paths(values, prefix=()):
    for key, value in values.items():
        yield (*prefix, key)
        if isinstance(value, dict):
            yield from paths(value, (*prefix, key))


def attempt(spec, data=FRAME):
    with contextlib.suppress(InputError):
        fit = dlcm_cli.estimate(spec, data)
        assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["loglik"] <= 1e-9
        assert "Log-likelihood" in repr(fit) and len(fit.decode()) == fit.n_occasions


def attempt_both(spec):
    attempt(spec)
    with contextlib.suppress(InputError):
        assert "true_class" in dlcm_cli.simulate(spec, people=3)


@settings(max_examples=250)
@given(edits(len(CSV)) | edits(120))
def test_damaged_data(changes):
    attempt(SPEC, DataFile("f.csv", edited(CSV, changes)))


@settings(max_examples=100)
@given(
    st.sampled_from([b"", b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xff\xfe", b"BZh9", CSV[: CSV.index(b"\n") + 1]]),
    st.binary(max_size=60),
)
def test_arbitrary_bytes_as_data(prefix, content):
    attempt(SPEC, DataFile("f.csv", prefix + content))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("specs") / "spec.yaml"


TEXT = yaml.safe_dump(SPEC, sort_keys=False, default_flow_style=None).encode()


@settings(max_examples=200)
@given(edits(len(TEXT)).map(lambda changes: edited(TEXT, changes)) | st.binary(max_size=40))
def test_damaged_spec_text(path, content):
    path.write_bytes(content)
    attempt_both(path)


@settings(max_examples=300)
@given(st.sampled_from(list(paths(dlcm_cli.load_spec(SPEC).resolved()))), VALUES)
def test_any_value_under_any_key(keys, value):
    spec = section = dlcm_cli.load_spec(SPEC).resolved()
    for key in keys[:-1]:
        section = section[key]
    section[keys[-1]] = value
    attempt_both(spec)


@settings(max_examples=250)
@given(EXPRESSIONS, st.booleans())
def test_any_expression(expression, in_utility):
    spec = copy.deepcopy(SPEC)
    section, key = (spec["classes"]["think"]["utility"], "time") if in_utility else (spec["transition"], "late")
    section[key] = expression
    attempt_both(spec)
