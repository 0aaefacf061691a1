"""One-step-ahead probabilities: each row's classes, coefficients and choice given the earlier choices alone."""

from typing import NamedTuple

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.compiled import kernel, subroutine
from dlcm_cli.model.kernels.by_occasion import average_over_draws
from dlcm_cli.model.kernels.by_person import forward_for_one_draw
from dlcm_cli.model.kernels.elementary import exp, larger, log, log_add
from dlcm_cli.model.kernels.lanes import base_utilities, choice_probabilities, draw_coefficients
from dlcm_cli.model.kernels.logits import probabilities
from dlcm_cli.model.kernels.recursions import forward_in_logs, log_prior
from dlcm_cli.model.kernels.types import UNAVAILABLE, Draws, Lanes, Logits, Rows


class Forecast(NamedTuple):
    choices: Floats  # (J, n)
    classes: Floats  # (K, n)
    log_chosen: Floats  # (n,) exact also where the probability itself underflows


@kernel
def forecast(
    model: Logits,
    draws: Draws,
    theta: Floats,
    by_person: bool,
    first: int,
    end: int,
    rows: Rows,
    lanes: Lanes,
    out: Forecast,
) -> None:
    """`out` starts at zero. Its choices are in slot order: the rivals, then the chosen alternative."""
    n_classes, n_alternatives, width = model.n_classes, model.n_alternatives, lanes.z.shape[1]
    with_logs = bool(1)  # not a literal, for which Numba would compile each subroutine again
    for person in range(first, end):
        start, n_rows = model.starts[person], model.starts[person + 1] - model.starts[person]
        probabilities(model, theta, person, person + 1, rows, with_logs)
        base_utilities(model, theta, person, lanes.base[0])
        for t in range(n_rows):
            rows.spare[1, t] = out.log_chosen[start + t] = UNAVAILABLE
        if not by_person:
            average_over_draws(model, draws, theta, person, rows, lanes, with_logs)
            forward_in_logs(model, person, person, rows)
            _add_draw(model, person, rows, out)
        for first_draw in range(0, draws.n_draws if by_person else 0, width):
            n = min(width, draws.n_draws - first_draw)
            draw_coefficients(draws, theta, person, first_draw, n, lanes)
            choice_probabilities(model, draws, lanes.base[0], person, n, lanes, with_logs)
            for lane in range(n):
                for slot in range(n_classes * n_alternatives):
                    for t in range(n_rows if model.table[slot // n_alternatives, 4] else 0):
                        rows.prob[slot, t] = lanes.prob[t * n_classes * n_alternatives + slot, lane]
                forward_for_one_draw(model, person, lane, rows, lanes)
                _add_draw(model, person, rows, out)
        for t in range(n_rows):
            total = 0.0
            for k in range(n_classes):
                total += out.classes[k, start + t]
            for k in range(n_classes):
                out.classes[k, start + t] /= total
            for m in range(n_alternatives):
                out.choices[m, start + t] /= total
            out.log_chosen[start + t] -= rows.spare[1, t] + log(total)


@subroutine
def _add_draw(model: Logits, person: int, rows: Rows, out: Forecast) -> None:
    """Weights a draw on each row by its likelihood so far, relative to the largest yet, kept in spare[1]."""
    n_classes, n_alternatives = model.n_classes, model.n_alternatives
    start, so_far = model.starts[person], 0.0
    for t in range(model.starts[person + 1] - start):
        top = larger(so_far, rows.spare[1, t])
        kept, rows.spare[1, t] = exp(rows.spare[1, t] - top), top
        for m in range(n_alternatives):
            out.choices[m, start + t] *= kept
        for k in range(n_classes):
            weight = exp(so_far - top + log_prior(model, person, person, t, k, rows))
            out.classes[k, start + t] = out.classes[k, start + t] * kept + weight
            for m in range(n_alternatives):
                out.choices[m, start + t] += weight * rows.prob[k * n_alternatives + m, t]
        so_far += rows.spare[0, t]
        out.log_chosen[start + t] = log_add(out.log_chosen[start + t], so_far)
