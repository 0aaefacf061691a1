"""Trying starts on a rough version of a problem, which has a subsample and few draws."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dlcm_cli.base.progress import track
from dlcm_cli.estimation.optimise.optimum import Optimum, distinct, is_same, out_of_reach
from dlcm_cli.estimation.optimise.problem import Problem
from dlcm_cli.estimation.search.absence import bar_for
from dlcm_cli.estimation.search.cheaper import rough_version, shortened, subsample
from dlcm_cli.estimation.search.inside_terms import given_point
from dlcm_cli.estimation.search.label_switching import Symmetry, in_order
from dlcm_cli.estimation.search.plain_runs import PlainRuns
from dlcm_cli.estimation.search.starts import from_linear, with_values

CARRIED = 4  # distinct optima that go on to the next stage, or along the grid
_TOLERANCE = 1e-3
_NEAR = 10.0  # in log-likelihood: an optimum this near the best could pass it on a finer problem


class RoughSearch:
    """Most starts are first climbed without spreads, nests and numeraires. The rest, the *direct* ones, never are."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.rough, self._rng = rough_version(problem), rng
        self.has_everyone = self.rough.model.design.n_people == problem.model.design.n_people
        self._plain = PlainRuns(self.rough, rng)
        self._spread: list[Optimum] = []  # the plain optima that have been given spreads
        self._best: Optimum | None = None

    def run(self, count: int, moves: int) -> list[Optimum]:
        """Climbs `count` more starts, and gives those that ended on the rough problem.

        `moves` of the starts are made by splitting and merging the classes of known optima.
        """
        is_plain = self._plain.problem is self.rough
        if is_plain:
            runs = self._plain.run(count, moves)
        else:
            runs = self._runs_beyond_plain(count, moves)
        if runs:
            return runs + self._off_bounds(max(runs, key=lambda run: run.loglik))
        return []

    def _runs_beyond_plain(self, count: int, moves: int) -> list[Optimum]:
        runs = []
        if self.rough.spec.start and self._best is None:
            theta = with_values(self.rough, from_linear(self.rough, self._plain.first_start()), self.rough.spec.start)
            runs, count = [self._rough_run(Optimum(theta, starts=1))], count - 1
        n_direct = (count + 2) // 4
        self._plain.run(count - n_direct, min(moves, (count - n_direct) // 2))
        leads = [run for run in self._plain.found[:CARRIED] if not any(is_same(run, old) for old in self._spread)]
        self._spread += leads
        runs += [self._from_plain(run) for run in track(leads, "Adding spreads", len(leads))]
        return runs + self._direct_runs(n_direct)

    @cached_property
    def bar(self) -> float:
        """What a run must reach if the first optimum here had a class too many, and otherwise minus infinity."""
        return self._plain.bar if self._best is None else bar_for(self.rough, self._best)

    def within_reach(self, best: Optimum) -> float:
        """The log-likelihood here below which an optimum cannot pass the best with all the people and draws."""
        if not (mixing := self.rough.model.mixing) or not np.isfinite(best.loglik):
            return out_of_reach(best.loglik)
        least = best.loglik - _NEAR if self.has_everyone else out_of_reach(best.loglik)
        finer = self.rough.with_mixing(replace(mixing, draws=4 * mixing.draws))
        return least - 10 * abs(finer.likelihood.evaluate(best.theta).loglik - best.loglik)

    def are_on_one_peak(self, one: Optimum, other: Optimum) -> bool:
        """Whether two runs ended equally high, and the log-likelihood does not dip halfway between them."""
        if not is_same(one, other):
            return False
        halfway = self.rough.likelihood.evaluate((one.theta + other.theta) / 2).loglik
        return halfway > min(one.loglik, other.loglik) - _TOLERANCE

    def _from_plain(self, run: Optimum) -> Optimum:
        """Classes that differ only in their distributions are alike in the linear problem, so each order is tried."""
        labellings = Symmetry(self._plain.problem).relabellings(run.theta, Symmetry(self.rough))
        starts = (Optimum(from_linear(self.rough, theta), starts=1) for theta in labellings)
        return max(map(self._rough_run, starts), key=lambda each: each.loglik)

    def _direct_runs(self, count: int) -> list[Optimum]:
        """Without spreads, classes may form along a taste that is really spread. So these starts have them at once.

        Their climbs are long. So they *scout* on fewer rows, with the parameters inside terms held at the best
        values so far, and only those that do about as well as the best optimum does there go on.
        """
        best = self._best
        if not count or best is None or not np.isfinite(best.loglik):
            return []
        scouted = shortened(subsample(self.rough.with_design_at(best.theta)))
        linear = self._plain.starts_at(best.theta, count)
        starts = [Optimum(from_linear(self.rough, theta, self._rng), starts=1) for theta in linear]
        if scouted is self.rough:
            return [self._rough_run(start) for start in track(starts, "Climbing", count)]
        home = scouted.finish(Optimum(scouted.loosened(best.theta)), 10 * _TOLERANCE)
        least = home.loglik - _NEAR
        rival = max(least, bar_for(scouted, home))
        scouts = [_climbed(scouted, start, rival) for start in track(starts, "Climbing", count)]
        leads = [scout for scout in distinct(scouts)[:CARRIED] if scout.loglik > least]
        return [self._rough_run(Optimum(self.rough.loosened(lead.theta), starts=1)) for lead in leads]

    def _off_bounds(self, best: Optimum) -> list[Optimum]:
        """A bound can trap a parameter inside terms beside a higher peak, so the best run tries it from its start."""
        rough, given = self.rough, given_point(self.rough)
        trapped = rough.map.at_bound(best.theta) & rough.changes_design & (best.theta != given)
        if not trapped.any() or rough.spec.estimation.starts == 1 or best.loglik < self.bar:
            return []
        # The others settle first, or the first step would carry it straight back.
        theta = rough.loosened(np.where(trapped, given, best.theta))
        run = _climbed(rough, rough.holding(trapped, theta).finish(Optimum(theta, starts=1), 0.1), -np.inf)
        return [] if is_same(run, best) else [run]

    def _rough_run(self, start: Optimum) -> Optimum:
        if self._best is None:
            rival = -np.inf
        else:
            rival = max(out_of_reach(self._best.height), self.bar)
        run = _climbed(self.rough, start, rival)
        if self._best is None or run.rank < self._best.rank:
            self._best = run
        return run


def _climbed(problem: Problem, start: Optimum, rival: float) -> Optimum:
    """Each class has its own draws, so two runs can be seen to agree only once their classes are ordered."""
    run = problem.finish(start, _TOLERANCE, rival)
    if run.stop == "behind":
        return run
    return in_order(problem, run, tolerance=_TOLERANCE)
