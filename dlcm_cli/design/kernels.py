"""Running histories and memories. A row reads only the rows before it.

Each kernel fills the rows it is given, in order, so estimation passes all rows at once and
simulation one occasion at a time.
"""

import numpy as np

from dlcm_cli.base.arrays import Floats, Ints
from dlcm_cli.base.compiled import kernel


@kernel
def advance_history(rows: Ints, occasion: Ints, choice: Ints, counts: Ints, latest: Ints, switches: Ints) -> None:
    """Before each row: counts (J, n) of choices, the latest (J, n) row with each choice or -1, switches (n,)."""
    for row in rows:
        first = occasion[row] == 0
        for j in range(counts.shape[0]):
            counts[j, row] = 0 if first else counts[j, row - 1]
            latest[j, row] = -1 if first else latest[j, row - 1]
        switches[row] = 0 if first else switches[row - 1]
        if not first:
            counts[choice[row - 1], row] += 1
            latest[choice[row - 1], row] = row - 1
            if occasion[row] > 1 and choice[row - 1] != choice[row - 2]:
                switches[row] += 1


@kernel
def remember(
    rows: Ints,
    latest: Ints,
    experienced: Floats,
    clock: Floats,
    by_age: Floats,
    length: int,
    decay: float,
    prior: float,
    out: Floats,
) -> None:
    """out (J, len(rows)): the power-law mean of the last `length` experiences of each alternative.

    by_age[a] is a ** -decay, used when `clock` is empty and ages are counts of rows.
    """
    for j in range(latest.shape[0]):
        for i in range(len(rows)):
            row = rows[i]
            newest = latest[j, row]
            if newest < 0:
                out[j, i] = prior
                continue
            # Weights are relative to the newest memory, so that a steep decay cannot make them all zero,
            # and values too, so that equal experiences give exactly that value back.
            tabled = len(clock) == 0 and by_age[row - newest] > 1e-150
            unit = by_age[row - newest] if tabled else 1.0
            total, weights, used, past = 0.0, unit, 1, latest[j, newest]
            while past >= 0 and used < length:
                if tabled:
                    weight = by_age[row - past]
                elif len(clock) == 0:
                    weight = np.power((row - newest) / (row - past), decay)
                else:
                    weight = np.power((clock[row] - clock[newest]) / (clock[row] - clock[past]), decay)
                total += weight * (experienced[past] - experienced[newest])
                weights += weight
                used, past = used + 1, latest[j, past]
            out[j, i] = experienced[newest] + total / weights
