"""Whether saved results belong to a spec."""

from collections.abc import Iterator, Mapping
from typing import Any

from dlcm_cli.base.errors import InputError, listing, quoted
from dlcm_cli.base.text import label_key
from dlcm_cli.estimation.results import Record
from dlcm_cli.panel.attributes import declared_alternatives
from dlcm_cli.spec.expression import parse
from dlcm_cli.spec.schema import Spec

_READING_KEYS = ("missing", "dates", "decimal", "encoding", "sheet")
# Keys that say where the data are and how they are spelt, or how to search, but not what the model is.
_FREE_TO_DIFFER = {
    *("version", "title", "start", "derived", "simulate", "estimation", "memory.length", "memory.decay"),
    *(f"data.{key}" for key in ("file", "alternatives", *_READING_KEYS)),
}


def require_same_model(spec: Spec, saved: Spec, record: Record) -> None:
    _refuse(spec, list(_differences(spec, saved, record)))


def require_same_reading(spec: Spec, saved: Spec) -> None:
    pairs = ((key, getattr(spec.data, key), getattr(saved.data, key)) for key in _READING_KEYS)
    _refuse(spec, [_difference(f"data.{key}", ours, theirs) for key, ours, theirs in pairs if ours != theirs])


def _refuse(spec: Spec, differences: list[str]) -> None:
    if differences:
        shown = "".join(f"\n  {difference}" for difference in differences[:10])
        remedy = "Estimate this spec, or use the one that made them."
        raise spec.error((), f"the results do not match this spec:{shown}\n{remedy}")


def _difference(key: str, ours: Any, theirs: Any) -> str:
    here, there = ("absent" if value is None else quoted(value) for value in (ours, theirs))
    return f"{key} is {here} in the spec but {there} in the results"


def _differences(spec: Spec, saved: Spec, record: Record) -> Iterator[str]:
    ours, theirs = (dict(_flattened(each.resolved())) for each in (spec, saved))
    for each, values in ((spec, ours), (saved, theirs)):
        # The order of classes sets the reference, and that of random coefficients their draws.
        values["the order of classes"] = ", ".join(each.classes)
        random = [
            f"{name}.{term}"
            for name, c in each.classes.items()
            for term, entry in c.utility.items()
            if entry.distribution
        ]
        if random:
            values["the order of random coefficients"] = ", ".join(random)
            values["estimation.mixing"] = each.estimation.mixing
    for key in dict.fromkeys([*ours, *theirs]):
        if not _same(ours.get(key), theirs.get(key)):
            yield _difference(key, ours.get(key), theirs.get(key))
    listed = declared_alternatives(spec)
    if listed and set(map(label_key, listed)) != set(map(label_key, record.alternatives)):
        yield f"data.alternatives is {listing(listed)} in the spec but {listing(record.alternatives)} in the results"
    for key, value in (("length", record.memory_length), ("decay", record.decay)):
        if record.uses_memory and value not in getattr(spec.memory, key):
            yield f"memory.{key} is {quoted(list(getattr(spec.memory, key)))} in the spec but {value} in the results"


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if prefix + key in _FREE_TO_DIFFER:
            continue
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, sorted(value) if isinstance(value, list) else value


def _same(ours: Any, theirs: Any) -> bool:
    """Expressions that differ only in spacing or brackets are the same."""
    try:
        return ours == theirs or (isinstance(ours, str) and isinstance(theirs, str) and parse(ours) == parse(theirs))
    except InputError:
        return False
