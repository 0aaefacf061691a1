"""The tables of a forecast."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from dlcm_cli.analysis.forecast.cells import Milestone
from dlcm_cli.analysis.forecast.result import Forecast, Value
from dlcm_cli.base.errors import counted
from dlcm_cli.output.formats.sheet import Row, Section, Sheet, figure, formatted, percent
from dlcm_cli.spec.forecast import Scenario

MOMENTS = {"first": "First changed", "settled": "Last changed", "after": "First after", "remaining": "Last of all"}
_OCCASIONS_SHOWN = 16
_INTERVAL = ("95% low", "95% high")


def forecast_sheets(forecast: Forecast) -> dict[str, Sheet]:
    sheets = {"forecast_shares": _shares(forecast)}
    if forecast.differences:
        sheets["forecast_changes"] = _changes(forecast)
    if any(forecast.milestones.values()):
        sheets["forecast_response"] = _response(forecast)
    if len(forecast.occasions) > 1:
        sheets["forecast_path"] = _path(forecast)
    if forecast.by_column:
        sheets["forecast_elasticities"] = _elasticities(forecast)
    if forecast.with_surplus:
        sheets["forecast_surplus"] = _surplus(forecast)
    return sheets


def points(value: float) -> str:
    """A difference of shares, in percentage points."""
    return formatted(round(100 * value, 2) + 0.0 if math.isfinite(value) else value, "+.2f")


def described(scenario: Scenario) -> str:
    parts = [f"{name} becomes {value}" for name, value in scenario.change.items()]
    parts += [f"{', '.join(scenario.close)} closed"] * bool(scenario.close)
    return "; ".join(parts) + (f", where {scenario.where}" if scenario.where else "")


def shown_alternatives(forecast: Forecast) -> list[int]:
    """Of two, the second only mirrors the first."""
    return [0] if len(forecast.alternatives) == 2 else list(range(len(forecast.alternatives)))


def _rows(values: Mapping[str, Value], style: Callable[[float], str], prefix: str = "") -> list[Row]:
    return [
        (prefix + name, *map(style, value[:3]), style(error).lstrip("+") if (error := value.simulation_error) else "0")
        for name, value in values.items()
    ]


def _share(value: float) -> str:
    return formatted(value, ".2%")


def _shares(forecast: Forecast) -> Sheet:
    sections = []
    for name in forecast.levels:
        classes = _rows(forecast.class_shares(name), _share, "class ") * (len(forecast.classes) > 1)
        sections.append(Section(name, _rows(forecast.shares(name), _share) + classes))
    notes = [
        f"{'Weighted means' if forecast.weighted else 'Means'} over {counted(int(forecast.people.sum()), 'occasion')} "
        f"of {counted(forecast.n_people, 'person', 'people')}. The model makes every choice after the warm-up."
    ]
    if forecast.settings.where:
        notes.append(f"Only occasions where {forecast.settings.where} are counted.")
    if forecast.draws:
        given = ", at the memory that was selected" * forecast.memory_is_searched
        notes.append(f"Intervals are from {forecast.draws} draws of the parameters{given}.")
    if not (forecast.differences or forecast.by_column):
        notes.append("To see what a change would do, add `scenarios` or `elasticities` under `forecast` in the spec.")
    return Sheet("Forecast shares", ("Scenario", "Share", *_INTERVAL, "Simulation error"), sections, notes)


def _changes(forecast: Forecast) -> Sheet:
    sections = []
    for name in forecast.differences:
        classes = _rows(forecast.class_changes(name), points, "class ") * (len(forecast.classes) > 1)
        sections.append(Section(name, _rows(forecast.changes(name), points) + classes))
    notes = [f"{name}: {described(scenario)}." for name, scenario in forecast.settings.scenarios.items()]
    title = "Changes from the baseline, in percentage points"
    return Sheet(title, ("Scenario", "Change", *_INTERVAL, "Simulation error"), sections, notes)


def _response(forecast: Forecast) -> Sheet:
    def row(name: str, label: str, moment: str, at: Milestone) -> Row:
        change = forecast.changes(name, at.cell)[label]
        return MOMENTS[moment], f"{at.people:,}", f"{at.occasion:.1f}", *map(points, change[:3])

    sections = [
        Section(f"{name}: {label}", [row(name, label, moment, at) for moment, at in own.items()])
        for name, own in forecast.milestones.items()
        for label in (forecast.alternatives[j] for j in shown_alternatives(forecast) if own)
    ]
    notes = [
        "Each row takes one occasion from every person whom the scenario reaches. The last changed one gives the "
        "settled response, if the path has levelled off by then."
    ]
    if any("remaining" in own for own in forecast.milestones.values()):
        notes.append("The last of all gives what remains after the change has ended.")
    if any(forecast.milestones[name] for name in forecast.learnt):
        notes.append("There is no response at first to a change that people learn of only by meeting it.")
    if forecast.settings.horizon is None and forecast.people[-1] < forecast.people.max():
        notes.append("Sequences differ in length. Set forecast.horizon to follow everyone equally far.")
    header = ("Occasion", "People", "Mean number", "Change", *_INTERVAL)
    return Sheet("The response over time, in percentage points", header, sections, notes)


def _path(forecast: Forecast) -> Sheet:
    count, several = len(forecast.occasions), len(forecast.classes) > 1
    every = next(
        step * 10**power for power in range(9) for step in (1, 2, 5) if count <= _OCCASIONS_SHOWN * step * 10**power
    )
    shown = np.unique([0, *np.flatnonzero(forecast.occasions % every == 0), count - 1])
    names = [*forecast.alternatives, *(f"class {name}" for name in forecast.classes if several)]
    sections = []
    for name, values in forecast.levels.items():
        changed = forecast.changed.get(name, np.zeros(count, dtype=bool))
        turns = np.flatnonzero(np.diff(changed))[: _OCCASIONS_SHOWN // 4]
        rows: list[Row] = [
            (
                f"{forecast.occasions[t]}{' *' * bool(changed[t])}",
                f"{forecast.people[t]:,}",
                *map(percent, values[forecast.occasion_cells[t], : len(names), 0]),
            )
            for t in np.unique([*shown, *turns, *turns + 1, *np.minimum(turns + 2, count - 1)])
        ]
        sections.append(Section(name, rows))
    notes = ["Occasions count the warm-up." + " * marks those that the scenario changes." * bool(forecast.changed)]
    if forecast.simulated_rows:
        notes.append(f"The simulation error of a share is at most {100 * forecast.occasion_error:.2f} points.")
    if len(shown) < count:
        notes.append("Some occasions are left out here. by_occasion.csv has them all.")
    return Sheet("Shares by occasion", ("Occasion", "People", *names), sections, notes)


def _elasticities(forecast: Forecast) -> Sheet:
    sections = [Section(column, _rows(forecast.elasticities(column), figure)) for column in forecast.by_column]
    note = "The percentage change in each overall share when the column rises by 1% on every modelled occasion."
    return Sheet("Elasticities", ("Column", "Elasticity", *_INTERVAL, "Simulation error"), sections, [note])


def _surplus(forecast: Forecast) -> Sheet:
    rows = _rows({name: forecast.surplus(name) for name in forecast.with_surplus}, figure)
    units = ", ".join(forecast.settings.numeraire or ())
    note = f"The change in the logsum on the mean occasion, in the units of the term of {units}. A gain is positive."
    header = ("Scenario", "Change", *_INTERVAL, "Simulation error")
    return Sheet("Consumer surplus", header, [Section("", rows)], [note])
