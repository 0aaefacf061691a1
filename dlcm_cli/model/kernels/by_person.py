"""`mixing: person`: forward-backward for every draw, and the mean of whole-sequence likelihoods."""

import math

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.compiled import kernel, subroutine
from dlcm_cli.model.kernels import logits
from dlcm_cli.model.kernels.elementary import exp, larger, log
from dlcm_cli.model.kernels.lanes import add_random_scores, base_utilities, choice_probabilities, draw_coefficients
from dlcm_cli.model.kernels.recursions import backward_in_logs, clear_weights, forward_in_logs
from dlcm_cli.model.kernels.types import FLOOR, RISK_LIMIT, Draws, Lanes, Logits, Output, Rows

_LOG_RESCALE = math.log(1e150)


@kernel
def evaluate(
    model: Logits, draws: Draws, theta: Floats, trial: Floats, people: Ints, rows: Rows, lanes: Lanes, out: Output
) -> None:
    """The log-likelihood and score of each person in people[:-1].

    With a `trial` that is not empty, gives instead what the M-step improves: the log-probability of
    the choices in the random classes at `trial`, under the posterior at theta, and its score.
    """
    revising = len(trial) > 0
    for block in range(len(people) - 1):
        person, score = people[block], out.score[block]
        n_rows = model.starts[person + 1] - model.starts[person]
        means = out.coefficients[block] if len(out.coefficients) else score[:0]
        base_utilities(model, theta, person, lanes.base[0])
        if revising:
            base_utilities(model, trial, person, lanes.base[1])
        for attempt in range(2):
            in_logs = attempt == 1
            logits.probabilities(model, theta, person, person + 1, rows, in_logs)
            clear_weights(rows, n_rows)
            _rescale(0.0, n_rows, rows, score, means)
            # Sums over draws are kept relative to the likeliest draw so far, exp(top).
            top, total, risk, expected = -1e300, 0.0, 0.0, 0.0
            width = 1 if in_logs else lanes.z.shape[1]
            for first_draw in range(0, draws.n_draws, width):
                n, real = min(width, draws.points.shape[1] - first_draw), min(width, draws.n_draws - first_draw)
                draw_coefficients(draws, theta, person, first_draw, n, lanes)
                choice_probabilities(model, draws, lanes.base[0], person, n, lanes, in_logs)
                share = lanes.spare[4]
                if in_logs:
                    share[0] = forward_for_one_draw(model, person, n - 1, rows, lanes)
                else:
                    _forward(model, n_rows, n, rows.prob, lanes)
                peak = top
                for b in range(real):
                    peak = larger(share[b], peak)
                if peak > top:
                    factor, top = exp(top - peak), peak
                    total, risk, expected = total * factor, risk * factor, expected * factor
                    _rescale(factor, n_rows, rows, score, means)
                for b in range(n):
                    share[b] = exp(share[b] - top) if b < real else 0.0
                    total += share[b]
                if in_logs:
                    _backward_for_one_draw(model, person, rows, lanes)
                else:
                    risk += _backward(model, n_rows, n, rows, lanes)
                for d in range(len(means)):
                    means[d] += logits.dot(share, lanes.beta[d], n)
                if revising:
                    draw_coefficients(draws, trial, person, first_draw, n, lanes)
                    choice_probabilities(model, draws, lanes.base[1], person, n, lanes, revising)
                    for i in range(n_rows * model.n_classes):
                        if model.table[i % model.n_classes, 4]:
                            expected += logits.dot(lanes.posterior[i], lanes.log_chosen[i], n)
                add_random_scores(model, draws, person, n, lanes, rows.weight, score)
            if risk < RISK_LIMIT * total:
                break
        _rescale(1.0 / total, n_rows, rows, score, means)
        out.loglik[block] = expected / total if revising else top + log(total / draws.n_draws)
        logits.save_posterior(model, person, person + 1, rows, out)
        logits.add_scores(model, person, person + 1, rows, score)


@subroutine
def _rescale(factor: float, n_rows: int, rows: Rows, score: Floats, means: Floats) -> None:
    for slot in range(len(rows.weight)):
        for t in range(n_rows):
            rows.weight[slot, t] *= factor
    for p in range(len(score)):
        score[p] = score[p] * factor if factor else 0.0
    for d in range(len(means)):
        means[d] = means[d] * factor if factor else 0.0


@subroutine
def _forward(model: Logits, n_rows: int, n: int, prob: Floats, lanes: Lanes) -> None:
    """Leaves each draw's log-likelihood in lanes.spare[4].

    The forward variables are stored before scaling: times lanes.inverse, a row's sum to one.
    """
    n_classes, n_alternatives = model.n_classes, model.n_alternatives
    moves = n_classes * n_alternatives
    product, rescalings = lanes.spare[3], lanes.spare[4]
    for b in range(n):
        product[b], rescalings[b] = 1.0, 0.0
    for t in range(n_rows):
        scale, before = lanes.inverse[t], lanes.inverse[max(t - 1, 0)]
        for s in range(n_classes):
            alpha, chosen = lanes.posterior[t * n_classes + s], (s + 1) * n_alternatives - 1
            emission = lanes.prob[t * moves + chosen]
            if not model.table[s, 4]:
                common = prob[chosen, t]
                for b in range(n):
                    emission[b] = common
            if t == 0 or n_classes == 1:
                prior = prob[moves + n_classes * n_classes + s, 0] + FLOOR
                for b in range(n):
                    alpha[b] = prior * (emission[b] + FLOOR)
                continue
            # The last two origins are taken in the same loop as the emission, which saves passes.
            one, other = lanes.posterior[t * n_classes - 2], lanes.posterior[t * n_classes - 1]
            from_one = prob[moves + (n_classes - 2) * n_classes + s, t]
            from_other = prob[moves + (n_classes - 1) * n_classes + s, t]
            for b in range(n):
                alpha[b] = ((from_one * one[b] + from_other * other[b]) * before[b] + FLOOR) * (emission[b] + FLOOR)
            for r in range(n_classes - 2):
                one, from_one = lanes.posterior[(t - 1) * n_classes + r], prob[moves + r * n_classes + s, t]
                for b in range(n):
                    alpha[b] += from_one * one[b] * before[b] * (emission[b] + FLOOR)
        total = lanes.posterior[t * n_classes]
        for s in range(1, n_classes):
            alpha, partial = lanes.posterior[t * n_classes + s], lanes.spare[s % 2]
            for b in range(n):
                partial[b] = total[b] + alpha[b]
            total = partial
        for b in range(n):
            scale[b] = 1.0 / total[b]
            running = product[b] * total[b]
            product[b] = running * 1e150 if running < 1e-150 else running
            rescalings[b] += 1.0 if running < 1e-150 else 0.0
    for b in range(n):
        rescalings[b] = log(product[b]) - rescalings[b] * _LOG_RESCALE


@subroutine
def _backward(model: Logits, n_rows: int, n: int, rows: Rows, lanes: Lanes) -> float:
    """Weights each draw by lanes.spare[4], adds to rows.weight, and returns the risk."""
    n_classes, n_alternatives = model.n_classes, model.n_alternatives
    moves = n_classes * n_alternatives
    risk = 0.0
    for s in range(n_classes):
        for b in range(n):
            lanes.carry[s, b] = lanes.spare[4, b]
    for t in range(n_rows - 1, -1, -1):
        inverse, before = lanes.inverse[t], lanes.inverse[max(t - 1, 0)]
        for s in range(n_classes):
            chosen, total = (s + 1) * n_alternatives - 1, 0.0
            gamma, emission = lanes.posterior[t * n_classes + s], lanes.prob[t * moves + chosen]
            beta, onward = lanes.carry[s], lanes.carry[n_classes + s]
            for b in range(n):
                scaled = beta[b] * inverse[b]
                gamma[b] *= scaled
                onward[b] = (emission[b] + FLOOR) * scaled
                total += gamma[b]
                risk += scaled
            rows.weight[chosen, t] += total
            if t == 0:
                rows.weight[moves + n_classes * n_classes + s, 0] += total
        for r in range(n_classes if t > 0 else 0):
            alpha, beta = lanes.posterior[(t - 1) * n_classes + r], lanes.carry[r]
            for s in range(n_classes):
                move, onward, total = rows.prob[moves + r * n_classes + s, t], lanes.carry[n_classes + s], 0.0
                for b in range(n):
                    beta[b] = (beta[b] if s else 0.0) + move * onward[b]
                    total += alpha[b] * before[b] * onward[b]
                rows.weight[moves + r * n_classes + s, t] += move * total
    return risk


@subroutine
def forward_for_one_draw(model: Logits, person: int, lane: int, rows: Rows, lanes: Lanes) -> float:
    n_rows = model.starts[person + 1] - model.starts[person]
    for k in range(model.n_classes):
        for t in range(n_rows if model.table[k, 4] else 0):
            rows.log_prob[(k + 1) * model.n_alternatives - 1, t] = lanes.log_chosen[t * model.n_classes + k, lane]
    return forward_in_logs(model, person, person, rows)


@subroutine
def _backward_for_one_draw(model: Logits, person: int, rows: Rows, lanes: Lanes) -> None:
    backward_in_logs(model, person, person, rows, lanes.spare[4, 0])
    for k in range(model.n_classes):
        for t in range(model.starts[person + 1] - model.starts[person]):
            lanes.posterior[t * model.n_classes + k, 0] = rows.alpha[k, t]
