import numpy as np
import pytest

import dlcm_cli
from dlcm_cli.design.sample import load_sample
from dlcm_cli.estimation.fitted import estimate_sample
from dlcm_cli.estimation.optimise.optimum import Optimum
from dlcm_cli.estimation.search import grid
from dlcm_cli.estimation.search.multistart import Exploration
from tests.panels import codes, commute_spec

DECAYS = {"from": 0, "to": 3, "step": 0.5}


def test_every_point_is_the_fit_at_that_memory_on_one_sample(commute):
    fit = dlcm_cli.estimate(commute_spec(memory={"length": [1, 3, "all"], "decay": [0, 1, 4]}), commute)
    assert len(fit.decay_grid) == 9 and fit.loglik == fit.decay_grid["loglik"].max()
    for decay, length, loglik in fit.decay_grid.itertuples(index=False):
        alone = dlcm_cli.estimate(commute_spec(memory={"length": length, "decay": decay}), commute)
        assert (alone.loglik, alone.n_occasions) == (pytest.approx(loglik, abs=1e-5), fit.n_occasions)
    assert (fit.decay, fit.to_dict()["n_parameters"]) == (1, 9)


def test_edges_and_a_decay_that_cannot_matter(commute):
    assert codes(dlcm_cli.estimate(commute_spec(memory={"length": 3, "decay": [2, 3, 4]}), commute)) == ["grid_edge"]
    flat = dlcm_cli.estimate(commute_spec(memory={"length": 1, "decay": DECAYS}), commute)
    assert (codes(flat), flat.to_dict()["n_parameters"]) == (["decay_irrelevant"], 8)


def test_a_coarse_grid_is_noticed(commute):
    assert "coarse_grid" in codes(
        dlcm_cli.estimate(commute_spec(memory={"length": 3, "decay": [0, 0.3, 2.5, 4]}), commute)
    )


def test_an_optimum_that_is_second_where_it_is_found_is_carried_to_where_it_wins(commute, monkeypatch):
    """Two made-up branches, told apart by theta[0]. Only starts at the middle find the second."""
    sample = load_sample(dlcm_cli.load_spec(commute_spec(memory={"length": 3, "decay": DECAYS})), commute)
    search = grid.GridSearch(sample)

    def on_branch(theta):
        index = search._current[0]
        return Optimum(theta, -100 - abs(index - 4) if theta[0] == 0 else -97 - 4 * abs(index - 1), "tolerance")

    def explore(problem, n_starts, salt, persist):
        branches = [0, 1] if search._current[0] == 3 else [0]
        return Exploration(problem, [on_branch(np.full(8, float(branch))) for branch in branches], 1, 1)

    monkeypatch.setattr(grid, "explore", explore)
    monkeypatch.setattr(grid.Problem, "finish", lambda self, start: on_branch(start.theta))
    search.run()
    assert [point.optima[0].loglik for point in search.points] == [-101, -97, -101, -101, -100, -101, -102]


def test_an_interrupted_search_resumes_and_ends_the_same(commute, tmp_path, monkeypatch):
    sample = load_sample(dlcm_cli.load_spec(commute_spec(memory={"length": 3, "decay": DECAYS})), commute)
    visits, visit = [], grid.GridSearch._visit

    def counted(self, index):
        visits.append(index)
        if len(visits) == stop_at:
            raise KeyboardInterrupt
        visit(self, index)

    monkeypatch.setattr(grid.GridSearch, "_visit", counted)
    stop_at = None
    whole, needed = estimate_sample(sample).record, len(visits)
    stop_at = needed + 5
    with pytest.raises(KeyboardInterrupt):
        estimate_sample(sample, tmp_path / "checkpoint.json")
    assert estimate_sample(sample, tmp_path / "checkpoint.json").record == whole
    assert len(visits) == 2 * needed + 1
    other = load_sample(sample.spec, commute.iloc[:2000])
    assert estimate_sample(other, tmp_path / "checkpoint.json").record == estimate_sample(other).record
