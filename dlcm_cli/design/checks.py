"""Checks terms before they are computed: the labels that they name, what they may know, and their shape."""

from dataclasses import replace

import numpy as np

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Flags
from dlcm_cli.base.errors import Notice, listing, quoted
from dlcm_cli.base.text import name_key
from dlcm_cli.design.feedback import refuse_chosen_only
from dlcm_cli.design.responses import check_reading_of_responses
from dlcm_cli.panel.alternatives import Alternatives
from dlcm_cli.panel.attributes import locate_alternative
from dlcm_cli.panel.panel import Panel
from dlcm_cli.spec.language.expression import Node, parse
from dlcm_cli.spec.language.likely_mistakes import slip_in
from dlcm_cli.spec.meaning.terms import (
    LEAVES,
    LOOK_AHEAD,
    REMEMBERING,
    Term,
    Terms,
    leaves_of,
    present_parts,
    uses,
    waits_for_tries,
)
from dlcm_cli.spec.sections.memory import Memory
from dlcm_cli.spec.sections.schema import ONLY_A_CONSTANT, Spec

_PER_ALTERNATIVE = (
    *("expected", "uncertainty", "alt", "best", "regret", "centred"),
    *("last_choice", "choice_share", "untried", "warmup_share", "known_choice"),
)


def check_terms(spec: Spec, panel: Panel, terms: Terms) -> list[Notice]:
    """Raise for a term that cannot be used; return notices for those that are doubtful."""
    for term in terms:
        for node in term.node.walk():
            if node.op == "alt":
                locate_alternative(spec, panel.alternatives, node.value, term.keys)
        if not any(term in own for own in terms.responses):
            _refuse_outcomes(spec, panel, term)
        refuse_chosen_only(spec, panel, term)
        if spec.data.has_uncertain_choices:
            _refuse_with_uncertain_choices(spec, term)
    for term in (term for group in (terms.initial, *terms.transitions) for term in group):
        if is_per_alternative(term.node, panel):
            raise spec.error(
                term.keys,
                f"{quoted(term.source)} has a value per alternative, but class membership needs one value per "
                "occasion. Reduce it, as surprise(x), lag(chosen(x)) or top_share do.",
            )
    for term in terms:
        if any(n.op == "choice_share" and n.args and is_per_alternative(n.args[0], panel) for n in term.node.walk()):
            raise spec.error(term.keys, "a fade is the same for every alternative. Give a number or a parameter.")
    if spec.classes_with_tastes and len(panel.alternatives) > limits.ALTERNATIVES_WITH_TASTES:
        raise spec.error(
            ("tastes",),
            f"{len(panel.alternatives):,} alternatives are past the limit of {limits.ALTERNATIVES_WITH_TASTES} with "
            "tastes. Give the constants of the main alternatives a distribution instead.",
        )
    for term in (term for own in terms.responses for term in own):
        if is_per_alternative(term.node, panel):
            problem = f"{quoted(term.source)} has a value per alternative, but a response needs one per occasion."
            raise spec.error(term.keys, f"{problem} Reduce it, as chosen(x) does.")
    check_reading_of_responses(spec, panel, terms)
    for term in terms.memory_keys:
        _require_steady(spec, panel, term)
    for scale in filter(None, terms.scales):
        if is_per_alternative(scale.node, panel):
            raise spec.error(
                scale.keys,
                f"{quoted(scale.source)} has a value per alternative, but a scale needs one per occasion."
                " To scale one alternative's terms, multiply those terms.",
            )
    return [
        *_look_ahead(panel, terms),
        *_lagged_placeholders(panel, terms),
        *panel.vocabulary.unknown_labels(term.node for term in terms),
        *_slips(spec, terms),
        *_unused_sections(spec, panel, terms),
    ]


def choosable(spec: Spec, alternatives: Alternatives) -> Flags:
    """(K, J) whether each class is allowed to choose each alternative."""
    flags = np.repeat([[latent.alternatives is None] for latent in spec.classes.values()], len(alternatives), axis=1)
    for own, (name, latent) in zip(flags, spec.classes.items(), strict=True):
        for index, label in enumerate(latent.alternatives or ()):
            own[locate_alternative(spec, alternatives, label, ("classes", name, "alternatives", index))] = True
    return flags


def refuse_look_ahead(spec: Spec, terms: Terms, activity: str) -> None:
    for term in terms:
        if uses(term.node, LOOK_AHEAD):
            raise spec.error(
                term.keys,
                f"{quoted(term.source)} looks ahead to choices not yet made, so it cannot be used in {activity}. "
                "Use switch_rate or top_share in place of the total_ terms.",
            )


def remembered_columns(panel: Panel, terms: Terms) -> set[Node]:
    """The columns with one value per occasion that memory takes for the chosen alternative's."""
    inside = terms.experiences
    return {part for part in inside if part in panel.columns and not panel.is_per_alternative(part)}


def is_per_alternative(node: Node, panel: Panel) -> bool:
    if node in panel.columns:
        return panel.is_per_alternative(node)
    if node.op in _PER_ALTERNATIVE:
        return True
    return node.op not in ("chosen", "surprise") and any(is_per_alternative(part, panel) for part in node.args)


def _require_steady(spec: Spec, panel: Panel, key: Term) -> None:
    for leaf in leaves_of(key.node):
        x = panel.columns[leaf]
        if x.ndim > 1:
            raise spec.error(
                key.keys, f"{quoted(leaf.value)} has a value per alternative, and a memory has one for all."
            )
        if (faulty := np.isnan(x) | ((x != np.roll(x, 1)) & ~panel.opens)).any():
            problem = f"{quoted(leaf.value)} is blank or changes at {panel.place(int(faulty.argmax()))}"
            remedy = "A key of memory has one value for a whole session, so mark its spells with data.session."
            raise spec.error(key.keys, f"{problem}. {remedy}")


def _refuse_outcomes(spec: Spec, panel: Panel, term: Term) -> None:
    for node in present_parts(term.node):
        if node.op == "chosen" or (node in panel.columns and node.value in panel.outcomes):
            name = "chosen(...)" if node.op == "chosen" else node.value
            raise spec.error(
                term.keys,
                f"{name} is an outcome, known only after the choice that this term would explain. Reach it "
                f"through expected({name}), surprise({name}) or lag({name}).",
            )


def _refuse_with_uncertain_choices(spec: Spec, term: Term) -> None:
    for node in term.node.walk():
        if node.op in LOOK_AHEAD:
            problem = f"{node.op} counts a person's later choices, which are uncertain. Use {node.op[6:]} in its place."
        elif node.op == "expected" and waits_for_tries(node):
            problem = (
                "with uncertain choices the warm-up must be the same in every history, so it cannot wait until every "
                "alternative has been tried. Remove `warmup_rule: paper`, or give expected() a prior."
            )
        elif node.op in LEAVES and spec.data.missing == "infer" and name_key(node.value) == name_key(spec.data.choice):
            problem = "an inferred choice is not in the column of choices. Use last_choice, or chosen(alt(...))."
        else:
            continue
        raise spec.error(term.keys, problem)


def _look_ahead(panel: Panel, terms: Terms) -> list[Notice]:
    notices = []
    if ahead := [_path(term) for term in terms if uses(term.node, LOOK_AHEAD)]:
        used = listing(node.op for node in terms.nodes(*LOOK_AHEAD))
        message = (
            f"{listing(ahead)}: {used} counts choices that the person has not yet made, including the one being "
            "explained. The fit improves and the coefficients grow even where there are no dynamics at all. "
            "Keep it only to replicate published work; otherwise use switch_rate and top_share."
        )
        notices.append(Notice("look_ahead", message))
    for column in sorted(remembered_columns(panel, terms)):
        raw = [_path(term) for term in replace(terms, responses=()) if column in present_parts(term.node)]
        if raw and (np.abs(np.diff(panel.columns[column])) > 0)[~panel.opens[1:]].any():
            message = (
                f"{listing(raw)}: {column.value} is used as it stands on the row, and elsewhere as something "
                "learnt from experience. If it is known only after choosing, this term sees the future: list it "
                f"in data.experienced, and use lag({column.value}) or surprise({column.value})."
            )
            notices.append(Notice("look_ahead", message))
    return notices


def _lagged_placeholders(panel: Panel, terms: Terms) -> list[Notice]:
    if panel.available is None or not terms.nodes("lag"):
        return []
    if not (panel.available[:, 1:] > panel.available[:, :-1])[:, ~panel.opens[1:]].any():
        return []

    def reads_rivals(node: Node) -> bool:
        if node in panel.columns:
            return panel.is_per_alternative(node)
        return node.op not in ("chosen", "best", *REMEMBERING) and any(map(reads_rivals, node.args))

    if not (found := [_path(t) for t in terms if any(n.op == "lag" and reads_rivals(n) for n in t.node.walk())]):
        return []
    message = (
        f"{listing(found)}: lag() reads values of alternatives that were unavailable on the row before. "
        "If those cells hold a placeholder such as 0 or 99999, the term is wrong there. "
        "Use lag(chosen(x)) or expected(x)."
    )
    return [Notice("lagged_unavailable", message)]


def _slips(spec: Spec, terms: Terms) -> list[Notice]:
    sources = {f"variables.{name}": source for name, source in spec.variables.items()}
    sources |= {_path(term): term.source for term in terms}
    slips = {path: slip_in(source, parse(source)) for path, source in sources.items()}
    return [Notice("suspect_expression", f"{path}: {slip}") for path, slip in slips.items() if slip]


def _unused_sections(spec: Spec, panel: Panel, terms: Terms) -> list[Notice]:
    reasons = []
    written = [terms for terms in (spec.initial, spec.transition) if terms and terms != ONLY_A_CONSTANT]
    if len(spec.classes) == 1 and written:
        reasons.append("With one class, initial and transition play no part, not even in the warm-up. Remove them.")
    overridden = len(spec.classes) > 1 and all(latent.transition is not None for latent in spec.classes.values())
    if overridden and spec.transition not in ({}, ONLY_A_CONSTANT):
        reasons.append("Every class has its own transition, so the one at the top plays no part. Remove it.")
    memory = spec.memory
    if not terms.uses_shared_memory(memory):
        cause = "No term uses " + ("the shared memory" if terms.nodes(*REMEMBERING) else "expected() or surprise()")
        lends_clock = any(latent.memory and latent.memory.clock for latent in spec.classes.values())
        if len(memory.values) > 1 or len(memory.length) > 1:
            reasons.append(f"{cause}, so memory is not searched. Remove the grid.")
        elif memory.model_dump() != Memory(clock=memory.clock if lends_clock else None).model_dump():
            reasons.append(f"{cause}, so memory plays no part. Remove it.")
    for (name, latent), moves, choice in zip(spec.classes.items(), terms.transitions, terms.choices, strict=True):
        own = (*choice, *(moves if latent.transition else ()))
        if latent.memory and not any(uses(term.node, REMEMBERING) for term in own):
            reasons.append(f"No term of {name} uses expected() or surprise(), so its memory plays no part. Remove it.")
    for prefix, section in spec.memories.items():
        if section.generalisation and not any(
            node.value == f"{prefix}.generalisation" for node in terms.nodes("parameter", "memory_key")
        ):
            reasons.append(f"No expected() lacks a prior, so {prefix}.generalisation plays no part. Remove it.")
    compares_dates = any(leaf.op == "date_column" for leaf in (*panel.columns, *panel.given))
    if spec.forecast:
        compares_dates |= any(scenario.where for scenario in spec.forecast.scenarios.values())
    if spec.data.dates and not (spec.data.order or memory.clock or compares_dates):
        reasons.append("No order, clock or comparison reads dates, so data.dates plays no part. Remove it.")
    return [Notice("unused_section", reason) for reason in reasons]


def _path(term: Term) -> str:
    return ".".join(map(str, term.keys))
