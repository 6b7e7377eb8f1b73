"""The results that keep no n x n matrix for each row, against the dense Gaussian."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from pyrossm import DataError, ModelError, kalman
from pyrossm.kalman import engines
from pyrossm.kalman.diffuse_rank import flat_direction
from pyrossm.kalman.types import DiffuseBlock
from tests.dense import Joint, assert_same, dense_moments, dense_statistics, random_problem
from tests.kalman import test_high_precision as hard
from tests.kalman.problems import noise
from tests.kalman.sparse_problems import thinned

CASES = {
    "sparse": lambda: thinned(0, T=9, lengths=[9, 6]),
    "folded": lambda: thinned(1, T=16, diffuse=(0, 3, 4), initial_time=1, varying=("C",)),
    "full": lambda: random_problem(2, T=7, diffuse=(1,), index=[1, 0], missing=0.1),
}


@pytest.fixture(params=["lean", "cut out"])
def _either_way(request, monkeypatch):
    monkeypatch.setattr(engines, "MANY_STATES", 0 if request.param == "lean" else math.inf)


@pytest.fixture
def _lean(monkeypatch):
    monkeypatch.setattr(engines, "MANY_STATES", 0)
    monkeypatch.setattr("pyrossm.kalman.lean.smooth", None)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("case", CASES)
def test_marginals_and_chosen_rows_equal_dense(case):
    system, data = CASES[case]()
    full, rows = dense_moments(system, data), torch.tensor([[6, 4, 6], [5, 6, 3]])
    M, at = noise(2, data.y.shape[1], 3, system.A.shape[2]), (torch.arange(2)[:, None], rows)
    variances = full.cov.diagonal(0, 2, 3), (M @ full.cov @ M.mT).diagonal(0, 2, 3)
    expected = kalman.Marginals(full.mean, *variances, full.cov[at], *full[5:])
    assert_same(kalman.marginals(system, data, combinations=M, rows=rows), expected)
    expected = kalman.Filtered(full.filtered_mean[at], full.filtered_cov[at], full.log_likelihood)
    assert_same(kalman.filtered(system, data, rows), expected)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("case", CASES)
def test_disturbances_equal_dense(case):
    system, data = CASES[case]()
    sums = dense_statistics(system, data, ("state", "observation"))
    parts = [(x.score[..., -1], x.precision_diagonal()) for x in (sums.state, sums.observation)]
    expected = kalman.Disturbances(*parts[0], *parts[1])
    assert_same(kalman.marginal_disturbances(system, data), expected)


@pytest.mark.usefixtures("_lean")
@pytest.mark.parametrize("case", CASES)
def test_innovations_equal_dense(case):
    system, data = CASES[case]()
    found, joint = kalman.marginal_innovations(system, data), Joint(system, data)
    for t in (4, 6):
        before, cell = joint.given(range(t)), joint.observations[t]
        density = joint.given(range(t + 1)).log_likelihood - before.log_likelihood
        np.testing.assert_allclose(found.mean[0, t], before.mean(cell))
        np.testing.assert_allclose(found.cov[0, t], before.cov(cell, cell).diagonal())
        assert found.log_density[0, t].item() == pytest.approx(density, abs=1e-9)
    expected = kalman.innovations(system, data, full=False)
    np.testing.assert_allclose(found.cov, expected.cov)
    assert_same(found.standardised, expected.standardised)
    assert found.standardised[found.cov.isinf()].isnan().all()
    np.testing.assert_allclose(found.log_density, expected.log_density)


@pytest.mark.usefixtures("_lean")
def test_a_season_that_is_never_observed_stays_undetermined():
    A = block_diag(1, np.vstack([-np.ones(11), np.eye(10, 11)]))
    system, data = hard.series(
        40, A, [0.3, 0.1, *[0] * 10], [1, 1, *[0] * 10], gap=slice(4, 40, 12)
    )
    flat = flat_direction(system, data, kalman.marginals(system, data), "auto")
    assert flat.signals(system.C).flatten().nonzero().flatten().tolist() == [4, 16, 28]
    diffuse = kalman.marginal_innovations(system, data).cov.isinf().flatten()
    assert diffuse.nonzero().flatten().tolist() == [*range(12), 16, 28]


def test_a_start_that_waits_has_the_moments_of_smooth(monkeypatch):
    monkeypatch.setattr(engines, "MANY_STATES", 0)
    system, data = hard.series(12, [[0.7]], 1.0, [1], gap=slice(5))
    system = system._replace(restart=(DiffuseBlock((0,)),))
    found, expected = kalman.marginals(system, data), kalman.smooth(system, data, "sequential")
    assert_same(found.variance, expected.cov[..., 0])
    assert_same(found.log_likelihood, expected.log_likelihood)


@pytest.mark.usefixtures("_lean")
def test_rows_or_combinations_that_do_not_fit_are_refused():
    system, data = CASES["sparse"]()
    for rows in ([[9]], [[-1]], [0], [[0]] * 3):
        with pytest.raises(DataError, match="`rows`"):
            kalman.filtered(system, data, torch.tensor(rows))
    for shape in ((1, 1, 2, 10), (3, 1, 2, 11), (1, 8, 2, 11), (2, 11)):
        with pytest.raises(ModelError, match="`combinations`"):
            kalman.marginals(system, data, combinations=noise(*shape))
