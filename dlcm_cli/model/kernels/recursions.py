"""Forward-backward over one person's rows: scaled, which is fast, and in logarithms, which is always safe.

Columns of the scratch arrays are counted from the block's first person, `first`.
"""

from typing import Any

import numpy as np

from dlcm_cli.base.compiled import inlined, subroutine
from dlcm_cli.model.kernels.elementary import exp, log, log_add
from dlcm_cli.model.kernels.types import FLOOR, RISK_LIMIT, Logits, Rows


@subroutine
def smooth(model: Logits, first: int, end: int, rows: Rows, in_logs: bool) -> tuple[float, bool]:
    """Set rows.weight for a block of people. Returns their log-likelihood, and whether it is exact."""
    n_classes, n_alternatives, offset = model.n_classes, model.n_alternatives, model.starts[first]
    loglik, risk = 0.0, 0.0
    if in_logs:
        clear_weights(rows, model.starts[end] - offset)
    for person in range(first, end):
        if in_logs:
            loglik += forward_in_logs(model, first, person, rows)
            backward_in_logs(model, first, person, rows, 1.0)
            continue
        start, stop = model.starts[person] - offset, model.starts[person + 1] - offset
        if n_classes == 2:  # the same code, unrolled by the compiler for the usual case
            own, doubt = _scaled(np.int64(2), n_alternatives, person - first, start, stop, rows)
        else:
            own, doubt = _scaled(n_classes, n_alternatives, person - first, start, stop, rows)
        loglik += own
        risk += doubt
    return loglik, risk < RISK_LIMIT


@inlined
def _scaled(n_classes: Any, n_alternatives: int, column: int, start: int, end: int, rows: Rows) -> tuple[float, float]:
    prob, weight, alpha, inverse = rows.prob, rows.weight, rows.alpha, rows.spare[0]
    beta, onward = rows.carry[0], rows.carry[1]
    moves = n_classes * n_alternatives
    initial = moves + n_classes * n_classes
    loglik, product = 0.0, 1.0
    for t in range(start, end):
        scale = 0.0
        for s in range(n_classes):
            prior = FLOOR
            if t == start:
                prior += prob[initial + s, column]
            else:
                for r in range(n_classes):
                    prior += alpha[r, t - 1] * prob[moves + r * n_classes + s, t]
            joint = prior * (prob[(s + 1) * n_alternatives - 1, t] + FLOOR)
            alpha[s, t] = joint
            scale += joint
        reciprocal = inverse[t] = 1.0 / scale
        for s in range(n_classes):
            alpha[s, t] *= reciprocal
        product *= scale
        if product < 1e-150:
            loglik, product = loglik + log(product), 1.0

    risk = 0.0
    for s in range(n_classes):
        beta[s] = 1.0
    for t in range(end - 1, start - 1, -1):
        for s in range(n_classes):
            chosen, scaled = (s + 1) * n_alternatives - 1, beta[s] * inverse[t]
            weight[chosen, t] = alpha[s, t] * beta[s]
            onward[s] = (prob[chosen, t] + FLOOR) * scaled
            risk += scaled
        for r in range(n_classes):
            before, total = (alpha[r, t - 1] if t > start else 0.0), 0.0
            for s in range(n_classes):
                step = prob[moves + r * n_classes + s, t] * onward[s]
                weight[moves + r * n_classes + s, t] = before * step
                total += step
            beta[r] = total
    for s in range(n_classes):
        weight[initial + s, column] = weight[(s + 1) * n_alternatives - 1, start]
    return loglik + log(product), risk


@subroutine
def log_prior(model: Logits, first: int, person: int, t: int, s: int, rows: Rows) -> float:
    """log P(class s on row t | earlier choices), once the forward pass has reached t - 1."""
    n_classes, moves = model.n_classes, model.n_classes * model.n_alternatives
    if t == model.starts[person] - model.starts[first]:
        return float(rows.log_prob[moves + n_classes * n_classes + s, person - first])
    total: float = rows.alpha[0, t - 1] + rows.log_prob[moves + s, t]
    for r in range(1, n_classes):
        total = log_add(total, rows.alpha[r, t - 1] + rows.log_prob[moves + r * n_classes + s, t])
    return total


@subroutine
def forward_in_logs(model: Logits, first: int, person: int, rows: Rows) -> float:
    """Leaves normalised log forward variables in rows.alpha, and each row's log-likelihood in spare[0]."""
    n_classes, n_alternatives = model.n_classes, model.n_alternatives
    start, end = model.starts[person] - model.starts[first], model.starts[person + 1] - model.starts[first]
    loglik = 0.0
    for t in range(start, end):
        scale = 0.0
        for s in range(n_classes):
            prior = log_prior(model, first, person, t, s, rows)
            rows.alpha[s, t] = prior + rows.log_prob[(s + 1) * n_alternatives - 1, t]
            scale = log_add(scale, rows.alpha[s, t]) if s else rows.alpha[s, t]
        for s in range(n_classes):
            rows.alpha[s, t] -= scale
        rows.spare[0, t] = scale
        loglik += scale
    return loglik


@subroutine
def backward_in_logs(model: Logits, first: int, person: int, rows: Rows, share: float) -> None:
    """Adds `share` times the posterior to rows.weight, and leaves that part of gamma in rows.alpha."""
    n_classes, n_alternatives = model.n_classes, model.n_alternatives
    start, end = model.starts[person] - model.starts[first], model.starts[person + 1] - model.starts[first]
    beta, onward = rows.carry[0], rows.carry[1]
    moves = n_classes * n_alternatives
    for s in range(n_classes):
        beta[s] = 0.0
    for t in range(end - 1, start - 1, -1):
        for s in range(n_classes):
            chosen = (s + 1) * n_alternatives - 1
            rows.alpha[s, t] = share * _probability(rows.alpha[s, t] + beta[s])
            rows.weight[chosen, t] += rows.alpha[s, t]
            onward[s] = rows.log_prob[chosen, t] + beta[s] - rows.spare[0, t]
        for r in range(n_classes if t > start else 0):
            for s in range(n_classes):
                step = rows.log_prob[moves + r * n_classes + s, t] + onward[s]
                rows.weight[moves + r * n_classes + s, t] += share * _probability(rows.alpha[r, t - 1] + step)
                beta[r] = log_add(beta[r], step) if s else step
    for s in range(n_classes):
        rows.weight[moves + n_classes * n_classes + s, person - first] += rows.alpha[s, start]


@inlined
def _probability(log_value: float) -> float:
    """Rounding can lift a sum of huge logarithms above zero."""
    return exp(0.0 if log_value > 0.0 else log_value)


@subroutine
def clear_weights(rows: Rows, n: int) -> None:
    for slot in range(len(rows.weight)):
        weight = rows.weight[slot]
        for t in range(n):
            weight[t] = 0.0
