"""Lays a design and its parameters out for the kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Array, Flags, Ints, blocks_of, scramble, starts_of
from dlcm_cli.design.design import Design, rivals_of
from dlcm_cli.model.kernels.types import BLOCK, ENTRY, LOGIT, UNAVAILABLE, Logits
from dlcm_cli.spec.parameters import Parameter

BLOCK_ROWS = 400  # with a column each, this many stay in cache
_MOST_PATTERNS = 1024
_ROWS_PER_PATTERN = 8


class Masks(NamedTuple):
    """What each logit may pick, beyond what is available."""

    moves: Flags  # (K + 1, K) out of each class, and then into the first
    alternatives: Flags  # (K, J)


class Layout(NamedTuple):
    logits: Logits
    blocks: Array  # BLOCK


def logit_of(parameter: Parameter, n_classes: int) -> int:
    """The place in Logits.logits that a parameter belongs to. Memory comes after them all."""
    return {"choice": 0, "transition": n_classes, "initial": 2 * n_classes, "memory": 2 * n_classes + 1}[
        parameter.part
    ] + parameter.owner


def make_logits(design: Design, parameters: Sequence[Parameter], masks: Masks, mixed: bool) -> Logits:
    """Unless `mixed`, a random coefficient's mean is an ordinary coefficient and its spread is unused."""
    n_classes, n_alternatives = masks.alternatives.shape
    logits = np.zeros(2 * n_classes + 1, LOGIT)
    logits["n_options"] = [n_alternatives] * n_classes + [n_classes] * (n_classes + 1)
    slots = starts_of(logits["n_options"])
    initial_terms = list(dict.fromkeys(p.term for p in parameters if p.part == "initial"))
    found: list[tuple[int, int, int]] = []
    for i, p in enumerate(parameters):
        slot = slots[logit_of(p, n_classes)] + p.target
        if mixed and p.distribution:
            logits["is_random"][p.owner] = True
        elif p.part == "initial":
            found.append((slot, initial_terms.index(p.term), i))
        elif p.part == "transition":
            found.append((slot, design.transition_features[p.owner][p.term], i))
        elif p.part == "choice" and not p.is_spread:
            found += [(slot + m, design.utility_features[p.owner][p.term] + m, i) for m in range(n_alternatives - 1)]
    entries = np.array(sorted(found, key=lambda entry: (entry[0], entry[2])), ENTRY)
    bounds = np.searchsorted(entries["slot"], slots)
    logits["first_slot"], logits["first_entry"], logits["end_entry"] = slots[:-1], bounds[:-1], bounds[1:]
    logits["is_initial"][-1] = True
    logits["is_constant"][n_classes:] = np.diff(bounds)[n_classes:] == 0
    closed = _closed(design, masks.alternatives)
    if len(closed) >= n_alternatives:
        logits["first_mask"][:n_classes] = slots[:n_classes]
    logits["n_masks"][:n_classes] = min(len(closed), n_alternatives)
    return Logits(
        n_alternatives=n_alternatives,
        logits=logits,
        entries=entries,
        offset=np.append(np.zeros(slots[n_classes]), np.where(masks.moves, 0.0, UNAVAILABLE)),
        x=design.x,
        x_initial=design.x_initial,
        closed=closed,
        column=np.empty(0, np.int32),
        starts=design.starts,
        first_chains=design.first_chains,
        chains=design.chains,
        weights=np.ones(design.n_people) if design.weights is None else np.array(design.weights, np.float64),
    )


def _closed(design: Design, allowed: Flags) -> Flags:
    """No rows; or one for each rival; or where classes differ, one for each slot of each class's choice.

    A choice that is not explained is left with no rival, and so has probability one in every class.
    """
    n_rivals, explained = design.n_alternatives - 1, design.explained
    if allowed.all() and explained is None:
        return design.closed if design.closed.size else np.empty((0, design.n_rows), bool)
    closed = np.zeros((n_rivals + 1, design.n_rows), bool)
    closed[:-1] = design.closed if design.closed.size else False
    if not allowed.all():
        closed = closed | ~allowed[:, np.vstack([rivals_of(design.choice, n_rivals + 1), design.choice])]
    if explained is not None:
        closed[..., ~explained] = (np.arange(n_rivals + 1) < n_rivals)[:, None]
    return closed[:-1] if allowed.all() else np.ascontiguousarray(closed.reshape(-1, design.n_rows))


def in_blocks(logits: Logits, people: Ints) -> Layout:
    """Block b holds people[b] up to people[b + 1], and every row has its own column."""
    blocks = np.empty(len(people) - 1, BLOCK)
    rows, chains = logits.starts[people], logits.first_chains[people]
    blocks["index"], blocks["first_person"], blocks["end_person"] = np.arange(len(blocks)), people[:-1], people[1:]
    blocks["first_column"], blocks["n_columns"] = rows[:-1], np.diff(rows)
    blocks["first_chain"], blocks["n_chains"] = chains[:-1], np.diff(chains)
    return Layout(logits, blocks)


def pooled(logits: Logits) -> Layout:
    """Many people to a block. Where the terms take few values, as dummies do, rows that are alike share a column."""
    n_rows = int(logits.starts[-1])
    most = min(_MOST_PATTERNS, n_rows // _ROWS_PER_PATTERN)
    if len(np.unique(_row_keys(logits, 4 * most))) <= most:
        _, examples, pattern = np.unique(_row_keys(logits, n_rows), return_index=True, return_inverse=True)
        if (size := len(examples)) <= most:
            blocks = in_blocks(logits, blocks_of(logits.starts, max(8 * BLOCK_ROWS, _ROWS_PER_PATTERN * size))).blocks
            blocks["first_column"], blocks["n_columns"] = size * blocks["index"], size
            columns = np.tile(examples, len(blocks))
            x, closed = logits.x.take(columns, axis=1), logits.closed.take(columns, axis=1)
            return Layout(logits._replace(x=x, closed=closed, column=pattern.astype(np.int32)), blocks)
    return in_blocks(logits, blocks_of(logits.starts, BLOCK_ROWS))


def _row_keys(logits: Logits, n_rows: int) -> Array:
    """A 64-bit hash of each of the first rows' terms and masks."""
    keys = np.zeros(n_rows, np.uint64)
    for values in (*logits.x[:, :n_rows].view(np.uint64), *logits.closed[:, :n_rows]):
        keys = scramble(keys + values, 0)
    return keys
