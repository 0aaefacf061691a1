"""One person's random coefficients and choice probabilities, vectorised over n draws at a time."""

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.compiled import subroutine
from dlcm_cli.model.kernels.elementary import exp, log
from dlcm_cli.model.kernels.logits import dot, softmax, utilities
from dlcm_cli.model.kernels.types import Draws, Lanes, Logits

_LARGEST_EXPONENT = 300.0  # keeps a lognormal coefficient times a term finite


@subroutine
def base_utilities(model: Logits, theta: Floats, person: int, base: Floats) -> None:
    for k in range(model.n_classes):
        if model.table[k, 4]:
            utilities(model, theta, k, person, person + 1, base)


@subroutine
def draw_coefficients(draws: Draws, theta: Floats, person: int, first_draw: int, n: int, lanes: Lanes) -> None:
    for d in range(len(draws.random)):
        points, shift, z, beta = (draws.points[d, first_draw:], draws.shifts[person, d], lanes.z[d], lanes.beta[d])
        mean = theta[draws.random[d, 2]]
        for b in range(n):
            z[b] = draws.normal[points[b] ^ shift]
            beta[b] = mean
    for q in range(len(draws.loadings)):
        beta, z = lanes.beta[draws.loadings[q, 0]], lanes.z[draws.loadings[q, 1]]
        loading = theta[draws.loadings[q, 2]]
        for b in range(n):
            beta[b] += loading * z[b]
    for d in range(len(draws.random)):
        beta, sign = lanes.beta[d], float(draws.random[d, 1])
        for b in range(n if sign else 0):
            beta[b] = sign * exp(_LARGEST_EXPONENT if beta[b] > _LARGEST_EXPONENT else beta[b])


@subroutine
def choice_probabilities(
    model: Logits, draws: Draws, base: Floats, person: int, n: int, lanes: Lanes, with_logs: bool
) -> None:
    """Fill lanes.prob, and lanes.log_chosen if asked, for the classes with random coefficients."""
    n_classes, n_alternatives, start = model.n_classes, model.n_alternatives, model.starts[person]
    for t in range(model.starts[person + 1] - start):
        for k in range(n_classes):
            if not model.table[k, 4]:
                continue
            first = (t * n_classes + k) * n_alternatives
            for m in range(n_alternatives - 1):
                u, fixed = lanes.prob[first + m], base[k * n_alternatives + m, t]
                for b in range(n):
                    u[b] = fixed
                for d in range(len(draws.random)):
                    x, beta = model.x[draws.random[d, 3] + m, start + t], lanes.beta[d]
                    if draws.random[d, 0] == k and x != 0.0:
                        for b in range(n):
                            u[b] += x * beta[b]
            softmax(lanes.prob, first, n_alternatives, n, lanes.spare)
            if with_logs:
                logs, top, total = lanes.log_chosen[t * n_classes + k], lanes.spare[0], lanes.spare[1]
                for b in range(n):
                    logs[b] = -top[b] - log(total[b])


@subroutine
def add_random_scores(
    model: Logits, draws: Draws, person: int, n: int, lanes: Lanes, residuals: Floats, score: Floats
) -> None:
    """Under the weights in lanes.posterior: scores of means and spreads, and residuals for the other terms."""
    n_classes, n_alternatives, start = model.n_classes, model.n_alternatives, model.starts[person]
    residual = lanes.spare[0]
    for d in range(len(draws.random)):
        for b in range(n):
            lanes.slope[d, b] = 0.0
    for t in range(model.starts[person + 1] - start):
        for k in range(n_classes):
            weight = lanes.posterior[t * n_classes + k]
            for m in range(n_alternatives - 1 if model.table[k, 4] else 0):
                prob, total = lanes.prob[(t * n_classes + k) * n_alternatives + m], 0.0
                for b in range(n):
                    residual[b] = weight[b] * prob[b]
                    total += residual[b]
                residuals[k * n_alternatives + m, t] -= total
                for d in range(len(draws.random)):
                    x, slope = model.x[draws.random[d, 3] + m, start + t], lanes.slope[d]
                    if draws.random[d, 0] == k and x != 0.0:
                        for b in range(n):
                            slope[b] -= x * residual[b]
    for d in range(len(draws.random)):
        slope, beta, total = lanes.slope[d], lanes.beta[d], 0.0
        for b in range(n if draws.random[d, 1] else 0):
            slope[b] *= beta[b]
        for b in range(n):
            total += slope[b]
        score[draws.random[d, 2]] += total
    for q in range(len(draws.loadings)):
        score[draws.loadings[q, 2]] += dot(lanes.slope[draws.loadings[q, 0]], lanes.z[draws.loadings[q, 1]], n)
