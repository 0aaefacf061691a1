"""Likelihood, scores and posteriors of a model without random coefficients, and its M-step."""

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.compiled import kernel, subroutine
from dlcm_cli.model.kernels import logits
from dlcm_cli.model.kernels.recursions import smooth
from dlcm_cli.model.kernels.types import Logits, Output, Rows


@kernel
def evaluate(model: Logits, theta: Floats, blocks: Ints, rows: Rows, out: Output) -> None:
    """Block b holds the people blocks[b] to blocks[b + 1]."""
    for block in range(len(blocks) - 1):
        first, end = blocks[block], blocks[block + 1]
        for attempt in range(2):
            logits.probabilities(model, theta, first, end, rows, attempt == 1)
            out.loglik[block], exact = smooth(model, first, end, rows, attempt == 1)
            if exact:
                break
        logits.save_posterior(model, first, end, rows, out)
        logits.add_scores(model, first, end, rows, out.score[block])


@kernel
def weighted_logits(
    model: Logits,
    theta: Floats,
    posterior: Floats,
    blocks: Ints,
    rows: Rows,
    means: Floats,
    values: Floats,
    score: Floats,
    information: Floats,
) -> None:
    """Add each logit's weighted log-likelihood to values (logits,), with its score (P,) and information (P, P).

    Logits with random coefficients are left out. `means` is scratch of shape (P, C).
    """
    with_logs = bool(1)  # not a literal, for which Numba would compile each subroutine again
    for block in range(len(blocks) - 1):
        first, end = blocks[block], blocks[block + 1]
        logits.probabilities(model, theta, first, end, rows, with_logs)
        logits.load_posterior(model, first, end, rows, posterior)
        for logit in range(len(model.table)):
            first_slot, n_options = model.table[logit, 2], model.table[logit, 3]
            if n_options < 2 or model.table[logit, 4]:
                continue
            n = logits.columns_of(model, logit, first, end)[1]
            for m in range(n_options - 1 if logit < model.n_classes else 0, n_options):
                values[logit] += logits.dot(rows.weight[first_slot + m], rows.log_prob[first_slot + m], n)
            _add_information(model, logit, first, end, rows, means, information)
        logits.add_scores(model, first, end, rows, score)


@subroutine
def _add_information(
    model: Logits, logit: int, first: int, end: int, rows: Rows, means: Floats, information: Floats
) -> None:
    """The weighted covariance of the features under the logit's probabilities, in the lower triangle."""
    x = model.x_initial if logit == 2 * model.n_classes else model.x
    start, n = logits.columns_of(model, logit, first, end)
    entries = model.entries[model.table[logit, 0] : model.table[logit, 1]]
    logits.total_weight(model, logit, n, rows)
    total, weighted = rows.spare[0], rows.spare[1]
    if len(entries) == 0:
        return
    lowest, highest = entries[0, 2], entries[len(entries) - 1, 2]
    binary = model.table[logit, 3] == 2
    for p in range(highest - lowest + 1):
        for i in range(n):
            means[p, i] = 0.0
    run = 0
    for e in range(len(entries)):
        run = run if entries[run, 0] == entries[e, 0] else e
        prob, feature, mean = (rows.prob[entries[e, 0]], x[entries[e, 1], start:], means[entries[e, 2] - lowest])
        if binary:
            base = rows.prob[entries[e, 0] + 1]
            for i in range(n):
                weighted[i] = total[i] * prob[i] * base[i] * feature[i]
        else:
            for i in range(n):
                weighted[i] = total[i] * prob[i] * feature[i]
                mean[i] += prob[i] * feature[i]
        for f in range(run, e + 1):
            information[entries[e, 2], entries[f, 2]] += logits.dot(weighted, x[entries[f, 1], start:], n)
    for p in range(0 if binary else highest - lowest + 1):
        for i in range(n):
            weighted[i] = total[i] * means[p, i]
        for q in range(p + 1):
            information[lowest + p, lowest + q] -= logits.dot(weighted, means[q], n)
