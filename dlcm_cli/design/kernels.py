"""The rules of memory as compiled loops, and the contrasts that the model reads.

Each rule keeps a state for S sequences, with J alternatives and Q quantities that are learnt on the same rows.
It takes m rows in order. On each it first recalls what is expected, and then learns from what was experienced.
Estimation knows every choice, and so does both in one call. A simulation recalls, draws the choices, and calls
again to learn. Either half is skipped if its arrays are empty.

`settings` has a row for each of the rule's keys, and a column for each of the m rows, or one for them all.
An index is wrapped in max(., 0) to spare the compiler a test for counting from the end.
"""

from typing import NamedTuple

import numpy as np

from dlcm_cli.base.arrays import Flags, Floats, Ints
from dlcm_cli.base.compiled import kernel

_NEGLIGIBLE = 1e-150  # a weight that no longer counts, and is dropped before its arithmetic turns slow


class MemoryRows(NamedTuple):
    sequence: Ints  # (m,) whose state each row reads and updates
    opens: Flags  # (m,) where a session begins, and all is forgotten
    now: Floats  # (m,) the time by which memories age


class Recall(NamedTuple):
    expected: Floats  # (Q, J, m), which comes in holding each row's prior, or NaN
    tried: Flags  # (J, m) whether any experience stands behind it
    variance: Floats  # (J, m) of what is expected, or (0, m) under a rule that has none


class Lessons(NamedTuple):
    """A row has E experiences: one, of the chosen alternative, or one for each of the J alternatives in order."""

    met: Ints  # (E, m) the alternative that was chosen or seen, or -1
    source: Ints  # (E, m) the same, but -1 too if what was experienced on it is unknown
    experienced: Floats  # (Q, E, m)


@kernel
def instances(
    rows: MemoryRows,
    settings: Floats,
    recall: Recall,
    lessons: Lessons,
    counts: Ints,
    newest: Ints,
    times: Floats,
    values: Floats,
    by_age: Floats,
    tabled: Floats,
    weights: Floats,
) -> None:
    """The mean of the last L experiences of each alternative, weighted by age ** -decay.

    times (S, J, L) and values (S, J, L, Q) are circular buffers that hold counts (S, J) experiences, the latest at
    newest (S, J). by_age, unless it is empty, keeps the weight at each whole age for the decay in tabled (1,).
    weights (L,) is scratch.
    """
    (_, _, length, n_quantities), expected = values.shape, recall.expected
    for i in range(len(rows.now)):
        s, now, decay = max(rows.sequence[i], 0), rows.now[i], settings[1, min(i, settings.shape[1] - 1)]
        if decay != tabled[0]:
            tabled[0] = decay
            for whole in range(len(by_age)):
                by_age[whole] = np.power(float(max(whole, 1)), -decay)
        for j in range(len(recall.tried)):
            if rows.opens[i]:
                counts[s, j] = 0
            recall.tried[j, i] = counts[s, j] > 0
            if counts[s, j] == 0:
                continue
            # Weights are relative to the newest experience, so that a steep decay cannot make them all zero.
            # Values are too, so that equal experiences give exactly that value back.
            last, n_older = max(newest[s, j], 0), counts[s, j] - 1
            age = now - times[s, j, last]
            is_tabled = len(by_age) > 0 and by_age[max(int(age), 0)] > _NEGLIGIBLE
            total, past = by_age[max(int(age), 0)] if is_tabled else 1.0, last
            for k in range(n_older):
                past = max(past - 1 if past else length - 1, 0)
                older = now - times[s, j, past]
                weights[k] = by_age[max(int(older), 0)] if is_tabled else np.power(age / older, decay)
                total += weights[k]
            for q in range(n_quantities):
                latest, difference, past = values[s, j, last, q], 0.0, last
                for k in range(n_older):
                    past = max(past - 1 if past else length - 1, 0)
                    difference += weights[k] * (values[s, j, past, q] - latest)
                expected[q, j, i] = latest + difference / total
        for e in range(len(lessons.source)):
            j = lessons.source[e, i]
            if j < 0:
                continue
            last = newest[s, j] = newest[s, j] + 1 if newest[s, j] + 1 < length else 0
            counts[s, j], times[s, j, last] = min(counts[s, j] + 1, length), now
            for q in range(n_quantities):
                values[s, j, last, q] = lessons.experienced[q, e, i]


@kernel
def fading_traces(
    rows: MemoryRows,
    settings: Floats,
    recall: Recall,
    lessons: Lessons,
    counts: Ints,
    then: Floats,
    latest: Floats,
    traces: Floats,
    rates: Floats,
    weights: Floats,
    fades: Floats,
) -> None:
    """The mean of all experiences of each alternative, weighted by sum(weights * exp(-rates * age)).

    For each of M rates, traces (S, J, 1 + Q, M) holds the faded count of experiences, and then for each quantity
    the faded sum of their differences from the latest one (S, J, Q). They were last faded at the time then (S,).
    fades (M,) is scratch.
    """
    n_quantities, expected, faded_for = latest.shape[2], recall.expected, -1.0
    for i in range(len(rows.now)):
        s = rows.sequence[i]
        if expected.size:
            passed, then[s] = rows.now[i] - then[s], rows.now[i]
            if not rows.opens[i] and passed != faded_for:
                faded_for = passed
                for m in range(len(rates)):
                    fades[m] = np.exp(-rates[m] * passed) if rates[m] * passed < 345.0 else 0.0
        for j in range(len(recall.tried)):
            if rows.opens[i]:
                counts[s, j] = 0
            recall.tried[j, i] = counts[s, j] > 0
            if counts[s, j] == 0:
                continue
            count, total = traces[s, j, 0], 0.0
            for m in range(len(rates)):
                count[m] = count[m] * fades[m] if count[m] > _NEGLIGIBLE else 0.0
                total += weights[m] * count[m]
            for q in range(n_quantities):
                trace, difference = traces[s, j, 1 + q], 0.0
                for m in range(len(rates)):
                    trace[m] = trace[m] * fades[m] if count[m] != 0.0 else 0.0
                    difference += weights[m] * trace[m]
                expected[q, j, i] = latest[s, j, q] + difference / total
        for e in range(len(lessons.source)):
            j = lessons.source[e, i]
            if j < 0:
                continue
            count, is_first = traces[s, j, 0], counts[s, j] == 0
            for q in range(n_quantities):
                trace, shift = traces[s, j, 1 + q], latest[s, j, q] - lessons.experienced[q, e, i]
                latest[s, j, q] = lessons.experienced[q, e, i]
                for m in range(len(rates)):
                    trace[m] = 0.0 if is_first else trace[m] + shift * count[m]
            for m in range(len(rates)):
                count[m] = 1.0 if is_first else count[m] + 1.0
            counts[s, j] += 1


@kernel
def delta_rule(
    rows: MemoryRows,
    settings: Floats,
    recall: Recall,
    lessons: Lessons,
    counts: Ints,
    priors: Floats,
    levels: Floats,
) -> None:
    """levels (S, J, Q) move by `rate` of the way up to a new experience, or by `rate_down` of the way down.

    Those of the alternatives not met move by `forgetting` of the way back to their priors (S, J, Q). A prior is
    read on the first row that has one. Without any, the first experience sets the level.
    """
    (_, n_alternatives, n_quantities), expected = levels.shape, recall.expected
    for i in range(len(rows.now)):
        s, own = max(rows.sequence[i], 0), max(min(i, settings.shape[1] - 1), 0)
        rate, rate_down, forgetting = settings[0, own], settings[1, own], settings[2, own]
        for j in range(len(recall.tried)):
            if rows.opens[i]:
                counts[s, j] = 0
            recall.tried[j, i] = counts[s, j] > 0
            for q in range(n_quantities):
                if rows.opens[i] or (counts[s, j] == 0 and np.isnan(priors[s, j, q])):
                    priors[s, j, q] = levels[s, j, q] = expected[q, j, i]
                expected[q, j, i] = levels[s, j, q]
        for e in range(len(lessons.source)):
            j = lessons.source[e, i]
            if j < 0:
                continue
            for q in range(n_quantities):
                level, met = levels[s, j, q], lessons.experienced[q, e, i]
                is_first = counts[s, j] == 0 and np.isnan(priors[s, j, q])
                share = rate_down if met < level else rate
                levels[s, j, q] = met if is_first else level + share * (met - level)
            counts[s, j] += 1
        if forgetting == 0.0 or lessons.met.size == 0:
            continue
        for j in range(n_alternatives):
            is_met = j == lessons.met[min(j, len(lessons.met) - 1), i]
            for q in range(n_quantities):
                if not (is_met or np.isnan(priors[s, j, q])):
                    levels[s, j, q] += forgetting * (priors[s, j, q] - levels[s, j, q])


@kernel
def kalman_filter(
    rows: MemoryRows, settings: Floats, recall: Recall, lessons: Lessons, counts: Ints, means: Floats, variances: Floats
) -> None:
    """means (S, J, Q) move v / (v + 1) of the way to a new experience, where v is in variances (S, J).

    v starts at `variance`, shrinks with each experience, and grows by `drift` after every row. A prior is read on the
    first row that has one. If gaps hide it until the first experience, that sets the mean.
    """
    (_, n_alternatives, n_quantities), expected = means.shape, recall.expected
    for i in range(len(rows.now)):
        s, own = max(rows.sequence[i], 0), max(min(i, settings.shape[1] - 1), 0)
        variance, drift = settings[0, own], settings[1, own]
        for j in range(len(recall.tried)):
            if rows.opens[i]:
                counts[s, j], variances[s, j] = 0, variance
            recall.tried[j, i], recall.variance[j, i] = counts[s, j] > 0, variances[s, j]
            for q in range(n_quantities):
                if rows.opens[i] or (counts[s, j] == 0 and np.isnan(means[s, j, q])):
                    means[s, j, q] = expected[q, j, i]
                expected[q, j, i] = means[s, j, q]
        if lessons.source.size == 0:
            continue
        for e in range(len(lessons.source)):
            j = lessons.source[e, i]
            if j < 0:
                continue
            gain = variances[s, j] / (variances[s, j] + 1.0)
            for q in range(n_quantities):
                mean, met = means[s, j, q], lessons.experienced[q, e, i]
                means[s, j, q] = met if counts[s, j] == 0 and np.isnan(mean) else mean + gain * (met - mean)
            counts[s, j], variances[s, j] = counts[s, j] + 1, gain  # v (1 - gain) is the gain
        for j in range(n_alternatives):
            variances[s, j] += drift


@kernel
def faded_totals(x: Floats, kept: Floats, opens: Flags, out: Floats) -> None:
    """out (J, m) = the sum of x (J, m) over the session's earlier rows, of which each row keeps a share (m,)."""
    for j in range(len(x)):
        total = 0.0
        for i in range(len(opens)):
            if opens[i] or abs(total) < _NEGLIGIBLE:
                total = 0.0
            out[j, i] = total
            total = total * kept[i] + x[j, i]


@kernel
def contrast(
    x: Floats, rows: Ints, base: Ints, closed: Flags, largest: float, out: Floats, feature: int, first: int
) -> int:
    """Writes each rival's value of a term less the chosen alternative's, or 0 where the rival is unavailable.

    x (J, n) is read on `rows`, and written from out[feature, first] on. The choices in `base`, and `closed`, are
    numbered as `out` is. Returns how many of the values read are past `largest`, or NaN.
    """
    faults = 0
    for slot in range(x.shape[0] - 1):
        chosen, is_closed, written = base[first:], closed[slot, first:], out[feature + slot, first:]
        for i in range(len(rows)):
            j, row = max(chosen[i], 0), max(rows[i], 0)
            own, other = x[j, row], x[slot + (slot >= j), row]
            if len(is_closed) and is_closed[i]:
                other = own
            faults += not ((abs(own) <= largest) & (abs(other) <= largest))
            # Rounding error must not pass for variation, which rescaling would then blow up.
            written[i] = other - own if abs(other - own) > 1e-15 * abs(own) else 0.0
    return faults
