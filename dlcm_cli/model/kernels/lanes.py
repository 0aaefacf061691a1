"""One person's random coefficients and choice probabilities, vectorised over n draws at a time."""

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.compiled import inlined, subroutine
from dlcm_cli.model.kernels.elementary import LARGEST_EXPONENT, exp, log, log_add, log_share
from dlcm_cli.model.kernels.logits import dot, softmax, utilities
from dlcm_cli.model.kernels.types import UNAVAILABLE, Block, Draws, Lanes, Logits


@inlined
def batch_at(draws: Draws, first_draw: int, width: int) -> tuple[int, int]:
    """How many lanes a batch of draws fills, and how many of those are not padding."""
    return min(width, draws.points.shape[1] - first_draw), min(width, draws.n_draws - first_draw)


@subroutine
def draw_normals(draws: Draws, person: int, first_draw: int, n: int, lanes: Lanes) -> None:
    """lanes.z: the person's shifted Sobol points, as standard normals."""
    for d in range(len(draws.random)):
        points, shift, z = draws.points[d, first_draw:], draws.shifts[person, d], lanes.z[d]
        for b in range(n):
            z[b] = draws.normal[points[b] ^ shift]


@subroutine
def adapt_normals(draws: Draws, person: int, first_draw: int, n: int, lanes: Lanes) -> None:
    """Moves a share a_k of the draws to z = centre_k + factor_k u, where their density is q_k, for each class.

    Every draw then weighs phi(z) / (the sum of a_k q_k(z) + a_0 phi(z)), where a_0 is the share not moved.
    """
    cuts, log_ratio, log_weight = draws.cuts[person], lanes.log_ratio, lanes.log_weight
    for k in range(len(cuts) - 1):
        centre, factor = draws.centres[person, k], draws.factors[person, k]
        first = max(cuts[k] - first_draw, 0)
        moved = min(cuts[k + 1] - first_draw, n) - first
        for d in range(len(centre) - 1, -1, -1):
            z, own, mean = lanes.z[d, first:], factor[d, d], centre[d]
            for b in range(moved):
                z[b] = mean + own * z[b]
            for e in range(d):
                other, loading = lanes.z[e, first:], factor[d, e]
                for b in range(moved if loading else 0):
                    z[b] += loading * other[b]
    unmoved = 1.0 - cuts[len(cuts) - 1] / draws.n_draws
    for b in range(n):
        log_weight[b] = -log(unmoved) if unmoved else -UNAVAILABLE
    for k in range(len(cuts) - 1):
        if cuts[k + 1] == cuts[k]:
            continue
        centre, factor = draws.centres[person, k], draws.factors[person, k]
        log_height = log((cuts[k + 1] - cuts[k]) / draws.n_draws)
        for d in range(len(centre)):
            log_height -= log(factor[d, d])
        for b in range(n):
            log_ratio[b] = log_height
        for d in range(len(centre)):
            z, u, inverse, mean = lanes.z[d], lanes.standardised[d], 1.0 / factor[d, d], centre[d]
            for b in range(n):
                u[b] = (z[b] - mean) * inverse
            for e in range(d):
                other, loading = lanes.standardised[e], factor[d, e] * inverse
                for b in range(n if loading else 0):
                    u[b] -= loading * other[b]
            for b in range(n):
                log_ratio[b] += (z[b] - u[b]) * (z[b] + u[b]) / 2
        for b in range(n):
            log_weight[b] = -log_add(log_ratio[b], -log_weight[b])


@subroutine
def choice_probabilities(
    model: Logits, draws: Draws, theta: Floats, block: Block, n: int, lanes: Lanes, with_logs: bool
) -> None:
    """beta = mean + L z, or plus or minus exp of that; then P(y_t = j | s_t = k, beta) in the random classes.

    Fills lanes.beta, lanes.rival and lanes.chosen, and lanes.log_chosen if asked.
    """
    for d in range(len(draws.random)):
        beta, mean, sign = lanes.beta[d], theta[draws.random[d].mean], float(draws.random[d].sign)
        for b in range(n):
            beta[b] = mean
        for q in range(len(draws.loadings)):
            z, loading = lanes.z[draws.loadings[q].normal], theta[draws.loadings[q].parameter]
            for b in range(n if draws.loadings[q].coefficient == d else 0):
                beta[b] += loading * z[b]
        for b in range(n if sign else 0):
            beta[b] = sign * exp(LARGEST_EXPONENT if beta[b] > LARGEST_EXPONENT else beta[b])
    n_rivals, top, total = model.n_alternatives - 1, lanes.normaliser.top, lanes.normaliser.total
    for k in range(lanes.chosen.shape[1]):
        logit = model.logits[k]
        if not logit.is_random:
            continue
        utilities(model, theta, logit, block, lanes.fixed_utility)
        for t in range(block.n_columns):
            for m in range(n_rivals):
                u, fixed = lanes.rival[t, k, m], lanes.fixed_utility[logit.first_slot + m, t]
                for b in range(n):
                    u[b] = fixed
                for d in range(len(draws.random)):
                    x, beta = model.x[draws.random[d].feature + m, block.first_column + t], lanes.beta[d]
                    if draws.random[d].owner == k and x != 0.0:
                        for b in range(n):
                            u[b] += x * beta[b]
            chosen, own = lanes.chosen[t, k], lanes.fixed_utility[logit.first_slot + n_rivals, t]
            for b in range(n):
                chosen[b] = own
            softmax(lanes.rival[t, k], chosen, n, lanes.normaliser)
            logs = lanes.log_chosen[t, k]
            for b in range(n if with_logs else 0):
                logs[b] = log_share(own, top[b], log(total[b]))


@subroutine
def add_random_scores(
    model: Logits, draws: Draws, block: Block, n: int, lanes: Lanes, gamma: Floats, residuals: Floats, score: Floats
) -> None:
    """A rival's residual is -gamma p, with gamma (T, K, B) the posterior of class and draw together.

    Adds its sum over draws to residuals (slots, C), and the slopes in the means and spreads to score (P,).
    """
    residual = lanes.residual
    for d in range(len(draws.random)):
        for b in range(n):
            lanes.slope[d, b] = 0.0
    for k in range(lanes.chosen.shape[1]):
        for t in range(block.n_columns if model.logits[k].is_random else 0):
            for m in range(model.n_alternatives - 1):
                weight, prob, total = gamma[t, k], lanes.rival[t, k, m], 0.0
                for b in range(n):
                    residual[b] = -weight[b] * prob[b]
                    total += residual[b]
                residuals[model.logits[k].first_slot + m, t] += total
                for d in range(len(draws.random)):
                    x, slope = model.x[draws.random[d].feature + m, block.first_column + t], lanes.slope[d]
                    if draws.random[d].owner == k and x != 0.0:
                        for b in range(n):
                            slope[b] += x * residual[b]
    for d in range(len(draws.random)):
        slope, beta, total = lanes.slope[d], lanes.beta[d], 0.0
        for b in range(n if draws.random[d].sign else 0):
            slope[b] *= beta[b]
        for b in range(n):
            total += slope[b]
        score[draws.random[d].mean] += total
    for q in range(len(draws.loadings)):
        loading = draws.loadings[q]
        score[loading.parameter] += dot(lanes.slope[loading.coefficient], lanes.z[loading.normal], n)
