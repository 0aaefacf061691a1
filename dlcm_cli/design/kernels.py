"""Running histories and memories, and the contrasts that the model reads. A row reads only the rows before it.

A history or memory fills the rows it is given, in order, so estimation passes all rows at once and simulation
one occasion at a time. step (n,) is a row's place in its sequence, and -1 stands for an unknown choice.

The memories share their first arguments. Row r's experience, experienced[r], is of alternative source[r].
Its sequence keeps its state at slots[r], of which newest (slots, J) is each alternative's latest row, or -1.
They fill expected and tried, both (J, len(rows)).
"""

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.base.compiled import kernel


@kernel
def advance_history(rows: Ints, step: Ints, choice: Ints, counts: Ints, pairs: Ints, switches: Ints) -> None:
    """Before each row: counts (J, n) of choices, pairs (n,) of known neighbours, and switches (n,) among those."""
    for row in rows:
        first = step[row] == 0
        for j in range(counts.shape[0]):
            counts[j, row] = 0 if first else counts[j, row - 1] + (choice[row - 1] == j)
        paired = step[row] > 1 and choice[row - 1] >= 0 and choice[row - 2] >= 0
        pairs[row] = 0 if first else pairs[row - 1] + paired
        switches[row] = 0 if first else switches[row - 1] + (paired and choice[row - 1] != choice[row - 2])


@kernel
def instances(
    rows: Ints,
    slots: Ints,
    step: Ints,
    source: Floats,
    experienced: Floats,
    prior: float,
    newest: Ints,
    expected: Floats,
    tried: Flags,
    clock: Floats,
    by_age: Floats,
    length: int,
    decay: float,
    links: Ints,
) -> None:
    """The mean of the last `length` experiences of each alternative, weighted by age ** -decay.

    by_age[a] is that weight, used when `clock` is empty and ages are counts of rows.
    links (n,) leads from each experience to the one before it of the same alternative.
    """
    for i in range(len(rows)):
        row, slot = rows[i], slots[rows[i]]
        if step[row] == 0:
            for j in range(newest.shape[1]):
                newest[slot, j] = -1
        elif source[row - 1] >= 0:
            j = int(source[row - 1])
            links[row - 1], newest[slot, j] = newest[slot, j], row - 1
        for j in range(newest.shape[1]):
            last = newest[slot, j]
            tried[j, i] = last >= 0
            if last < 0:
                expected[j, i] = prior
                continue
            # Weights are relative to the newest memory, so that a steep decay cannot make them all zero,
            # and values too, so that equal experiences give exactly that value back.
            tabled = len(clock) == 0 and by_age[row - last] > 1e-150
            unit = by_age[row - last] if tabled else 1.0
            total, weights, weight, used, past = 0.0, unit, unit, 1, links[last]
            while past >= 0 and used < length and weight > 0:
                if tabled:
                    weight = by_age[row - past]
                elif len(clock) == 0:
                    weight = np.power((row - last) / (row - past), decay)
                else:
                    weight = np.power((clock[row] - clock[last]) / (clock[row] - clock[past]), decay)
                total += weight * (experienced[past] - experienced[last])
                weights += weight
                used, past = used + 1, links[past]
            expected[j, i] = experienced[last] + total / weights


@kernel
def fading_traces(
    rows: Ints,
    slots: Ints,
    step: Ints,
    source: Floats,
    experienced: Floats,
    prior: float,
    newest: Ints,
    expected: Floats,
    tried: Flags,
    clock: Floats,
    rates: Floats,
    weights: Floats,
    fades: Floats,
    traces: Floats,
) -> None:
    """The mean of all experiences of each alternative, weighted by sum(weights * exp(-rates * age)).

    traces (slots, J, 2, M) holds for each rate the faded count of experiences, and their faded sum less the
    newest. fades (M,) is exp(-rates), and under a clock is overwritten for the time between two rows.
    """
    for i in range(len(rows)):
        row, slot = rows[i], slots[rows[i]]
        if len(clock) > 0 and step[row] > 0:
            for m in range(len(rates)):
                loss = rates[m] * (clock[row] - clock[row - 1])
                fades[m] = np.exp(-loss) if loss < 345.0 else 0.0
        for j in range(newest.shape[1]):
            counts, sums = traces[slot, j, 0], traces[slot, j, 1]
            added, shift = 0.0, 0.0
            if step[row] == 0:
                newest[slot, j] = -1
                for m in range(len(rates)):
                    counts[m] = sums[m] = 0.0
            elif source[row - 1] == j:
                if newest[slot, j] >= 0:
                    shift = experienced[newest[slot, j]] - experienced[row - 1]
                added, newest[slot, j] = 1.0, row - 1
            tried[j, i] = newest[slot, j] >= 0
            if not tried[j, i]:
                expected[j, i] = prior
                continue
            total, weight = 0.0, 0.0
            for m in range(len(rates)):
                # A trace that no longer counts is cleared, since arithmetic on denormal numbers is slow.
                fade = fades[m] if counts[m] + added > 1e-150 else 0.0
                faded_sum, faded_count = (sums[m] + shift * counts[m]) * fade, (counts[m] + added) * fade
                sums[m], counts[m] = faded_sum, faded_count
                total += weights[m] * faded_sum
                weight += weights[m] * faded_count
            expected[j, i] = experienced[newest[slot, j]] + total / weight


@kernel
def delta_rule(
    rows: Ints,
    slots: Ints,
    step: Ints,
    source: Floats,
    experienced: Floats,
    prior: float,
    newest: Ints,
    expected: Floats,
    tried: Flags,
    rate: float,
    levels: Floats,
) -> None:
    """levels (slots, J) each move by `rate` of the way to a new experience. Without a prior, the first sets them."""
    for i in range(len(rows)):
        row, slot = rows[i], slots[rows[i]]
        for j in range(newest.shape[1]):
            if step[row] == 0:
                newest[slot, j], levels[slot, j] = -1, prior
            elif source[row - 1] == j:
                if newest[slot, j] < 0 and np.isnan(prior):
                    levels[slot, j] = experienced[row - 1]
                else:
                    levels[slot, j] += rate * (experienced[row - 1] - levels[slot, j])
                newest[slot, j] = row - 1
            expected[j, i], tried[j, i] = levels[slot, j], newest[slot, j] >= 0


@kernel
def contrast(
    x: Floats, rows: Ints, base: Ints, closed: Flags, largest: float, out: Floats, feature: int, first: int
) -> int:
    """From out[feature, first] on: x (J, n) of each rival, less that of the base, on these rows; 0 where closed.

    base and closed are numbered as `out` is. Returns how many of the values read are past `largest`, or NaN.
    """
    faults = 0
    for slot in range(x.shape[0] - 1):
        for i in range(len(rows)):
            j = base[first + i]
            own = x[j, rows[i]]
            other = own if closed.shape[1] > 0 and closed[slot, first + i] else x[slot + (slot >= j), rows[i]]
            faults += not (abs(own) <= largest and abs(other) <= largest)
            # Rounding error must not pass for variation, which rescaling would then blow up.
            out[feature + slot, first + i] = other - own if abs(other - own) > 1e-15 * abs(own) else 0.0
    return faults
