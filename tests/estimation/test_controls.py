"""Copies, a class's own alternatives, and equal, bounded and forbidden parameters, against plain NumPy and SciPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import softmax

import dlcm_cli
from dlcm_cli import InputError
from tests import reference
from tests.panels import codes, mixed_spec, model_of, modes_panel, random_values

PEOPLE, ROWS = 250, 6
RULE = {"x": "x", "w": "w"}
SPEC = {
    "data": {
        "person": "id",
        "order": "t",
        "choice": "y",
        "alternatives": [0, 1, 2],
        "attributes": {"x": "x{alt}", "w": "w{alt}"},
    },
    "classes": {"a": {"utility": RULE}, "b": {"utility": RULE}},
    "estimation": {"starts": 4},
}
TRUTH = {
    "initial.a.constant": 0.4,
    "transition.a.a.constant": 1.5,
    "transition.b.a.constant": -1.5,
    "a.x": 1.5,
    "a.w": -1.0,
    "b.x": -1.5,
    "b.w": -0.6,
}
CAPTIVE = {"a": {"utility": RULE}, "b": {"utility": RULE, "alternatives": [0, 1]}}


def parts(values, x, w, captive):
    """A missing constant is a forbidden move into a."""
    into_a = [1 / (1 + np.exp(-values[name])) if name in values else 0.0 for name in list(TRUTH)[:3]]
    closed = {"a": 0.0, "b": np.array([0, 0, -np.inf if captive else 0])}
    choices = np.stack(
        [softmax(values[f"{k}.x"] * x + values[f"{k}.w"] * w + closed[k], axis=-1) for k in "ab"], axis=2
    )
    moves = np.array([[p, 1 - p] for p in into_a])
    return moves[0], moves[1:], choices


def logliks(values, x, w, y, captive):
    first, moves, choices = parts(values, x, w, captive)
    emissions = np.take_along_axis(choices, y[:, :, None, None], axis=3)[..., 0]
    alpha = first * emissions[:, 0]
    for t in range(1, ROWS):
        alpha = alpha @ moves * emissions[:, t]
    return np.log(alpha.sum(axis=1))


def simulated(values, captive=False):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, PEOPLE, ROWS, 3))
    first, moves, choices = parts(values, x, w, captive)
    y, in_a = np.empty((PEOPLE, ROWS), int), np.full(PEOPLE, first[0])
    for t in range(ROWS):
        state = (rng.random(PEOPLE) > in_a).astype(int)
        y[:, t] = (rng.random((PEOPLE, 1)) > choices[np.arange(PEOPLE), t, state].cumsum(axis=1)).sum(axis=1)
        in_a = moves[state, 0]
    columns = {f"{name}{j}": v[..., j].ravel() for name, v in (("x", x), ("w", w)) for j in range(3)}
    index = {"id": np.repeat(np.arange(PEOPLE), ROWS), "t": np.tile(np.arange(ROWS), PEOPLE)}
    return pd.DataFrame(index | columns | {"y": y.ravel()}), (x, w, y, captive)


ONE_WAY = {name: value for name, value in TRUTH.items() if name != "transition.b.a.constant"}
CASES = {
    "equal": (TRUTH, {"equal": [["a.w", "b.w"]]}),
    "equal across parts": (TRUTH, {"equal": [["a.x", "transition.a.a.constant"], ["a.w", "b.w"]]}),
    "a bound that binds": (TRUTH, {"bounds": {"a.w": [-0.7, None], "b.x": [None, 0]}}),
    "bounds on a move": (TRUTH, {"bounds": {"transition.a.a.constant": [0, 1], "a.x": [0, None]}}),
    "equal and bounded": (TRUTH, {"equal": [["a.w", "b.w"]], "bounds": {"b.w": [None, -1.2]}}),
    "forbidden": (ONE_WAY, {"forbidden": ["transition.b.a"]}),
    "own alternatives": (TRUTH, {"classes": CAPTIVE}),
    "all at once": (
        ONE_WAY,
        {"classes": CAPTIVE, "forbidden": ["transition.b.a"], "equal": [["a.w", "b.w"]], "bounds": {"a.x": [None, 1]}},
    ),
}


@pytest.mark.parametrize("method", ["hybrid", "em"])
@pytest.mark.parametrize("case", CASES)
def test_estimates_errors_and_count_equal_scipys_on_a_separate_likelihood(case, method):
    truth, controls = CASES[case]
    frame, data = simulated(truth, "classes" in controls)
    leader = {name: name for name in truth} | {name: group[0] for group in controls.get("equal", []) for name in group}
    free = list(dict.fromkeys(leader.values()))
    ends = {leader[name]: bounds for name, bounds in controls.get("bounds", {}).items()}

    def by_person(theta):
        return logliks({name: theta[free.index(leader[name])] for name in truth}, *data)

    peer = minimize(
        lambda theta: -by_person(theta).sum(),
        [truth[name] for name in free],
        method="L-BFGS-B",
        jac="3-point",
        bounds=[ends.get(name, (None, None)) for name in free],
        options={"ftol": 1e-14, "gtol": 1e-7},
    )
    start = {"b.x": -1} if "a.x" in ends else {"a.x": 1, "b.x": -1}
    fit = dlcm_cli.estimate(SPEC | controls | {"start": start, "estimation": {"starts": 4, "method": method}}, frame)
    found, at = fit.parameters.loc[list(truth)], [free.index(leader[name]) for name in truth]
    assert fit.converged and len(fit.parameters) == len(truth) and fit.to_dict()["n_parameters"] == len(free)
    assert fit.loglik == pytest.approx(-peer.fun, abs=1e-5)
    assert_allclose(found["estimate"], peer.x[at], atol=2e-3)

    inside = np.array([value not in ends.get(name, ()) for name, value in zip(free, peer.x, strict=True)])
    hessian = reference.gradient(lambda t: reference.gradient(lambda u: by_person(u).sum(), t, 1e-4), peer.x, 1e-4)
    bread, scores = np.linalg.inv(-hessian[inside][:, inside]), reference.gradient(by_person, peer.x)[inside]
    for column, covariance in (("se", bread), ("robust_se", bread @ scores @ scores.T @ bread)):
        expected = np.full(len(free), np.nan)
        expected[inside] = np.sqrt(np.diag(covariance))
        assert_allclose(found[column].astype(float), expected[at], rtol=3e-3)
    assert ("at_bound" in codes(fit)) == (not inside.all()) == ("bounds" in controls)


def test_decoding_keeps_to_the_moves_and_alternatives_allowed():
    truth, controls = CASES["all at once"]
    frame, _ = simulated(truth, captive=True)
    decoded = dlcm_cli.estimate(SPEC | controls, frame).decode()
    in_b = (decoded["p_b"] > 0.5).to_numpy().reshape(PEOPLE, ROWS)
    path = (decoded["class"] == "b").to_numpy().reshape(PEOPLE, ROWS)
    assert np.diff(path.astype(int)).min() == 0 < np.diff(path.astype(int)).max() and (path == in_b).mean() > 0.95
    last_third = np.flip(np.flip(frame["y"].to_numpy().reshape(PEOPLE, ROWS) == 2, 1).cumsum(axis=1), 1) > 0
    assert (decoded["p_b"].to_numpy()[last_third.ravel()] == 0).all() and not path[last_third].any()


def test_the_reference_is_the_last_class_allowed():
    frame, forbidden = modes_panel(people=5), ["initial.c", "transition.a.c", "transition.b.a"]
    spec = mixed_spec("normal", "person") | {"forbidden": forbidden}
    model = model_of(spec, frame).with_mixing(None)
    theta, values = random_values(model)
    assert [name for name in values if name.endswith("constant")] == [
        f"{move}.constant"
        for move in ("initial.a", "transition.a.a", "transition.b.b", "transition.c.a", "transition.c.b")
    ]

    def share(prefix, row, k):
        allowed = [s for s in "abc" if f"{prefix}.{s}" not in forbidden]
        odds = {
            s: np.exp(values.get(f"{prefix}.{s}.constant", 0) + values.get(f"{prefix}.{s}.rain", 0) * row["rain"])
            for s in allowed
        }
        return odds.get(k, 0.0) / sum(odds.values())

    def likelihood(rows, path):
        prefixes = ["initial", *(f"transition.{k}" for k in path[:-1])]
        return np.prod(
            [
                share(*step) * np.exp(reference.log_choice(values, *step[1:]))
                for step in zip(prefixes, rows, path, strict=True)
            ]
        )

    expected = [
        sum(likelihood(rows, path) for path in itertools.product("abc", repeat=len(rows)))
        for rows in reference.people(frame)
    ]
    assert_allclose(model.by_person(theta)[0], np.log(expected), rtol=1e-12)


def test_copies_are_the_classes_written_out():
    frame, _ = simulated(TRUTH)
    copied = dlcm_cli.estimate(SPEC | {"classes": {"s": {"copies": 2, "utility": RULE}}}, frame)
    written = dlcm_cli.estimate(SPEC | {"classes": {"s_1": {"utility": RULE}, "s_2": {"utility": RULE}}}, frame)
    pd.testing.assert_frame_equal(copied.parameters, written.parameters)


@pytest.mark.parametrize("flipped", [False, True])
def test_classes_are_not_reordered_where_a_control_tells_them_apart(flipped):
    frame, _ = simulated(TRUTH | {"initial.a.constant": -2, "transition.b.a.constant": -2.5})
    bounds = {"a.x": [None, 0] if flipped else [0, None]}
    fit = dlcm_cli.estimate(SPEC | {"bounds": bounds, "estimation": {}}, frame)
    assert fit.loglik == pytest.approx(dlcm_cli.estimate(SPEC, frame).loglik, abs=1e-5)
    assert (fit.to_dict()["class_shares"]["a"] > 0.5) == flipped


@pytest.mark.parametrize("mixing", ["person", "occasion"])
def test_em_holds_a_parameter_that_a_random_class_shares_with_a_plain_one(mixing):
    frame, _ = simulated(TRUTH)
    classes = {"a": {"utility": RULE | {"x": {"term": "x", "distribution": "normal"}}}, "b": {"utility": RULE}}
    spec = SPEC | {
        "classes": classes,
        "equal": [["a.w", "b.w"]],
        "fixed": {"a.x.sd": 0.7},
        "start": {"a.x": 1, "b.x": -1},
    }
    hybrid, em = (
        dlcm_cli.estimate(
            spec
            | {"estimation": {"starts": 1, "draws": 16, "mixing": mixing, "integration": "plain", "method": method}},
            frame,
        )
        for method in ("hybrid", "em")
    )
    assert em.converged and em.parameters.loc["a.w", "estimate"] == em.parameters.loc["b.w", "estimate"]
    assert_allclose(em.parameters["estimate"], hybrid.parameters["estimate"], atol=1e-3)


@pytest.mark.parametrize(
    ("controls", "words"),
    [
        ({"equal": [["a.x", "b.z"]]}, "equal.*unknown parameter .b.z"),
        ({"equal": [["a.x", "a.x"]]}, "two or more different"),
        ({"equal": [["a.x", "b.x"]], "fixed": {"a.x": 1, "b.x": 2}}, "equal, but have different values"),
        ({"equal": [["a.x", "b.x"]], "bounds": {"a.x": [1, None], "b.x": [None, 0]}}, "no range is left"),
        (
            {"equal": [["a.x", "b.x"]], "bounds": {"a.x": [1, None]}, "fixed": {"b.x": 0}},
            "outside the parameter's bounds",
        ),
        ({"bounds": {"a.x": [2, 1]}}, "bounds.*low below high"),
        ({"bounds": {"a.x": [0, 1]}, "start": {"a.x": 2}}, "start.*outside"),
        ({"forbidden": ["initial.a", "initial.b"]}, "every first class is forbidden"),
        ({"forbidden": ["transition.a.a", "transition.a.b"]}, "every move out of a"),
        ({"forbidden": ["initial.b", "transition.a.b"]}, "nobody can ever be in"),
        ({"forbidden": ["transition.a.c"]}, "is not a move"),
        ({"forbidden": ["transition.b.a"], "fixed": {"transition.b.a.constant": 0}}, "A forbidden move has none"),
        ({"forbidden": ["transition.b.a"], "transition": "none"}, "never left"),
        ({"classes": {"s": {"copies": 2, "utility": RULE}, "s_2": {"utility": RULE}}}, "two classes would be called"),
        ({"classes": {"a": CAPTIVE["b"], "b": CAPTIVE["b"]}}, "no class can choose .2.*row"),
        ({"classes": CAPTIVE, "forbidden": ["initial.a"]}, "no class that the person could be in"),
        ({"classes": CAPTIVE | {"a": {"utility": RULE, "alternatives": [0, 7]}}}, "classes.a.alternatives.*7"),
    ],
)
def test_controls_that_cannot_hold_are_refused_with_their_place(controls, words):
    with pytest.raises(InputError, match=words):
        dlcm_cli.estimate(SPEC | controls, simulated(TRUTH)[0])
