"""One step of the particle filter over a person's uncertain choices."""

from typing import NamedTuple

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.compiled import kernel, subroutine


class Branches(NamedTuple):
    """The paths that go on, each person's side by side. Each is an earlier path followed by one candidate."""

    starts: Ints  # (people + 1,)
    parent: Ints
    candidate: Ints
    weight: Floats  # summing to 1 for each person
    chance: Floats  # that it had of being kept


@kernel
def branch(
    starts: Ints,
    weight: Floats,
    first: Ints,
    count: Ints,
    choice: Ints,
    evidence: Floats,
    prob: Floats,
    most: int,
    uniforms: Floats,
    offspring: Floats,
    out: Branches,
    totals: Floats,
) -> None:
    """Follows each person's paths by each of their row's candidates, and keeps at most `most` of the results.

    Person i has the paths starts[i] to starts[i + 1], and `count` candidates from `first`. A result weighs its path's
    weight, times the candidate's evidence, times prob (J, paths) of its choice. `totals` gets each person's sum of
    those, which is the chance of their record given the earlier ones. `offspring` is scratch.

    This is the resampling of Fearnhead and Clifford (2003). Results heavier than a threshold are kept whole. The
    others are sampled systematically in proportion to their weight, which is then the threshold. They are taken in
    the order of their latest choices, which spreads the sample evenly over those.
    """
    size = out.starts[0] = 0
    for i in range(len(count)):
        n_paths, total = starts[i + 1] - starts[i], 0.0
        for c in range(count[i]):
            for b in range(n_paths):
                path, candidate = starts[i] + b, first[i] + c
                offspring[c * n_paths + b] = weight[path] * evidence[candidate] * prob[choice[candidate], path]
                total += offspring[c * n_paths + b]
        threshold = _threshold(offspring[: count[i] * n_paths], total, most)
        until_next, end, totals[i] = (1.0 - uniforms[i]) * threshold, size + most, total
        for k in range(count[i] * n_paths):
            own = offspring[k]
            until_next -= own if own < threshold else 0.0
            if (own >= threshold or until_next <= 0.0) and own > 0.0 and size < end:
                until_next += threshold if own < threshold else 0.0
                out.parent[size], out.candidate[size] = starts[i] + k % n_paths, first[i] + k // n_paths
                out.weight[size], out.chance[size] = max(own, threshold) / total, own / max(own, threshold)
                size += 1
        out.starts[i + 1] = size


@subroutine
def _threshold(weights: Floats, total: float, most: int) -> float:
    """The number for which min(weight / it, 1) sums to `most`; or 0 if there is room for every weight."""
    threshold, n_heavy = 0.0 if len(weights) <= most else total / most, -1
    while threshold > 0.0:
        heavy, rest = 0, 0.0
        for weight in weights:
            heavy, rest = heavy + (weight >= threshold), rest + (weight if weight < threshold else 0.0)
        if heavy <= n_heavy or heavy >= most:
            break
        threshold, n_heavy = rest / (most - heavy), heavy
    return threshold
