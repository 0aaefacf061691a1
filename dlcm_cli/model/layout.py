"""Lays a design and its parameters out for the kernels, and sizes their scratch arrays."""

from collections.abc import Sequence

import numpy as np

from dlcm_cli.base import limits
from dlcm_cli.base.threads import thread_count
from dlcm_cli.design.design import Design
from dlcm_cli.model.kernels.types import LANE_MULTIPLE, UNAVAILABLE, Draws, Lanes, Logits, Rows
from dlcm_cli.spec.parameters import Parameter

_WIDEST = 256  # draws at a time: enough to amortise each loop, few enough to stay in cache
_LANE_CELLS = 2**21


def logit_of(parameter: Parameter, n_classes: int) -> int:
    """The row of Logits.table that a parameter belongs to."""
    return {"choice": 0, "transition": n_classes, "initial": 2 * n_classes}[parameter.part] + parameter.owner


def make_logits(design: Design, parameters: Sequence[Parameter], mixed: bool) -> Logits:
    """Unless `mixed`, a random coefficient's mean is an ordinary coefficient and its spread is unused."""
    n_classes, n_alternatives = len(design.utility_features), design.n_alternatives
    first_slots = [k * n_alternatives for k in range(n_classes)]
    first_slots += [n_classes * (n_alternatives + r) for r in range(n_classes + 1)]
    options = [n_alternatives] * n_classes + [n_classes * bool(f) for f in design.transition_features] + [n_classes]
    initial_terms = list(dict.fromkeys(p.term for p in parameters if p.part == "initial"))
    entries: list[tuple[int, int, int]] = []
    is_random = [False] * len(options)
    for i, p in enumerate(parameters):
        slot = first_slots[logit_of(p, n_classes)] + p.target
        if mixed and p.distribution:
            is_random[p.owner] = True
        elif p.part == "initial":
            entries.append((slot, initial_terms.index(p.term), i))
        elif p.part == "transition":
            entries.append((slot, design.transition_features[p.owner][p.term], i))
        elif not p.is_spread:
            entries += [(slot + m, design.utility_features[p.owner][p.term] + m, i) for m in range(n_alternatives - 1)]
    ordered = np.array(sorted(entries, key=lambda entry: (entry[0], entry[2])), np.int64).reshape(-1, 3)
    bounds = np.searchsorted(ordered[:, 0], [*first_slots, first_slots[-1] + n_classes])
    table = np.column_stack([bounds[:-1], bounds[1:], first_slots, options, is_random]).astype(np.int64)
    return Logits(n_classes, n_alternatives, design.x, design.x_initial, design.closed, design.starts, ordered, table)


def make_scratch(model: Logits, draws: Draws, block_rows: int) -> tuple[Rows, Lanes]:
    n_classes, choice_slots = model.n_classes, model.n_classes * model.n_alternatives
    n_slots, n_random = choice_slots + n_classes * (n_classes + 1), len(draws.random)
    longest = int(np.diff(model.starts).max()) if n_random else 0
    per_lane = longest * (choice_slots + 2 * n_classes + 1)
    width = _lane_width(draws.points.shape[1], per_lane)
    limits.require_memory(
        8.0 * thread_count() * (3 * n_slots * block_rows + per_lane * width),
        f"{n_classes} classes and {model.n_alternatives} alternatives over {block_rows:,} rows of one person",
        "Use fewer classes or alternatives, or fewer --threads.",
    )
    # Rows whose length is a multiple of a large power of two would compete for the same cache lines.
    columns = block_rows // 16 * 16 + 24
    rows = Rows._make(
        [*(_aligned(n, columns) for n in (n_slots, n_slots, n_slots, n_classes, 3)), _aligned(2, n_classes)]
    )
    for r in np.flatnonzero(model.table[n_classes : 2 * n_classes, 3] == 0):
        slots = slice(choice_slots + r * n_classes, choice_slots + (r + 1) * n_classes)
        stays = (np.arange(n_classes) == r)[:, None]
        rows.prob[slots], rows.log_prob[slots] = stays, np.where(stays, 0.0, UNAVAILABLE)
    heights = (*[n_random] * 3, longest * choice_slots, *[longest * n_classes] * 2, longest, 2 * n_classes, 5)
    return rows, Lanes(np.zeros((2, choice_slots, longest)), *(_aligned(height, width) for height in heights))


def _lane_width(n_draws: int, per_lane: int) -> int:
    """Splits the draws into nearly equal batches."""
    widest = min(_WIDEST, max(LANE_MULTIPLE, _LANE_CELLS // max(per_lane, 1)))
    n_batches = max(1, -(-n_draws // widest))
    return max(1, -(-n_draws // (n_batches * LANE_MULTIPLE))) * LANE_MULTIPLE


def _aligned(height: int, width: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    flat = np.zeros(height * width + 8)
    skip = -flat.ctypes.data % 64 // 8
    return flat[skip : skip + height * width].reshape(height, width)
