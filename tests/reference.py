"""The model of `modes_spec`, written the slow and obvious way, sharing no code with the package."""

import itertools

import numpy as np
from scipy.special import log_softmax, logsumexp

from tests.panels import MODES

CLASSES = "abc"


def people(frame):
    """Each person's modelled rows, which are all but the first, with the choice before each."""
    for _, rows in frame.sort_values(["id", "day"]).groupby("id"):
        yield rows.assign(previous=rows["mode"].shift()).iloc[1:].to_dict("records")


def log_choice(values, row, k, mode=None):
    """`values` may hold arrays, one entry for each node of a quadrature."""
    on_offer = MODES[: 2 + row["has_car"]]

    def utility(m):
        terms = {"price": row[f"price_{m}"], "time": row[f"time_{m}"], "bus": m == "bus", "lag": m == row["previous"]}
        return sum(values.get(f"{k}.{name}", 0.0) * x for name, x in terms.items())

    logs = log_softmax(np.array(np.broadcast_arrays(*map(utility, on_offer))), axis=0)
    return logs[on_offer.index(mode or row["mode"])]


def log_membership(values, prefix, row, k):
    if f"{prefix}.a.constant" not in values:
        return 0.0 if prefix.endswith(k) else -np.inf
    utilities = [values[f"{prefix}.{s}.constant"] + values[f"{prefix}.{s}.rain"] * row["rain"] for s in "ab"]
    return log_softmax([*utilities, 0.0])[CLASSES.index(k)]


def log_joint(values, rows, log_emission=log_choice):
    """log P(choices, path) for every class path."""
    emissions = [{k: log_emission(values, row, k) for k in CLASSES} for row in rows]
    moves = [
        {(r, s): log_membership(values, f"transition.{r}", row, s) for r in CLASSES for s in CLASSES} for row in rows
    ]
    return {
        path: log_membership(values, "initial", rows[0], path[0])
        + sum(emissions[t][k] for t, k in enumerate(path))
        + sum(moves[t + 1][pair] for t, pair in enumerate(itertools.pairwise(path)))
        for path in itertools.product(CLASSES, repeat=len(rows))
    }


def summarise(joints):
    """The log-likelihood, smoothed probabilities (K, n) and best paths, from each person's `log_joint`."""
    loglik, smoothed, best = 0.0, [], []
    for joint in joints:
        total = logsumexp(list(joint.values()))
        loglik += total
        path = max(joint, key=joint.get)
        best += [CLASSES.index(k) for k in path]
        smoothed += [
            [sum(np.exp(v - total) for p, v in joint.items() if p[t] == k) for k in CLASSES] for t in range(len(path))
        ]
    return loglik, np.array(smoothed).T, np.array(best)


def forward(values, rows):
    """The log-likelihood of one long sequence."""
    alpha = np.array([log_membership(values, "initial", rows[0], k) for k in CLASSES])
    for t, row in enumerate(rows):
        if t:
            moves = np.array([[log_membership(values, f"transition.{r}", row, s) for s in CLASSES] for r in CLASSES])
            alpha = np.logaddexp.reduce(alpha[:, None] + moves, axis=0)
        alpha = alpha + [log_choice(values, row, k) for k in CLASSES]
    return logsumexp(alpha)


def gradient(function, theta, step=1e-5):
    return np.array([(function(theta + h) - function(theta - h)) / (2 * step) for h in step * np.eye(len(theta))])
