"""How well a model fits, in plain sentences: against its data, and against other models."""

import math
from collections.abc import Iterator

from dlcm_cli.analysis.comparison.ranking import Comparison
from dlcm_cli.analysis.reproduction import AFTER, MEAN_RUN, NEVER_SWITCH, SWITCH_RATE, NotSimulated, Reproduction
from dlcm_cli.output.formats.sheet import percent
from dlcm_cli.output.report.phrases import joined, named, sentence
from dlcm_cli.spec.schema import Spec

_WEAK_EVIDENCE = 2.0  # a smaller gap in BIC is "not worth more than a bare mention" (Kass and Raftery 1995)


def reproduction(check: Reproduction | NotSimulated, spec: Spec) -> Iterator[str]:
    if isinstance(check, NotSimulated):
        yield f"The model was not set against the observed choices, since it cannot be simulated. {check.reason}"
        return
    table, shares = check.table, check.group("shares")
    gap = math.ceil(1000 * (shares["observed"] - shares["predicted"]).abs().max()) / 10
    wording = "Left to choose for itself, the model gets each alternative's share to within <b>{:.1f}</b> points."
    yield sentence(wording, gap)
    for key, wording in (
        (("switches", SWITCH_RATE), "Its people switch on <b>{}</b> of occasions, against {} in the data."),
        (("runs", MEAN_RUN), "Their runs of one choice last <b>{}</b> occasions on average, against {}."),
    ):
        if key in table.index:
            yield sentence(wording, *statistic_figures(check, key, "predicted", "observed"))
    if missed := [_miss(check, spec, *key) for key in table.index[table["outside"]]]:
        listed = joined(missed if len(missed) <= 5 else [*missed[:4], f"{len(missed) - 4} more"])
        wording = "It <b>misses {} of the {}</b> statistics checked, with a gap too large for chance: {}. {}"
        yield sentence(wording, len(missed), len(table), listed, "That is a reason to doubt the findings above.")
    else:
        yield sentence("It <b>misses none</b> of the {} statistics checked: every gap is within chance.", len(table))
    if part := part_checked(check):
        yield f"This check is of {part}."


def part_checked(check: Reproduction) -> str:
    """Which part of the sample was simulated, in words. Blank if it was all of it."""
    people = f"{check.n_people:,} of the people, picked at random" * check.some_people
    occasions = f"each person's first {check.first_occasions} occasions" * bool(check.first_occasions)
    return ", and ".join(filter(None, (people, occasions)))


def statistic_label(spec: Spec, group: str, name: str) -> str:
    """The name of a row of the check, with any alternative in it going by its label."""
    if group == "switches" and name.startswith(AFTER):
        return AFTER + spec.label(name.removeprefix(AFTER))
    return spec.label(name) if group == "shares" else name


def statistic_figures(check: Reproduction, key: tuple[str, str], *columns: str) -> list[str]:
    """These columns of a row of the check, as text. Every statistic is a share, but for the mean run."""
    shown = "{:.2f}".format if key == ("runs", MEAN_RUN) else percent
    return [shown(check.table.loc[key, column]) for column in columns]


def _miss(check: Reproduction, spec: Spec, group: str, name: str) -> str:
    predicted, observed = statistic_figures(check, (group, name), "predicted", "observed")
    return sentence("{} ({} in the model, {} in the data)", _statistic(spec, group, name), predicted, observed)


def _statistic(spec: Spec, group: str, name: str) -> str:
    if group == "shares":
        return sentence("the share of {}", named(spec.label(name)))
    if group == "runs":
        return "the mean run" if name == MEAN_RUN else f"runs of {name}"
    usual = {SWITCH_RATE: "the switch rate", NEVER_SWITCH: "how many never switch"}
    return usual.get(name) or sentence("switching from {}", named(spec.label(name.removeprefix(AFTER))))


def comparison(compared: Comparison) -> Iterator[str]:
    """How the last fit ranks against the others."""
    *_, own = compared.records
    if (ranks := compared.ranks("bic_people")) is None:
        yield "The models compared cannot be ranked, for the reason that the warning gives."
        return
    best = [name for name, rank in ranks.items() if rank == 1]
    behind = {name: compared.lead(name, own, "bic_people") for name in ranks if name != own}
    rival = max(behind, key=behind.__getitem__, default=own)  # the best of the others
    gap = abs(behind.get(rival, math.inf))
    is_close = gap < _WEAK_EVIDENCE
    if own in best:
        verdict = "the best" if best == [own] else "level with the best"
    else:
        verdict = "close to the best" if is_close else "not the best"
    wording = "This model, {}, is <b>{}</b> of the {} compared by BIC, which charges for each parameter."
    yield sentence(wording, named(own), verdict, len(ranks))
    slight = ", which is too little to choose between them" * is_close
    if own not in best:
        yield sentence("BIC prefers {} by {:,.1f}{}.", named(*best), gap, slight)
    elif best == [own] and is_close:
        yield sentence("It leads {} by {:.1f}{}.", named(rival), gap, slight)
    if (by_aic := compared.ranks("aic")) and (by_aic[own] == 1) != (own in best):
        yield sentence("AIC, which charges less, prefers {}.", named(*(name for name in by_aic if by_aic[name] == 1)))
    yield "That measures fit to these data, not prediction of new choices."
