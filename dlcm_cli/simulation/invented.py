"""A setting made up from the spec's `simulate` section."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dlcm_cli.base import limits
from dlcm_cli.base.arrays import Array, Flags, Ints, starts_of
from dlcm_cli.base.errors import InputError
from dlcm_cli.panel.attributes import declared_alternatives
from dlcm_cli.panel.panel import Origin, Panel
from dlcm_cli.simulation.columns import AVAILABLE, ColumnDrawer
from dlcm_cli.simulation.frame import cell_names
from dlcm_cli.simulation.setting import Setting, alternatives_as_values, is_column
from dlcm_cli.spec.schema import Spec
from dlcm_cli.spec.simulate import Simulate
from dlcm_cli.spec.terms import Terms, resolve_terms
from dlcm_cli.tables.source import FrameTable
from dlcm_cli.tables.table import Hints


def invented_setting(spec: Spec, plan: Simulate, rng: np.random.Generator) -> Setting:
    data, panel = spec.data, _empty_panel(spec, plan, rng)
    shape = (len(panel.alternatives), panel.n_rows)
    drawer = ColumnDrawer(spec, panel, rng)
    for name, column in plan.columns.items():
        drawer.draw(name, column)
    drawn = {name: x for name, x in drawer.drawn.items() if plan.columns[name].save}
    available = _availability(spec, drawn.pop(AVAILABLE, None), shape)
    for name in filter(None, (data.order, spec.memory.clock)):
        if drawn.setdefault(name, panel.occasion + 1.0).shape != shape[1:]:
            raise spec.error(("simulate", "columns", name), "the order and the clock have one value per occasion.")
    for name, source in data.attributes.items():
        if name not in drawn:
            raise spec.error(
                ("simulate", "columns"), f"say how to draw the attribute {name}, as in `{name}: normal(0, 1)`."
            )
        drawn[name] = _with_constants(np.broadcast_to(drawn[name], shape), source, panel.alternatives)
    by_choice = {
        name: np.broadcast_to(x, shape)
        for name, x in drawn.items()
        if name not in data.attributes and data.layout == "wide" and x.ndim == 2
    }
    terms = _resolve(spec, drawn)
    columns, outcomes = {}, {}
    for leaf in terms.nodes("column", "label_column"):
        if is_column(leaf, data.choice) or is_column(leaf, data.alternative):
            is_flag = data.layout == "long" and is_column(leaf, data.choice)
            x = np.zeros(shape) if is_flag else alternatives_as_values(spec, panel, leaf)
        elif leaf.op == "label_column":
            x = panel.vocabulary.encode(pd.Series(drawn[leaf.value].ravel())).reshape(drawn[leaf.value].shape)
        elif (x := drawn[leaf.value]).dtype == object:
            raise spec.error(
                ("simulate", "columns", leaf.value), "a term uses these labels as numbers. Compare them with ==."
            )
        if leaf.value in by_choice or (data.layout == "wide" and is_column(leaf, data.choice)):
            outcomes[leaf], x = x, np.zeros(panel.n_rows)
        columns[leaf] = x
    panel = replace(
        panel,
        available=available,
        columns=columns,
        clock=drawn[spec.memory.clock] if spec.memory.clock else None,
        outcomes=frozenset([data.choice, *data.experienced, *by_choice]),
    )
    return Setting(panel, terms, outcomes, by_choice, {name: x for name, x in drawn.items() if name not in by_choice})


def _empty_panel(spec: Spec, plan: Simulate, rng: np.random.Generator) -> Panel:
    alternatives = declared_alternatives(spec)
    if alternatives is None:
        raise spec.error(("data",), "to simulate, list the `alternatives`.")
    limits.require_memory(
        40.0 * plan.people * (plan.occasions.mean or plan.occasions.max) * len(alternatives) * (len(plan.columns) + 3),
        f"Simulating {plan.people:,} people",
        "Lower simulate.people or simulate.occasions.",
    )
    starts = starts_of(_lengths(spec, plan, rng))
    ids = np.char.add("P", np.char.zfill(np.arange(1, plan.people + 1).astype(str), len(str(plan.people))))
    rows = np.arange(starts[-1])
    origin = Origin("the simulated panel")
    return Panel(
        origin,
        alternatives,
        ids.astype(object),
        starts,
        np.zeros(len(rows), np.int16),
        None,
        {},
        None,
        {},
        rows + 1,
        rows,
    )


def _lengths(spec: Spec, plan: Simulate, rng: np.random.Generator) -> Ints:
    low, high, mean = plan.occasions.min, plan.occasions.max, plan.occasions.mean
    if not low <= (low if mean is None else mean) <= high:
        raise spec.error(("simulate", "occasions"), "min, mean and max must be in that order of size.")
    if mean is None:
        return rng.integers(low, high + 1, plan.people)
    return np.minimum(low + rng.negative_binomial(2, 2 / (2 + mean - low), plan.people), high)


def _availability(spec: Spec, drawn: Array | None, shape: tuple[int, int]) -> Flags | None:
    if drawn is None:
        return None
    keys, source = ("simulate", "columns", AVAILABLE), spec.data.available
    if source is None and spec.data.layout == "wide":
        raise spec.error(keys, 'set data.available to name its columns, as in "open_{alt}".')
    flags = _with_constants(np.broadcast_to(drawn, shape), source or "", declared_alternatives(spec) or ())
    available: Flags = flags != 0
    if not available.any(axis=0).all():
        raise spec.error(
            keys, "on some occasions nothing is available. Keep one open, as in max(alt(1), bernoulli(0.8))."
        )
    return available


def _with_constants(values: Array, source: str | dict[str, str], alternatives: tuple[str, ...]) -> Array:
    """Where a mapping gives an alternative a number in place of a column, that is its value."""
    values = values.copy()
    for j, cell in enumerate(cell_names(source, alternatives)):
        if isinstance(cell, float):
            values[j] = cell
    return values


def _resolve(spec: Spec, drawn: dict[str, Array]) -> Terms:
    names = [name for name in (spec.data.choice, spec.data.alternative) if name and name not in drawn]
    head = pd.DataFrame({name: x.ravel()[:1] for name, x in drawn.items()} | {name: ["label"] for name in names})
    try:
        return resolve_terms(spec, FrameTable("simulate.columns", head, Hints()))
    except InputError as error:
        raise InputError(f"{error} To simulate, every column must be described under simulate.columns.") from None
