"""A spec and its data to a Panel, before any screen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Array, Flags, Floats, Ints, starts_of
from dlcm_cli.base.errors import InputError, quoted, suggest
from dlcm_cli.panel import attributes
from dlcm_cli.panel.attributes import Source
from dlcm_cli.panel.cells import MISSING_REMEDY, CellReader
from dlcm_cli.panel.labels import doubtful_alternatives, read_alternatives, read_people
from dlcm_cli.panel.layout import Occasions, arrange_long, arrange_wide
from dlcm_cli.panel.panel import Origin, Panel, Step
from dlcm_cli.panel.source import DataSource, open_table
from dlcm_cli.spec.expression import Node
from dlcm_cli.spec.schema import Spec
from dlcm_cli.spec.terms import Terms, resolve_terms
from dlcm_cli.tables.dates import to_times
from dlcm_cli.tables.table import Table


def read_panel(
    spec: Spec, source: DataSource = None, alternatives: Sequence[str] | None = None, group_by: str | None = None
) -> tuple[Panel, Terms]:
    """`alternatives` overrides those found in the data; `group_by` names one more column to keep."""
    table, digest = open_table(spec, source)
    reader = _PanelReader(spec, table, group_by)
    return reader.read(Origin(table.name, table.unit, digest), alternatives), reader.terms


def grouping(name: str) -> Node:
    """The key in Panel.columns of a column of labels that the screens or a summary group by."""
    return Node("group", (), name)


class _PanelReader:
    def __init__(self, spec: Spec, table: Table, group_by: str | None) -> None:
        self.spec, self.table, self.data = spec, table, spec.data
        named = {("data", key): getattr(spec.data, key) for key in ("person", "choice", "order", "alternative")}
        named["memory", "clock"] = spec.memory.clock
        self.at = {keys[1]: attributes.locate(spec, table, name, keys) for keys, name in named.items() if name}
        screens = [("market", name) for name in spec.sample.market] + [("direction", spec.sample.direction)]
        self.groups = {name: attributes.locate(spec, table, name, ("sample", key)) for key, name in screens if name}
        self.optional_groups = {}
        if group_by is not None and group_by not in self.groups:
            self.optional_groups[group_by] = attributes.locate(spec, table, group_by, ())
        self.terms = resolve_terms(spec, table)
        self.leaves = self.terms.nodes("column", "label_column")
        self.columns = table.read(*self._used_positions())

    def _used_positions(self) -> tuple[set[int], set[int]]:
        numbers = {self.at[key] for key in ("order", "clock") if key in self.at}
        labels = {self.at[key] for key in ("person", "choice", "alternative") if key in self.at}
        labels |= {*self.groups.values(), *self.optional_groups.values()}
        if self.data.available is not None:
            numbers |= attributes.candidate_columns(self.table, self.data.available)
        for leaf in self.leaves:
            source = self.data.attributes.get(leaf.value) or {"": leaf.value}
            (numbers if leaf.op == "column" else labels).update(attributes.candidate_columns(self.table, source))
        return numbers, labels

    def read(self, origin: Origin, known: Sequence[str] | None) -> Panel:
        person, people, id_notices = read_people(self.columns[self.at["person"]])
        times = to_times(self.columns[self.at["order"]], self.data.dates) if "order" in self.at else None
        occasions, alternatives = self._arrange(person, times, known or attributes.declared_alternatives(self.spec))
        n, n_alternatives = len(occasions.rows), len(alternatives)
        if n == 0:
            raise InputError(f"{origin.name}: no row has both a person and an order. Check data.person and data.order.")
        width = n_alternatives if self.data.attributes or occasions.cells is not None else 1
        limits.require_memory(
            8.0 * n * width * (len(self.leaves) + 1),
            f"Holding {n_alternatives} alternatives on {n:,} occasions",
            "Use fewer alternatives or a sample of the people.",
        )
        reader = CellReader(self.columns, occasions, self.data.missing != "error")
        available = self._availability(reader, alternatives)
        outcomes = self._outcomes(alternatives)
        columns = {
            leaf: self._leaf(reader, leaf, alternatives, available, leaf.value in outcomes) for leaf in self.leaves
        }
        columns |= {grouping(name): reader.per_occasion(at, as_text=True) for name, at in self.groups.items()}
        for name, at in self.optional_groups.items():
            columns[grouping(name)] = reader.vocabulary.encode(self.columns[at].cells)[occasions.rows]
        lengths = np.bincount(person[occasions.rows], minlength=len(people))
        panel = Panel(
            origin=origin,
            alternatives=alternatives,
            people=people[lengths > 0],
            starts=starts_of(lengths[lengths > 0]),
            choice=occasions.choice,
            available=None if available.all() else available,
            columns=columns,
            clock=self._clock(reader, times),
            order={self.data.order: self.columns[self.at["order"]].cells.array.take(occasions.rows)}
            if self.data.order
            else {},
            lines=self.columns[self.at["person"]].lines[occasions.rows],
            position=np.empty(0, np.int32),
            vocabulary=reader.vocabulary,
            outcomes=outcomes,
            attrition=(Step("read", "In the file", len(people), n if occasions.cells is not None else len(person)),),
            notices=(
                *self.table.notices,
                *id_notices,
                *reader.notices,
                *attributes.unlisted_alternatives(self.spec, self.table, alternatives),
            ),
        )
        panel = replace(panel, position=panel.occasion.astype(np.int32))
        return panel if self.data.missing == "error" else self._without_missing(panel, reader, person, times)

    def _without_missing(self, panel: Panel, reader: CellReader, person: Ints, times: Array | None) -> Panel:
        dropped = reader.incomplete
        if self.data.missing == "drop_people":
            unplaced = person[np.isnan(times)] if times is not None else person[:0]
            owner = person[reader.occasions.rows]
            dropped = np.isin(owner, np.append(owner[dropped], unplaced))
        return panel.with_rows(~dropped).after("missing", f"Missing values ({self.data.missing})")

    def _arrange(
        self, person: Ints, times: Array | None, known: Sequence[str] | None
    ) -> tuple[Occasions, tuple[str, ...]]:
        long = self.data.layout == "long"
        key = "alternative" if long else "choice"
        labels = self.columns[self.at[key]]
        codes, alternatives = read_alternatives(labels, known)
        if known is None:
            self.table.notices += doubtful_alternatives(labels, codes, alternatives)
        blanks = {"person": person < 0, key: codes < 0}
        if times is not None:
            blanks["order"] = np.isnan(times)
        for role, blank in blanks.items():
            # Dropping a long row that belongs to no known occasion would silently shrink a choice set.
            if long or self.data.missing == "error":
                remedy = "Fill it in, or delete the occasion's rows." if long else MISSING_REMEDY
                self.columns[self.at[role]].refuse(blank, "the value is missing", remedy)
        if not long or times is None:
            return arrange_wide(person, times, codes, self.columns.get(self.at.get("order", -1))), alternatives
        flags = self.columns[self.at["choice"]]
        occasions, undecided = arrange_long(person, times, codes, alternatives, labels, flags)
        if self.data.missing == "error":
            flags.refuse(undecided, "the value is missing", MISSING_REMEDY)
        return occasions, alternatives

    def _sources(self, name: str, alternatives: Sequence[str]) -> list[Source]:
        keys = ("data", "attributes", name)
        return attributes.sources_by_alternative(self.spec, self.table, keys, self.data.attributes[name], alternatives)

    def _availability(self, reader: CellReader, alternatives: Sequence[str]) -> Flags:
        sources = None
        if self.data.available is not None:
            keys = ("data", "available")
            sources = attributes.sources_by_alternative(self.spec, self.table, keys, self.data.available, alternatives)
        available = reader.availability(sources, len(alternatives))
        if sources is not None:
            choice = reader.occasions.choice
            closed = ~available[choice, np.arange(len(choice))] & (choice >= 0)
            reader.refuse(
                self.at.get("alternative", self.at["choice"]),
                reader.occasions.rows[closed],
                "{} was chosen but is marked unavailable",
                "Correct the choice or its availability.",
            )
        return available

    def _outcomes(self, alternatives: Sequence[str]) -> frozenset[str]:
        """Every name, of a column or an attribute, under which an outcome can be reached."""
        behind = {
            name: {source for source in self._sources(name, alternatives) if isinstance(source, int)}
            for name in self.data.attributes
        }
        positions = {self.at["choice"]}
        for index, name in enumerate(self.data.experienced):
            if name in behind:
                positions |= behind[name]
            elif (position := self.table.find(name)) is not None:
                positions.add(position)
            else:
                hint = suggest(name, [*behind, *self.table.names])
                if name in self.spec.variables:
                    hint = "It is a variable: list the columns that it is made from."
                raise self.spec.error(
                    ("data", "experienced", index), f"{quoted(name)} is not a column or attribute. {hint}"
                )
        columns = {self.table.names[position] for position in positions} - set(behind)
        return frozenset(columns | {name for name, found in behind.items() if found & positions})

    def _leaf(
        self, reader: CellReader, leaf: Node, alternatives: Sequence[str], available: Flags, outcome: bool
    ) -> Floats:
        as_text, occasions = leaf.op == "label_column", reader.occasions
        if leaf.value in self.data.attributes:
            sources = self._sources(leaf.value, alternatives)
        else:
            position = attributes.locate(self.spec, self.table, leaf.value, ())
            if occasions.cells is None:
                return reader.per_occasion(position, as_text)
            sources = [position] * len(alternatives)
        needed = occasions.choice == np.arange(len(alternatives))[:, None] if outcome else available
        values = reader.per_alternative(sources, needed, as_text)
        if occasions.cells is None or leaf.value in self.data.attributes:
            return values
        # A long column that never varies within an occasion describes the occasion or the person.
        own = values[occasions.choice, np.arange(values.shape[1])]
        return own if ((values == own) | ~available | np.isnan(values) | np.isnan(own)).all() else values

    def _clock(self, reader: CellReader, times: Array | None) -> Floats | None:
        if "clock" not in self.at:
            return None
        position, rows = self.at["clock"], reader.occasions.rows
        if times is None or position != self.at["order"]:
            times = to_times(self.columns[position], self.data.dates)
        clock = times[rows].astype(np.float64)
        reader.note_blanks(position, rows, np.isnan(clock))
        return clock
