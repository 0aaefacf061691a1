"""The search for the best optimum: rounds of starts, until it has been found more than once.

Starts are first climbed on a cheap, *rough* version of the problem, with a subsample and few draws. The best
of them are then climbed on the problem itself. Only those count as having reached an optimum.
"""

from dataclasses import dataclass, replace

import numpy as np

from dlcm_cli.base.progress import stage
from dlcm_cli.estimation.inference.simulation_error import with_enough_draws
from dlcm_cli.estimation.optimise.optimum import Optimum, contenders, distinct, is_same
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.estimation.search.absence import bar_for
from dlcm_cli.estimation.search.rough_search import CARRIED, RoughSearch
from dlcm_cli.spec.meaning.parameters import Role

USUAL_STARTS = 48
MOST_STARTS = 192
_LATER_ROUND = 24
_FIRST_WITH_ONE_CLASS, _MOST_WITH_ONE_CLASS = 7, 24


@dataclass(frozen=True)
class Exploration:
    problem: Problem  # with the draws that it turned out to need
    optima: list[Optimum]  # best first
    tried: int
    finished: int


def first_round(problem: Problem) -> int:
    """How many starts are tried before the search asks whether it needs more."""
    spec = problem.spec
    if not problem.free.any():
        return 1
    if spec.estimation.starts or problem.n_classes > 1:
        return spec.estimation.starts or USUAL_STARTS
    has_nests = any(p.role is Role.NEST and free for p, free in zip(problem.parameters, problem.free, strict=True))
    n_inside = int(problem.changes_design[problem.map.leaders].sum())
    return max(min(1 + 2 * n_inside, _FIRST_WITH_ONE_CLASS), 3 if has_nests else 1)


def explore(problem: Problem, n_starts: int, salt: int, persist: bool = False) -> Exploration:
    """Tries this many starts. With `persist`, more rounds follow until the best optimum has been found twice."""
    if not problem.free.any():
        problem, only = with_enough_draws(problem, Optimum(problem.map.fixed, starts=1))
        return Exploration(problem, [problem.finish(only)], 1, 1)
    search = _Multistart(problem, np.random.default_rng([problem.spec.estimation.seed, salt]))
    can_move = problem.n_classes > 2  # merging two classes needs a third to split
    search.round(n_starts, moves=n_starts // 3 if can_move and not persist else 0)
    # If there are signs of several optima, the best must also survive a further round of starts.
    challenged = not can_move and len(search.optima) == 1
    while persist and problem.n_classes > 1 and search.tried < MOST_STARTS:
        if challenged and search.optima[0].starts > 1:
            break
        if search.tried == n_starts and search.has_a_class_too_many():
            break
        before = search.optima[0]
        search.round(_LATER_ROUND, moves=2 * _LATER_ROUND // 3 * can_move)
        challenged = is_same(before, search.optima[0])
    # With one class, starts differ mainly in the parameters inside terms, so rival optima call for more of those.
    while persist and problem.n_classes == 1 and problem.designs and len(search.optima) > 1:
        if search.optima[0].starts > 1 or search.tried >= _MOST_WITH_ONE_CLASS:
            break
        search.round(CARRIED, moves=0)
    return Exploration(search.problem, search.optima, search.tried, search.finished)


class _Multistart:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem = self._with_first_draws = problem
        self.optima: list[Optimum] = []
        self.tried = self.finished = 0
        self._rough_search = RoughSearch(problem, rng)
        self._is_exact = self._rough_search.rough is problem
        self._waiting: list[Optimum] = []  # runs that ended on the rough problem
        self._leads: list[tuple[Optimum, Optimum]] = []  # those climbed on the problem, and their ends
        self._bar = -np.inf

    def has_a_class_too_many(self) -> bool:
        best = self.optima[0]
        return best.loglik < self._bar or best.loglik < bar_for(self.problem, best)

    def round(self, count: int, moves: int) -> None:
        runs = self._rough_search.run(count, moves)
        self.tried += count
        with stage("Finishing"):
            (self._tighten if self._is_exact else self._follow_up)(runs)

    def _tighten(self, runs: list[Optimum]) -> None:
        ended = [run for run in runs if run.stop != "behind"]
        self.finished += sum(run.starts for run in ended)
        found = distinct(self.optima + ended)
        leading = contenders(found, CARRIED)
        self._bar = self._rough_search.bar
        ends = [self.problem.finish(run, rival=self._bar) for run in leading]
        self.optima = distinct([*ends, *(replace(run, inverse=None) for run in found[len(leading) :])])

    def _follow_up(self, runs: list[Optimum]) -> None:
        """Climbs the problem itself from each of the best few rough optima, and once more to confirm the best."""
        self._waiting = sorted(self._waiting + runs, key=lambda run: -run.loglik)
        groups = distinct([*self._waiting, *(lead for lead, _ in self._leads)])
        least = self._rough_search.within_reach(groups[0])
        for group in groups[:CARRIED]:
            if (group.height >= least or group is groups[0]) and not any(
                is_same(group, lead) for lead, _ in self._leads
            ):
                self._finish_one_like(group)
                if self._rough_search.has_everyone and self.optima[0].loglik < self._bar:
                    return
        for lead, end in list(self._leads):
            if self.optima[0].starts < 2 and is_same(end, self.optima[0]):
                self._finish_one_like(lead)

    def _finish_one_like(self, example: Optimum) -> None:
        like = [i for i, run in enumerate(self._waiting) if run.loglik == example.loglik or is_same(run, example)]
        if not like:
            return
        lead = self._waiting.pop(like[0])
        self.finished += lead.starts
        for earlier, end in self._leads:
            if self._rough_search.are_on_one_peak(lead, earlier):  # then its climb would only repeat that one
                self.optima = distinct([*self.optima, replace(end, starts=lead.starts)])
                return
        start = replace(lead, theta=self.problem.loosened(lead.theta), inverse=None)
        if not self._leads:
            self.problem, start = with_enough_draws(self.problem, start)
            if lead.loglik < self._rough_search.bar:
                start = self.problem.finish(start, 1e-2)
                self._bar = bar_for(self.problem, start)
        elif self.problem.model.mixing != self._with_first_draws.model.mixing:
            start = self._with_first_draws.finish(start, 1e-2)  # most of the way, at a fraction of the cost
            start = replace(start, theta=self.problem.loosened(start.theta))
        end = self.problem.finish(start, rival=self._bar)
        self._leads.append((lead, end))
        self.optima = distinct([*self.optima, end])
