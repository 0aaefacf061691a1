"""Corrections that change the sample or the terms of a fit, and so outdate results that were saved before them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dlcm_cli.base.errors import Notice
from dlcm_cli.estimation.record.results import Record
from dlcm_cli.spec.canonical import written_out
from dlcm_cli.spec.expression import COMPARISONS, Node
from dlcm_cli.spec.load import load_spec
from dlcm_cli.spec.schema import Spec
from dlcm_cli.spec.terms import HISTORY, LOOK_BACK, REMEMBERING

_LOOKING_BACK = (*HISTORY, *LOOK_BACK)


@dataclass(frozen=True)
class _Correction:
    revision: int  # the first Record.revision that has it
    change: str
    may_apply: Callable[[Spec, Record], bool]
    is_certain: Callable[[Spec], bool] = lambda _: False  # whether it then applies whatever the data


def _terms(spec: Spec) -> Iterator[Node]:
    sources = [entry.term for latent in spec.classes.values() for entry in latent.utility.values()]
    sources += [source for name in spec.classes for source in spec.moves_from(name)[0].values()]
    sources += spec.initial.values() if len(spec.classes) > 1 else []
    return (written_out(spec, source) for source in sources)


def _depth(node: Node, looking_back: tuple[str, ...]) -> int:
    own = (node.value if node.op == "name" else node.op) in looking_back
    return own + max((_depth(argument, looking_back) for argument in node.args), default=0)


def _looks_back_twice(spec: Spec, _: Record) -> bool:
    """Whether a term looks back through another that does. Earlier revisions allowed only for lag(lag(x))."""
    then, now = (max((_depth(term, ops) for term in _terms(spec)), default=0) for ops in (("lag",), _LOOKING_BACK))
    return now > max(then, 1, spec.sample.warmup)


def _always_shows(spec: Spec) -> bool:
    """Without a prior, the warm-up waits for every alternative to be tried, and may have been long enough."""
    return not any(node.op == "expected" and len(node.args) == 1 for term in _terms(spec) for node in term.walk())


def _remembers_history(spec: Spec, _: Record) -> bool:
    remembered = (node for term in _terms(spec) for node in term.walk() if node.op in REMEMBERING)
    return any(_depth(node, _LOOKING_BACK) > 1 for node in remembered)


def _can_tie(spec: Spec, _: Record) -> bool:
    return any(node.op in ("best", "regret", *COMPARISONS) for term in _terms(spec) for node in term.walk())


def _compares_text(spec: Spec, _: Record) -> bool:
    return any(node.op == "text" for term in _terms(spec) for node in term.walk())


def _has_typed_cells(_: Spec, record: Record) -> bool:
    return record.data.file.lower().endswith((".xlsx", ".xlsm", ".parquet", ".pq", "dataframe"))


def _may_have_labels(_: Spec, record: Record) -> bool:
    return record.data.file.lower().endswith((".dta", ".sav", ".zsav", ".rds", ".rda", ".rdata"))


_CORRECTIONS = (
    _Correction(1, "a history term inside lag() or memory now gets a longer warm-up", _looks_back_twice, _always_shows),
    _Correction(1, "the undefined first rows of a history term no longer enter memory", _remembers_history),
    _Correction(1, "values that differ only by rounding now tie in best(), regret() and comparisons", _can_tie),
    _Correction(1, "text is now looked up in its own column alone, and a date matches its whole day", _compares_text),
    _Correction(
        1, "typed numbers are no longer parsed as text, and a merged cell now fills its range", _has_typed_cells
    ),
    _Correction(2, "labelled columns are now compared by label, and no is false whatever its code", _may_have_labels),
)
_OTHERWISE = "numbers or dates in the file, such as one with a stray decimal comma, are now read differently"


def doubts(record: Record) -> list[Notice]:
    """Warns of the corrections that certainly affect these results, judging by their spec alone."""
    certain = [change.change for change in _since(record) if change.is_certain(load_spec(record.spec))]
    return [_notice(record, certain, "")] if certain else []


def outdated(record: Record, evidence: str) -> Notice:
    """For results of an earlier revision that their own data no longer reproduce."""
    return _notice(record, [change.change for change in _since(record)] or [_OTHERWISE], evidence)


def _since(record: Record) -> list[_Correction]:
    spec = load_spec(record.spec)
    return [change for change in _CORRECTIONS if change.revision > record.revision and change.may_apply(spec, record)]


def _notice(record: Record, changes: list[str], evidence: str) -> Notice:
    message = f"dlcm has been corrected since {record.name} was saved: {'; '.join(changes)}. {evidence}Estimate again."
    return Notice("outdated_results", message)
