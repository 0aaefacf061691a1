"""The search for the best optimum: rounds of starts, until it has been found more than once.

Starts are first climbed on a cheap *stand-in* for the problem, with a subsample, few draws, and the parameters inside
terms held. The best of them are then climbed on the problem itself. Only those count as having reached an optimum.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dlcm_cli.base.arrays import Floats, scramble
from dlcm_cli.base.progress import stage, track
from dlcm_cli.design.checks import UndefinedTerm
from dlcm_cli.design.design import Design
from dlcm_cli.estimation.inference.simulation_error import with_enough_draws
from dlcm_cli.estimation.optimise.em import NEWTON_STEPS, run_em
from dlcm_cli.estimation.optimise.optimum import Optimum, contenders, distinct, is_same, out_of_reach
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.estimation.optimise.quasi_newton import Goal
from dlcm_cli.estimation.search.label_switching import Symmetry, in_order
from dlcm_cli.estimation.search.starts import Starter, design_points, from_linear, random_design_points, with_values
from dlcm_cli.spec.parameters import Role

USUAL_STARTS = 48
MOST_STARTS = 192
CARRIED = 4  # distinct optima that go on to the next stage, or along the grid
_LATER_ROUND = 24
_MOST_WITH_ONE_CLASS = 24
_WARM_ITERATIONS = 5
_ROUGH = {"hybrid": 1e-5, "em": 1e-4}
_ROUGH_MIXED = 1e-3
_SUBSAMPLE_ROWS = 50_000
_ROUGH_DRAWS = 32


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
    if spec.estimation.starts or len(spec.classes) > 1:
        return spec.estimation.starts or USUAL_STARTS
    has_nests = any(p.role is Role.NEST and free for p, free in zip(problem.parameters, problem.free, strict=True))
    return max(len(design_points(problem, USUAL_STARTS)), 3 if has_nests else 1)


def explore(problem: Problem, n_starts: int, salt: int, persist: bool = False) -> Exploration:
    """Tries this many starts. With `persist`, more rounds follow until the best optimum has been found twice."""
    if not problem.free.any():
        problem, only = with_enough_draws(problem, Optimum(problem.map.fixed, starts=1))
        return Exploration(problem, [problem.finish(only)], 1, 1)
    search = _Search(problem, np.random.default_rng([problem.spec.estimation.seed, salt]), n_starts)
    can_move = problem.model.n_classes > 2  # merging two classes needs a third to split
    search.round(n_starts, moves=n_starts // 3 if can_move and not persist else 0)
    # If there are signs of several optima, the best must also survive a further round of starts.
    challenged = not can_move and len(search.optima) == 1
    while persist and problem.model.n_classes > 1 and search.tried < MOST_STARTS:
        if challenged and search.optima[0].starts > 1:
            break
        before = search.optima[0]
        search.round(_LATER_ROUND, moves=2 * _LATER_ROUND // 3 * can_move)
        challenged = is_same(before, search.optima[0])
    # With one class, starts differ mainly in the parameters inside terms, so rival optima call for more of those.
    while persist and problem.model.n_classes == 1 and problem.designs and len(search.optima) > 1:
        if search.optima[0].starts > 1 or search.tried >= _MOST_WITH_ONE_CLASS:
            break
        search.hold_design_at(random_design_points(problem, CARRIED, search.rng))
        search.round(CARRIED, moves=0)
    return Exploration(search.problem, search.optima, search.tried, search.finished)


class _Search:
    def __init__(self, problem: Problem, rng: np.random.Generator, n_starts: int) -> None:
        self.problem, self.rng = problem, rng
        self.optima: list[Optimum] = []
        self.tried = self.finished = 0
        self._stand_ins: list[_StandIn] = []
        self.hold_design_at(design_points(problem, n_starts))
        self._is_exact = self._stand_ins[0].rough is problem
        self._waiting: list[Optimum] = []  # runs that ended on a stand-in
        self._leads: list[tuple[Optimum, Optimum]] = []  # those climbed on the problem, and their ends

    def hold_design_at(self, points: list[Floats]) -> None:
        """Later rounds use a stand-in at each of these points, leaving out any at which a term is undefined."""
        stand_ins: list[_StandIn] = []
        for point in points:
            with suppress(UndefinedTerm):
                is_first = not (stand_ins or self.tried)
                stand_ins.append(_StandIn(self.problem.with_design_at(point), self.rng, is_first))
        self._stand_ins = stand_ins or self._stand_ins

    def round(self, count: int, moves: int) -> None:
        runs, size = [], len(self._stand_ins)
        for i, stand_in in enumerate(self._stand_ins):
            runs += stand_in.run((count + size - 1 - i) // size, moves // size)
        self.tried += count
        with stage("Finishing"):
            (self._tighten if self._is_exact else self._follow_up)(runs)

    def _tighten(self, runs: list[Optimum]) -> None:
        ended = [run for run in runs if run.stop != "behind"]
        self.finished += sum(run.starts for run in ended)
        found = distinct(self.optima + ended)
        leading = contenders(found, CARRIED)
        self.optima = distinct(
            [*map(self.problem.finish, leading), *(replace(run, inverse=None) for run in found[len(leading) :])]
        )

    def _follow_up(self, runs: list[Optimum]) -> None:
        """Climbs the problem itself from each of the stand-ins' best few optima, and once more to confirm the best."""
        self._waiting = sorted(self._waiting + runs, key=lambda run: -run.loglik)
        groups = distinct([*self._waiting, *(lead for lead, _ in self._leads)])
        # Spreads, and parameters inside terms, can reorder optima by any margin, so none is dropped as far behind.
        if not (self.problem.model.mixing or self.problem.designs):
            groups = contenders(groups, CARRIED)
        elif self.problem.model.n_classes > 1:
            groups = groups[:CARRIED]
        for group in groups:
            if not any(is_same(group, lead) for lead, _ in self._leads):
                self._finish_one_like(group)
        for lead, end in list(self._leads):
            if self.optima[0].starts < 2 and is_same(end, self.optima[0]):
                self._finish_one_like(lead)

    def _finish_one_like(self, example: Optimum) -> None:
        like = [i for i, run in enumerate(self._waiting) if run.loglik == example.loglik or is_same(run, example)]
        if not like:
            return
        lead = self._waiting.pop(like[0])
        start = replace(lead, theta=self.problem.loosened(lead.theta), inverse=None)
        if not self._leads:
            self.problem, start = with_enough_draws(self.problem, start)
        end = self.problem.finish(start)
        self._leads.append((lead, end))
        self.finished += lead.starts
        self.optima = distinct([*self.optima, end])


class _StandIn:
    """A cheap version of a problem, on which starts are tried. `plain` also lacks spreads, nests and numeraires."""

    def __init__(self, problem: Problem, rng: np.random.Generator, is_first: bool) -> None:
        self._rng, self._settings, mixing = rng, problem.spec.estimation, problem.model.mixing
        self.rough = problem.on(_subsample(problem.model.design, self._settings.seed))
        self.plain = self.rough.linear()
        if mixing:
            draws = min(mixing.draws, _ROUGH_DRAWS)
            self.rough = self.rough.with_mixing(replace(mixing, draws=draws, adaptive=False))
        self._starter = Starter(self.plain, rng)
        self._given = problem.spec.start if is_first else {}
        self._vary = None if is_first else rng
        self._made = 0
        self._found: list[Optimum] = []  # of the plain problem, best first
        self._spread: list[Optimum] = []  # those that have been given spreads

    def run(self, count: int, moves: int) -> list[Optimum]:
        """Climbs `count` more starts. `moves` of them are made by splitting and merging the classes of known optima."""
        if self.plain is self.rough:
            return self._plain_runs(count, moves)
        # Without spreads, classes may form along a taste that is really spread. So some starts have them at once.
        starts = []
        if self._given and not self._made:
            starts.append(with_values(self.rough, from_linear(self.rough, self._next_start()), self._given))
        n_direct = (count - len(starts) + 2) // 4
        n_plain = count - len(starts) - n_direct
        if n_plain:
            self._plain_runs(n_plain, min(moves, n_plain // 2))
        leads = [run for run in self._found[:CARRIED] if not any(is_same(run, old) for old in self._spread)]
        self._spread += leads
        starts += [from_linear(self.rough, self._next_start(), self._rng) for _ in range(n_direct)]
        runs = [self._from_plain(run) for run in track(leads, "Adding spreads", len(leads))]
        return runs + [self._mixed_run(Optimum(theta, starts=1)) for theta in track(starts, "Climbing", len(starts))]

    def _next_start(self) -> Floats:
        self._made += 1
        if self._made > 1:
            from_data = self._made % 3 == 0 and self.plain.model.n_classes > 1
            return self._starter.clustered() if from_data else self._starter.scattered()
        theta = self._starter.central()
        return with_values(self.plain, theta, self._given) if self.plain is self.rough else theta

    def _plain_runs(self, count: int, moves: int) -> list[Optimum]:
        warmed = [self._warmed(self._next_start()) for _ in track(range(count - moves), "Trying starts", count - moves)]
        promising = warmed[:1] + sorted(warmed[1:], key=lambda run: -run.loglik)[: max(7, len(warmed) * 3 // 4 - 1)]
        runs = [self._climbed(run) for run in track(promising, "Climbing", len(promising))]
        for _ in track(range(moves), "Splitting and merging classes", moves):
            parent = self._found[min(self._rng.geometric(0.6), len(self._found)) - 1]
            if not np.isfinite(parent.loglik):
                break
            run = self._climbed(self._warmed(self._starter.rearranged(parent.theta)))
            # A run that returns to its parent does not confirm that optimum.
            runs += [] if is_same(run, parent) else [run]
        return runs

    def _warmed(self, theta: Floats) -> Optimum:
        # Where an M-step costs more than an E-step, one Newton step of it is enough.
        iterations, steps = (
            (3 * _WARM_ITERATIONS, NEWTON_STEPS) if self.plain.model.shares_columns else (_WARM_ITERATIONS, 1)
        )
        goal = Goal(1e-3, np.inf, min(iterations, self._settings.max_iterations // 2))
        return run_em(self.plain.likelihood, self.plain.coordinates, Optimum(theta, starts=1), goal, steps)

    def _climbed(self, start: Optimum) -> Optimum:
        rival = out_of_reach(self._found[0].loglik) if self._found else -np.inf
        run = self.plain.climb(start, _ROUGH[self._settings.method], rival)
        self._found = distinct([*self._found, run])
        return run

    def _from_plain(self, run: Optimum) -> Optimum:
        """Classes that differ only in their distributions are alike in the linear problem, so each order is tried."""
        is_nested = any(self.rough.model.design.nests)
        labellings = Symmetry(self.plain).relabellings(run.theta, Symmetry(self.rough))
        runs = (
            self._mixed_run(
                replace(
                    run, theta=from_linear(self.rough, theta, self._vary if is_nested else None), starts=1, inverse=None
                )
            )
            for theta in labellings
        )
        return max(runs, key=lambda each: each.loglik)

    def _mixed_run(self, start: Optimum) -> Optimum:
        """Each class has its own draws, so two runs can be seen to agree only once their classes are ordered."""
        return in_order(self.rough, self.rough.finish(start, _ROUGH_MIXED), tolerance=_ROUGH_MIXED)


def _subsample(design: Design, seed: int) -> Design:
    if design.n_rows <= 2 * _SUBSAMPLE_ROWS:
        return design
    order = np.argsort(scramble(design.keys, seed), kind="stable")
    count = max(200, int(np.searchsorted(np.cumsum(np.diff(design.starts)[order]), _SUBSAMPLE_ROWS)))
    return design if 2 * count > design.n_people else design.of_people(np.sort(order[:count]))
