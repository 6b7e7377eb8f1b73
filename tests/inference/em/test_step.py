"""What plain EM promises: exact steps, no descent, and a stop near the maximum."""

import numpy as np
import pytest
import statsmodels.api as sm

import pyrossm
from pyrossm import EMGuide, StateSpaceModel

R = np.array([[1, 0.8], [0.8, 2]])


def means(**matrices):
    return StateSpaceModel(1, 2, C="zero", Q=1, m0=0, P0=1, **matrices)


def test_a_mean_held_at_its_bound_moves_a_correlated_one():
    y = np.random.default_rng(0).multivariate_normal([3, 0], R, 50)
    model = means(R=R, offset={"bounds": [-5, 1]})
    EMGuide(model).step(y)
    first, second = y.mean(0)
    np.testing.assert_allclose(model.offset.detach(), [1, second + 0.8 * (1 - first)])


@pytest.mark.parametrize("shape", [R, np.diag([1.0, 2])], ids=["full", "diagonal"])
def test_noise_that_varies_widely_leads_up_to_the_weighted_mean(shape):
    sizes = np.array([0.05, 0.05, 0.05, 0.05, 0.05, 20])
    y = 3 + np.random.default_rng(0).normal(size=(6, 2))
    model = means(R={"time_varying": sizes[:, None, None] * shape}, offset="free")
    guide = EMGuide(model)
    assert np.diff([float(guide.step(y)) for _ in range(12)]).min() > -1e-10
    np.testing.assert_allclose(model.offset.detach(), np.average(y, 0, 1 / sizes), rtol=1e-6)


def test_tol_bounds_the_gain_that_remains_when_em_crawls():
    """The maximum for the Nile's flow is -632.5456."""
    nile = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    model = StateSpaceModel(1, 1, P0="diffuse", initial_time=1)
    fit = pyrossm.fit(model, nile, accelerate=False, starts=1, tol=1e-2)
    assert fit.converged
    assert fit.log_likelihood > -632.5456 - 2e-2
