"""Which columns of the file stand behind the spec's keys and attributes."""

import math
import re
from collections.abc import Sequence

from dlcm_cli.base.errors import Notice, listing, quoted, suggest
from dlcm_cli.base.text import label_matcher, name_key
from dlcm_cli.spec.schema import Spec
from dlcm_cli.spec.yaml_reader import Keys
from dlcm_cli.tables.table import Table

Source = int | float  # a column's position, or a constant


def locate(spec: Spec, table: Table, name: str, keys: Keys) -> int:
    position = table.find(name)
    if position is None:
        raise spec.error(keys, f"{table.name} has no column {quoted(name)}. {suggest(name, table.names)}")
    return position


def candidate_columns(table: Table, source: str | dict[str, str]) -> set[int]:
    """Every column that an attribute could draw on, before the alternatives are known."""
    if isinstance(source, str) and "{alt}" in source:
        return set(_fitting(table, source))
    found = (table.find(name) for name in ([source] if isinstance(source, str) else source.values()))
    return {position for position in found if position is not None}


def sources_by_alternative(
    spec: Spec, table: Table, keys: Keys, source: str | dict[str, str], alternatives: Sequence[str]
) -> list[Source]:
    matcher = label_matcher(alternatives)
    if isinstance(source, str):
        if "{alt}" not in source:
            if spec.data.layout == "long":
                return [locate(spec, table, source, keys)] * len(alternatives)
            raise spec.error(keys, 'give a column per alternative: a pattern such as "fare_{alt}", or a mapping.')
        spelt = {matcher.one(label): table.names[i] for i, label in _fitting(table, source).items()}
        names = [source.replace("{alt}", label) for label in alternatives]
        names = [name if table.find(name) is not None else spelt.get(j, name) for j, name in enumerate(names)]
        return [locate(spec, table, name, keys) for name in names]
    found: dict[int, Source] = {}
    for label, name in source.items():
        if (j := matcher.one(label)) is None:
            raise spec.error((*keys, label), f"{quoted(label)} is not an alternative. {suggest(label, alternatives)}")
        constant = as_constant(name) if table.find(name) is None else None
        found[j] = locate(spec, table, name, (*keys, label)) if constant is None else constant
    absent = [label for j, label in enumerate(alternatives) if j not in found]
    if absent and keys[-1] != "available":
        raise spec.error(keys, f"no column is given for {listing(absent)}. Add one, or a number such as 0.")
    return [found.get(j, 1.0) for j in range(len(alternatives))]


def declared_alternatives(spec: Spec) -> tuple[str, ...] | None:
    """The alternatives that the spec lists, or names in an attribute's mapping."""
    mappings = (tuple(source) for source in spec.data.attributes.values() if isinstance(source, dict))
    return spec.data.alternatives or next((labels for labels in mappings if len(labels) > 1), None)


def unlisted_alternatives(spec: Spec, table: Table, alternatives: Sequence[str]) -> list[Notice]:
    """An alternative that nobody chose is missing from those found in the choice column."""
    patterns = [source for source in spec.data.attributes.values() if isinstance(source, str) and "{alt}" in source]
    if declared_alternatives(spec) or not patterns or spec.data.layout == "long":
        return []
    matcher = label_matcher([name_key(label) for label in alternatives])
    in_all = set.intersection(*(set(_fitting(table, pattern).values()) for pattern in patterns))
    if extra := sorted(label for label in in_all if not matcher.all(label)):
        message = (
            f"{table.name} has attribute columns for {listing(extra)}, which nobody chose, so the model leaves "
            "it out. List data.alternatives to say which alternatives were on offer."
        )
        return [Notice("unlisted_alternative", message)]
    return []


def _fitting(table: Table, pattern: str) -> dict[int, str]:
    """The columns that fit a pattern, each with the text that stands for {alt}."""
    before, _, after = name_key(pattern).partition("{alt}")
    shape = re.compile(re.escape(before) + "(.+)" + r"\1".join(map(re.escape, after.split("{alt}"))))
    return {i: match[1] for i, name in enumerate(table.names) if (match := shape.fullmatch(name_key(name)))}


def as_constant(text: str) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None
