"""`mixing: person`: the recursion for every draw, and the mean of whole-sequence likelihoods."""

from dlcm_cli.base.arrays import Array, Floats
from dlcm_cli.base.compiled import kernel, subroutine
from dlcm_cli.model.kernels import logits
from dlcm_cli.model.kernels.elementary import dot, exp, larger, log
from dlcm_cli.model.kernels.lanes import adapt_normals, add_random_scores, batch_at, choice_probabilities, draw_normals
from dlcm_cli.model.kernels.recursion import backward, forward, sequence_of
from dlcm_cli.model.kernels.types import RISK_LIMIT, UNAVAILABLE, Block, Draws, Form, Logits, Output, Scratch


@kernel
def evaluate(
    form: Form, model: Logits, draws: Draws, theta: Floats, trial: Floats, blocks: Array, scratch: Scratch, out: Output
) -> None:
    """L_i = the mean over draws of weight * L_i(beta), with its score. Each block is one person.

    With a `trial` (P,) that is not empty, gives instead what the M-step improves: the sum of
    gamma log P(y_t | k, beta) over the random classes, with gamma at theta and P at the trial.
    """
    rows, lanes, trellis = scratch
    logs, revising, share = len(form.logs) > 0, len(trial) > 0, trellis.share
    prob, emission = (rows.log_prob, lanes.log_chosen) if logs else (rows.prob, lanes.chosen)
    for position in range(len(blocks)):
        block = blocks[position]
        person, score = block.first_person, out.score[block.index]
        sequence = sequence_of(model, block, person)
        means = out.coefficients[block.index] if len(out.coefficients) else score[:0]
        logits.probabilities(model, theta, block, rows, logs)
        logits.scale_counts(model, block, rows, 0.0)
        # Sums over draws are kept relative to the likeliest draw so far, exp(top).
        top, total, risk, expected = UNAVAILABLE, 0.0, 0.0, 0.0
        for first_draw in range(0, draws.n_draws, len(share)):
            n, real = batch_at(draws, first_draw, len(share))
            draw_normals(draws, person, first_draw, n, lanes)
            if len(draws.cuts):
                adapt_normals(draws, person, first_draw, n, lanes)
            choice_probabilities(model, draws, theta, block, n, lanes, logs)
            _spread_plain_classes(model, block, n, prob, emission)
            forward(form, sequence, n, prob, emission, trellis)
            if len(out.by_draw):
                for k in range(len(form.classes)):
                    joint, last = out.by_draw[block.index, k, first_draw:], trellis.alpha[block.n_columns, k]
                    for b in range(real):
                        joint[b] = trellis.loglik[b] + lanes.log_weight[b] + log(last[b])
                continue
            peak = top
            for b in range(real):
                peak = larger(trellis.loglik[b] + lanes.log_weight[b], peak)
            if first_draw and peak > top:
                factor = exp(top - peak)
                total, risk, expected = total * factor, risk * factor, expected * factor
                logits.scale_counts(model, block, rows, factor)
                _scale(score, factor)
                _scale(means, factor)
            top = peak
            for b in range(n):
                share[b] = exp(trellis.loglik[b] + lanes.log_weight[b] - top) if b < real else 0.0
                total += share[b]
            risk += backward(form, sequence, n, prob, emission, trellis, rows.taken)
            for d in range(len(means)):
                means[d] += dot(share, lanes.beta[d], n)
            if revising:
                choice_probabilities(model, draws, trial, block, n, lanes, revising)
                for k in range(len(form.classes)):
                    for t in range(block.n_columns if model.logits[k].is_random else 0):
                        expected += logits.weighted_log(trellis.gamma[t, k], lanes.log_chosen[t, k], n)
            add_random_scores(model, draws, block, n, lanes, trellis.gamma, rows.residual, score)
        if len(out.by_draw):
            out.exact[block.index] = True  # these only guide the proposals
            continue
        weight = model.weights[person]
        logits.scale_counts(model, block, rows, weight / total)
        _scale(score, weight / total)
        _scale(means, 1.0 / total)
        out.loglik[block.index] = weight * (expected / total if revising else top + log(total / draws.n_draws))
        out.exact[block.index] = risk < RISK_LIMIT * total
        logits.copy_counts(model, block, rows, out.counts, len(out.counts.by_chain) > 0)
        logits.add_scores(model, theta, block, rows, score)


@subroutine
def _spread_plain_classes(model: Logits, block: Block, n: int, prob: Floats, emission: Floats) -> None:
    """A class without random coefficients has the same emission (T, K, B) in every lane."""
    for k in range(emission.shape[1]):
        for t in range(0 if model.logits[k].is_random else block.n_columns):
            lanes, common = emission[t, k], prob[(k + 1) * model.n_alternatives - 1, t]
            for b in range(n):
                lanes[b] = common


@subroutine
def _scale(values: Floats, factor: float) -> None:
    for i in range(len(values)):
        values[i] *= factor
