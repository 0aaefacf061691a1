"""What a fit found, in plain sentences made from its numbers."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dlcm_cli.analysis.compare import Comparison
from dlcm_cli.analysis.reproduction import MEAN_RUN, NEVER_SWITCH, SWITCH_RATE, NotSimulated, Reproduction
from dlcm_cli.base.errors import counted
from dlcm_cli.estimation.results import Z_95, Record
from dlcm_cli.output.page import joined, named, sentence
from dlcm_cli.spec.expression import parse
from dlcm_cli.spec.parameters import list_parameters
from dlcm_cli.spec.schema import Spec

_LEVEL = 0.05
_MOST_SENTENCES = 8


class Interval(NamedTuple):
    estimate: float
    low: float | None
    high: float | None


def derived_intervals(record: Record) -> tuple[dict[str, Interval], str]:
    """The derived values that are defined, with the best kind of interval that they all have, and its name."""
    rows = {name: row for name, row in record.derived.items() if row.estimate is not None}
    boot = record.bootstrap.derived if record.bootstrap else {}
    kinds = {
        "the bootstrap": {name: (row.low, row.high) for name, row in boot.items()},
        "draws of the parameters": {name: (row.draws_low, row.draws_high) for name, row in rows.items()},
        "the delta method": {name: (row.low, row.high) for name, row in rows.items()},
    }
    kind = max(kinds, key=lambda kind: sum(None not in kinds[kind].get(name, [None]) for name in rows))
    ends = {name: kinds[kind].get(name, (None, None)) for name in rows}
    return {name: Interval(row.estimate or 0.0, *ends[name]) for name, row in rows.items()}, kind


def rounded(value: Interval) -> list[str]:
    """The estimate and any ends, to the second digit of the interval's width."""
    known = [number for number in value if number is not None]
    width = max(known) - min(known) or abs(value.estimate) / 10 or 1.0
    width = min(width, abs(value.estimate) or width)  # a very wide interval must not round the estimate away
    places = 1 - math.floor(math.log10(width))
    return [_minus(f"{number:,.{max(places, 0)}f}" if -7 < places < 7 else f"{number:.3g}") for number in known]


def classes(record: Record) -> Iterator[str]:
    shares = sorted(record.class_shares.items(), key=lambda pair: -pair[1])
    parts = [sentence("<b>{}</b> in {}", _share(share), named(name)) for name, share in shares]
    choices = "weighted choices" if record.weighted else "choices"
    yield sentence(
        "The model has {} classes, or ways of choosing. Of all {}, it puts {}.", len(shares), choices, joined(parts)
    )
    if not record.mean_transition:
        yield "It takes each person to keep one class throughout."


def moves(record: Record, spec: Spec) -> Iterator[str]:
    for name, row in (record.mean_transition or {}).items():
        if (stay := row[name]) is None:
            continue
        if spec.open_to(name) == [name]:
            yield sentence("{} is never left, by assumption.", named(name))
        elif name not in spec.open_to(name):
            yield sentence("{} is always left after one choice, by assumption.", named(name))
        else:
            spell = f": spells of about {_length(1 / (1 - stay))} choices" if stay < 0.999 else ""
            yield sentence(
                "People in {} stay for their next choice <b>{}</b> of the time{}.", named(name), _share(stay), spell
            )
    yield from _first(list(_causes_of_moves(record, spec)), 4, "other effect")


def _causes_of_moves(record: Record, spec: Spec) -> Iterator[str]:
    names = list(spec.classes)
    for p in (p for p in list_parameters(spec) if p.part == "transition"):
        origin, row = names[p.owner], record.parameters[p.name]
        source, open_to = spec.moves_from(origin)[0][p.term], spec.open_to(origin)
        if _is_constant(source) or not _is_clear(row.p):
            continue
        # The estimate is of the odds of its class against the last that is open.
        acts = [sentence("move to {}", named(to)) if to != origin else "stay" for to in (names[p.target], open_to[-1])]
        favoured, other = acts if row.estimate > 0 else acts[::-1]
        than = sentence(", rather than {}", other) if len(open_to) > 2 else ""
        wording = "Where <code>{}</code> is higher, people in {} are likelier to {}{}."
        yield sentence(wording, source, named(origin), favoured, than)


def drivers(record: Record, spec: Spec) -> Iterator[str]:
    """Of each class: the terms whose 95% interval is wholly above or below zero, and those whose is not."""
    parameters = [p for p in list_parameters(spec) if p.part == "choice"]
    sentences = []
    for k, name in enumerate(spec.classes):
        verdicts: dict[str, list[str]] = {key: [] for key in _VERDICTS}
        for p in (p for p in parameters if p.owner == k):
            row = record.parameters[p.name]
            if p.is_spread:
                verdict = "varies" if _is_clear(row.p) and p.term not in verdicts["varies"] else None
            elif row.fixed or p.is_logarithmic:
                verdict = "fixed" if row.fixed else "signed"
            elif not _is_clear(row.p):
                verdict = "unknown" if row.p is None else "unclear"
            else:
                verdict = "for" if row.estimate > 0 else "against"
            if verdict:
                verdicts[verdict].append(p.term)
        clauses = [
            sentence(_VERDICTS[key][len(terms) > 1], named(*terms)) for key, terms in verdicts.items() if terms
        ] or [sentence("every alternative on offer is as likely as any other")]
        opening = sentence("In the class {}:", named(name)) if len(spec.classes) > 1 else "Other things equal,"
        sentences.append(sentence("{} {}.", opening, sentence("; ").join(clauses)))
    yield from _first(sentences, _MOST_SENTENCES, "other class", "other classes")


_VERDICTS = {  # for one term, and for several
    "against": ("{} makes an alternative <b>less likely</b>", "{} make an alternative <b>less likely</b>"),
    "for": ("{} makes an alternative <b>more likely</b>", "{} make an alternative <b>more likely</b>"),
    "signed": ("the sign of {} is assumed", "the signs of {} are assumed"),
    "varies": ("the weight of {} varies around its mean", "the weights of {} vary around their means"),
    "unclear": ("{} has no clear effect", "{} have no clear effect"),
    "unknown": ("{} has no error to judge it by", "{} have no errors to judge them by"),
    "fixed": ("{} is held at a given value", "{} are held at given values"),
}


def valuations(record: Record) -> Iterator[str]:
    values, kind = derived_intervals(record)
    sentences = []
    for name in record.derived:
        if name not in values:
            sentences.append(sentence("{} is undefined at these estimates.", named(name)))
            continue
        estimate, *ends = rounded(values[name])
        interval = f"with a 95% interval of {ends[0]} to {ends[1]}" if len(ends) == 2 else "without an interval"
        sentences.append(sentence("{} is <b>{}</b>, {}.", named(name), estimate, interval))
    yield from _first(sentences, _MOST_SENTENCES, "other value")
    if any(value.low is not None for value in values.values()):
        yield f"The intervals come from {kind}."


def memory(record: Record) -> Iterator[str]:
    length, value, basis = record.memory_length, record.memory.value, _basis_of_memory(record)
    if record.rate is not None:
        yield sentence("Each experience moves an expectation <b>{}</b> of the way towards it. {}", _share(value), basis)
        return
    kept = {"all": "all experiences", 1: "the last experience"}.get(length, f"the last {length} experiences")
    chosen = "fits best of those tried" if len({point.length for point in record.memory_grid}) > 1 else "is assumed"
    yield sentence("Expectations rest on <b>{}</b> of each alternative. That length {}.", kept, chosen)
    if length != 1:
        yield sentence("An experience twice as old as another counts <b>{}</b> as much. {}", _share(2**-value), basis)


def _basis_of_memory(record: Record) -> str:
    opening = f"That is a {record.memory_parameter} of {record.memory.value:.3g}"
    row, interval = record.parameters.get(f"memory.{record.memory_parameter}"), record.memory_interval
    if row and not row.fixed:
        error = row.robust_se if record.weighted else row.se
        return f"{opening}, estimated " + (f"to within {Z_95 * error:.2g} (95%)." if error else "without an error.")
    if not record.memory_is_searched:
        return f"{opening}, which is assumed."
    if interval is None:
        return f"{opening}, the best of those tried."
    low, high = ("the end of the grid" if end is None else f"{end:.3g}" for end in (interval.low, interval.high))
    ends = "that spans the grid" if interval.low is None and interval.high is None else f"from {low} to {high}"
    return f"{opening}, the best of those tried, with a 95% interval {ends}."


def reproduction(check: Reproduction | NotSimulated) -> Iterator[str]:
    if isinstance(check, NotSimulated):
        yield f"The model cannot be simulated, so it was not set against the observed choices. {check.reason}"
        return
    table = check.table
    shares = check.group("shares")
    gap = 100 * (shares["observed"] - shares["predicted"]).abs().max()
    yield sentence(
        "Left to choose for itself, the model gets each alternative's share to within <b>{:.1f}</b> percentage points.",
        math.ceil(10 * gap) / 10,
    )
    for key, wording, style in (
        (("switches", SWITCH_RATE), "Its people switch on <b>{}</b> of occasions, against {} in the data.", ".1%"),
        (("runs", MEAN_RUN), "Their runs of one choice last <b>{}</b> occasions on average, against {}.", ".2f"),
    ):
        if key in table.index:
            yield sentence(wording, *(format(table.loc[key, column], style) for column in ("predicted", "observed")))
    if missed := [_statistic(*key) for key in table.index[table["outside"]]]:
        listed = joined(missed if len(missed) <= 5 else [*missed[:4], f"{len(missed) - 4} more"])
        yield sentence(
            "It <b>misses {} of {}</b> statistics by more than chance explains: {}.", len(missed), len(table), listed
        )
    else:
        yield sentence("All {} statistics checked are <b>within what chance explains</b>.", len(table))


def _statistic(group: str, name: str) -> str:
    if group == "shares":
        return sentence("the share of {}", named(name))
    if group == "runs":
        return "the mean run" if name == MEAN_RUN else f"runs of {name}"
    usual = {SWITCH_RATE: "the switch rate", NEVER_SWITCH: "how many never switch"}
    return usual.get(name) or sentence("switching from {}", named(name.removeprefix("After ")))


def comparison(compared: Comparison) -> Iterator[str]:
    own = list(compared.records)[-1]
    if (ranks := compared.ranks("bic_people")) is None:
        yield "The models compared explain different choices, so they cannot be ranked."
        return
    best = [name for name, rank in ranks.items() if rank == 1]
    verdict = (
        "is <b>the best</b>"
        if best == [own]
        else "is <b>level with the best</b>"
        if own in best
        else "is <b>not the best</b>"
    )
    yield sentence(
        f"This model, {{}}, {verdict} of the {{}} compared by BIC, which charges for each parameter.",
        named(own),
        len(ranks),
    )
    if own not in best:
        yield sentence("BIC prefers {}.", named(*best))
    yield "That measures fit to these data, not prediction of new choices."


def coverage(record: Record) -> Iterator[str]:
    first, people = record.attrition[0], counted(record.n_people, "person", "people")
    yield sentence("The model explains <b>{}</b> by <b>{}</b>.", counted(record.n_occasions, "choice"), people)
    if (first.people, first.rows) != (record.n_people, record.n_occasions):
        yield (
            f"That is {_share(record.n_occasions / first.rows)} of the occasions in the data and "
            f"{_share(record.n_people / first.people)} of the people."
            + " The findings need not hold for those left out."
            * (record.n_people < first.people)
        )
    if record.weighted:
        yield "People are weighted, and so are the shares in this report."


def _first(sentences: Sequence[str], most: int, one: str, many: str = "") -> Sequence[str]:
    if len(sentences) <= most + 1:
        return sentences
    return [*sentences[:most], f"The tables give {counted(len(sentences) - most, one, many)}."]


def _is_clear(p: float | None) -> bool:
    return p is not None and p < _LEVEL


def _is_constant(source: str) -> bool:
    return not any(node.op in ("name", "call") for node in parse(source).walk())


def _share(value: float) -> str:
    """Never rounded to all or none unless it is."""
    if 0 < value < 0.0005 or 0.9995 <= value < 1:
        return "under 0.1%" if value < 0.5 else "over 99.9%"
    return f"{value:.1%}" if 0 < value < 0.02 or 0.98 < value < 1 else f"{value:.0%}"


def _length(choices: float) -> str:
    return f"{choices:.1f}" if choices < 9.95 else f"{choices:,.0f}"


def _minus(number: str) -> str:
    return number.replace("-", "\u2212")
