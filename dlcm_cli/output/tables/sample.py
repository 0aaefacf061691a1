"""The tables that describe a sample: before a fit, and once its classes are decoded."""

from collections.abc import Sequence

from dlcm_cli.analysis import decode
from dlcm_cli.analysis.describe import Description
from dlcm_cli.base.errors import counted
from dlcm_cli.design.sample import Sample
from dlcm_cli.estimation.fitted import Fitted
from dlcm_cli.output.formats.sheet import Sheet, figure, formatted, grouped, percent, simple_sheet
from dlcm_cli.output.tables.fit import attrition_sheet


def check_sheets(description: Description) -> list[Sheet]:
    sample, counts, memory = description.sample, description.choice_counts(), description.memory
    switches = counts["switched to"].sum()
    choices = simple_sheet(
        "Choices on modelled occasions",
        ("Alternative", "Available", "Chosen", "Share", "Switched to"),
        (
            (sample.spec.label(label), f"{a:,}", f"{c:,}", percent(c / sample.n_occasions), f"{s:,}")
            for label, a, c, s in counts.itertuples()
        ),
        [
            f"{switches:,} switches, on {percent(switches / sample.n_occasions)} of occasions; "
            f"{description.people_who_never_switch():,} of {sample.panel.n_people:,} people never switch.",
            *_candidates_note(sample),
        ],
    )
    setting = (
        f"memory length {memory.length} and mu = {memory.decay:g}"
        if memory.rate is None
        else f"a rate of {memory.rate:g}"
    )
    terms = simple_sheet(
        "Terms",
        ("Term", "Mean", "Std. dev.", "Min", "Max"),
        ((name, *map(figure, values)) for name, *values in description.term_summary().itertuples()),
        [f"At {setting}."] * sample.uses_memory,
    )
    fixed = sample.spec.fixed
    names = [(p.name, f"fixed at {fixed[p.name]:g}" if p.name in fixed else "") for p in description.problem.parameters]
    steps = [(step, f"{rows:,}") for step, rows in sample.panel.origin.steps]
    sheets = [simple_sheet("Preparing the table", ("Step", "Rows"), steps)]
    sheets += [attrition_sheet(sample.panel.attrition), choices, terms, simple_sheet("Parameters", (), names)]
    return [sheet for sheet in sheets if sheet.rows]


def _candidates_note(sample: Sample) -> list[str]:
    if sample.panel.candidates is None:
        return []
    counts = sample.panel.candidates.count[sample.rows]
    return [
        f"{counted(int((counts > 1).sum()), 'modelled occasion is', 'modelled occasions are')} uncertain, with "
        f"{counts[counts > 1].sum():,} candidates in all. These counts, and the terms below, take each occasion's "
        "likeliest candidate. The fit sums over them all."
    ]


def decode_sheets(
    fitted: Fitted, trip_groups: Sequence[int] = decode.PAPER_TRIP_GROUPS, by: str | None = None
) -> dict[str, Sheet]:
    classes, label = list(fitted.sample.spec.classes), fitted.sample.spec.label
    headings = {"": ""} | ({} if by == "trips" else {"trips": "By a person's number of occasions"})
    rows = [
        (
            headings.get(row["by"], f"By {row['by']}"),
            (
                row["group"],
                f"{row['people']:,}",
                *(percent(row[f"{kind}_{name}"]) for name in classes for kind in ("viterbi", "p")),
            ),
        )
        for row in decode.class_shares(fitted, trip_groups, by).to_dict("records")
    ]
    header = ("Group", "People", *(f"{label(name)} ({kind})" for name in classes for kind in ("Viterbi", "prob.")))
    notes = ["Shares of modelled occasions. A person's number of occasions includes the warm-up."]
    notes += ["Shares are weighted by data.weight, and counts are not."] * (fitted.sample.weights is not None)
    if fitted.model.mixes_by_person and len(classes) > 1:
        notes.append("With coefficients that belong to the person, Viterbi paths are approximate.")
    spells = simple_sheet(
        "Spells in one class, along the Viterbi paths",
        ("Class", "Spells", "Mean length", "Median", "Longest"),
        (
            (label(name), f"{count:,}", formatted(mean, ".2f"), formatted(median, "g"), formatted(longest, ".0f"))
            for name, count, mean, median, longest in decode.spells(fitted).itertuples()
        ),
        ["A first or last spell is cut short by the end of the person's panel, or of the session."],
    )
    return {"class_shares": Sheet("Occasions in each class", header, grouped(rows), notes), "spells": spells}
