"""A fit and the spec's `forecast` section to a Forecast."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from dlcm_cli.analysis.forecast.cells import OVERALL, Cells
from dlcm_cli.analysis.forecast.estimates import Estimates, Estimator
from dlcm_cli.analysis.forecast.intervals import Draws, draws_of, figures_by_draw, reach
from dlcm_cli.analysis.forecast.ranges import Ranges
from dlcm_cli.analysis.forecast.result import Forecast
from dlcm_cli.analysis.forecast.setup import STEP, set_up
from dlcm_cli.analysis.forecast.surplus import entangled, moves_classes, numeraires
from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.errors import InputError, Notice
from dlcm_cli.design.checks import refuse_look_ahead
from dlcm_cli.design.sample import Sample, load_sample
from dlcm_cli.estimation.fitted import Fitted
from dlcm_cli.estimation.record.results import Z_95, Record
from dlcm_cli.panel.source import DataSource, open_table
from dlcm_cli.simulation.scenarios.rules import behaviour_of
from dlcm_cli.spec.forecast import BASELINE, Forecasting
from dlcm_cli.spec.load import load_spec
from dlcm_cli.spec.schema import Spec

_ELASTICITY_ERROR = 10  # times the precision, to aim at; relative, for one that is larger than 1
_MOST_REFINED = 4.0  # times the paths, to that end


def forecast(spec: Spec, fitted: Fitted, data: DataSource, own_data: DataSource = None) -> Forecast:
    """The fit's sample was read from `data`. `own_data` may be those that it was estimated on, if these are others."""
    sample, record, settings = replace(fitted.sample, spec=spec), fitted.record, spec.forecast or Forecasting()
    refuse_look_ahead(spec, sample.terms, "a forecast")
    money, notices = numeraires(spec, record, settings.numeraire or ())
    columns = list(dict.fromkeys(settings.elasticities))
    setup = set_up(sample, data, settings, columns)
    worlds, notices = setup.worlds, notices + setup.notices
    if setup.names and settings.scenarios and (reasons := entangled(sample, setup.names, money)):
        money, notices = [], notices + reasons
    population, scenarios = worlds[0].population, dict(zip(settings.scenarios, worlds[1:], strict=False))
    undefined = {name: moves_classes(world) for name, world in scenarios.items() if money}
    with_surplus = [name for name, reasons in undefined.items() if not reasons]
    money = money if with_surplus else []
    downs, n_alternatives = range(1 + len(scenarios), len(worlds), 2), len(record.alternatives)
    references = np.array([0] * downs.start + [down for down in downs for _ in range(2)])

    population.outcomes.prepare()
    cells = Cells(population, {name: world.changed for name, world in scenarios.items()})
    draws = draws_of(spec, record, settings.draws, settings.seed)
    behaviour = behaviour_of(population, draws.theta[:1], record.memory, money)
    found = _estimates(Estimator(worlds, references, behaviour, cells, settings.precision), downs, settings.seed)
    drawn = found.values[None, ..., None]
    if len(draws.normals):
        drawn = figures_by_draw(
            worlds, behaviour_of(population, draws.theta, record.memory, money), cells, settings.seed
        )

    def level(i: int) -> Floats:
        return _with_interval(found.values[i], found.errors[i], drawn[:, i], draws, 0.0, 1.0)

    def difference(i: int) -> Floats:
        largest = np.append(np.ones(behaviour.n_figures - 1), np.inf)
        estimate, moved = found.values[i] - found.values[0], drawn[:, i] - drawn[:, 0]
        return _with_interval(estimate, found.contrast_errors[i], moved, draws, -largest, largest)

    def elasticity(down: int) -> Floats:
        by_draw = drawn[:, :, OVERALL, :n_alternatives]
        with np.errstate(all="ignore"):
            moved = (by_draw[:, down + 1] - by_draw[:, down]) / (2 * STEP * by_draw[:, 0])
        return _with_interval(*_elasticity(found, down, n_alternatives), moved, draws, -np.inf, np.inf)

    evidence = _fitted_sample(sample, record, own_data)
    if scenarios or evidence is not sample:
        on_new_data = None if evidence is sample else worlds[0]
        notices += Ranges(evidence, record.memory).notices(on_new_data, list(scenarios.values()), behaviour)
    for more in (*(world.notices for world in worlds), *undefined.values(), draws.notices, _idle(settings)):
        notices += more
    return Forecast(
        settings=settings,
        alternatives=list(sample.panel.alternatives),
        classes=list(spec.classes),
        levels={name: level(i) for i, name in enumerate([BASELINE, *scenarios])},
        differences={name: difference(i) for i, name in enumerate(scenarios, 1)},
        by_column={column: elasticity(down) for column, down in zip(columns, downs, strict=True)},
        milestones=cells.milestones,
        with_surplus=with_surplus,
        learnt=[name for name, world in scenarios.items() if world.is_learnt],
        occasions=cells.occasions + 1,
        occasion_cells=len(cells.groups) + cells.occasions,
        people=np.bincount(cells.occasion[population.counted])[cells.occasions],
        changed={name: np.isin(cells.occasions, cells.occasion[world.changed]) for name, world in scenarios.items()},
        n_people=int(np.count_nonzero(population.panel.per_person(population.counted))),
        draws=len(draws.normals),
        simulated_rows=found.rows * behaviour.is_random,
        weighted=population.panel.weights is not None,
        memory_is_searched=record.memory_is_searched and not spec.memory.estimated,
        notices=list(dict.fromkeys(notices)),
    )


def _estimates(estimator: Estimator, downs: range, seed: int) -> Estimates:
    """So small a step magnifies the simulation error, so elasticities may get more paths."""
    found, excess = estimator.run(seed), 0.0
    for down in downs:
        estimate, error = _elasticity(found, down, len(estimator.population.panel.alternatives))
        excess = max(
            excess, np.nanmax(error / np.fmax(np.abs(estimate), 1)) / (_ELASTICITY_ERROR * estimator.precision)
        )
    return estimator.refined(min(excess**2, _MOST_REFINED), seed) if excess > 1 else found


def _elasticity(found: Estimates, down: int, n_alternatives: int) -> tuple[Floats, Floats]:
    """(J,) with its error. An alternative without a share has none."""
    shares, errors = found.values[:, OVERALL, :n_alternatives], found.contrast_errors[:, OVERALL, :n_alternatives]
    step = 2 * STEP * np.where(shares[0] > 0, shares[0], np.nan)
    return (shares[down + 1] - shares[down]) / step, errors[down + 1] / step


def _with_interval(
    estimate: Floats, error: Floats, by_draw: Floats, draws: Draws, least: Floats | float, most: Floats | float
) -> Floats:
    """(..., 4) as a Value. The interval also allows for the estimate's simulation error."""
    ends = np.full((2, *estimate.shape), 0.0 if draws.certain else np.nan)
    if len(draws.normals):
        down, up = reach(by_draw, draws.normals)
        ends = np.hypot(np.maximum([-down, up], 0.0), Z_95 * error)
    low, high = np.clip([estimate - ends[0], estimate + ends[1]], least, most)
    estimate = np.clip(estimate, least, most)
    return np.stack([estimate, low, high, error], axis=-1)


def _fitted_sample(sample: Sample, record: Record, own_data: DataSource) -> Sample:
    """The one that was estimated on, if its data can still be found. Otherwise this one stands in."""
    if sample.panel.origin.digest == record.data.sha256:
        return sample
    saved = load_spec(record.spec)
    for place in _existing(own_data, sample.spec.data_path, record.data.file):
        try:
            if open_table(saved, place)[1] == record.data.sha256:
                return load_sample(saved, place, record.alternatives)
        except InputError:
            continue
    return sample


def _existing(*places: DataSource) -> Iterable[DataSource]:
    """Not a pipe, which has been read already."""
    for place in places:
        is_path = isinstance(place, str | Path)
        if place is not None and (not is_path or os.path.isfile(str(place)) or os.path.isdir(str(place))):  # noqa: PTH112, PTH113
            yield place


def _idle(settings: Forecasting) -> list[Notice]:
    idle = bool(settings.numeraire) and not settings.scenarios
    return [Notice("no_effect", "forecast.numeraire values the scenarios, and there are none.")] * idle
