"""Which rows data.missing drops, and what to say where rows are cut out of a sequence."""

import numpy as np

from dlcm_cli.base.arrays import Flags
from dlcm_cli.base.errors import Notice, counted, listing
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.terms import HISTORY, LOOK_BACK, Terms


def rows_to_drop(policy: str, panel: Panel, incomplete: Flags, has_unplaced: Flags) -> Flags:
    """(n,) from the rows (n,) that lack a value, and the people (N,) who have a row without a place."""
    if not policy.startswith("drop"):
        return np.zeros(panel.n_rows, dtype=bool)
    rows = incomplete | ((panel.choice < 0) & panel.has_choices)
    return rows if policy == "drop_rows" else np.repeat(has_unplaced | (panel.per_person(rows) > 0), panel.lengths)


def false_neighbours(panel: Panel) -> int:
    """How many rows now follow one that they did not follow in the file, because rows between them were removed."""
    return int(((np.diff(panel.position) != 1) & ~panel.opens[1:]).sum())


def cut_notices(panel: Panel, terms: Terms, filtered: bool, dropped: bool, n_unplaced: int) -> list[Notice]:
    """Warns if data.where or drop_rows left gaps that history or the class chain would step over unawares.

    Each of the `n_unplaced` rows that were dropped for a blank order counts as one gap.
    """
    causes = ["data.where"] * filtered + ["drop_rows"] * (dropped or n_unplaced > 0)
    readers = [node.op for node in terms.nodes(*HISTORY, *LOOK_BACK)] + ["the class chain"] * any(terms.transitions)
    if not (causes and readers and (count := false_neighbours(panel) + n_unplaced)):
        return []
    remedy = (
        "set `missing: keep_rows` or `missing: infer`" + ", and move such a condition to data.missing_where" * filtered
    )
    message = (
        f"{' and '.join(causes)} cut rows out of people's sequences in {counted(count, 'place')}, so rows that "
        f"were not neighbours are taken to be by {listing(dict.fromkeys(readers))}. That understates persistence. "
        f"To let time pass on those rows, {remedy}."
    )
    return [Notice("dropped_rows", message)]
