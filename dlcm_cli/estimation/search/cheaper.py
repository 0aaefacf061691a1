"""Cheaper versions of a problem, for the stages of the search that need no precision."""

from dataclasses import replace

import numpy as np

from dlcm_cli.base.arrays import scramble
from dlcm_cli.estimation.optimise.problem import Problem

_SUBSAMPLE_ROWS, _FEW_ROWS = 50_000, 8000
_SIMPLE_ROWS = 16_000  # enough where no class or spread has to be made out
_FEWEST_PEOPLE, _FEWEST_OCCASIONS = 200, 400
_ROUGH_DRAWS = 16, 32  # a quarter of the draws, within these


def rough_version(problem: Problem) -> Problem:
    """With a subsample if the sample is large, and with few draws."""
    is_simple = problem.n_classes == 1 and not problem.model.mixing
    problem = subsample(problem, _SIMPLE_ROWS if is_simple else _SUBSAMPLE_ROWS)
    if mixing := problem.model.mixing:
        few = int(np.clip(mixing.draws // 4, *_ROUGH_DRAWS))
        return problem.with_mixing(replace(mixing, draws=min(mixing.draws, few), adaptive=False))
    return problem


def subsample(problem: Problem, n_rows: int = _FEW_ROWS) -> Problem:
    """On random people with about this many rows in all, unless that would be over half of the people."""
    design = problem.model.design
    if design.n_rows <= 2 * n_rows:
        return problem
    order = np.argsort(scramble(design.keys, problem.spec.estimation.seed), kind="stable")
    count = max(_FEWEST_PEOPLE, int(np.searchsorted(np.cumsum(np.diff(design.starts)[order]), n_rows)))
    if 2 * count > design.n_people:
        return problem
    return problem.of_people(np.sort(order[:count]))


def shortened(problem: Problem) -> Problem:
    """On the first rows of long sequences, for samples whose people are too few to leave any out.

    Terms that are computed again at every step need all of a person's rows, so such a problem stays as it is.
    """
    design = problem.model.design
    lengths = np.minimum(np.diff(design.starts), max(_FEWEST_OCCASIONS, _FEW_ROWS // design.n_people))
    if 2 * lengths.sum() > design.n_rows or problem.designs or design.terms or design.histories:
        return problem
    return replace(problem, model=problem.model.on(design.first_rows(np.arange(design.n_people), lengths)))
