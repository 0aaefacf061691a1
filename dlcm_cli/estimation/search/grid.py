"""The search over memory: several optima are carried along the grid, in both directions."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dlcm_cli.base.arrays import Floats
from dlcm_cli.base.files import fingerprint, read_saved_work, write_files
from dlcm_cli.base.progress import stage
from dlcm_cli.base.version import __version__
from dlcm_cli.design.builder import DesignBuilder
from dlcm_cli.design.sample import Sample
from dlcm_cli.estimation.inference.identification import require_identified
from dlcm_cli.estimation.optimise.optimum import Optimum, contenders, distinct, is_same
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.estimation.search.label_switching import in_order
from dlcm_cli.estimation.search.multistart import explore, first_round
from dlcm_cli.estimation.search.rough_search import CARRIED
from dlcm_cli.results.memory_point import MemoryPoint
from dlcm_cli.results.record import REVISION
from dlcm_cli.spec.meaning.parameters import list_parameters, named
from dlcm_cli.spec.sections.effects import Affects, keys_affecting
from dlcm_cli.spec.sections.fields import dotted_items
from dlcm_cli.spec.sections.schema import Spec

_VISITS = 12  # per point: a bound that only optima drifting towards a boundary could reach


@dataclass
class PointProgress:
    """The optima found at one point of the grid, and the starts that are still to be tried there."""

    optima: list[Optimum] = field(default_factory=list)
    arrivals: list[tuple[int, list[float]]] = field(default_factory=list)  # optima passed on by neighbours
    starts_due: int = 0
    tried: int = 0
    finished: int = 0
    visits: int = 0
    searched: bool = False  # with the full number of starts


class GridSearch:
    def __init__(self, sample: Sample, checkpoint: Path | None = None, align_to: Floats | None = None) -> None:
        self.spec, self.grid, self._align_to = sample.spec, _memories(sample), align_to
        self.builder = DesignBuilder(sample)
        self._current: tuple[int, Problem] | None = None
        self._checkpoint = checkpoint if len(self.grid) > 1 else None
        self._key = run_key(sample) if self._checkpoint else None
        middle = self._middle()
        problem = self.problem_at(middle)
        require_identified(sample, problem)
        self._n_starts = first_round(problem)
        self.points = self._saved_points() or self._first_points(middle)

    def spec_at(self, index: int) -> Spec:
        return self.spec.holding(self.grid[index].settings)

    def problem_at(self, index: int) -> Problem:
        if self._current is None or self._current[0] != index:
            self._current = index, Problem.of(self.spec_at(index), self.builder)
        return self._current[1]

    def move_to(self, sample: Sample) -> None:
        """From now on the problems are those of this sample, which has the same people and terms."""
        self.builder, self._current = DesignBuilder(sample), None

    @property
    def best(self) -> int:
        return min(range(len(self.points)), key=lambda index: self.points[index].optima[0].rank)

    @property
    def optimum(self) -> Optimum:
        return self.points[self.best].optima[0]

    def add_start(self, theta: Floats) -> None:
        middle = self._middle()
        self.points[middle].arrivals.append((middle, theta.tolist()))

    def run(self) -> None:
        with stage("Searching memory" if len(self.grid) > 1 else "Fitting", len(self.grid)) as advance:
            for _ in range(sum(point.visits > 0 for point in self.points)):
                advance()
            while (index := self._next_point()) is not None:
                self._visit(index)
                self._save()
                if self.points[index].visits == 1:
                    advance()

    def _middle(self) -> int:
        longest = [i for i, point in enumerate(self.grid) if point.length == self.grid[-1].length]
        return longest[len(longest) // 2]

    def _first_points(self, middle: int) -> list[PointProgress]:
        points = [PointProgress() for _ in self.grid]
        points[0].starts_due = points[-1].starts_due = self._n_starts // 4
        points[middle].starts_due = self._n_starts
        return points

    def _next_point(self) -> int | None:
        """Points that are due new starts come first, then those with optima passed on, and last the best point."""
        due = [i for i, point in enumerate(self.points) if point.starts_due]
        waiting = [i for i, point in enumerate(self.points) if point.arrivals and point.visits < _VISITS]
        if due or waiting:
            return due[0] if due else min(waiting, key=lambda i: self.points[i].visits)
        if self.points[self.best].searched or self._n_starts == 1:
            return None
        self.points[self.best].starts_due = self._n_starts
        return self.best

    def _visit(self, index: int) -> None:
        point, problem = self.points[index], self.problem_at(index)
        found: list[tuple[int, Optimum]] = []
        if point.starts_due:
            persist = self.spec.estimation.starts is None and point.starts_due == self._n_starts
            exploration = explore(problem, point.starts_due, index + len(self.grid) * point.visits, persist)
            # The draws that the first point needed serve them all, so that the profile is smooth.
            problem, self.spec, self._current = (
                exploration.problem,
                exploration.problem.spec,
                (index, exploration.problem),
            )
            point.tried += exploration.tried
            point.finished += exploration.finished
            point.searched |= point.starts_due == self._n_starts
            found += [(index, optimum) for optimum in exploration.optima]
        found += [
            (origin, problem.finish(Optimum(problem.loosened(np.array(theta))))) for origin, theta in point.arrivals
        ]
        # Classes are ordered here, so that every point of the profile is simulated with the same draws.
        found = [(origin, in_order(problem, run, self._align_to)) for origin, run in found]
        known = point.optima
        point.optima = distinct(point.optima + [optimum for _, optimum in found])
        point.arrivals, point.starts_due, point.visits = [], 0, point.visits + 1
        for optimum in contenders(point.optima, CARRIED):
            if not any(is_same(optimum, other) for other in known):
                came_from = {origin for origin, run in found if is_same(run, optimum)}
                for neighbour in set(self._neighbours(index)) - came_from:
                    self.points[neighbour].arrivals.append((index, optimum.theta.tolist()))

    def _neighbours(self, index: int) -> list[int]:
        """The next decays at this length, and the next lengths at the middle decay."""
        here, lengths = self.grid[index], list(dict.fromkeys(point.length for point in self.grid))
        found = [i for i in (index - 1, index + 1) if 0 <= i < len(self.grid) and self.grid[i].length == here.length]
        middle_decay = self.grid[self._middle()].decay
        spine = [i for i, point in enumerate(self.grid) if point.length == 1 or point.decay == middle_decay]
        if index in spine:
            found += [spine[i] for i in (spine.index(index) - 1, spine.index(index) + 1) if 0 <= i < len(lengths)]
        return found

    def _save(self) -> None:
        if self._checkpoint:
            state = {
                "key": self._key,
                "draws": self.spec.estimation.draws,
                "points": [asdict(point) for point in self.points],
            }
            write_files({self._checkpoint: json.dumps(state, default=np.ndarray.tolist)})

    def _saved_points(self) -> list[PointProgress] | None:
        state = read_saved_work(self._checkpoint) if self._checkpoint else None
        if not isinstance(state, dict) or state.get("key") != self._key:
            return None
        self.spec, self._current = self.spec.changed("estimation", draws=state["draws"]), None
        return [
            replace(PointProgress(**point), optima=list(map(_optimum, point["optima"]))) for point in state["points"]
        ]


def memory_at(point: MemoryPoint, spec: Spec, theta: Floats) -> MemoryPoint:
    """A point of the grid, with the decay or rate at its estimate if it has one."""
    if not spec.memory.estimated:
        return point
    return point.at(named(list_parameters(spec), theta)[f"memory.{spec.memory.parameter}"])


def grid_of(sample: Sample) -> list[MemoryPoint]:
    """The memories to try. Decay cannot matter at length 1, so that length is tried once."""
    memory = sample.spec.memory
    if not memory.values:
        points = [MemoryPoint(length) for length in memory.length]
    elif memory.parameter == "rate":
        points = [MemoryPoint("all", rate=rate) for rate in memory.values]
    else:
        usual = min(memory.values, key=lambda decay: abs(decay - 1))
        points = []
        for length in memory.length:
            decays = memory.values if sample.uses_memory and length != 1 else [usual]
            points += [MemoryPoint(length, decay) for decay in decays]
    return points if sample.uses_memory else points[:1]


def _memories(sample: Sample) -> list[MemoryPoint]:
    """Where memory's parameter is estimated, only the lengths are left to search."""
    grid = grid_of(sample)
    if not sample.spec.memory.estimated:
        return grid
    middle = grid[len(grid) // 2].value
    return list(dict.fromkeys(point.at(middle) for point in grid))


def run_key(sample: Sample) -> str:
    """Equal for two runs only if they would compute the same fit."""
    unread = ["data.file", *keys_affecting(Spec, Affects.TABLES | Affects.SIMULATION)]
    keys = list(dotted_items(sample.spec.resolved(), unread))
    return fingerprint(__version__, REVISION, keys, sample.panel.origin.digest)


def _optimum(saved: dict[str, Any]) -> Optimum:
    arrays: dict[str, Any] = {key: np.array(value) for key, value in saved.items() if isinstance(value, list)}
    return Optimum(**saved | arrays)
