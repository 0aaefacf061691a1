"""Probabilities and scores of the logits that do not depend on draws, vectorised over a block's rows."""

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.compiled import subroutine
from dlcm_cli.model.kernels.elementary import exp, larger, log, log_share
from dlcm_cli.model.kernels.types import UNAVAILABLE, Logits, Output, Rows


@subroutine
def softmax(values: Floats, first: int, n_options: int, n: int, spare: Floats) -> None:
    """Turn the utilities in values[first:], but for the base's, into probabilities, in n columns.

    Leaves the largest utility in spare[0] and the sum of exp(utility - largest) in spare[1].
    """
    top, total, base = spare[0], spare[1], values[first + n_options - 1]
    if n_options == 2:
        other = values[first]
        for i in range(n):  # a loop of its own, so that successive exps overlap
            base[i] = exp(-abs(other[i]))
        for i in range(n):
            u, small = other[i], base[i]
            large = 1.0 / (1.0 + small)
            top[i], total[i] = larger(u, 0.0), 1.0 + small
            other[i] = large if u > 0.0 else small * large
            base[i] = small * large if u > 0.0 else large
        return
    for i in range(n):
        top[i] = 0.0
    for slot in range(first, first + n_options - 1):
        option = values[slot]
        for i in range(n):
            top[i] = larger(option[i], top[i])
    for i in range(n):
        total[i] = base[i] = exp(-top[i])
    for slot in range(first, first + n_options - 1):
        option = values[slot]
        for i in range(n):
            option[i] = exp(option[i] - top[i])
            total[i] += option[i]
    inverse = spare[2]
    for i in range(n):
        inverse[i] = 1.0 / total[i]
    for slot in range(first, first + n_options):
        option = values[slot]
        for i in range(n):
            option[i] *= inverse[i]


@subroutine
def columns_of(model: Logits, logit: int, first: int, end: int) -> tuple[int, int]:
    """The first column, and the number of columns, that these people have in a logit's features."""
    if logit == 2 * model.n_classes:
        return first, end - first
    return model.starts[first], model.starts[end] - model.starts[first]


@subroutine
def utilities(model: Logits, theta: Floats, logit: int, first: int, end: int, out: Floats) -> None:
    x = model.x_initial if logit == 2 * model.n_classes else model.x
    start, n = columns_of(model, logit, first, end)
    first_slot, n_options = model.table[logit, 2], model.table[logit, 3]
    for m in range(n_options):
        u = out[first_slot + m]
        for i in range(n):
            u[i] = 0.0
        if logit < model.n_classes and m < n_options - 1 and model.closed.shape[1] > 0:
            closed = model.closed[m, start:]
            for i in range(n):
                u[i] = UNAVAILABLE if closed[i] else 0.0
    for entry in range(model.table[logit, 0], model.table[logit, 1]):
        u, feature = out[model.entries[entry, 0]], x[model.entries[entry, 1], start:]
        coefficient = theta[model.entries[entry, 2]]
        for i in range(n):
            u[i] += coefficient * feature[i]


@subroutine
def probabilities(model: Logits, theta: Floats, first: int, end: int, rows: Rows, with_logs: bool) -> None:
    """Fill rows.prob for every logit without random coefficients. Classes that are never left stay as set."""
    for logit in range(len(model.table)):
        first_slot, n_options = model.table[logit, 2], model.table[logit, 3]
        if n_options == 0 or model.table[logit, 4]:
            continue
        n = columns_of(model, logit, first, end)[1]
        utilities(model, theta, logit, first, end, rows.prob)
        if with_logs:
            utilities(model, theta, logit, first, end, rows.log_prob)
        softmax(rows.prob, first_slot, n_options, n, rows.spare)
        if with_logs:
            top, total = rows.spare[0], rows.spare[1]
            for i in range(n):
                total[i] = log(total[i])
            for slot in range(first_slot, first_slot + n_options):
                logs = rows.log_prob[slot]
                for i in range(n):
                    logs[i] = log_share(logs[i], top[i], total[i])


@subroutine
def total_weight(model: Logits, logit: int, n: int, rows: Rows) -> None:
    """Put each column's weight in a logit in rows.spare[0]. Of a choice, it all lies on the chosen alternative."""
    first_slot, n_options = model.table[logit, 2], model.table[logit, 3]
    base = rows.weight[first_slot + n_options - 1]
    total = rows.spare[0]
    for i in range(n):
        total[i] = base[i]
    for m in range(0 if logit < model.n_classes else n_options - 1):
        weight = rows.weight[first_slot + m]
        for i in range(n):
            total[i] += weight[i]


@subroutine
def add_scores(model: Logits, first: int, end: int, rows: Rows, score: Floats) -> None:
    """Fisher's identity: the score is that of each logit under the posterior weights.

    The rivals of a class with random coefficients already hold their residuals, averaged over draws.
    """
    for logit in range(len(model.table)):
        first_slot, n_options = model.table[logit, 2], model.table[logit, 3]
        x = model.x_initial if logit == 2 * model.n_classes else model.x
        start, n = columns_of(model, logit, first, end)
        if n_options > 1 and not model.table[logit, 4]:
            total_weight(model, logit, n, rows)
            total = rows.spare[0]
            for slot in range(first_slot, first_slot + n_options - 1):
                residual, prob = rows.weight[slot], rows.prob[slot]
                if logit < model.n_classes:
                    for i in range(n):
                        residual[i] = -total[i] * prob[i]
                else:
                    for i in range(n):
                        residual[i] -= total[i] * prob[i]
        for entry in range(model.table[logit, 0], model.table[logit, 1]):
            feature = x[model.entries[entry, 1], start:]
            score[model.entries[entry, 2]] += dot(rows.weight[model.entries[entry, 0]], feature, n)


@subroutine
def save_posterior(model: Logits, first: int, end: int, rows: Rows, out: Output) -> None:
    if out.posterior.shape[1] > 0:
        start = model.starts[first]
        for i in range(len(out.posterior)):
            weight, saved = rows.weight[posterior_slot(model, i)], out.posterior[i, start:]
            for t in range(model.starts[end] - start):
                saved[t] = weight[t]


@subroutine
def load_posterior(model: Logits, first: int, end: int, rows: Rows, posterior: Floats) -> None:
    start, n_classes = model.starts[first], model.n_classes
    for i in range(len(posterior)):
        weight, saved = rows.weight[posterior_slot(model, i)], posterior[i, start:]
        for t in range(model.starts[end] - start):
            weight[t] = saved[t]
    for k in range(n_classes):
        for person in range(first, end):
            rows.weight[model.table[2 * n_classes, 2] + k, person - first] = posterior[k, model.starts[person]]


@subroutine
def posterior_slot(model: Logits, i: int) -> int:
    n_classes, n_alternatives = model.n_classes, model.n_alternatives
    return (i + 1) * n_alternatives - 1 if i < n_classes else n_classes * n_alternatives + i - n_classes


@subroutine
def dot(a: Floats, b: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total
