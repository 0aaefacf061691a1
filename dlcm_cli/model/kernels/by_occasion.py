"""`mixing: occasion`, the paper's recursion: coefficients are integrated out of each choice separately."""

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.compiled import kernel, subroutine
from dlcm_cli.model.kernels import logits
from dlcm_cli.model.kernels.elementary import exp, log, log_add
from dlcm_cli.model.kernels.lanes import add_random_scores, base_utilities, choice_probabilities, draw_coefficients
from dlcm_cli.model.kernels.recursions import smooth
from dlcm_cli.model.kernels.types import FLOOR, UNAVAILABLE, Draws, Lanes, Logits, Output, Rows


@kernel
def evaluate(
    model: Logits, draws: Draws, theta: Floats, held: Floats, people: Ints, rows: Rows, lanes: Lanes, out: Output
) -> None:
    """The log-likelihood and score of each person in people[:-1].

    With a posterior `held` that is not empty, gives instead what the M-step maximises: the weighted
    mixed logit log-likelihood of the random classes, and its score.
    """
    n_classes, n_alternatives = model.n_classes, model.n_alternatives
    for block in range(len(people) - 1):
        person = people[block]
        n_rows = model.starts[person + 1] - model.starts[person]
        base_utilities(model, theta, person, lanes.base[0])
        for attempt in range(2):
            in_logs = attempt == 1
            logits.probabilities(model, theta, person, person + 1, rows, in_logs)
            average_over_draws(model, draws, theta, person, rows, lanes, in_logs)
            if held.shape[1] > 0:
                logits.load_posterior(model, person, person + 1, rows, held)
                for k in range(n_classes):
                    chosen = (k + 1) * n_alternatives - 1
                    for t in range(n_rows if model.table[k, 4] else 0):
                        out.loglik[block] += rows.weight[chosen, t] * log(rows.prob[chosen, t] + FLOOR)
                break
            out.loglik[block], exact = smooth(model, person, person + 1, rows, in_logs)
            if exact:
                break
        logits.save_posterior(model, person, person + 1, rows, out)
        _add_scores(model, draws, theta, person, rows, lanes, in_logs, out.score[block])
        logits.add_scores(model, person, person + 1, rows, out.score[block])


@subroutine
def average_over_draws(
    model: Logits, draws: Draws, theta: Floats, person: int, rows: Rows, lanes: Lanes, in_logs: bool
) -> None:
    """The random classes' mean probability of each choice; in_logs adds its logarithm, and the rivals'."""
    n_classes, n_alternatives, width = model.n_classes, model.n_alternatives, lanes.z.shape[1]
    n_rows, log_count = model.starts[person + 1] - model.starts[person], log(float(draws.n_draws))
    for first_draw in range(0, draws.n_draws, width):
        n, real = min(width, draws.points.shape[1] - first_draw), min(width, draws.n_draws - first_draw)
        draw_coefficients(draws, theta, person, first_draw, n, lanes)
        choice_probabilities(model, draws, lanes.base[0], person, n, lanes, in_logs)
        for k in range(n_classes):
            chosen = (k + 1) * n_alternatives - 1
            for t in range(n_rows if model.table[k, 4] else 0):
                for slot in range(k * n_alternatives if in_logs else chosen, chosen + 1):
                    prob, total = lanes.prob[t * n_classes * n_alternatives + slot], 0.0
                    for b in range(real):
                        total += prob[b]
                    rows.prob[slot, t] = (rows.prob[slot, t] if first_draw else 0.0) + total / draws.n_draws
                if in_logs:
                    total = rows.log_prob[chosen, t] if first_draw else UNAVAILABLE
                    for b in range(real):
                        total = log_add(total, lanes.log_chosen[t * n_classes + k, b] - log_count)
                    rows.log_prob[chosen, t] = total


@subroutine
def _add_scores(
    model: Logits, draws: Draws, theta: Floats, person: int, rows: Rows, lanes: Lanes, in_logs: bool, score: Floats
) -> None:
    n_classes, n_alternatives, width = model.n_classes, model.n_alternatives, lanes.z.shape[1]
    n_rows = model.starts[person + 1] - model.starts[person]
    for k in range(n_classes):
        for slot in range(k * n_alternatives, (k + 1) * n_alternatives - 1):
            for t in range(n_rows):
                rows.weight[slot, t] = 0.0
    for first_draw in range(0, draws.n_draws, width):
        n, real = min(width, draws.points.shape[1] - first_draw), min(width, draws.n_draws - first_draw)
        if draws.n_draws > width:  # otherwise the lanes still hold these draws
            draw_coefficients(draws, theta, person, first_draw, n, lanes)
            choice_probabilities(model, draws, lanes.base[0], person, n, lanes, in_logs)
        for k in range(n_classes):
            chosen = (k + 1) * n_alternatives - 1
            for t in range(n_rows if model.table[k, 4] else 0):
                weight, gamma = lanes.posterior[t * n_classes + k], rows.weight[chosen, t] / draws.n_draws
                if in_logs:
                    logs, mean = lanes.log_chosen[t * n_classes + k], rows.log_prob[chosen, t]
                    for b in range(real):
                        weight[b] = gamma * exp(logs[b] - mean)
                else:
                    prob, factor = (
                        lanes.prob[t * n_classes * n_alternatives + chosen],
                        gamma / (rows.prob[chosen, t] + FLOOR),
                    )
                    for b in range(real):
                        weight[b] = factor * prob[b]
                for b in range(real, n):
                    weight[b] = 0.0
        add_random_scores(model, draws, person, n, lanes, rows.weight, score)
