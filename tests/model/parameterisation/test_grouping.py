"""A free covariance block whose rows are repeated, E S E', is as easy as S."""

import numpy as np
import pytest
import statsmodels.api as sm

import pyrossm
from experiments.arma import varma
from pyrossm import StateSpaceModel, fit

REPEATED = [["a", "c", "-2*a"], ["c", "b", "-2*c"], ["-2*a", "-2*c", "4*a"]]
E = np.array([[1, 0], [0, 1], [-2, 0]])
Y = np.random.default_rng(0).normal(size=(60, 2)) @ [[1, 0.5], [0, 2]]


@pytest.mark.parametrize("options", [{}, {"accelerate": False, "max_iter": 1}])
def test_the_estimate_of_white_noise_is_its_sample_covariance(options):
    model = StateSpaceModel(3, 2, A=0, Q=REPEATED, C=np.eye(2, 3), R=0, P0=0)
    result = fit(model, Y, **options)
    np.testing.assert_allclose(result.params["Q"], E @ (Y.T @ Y / 60) @ E.T, rtol=1e-4)
    assert result.boundary == []
    variance = result.params["Q"][1, 1].item()
    assert result.standard_errors()["Q"][1, 1].item() == pytest.approx(variance / 30**0.5, rel=1e-3)


def test_a_varma_in_its_textbook_states_equals_statsmodels():
    y = np.zeros_like(Y)
    for t in range(1, len(Y)):
        y[t] = [[0.6, 0.2], [0, 0.5]] @ y[t - 1] + Y[t] + 0.4 * Y[t - 1]
    with pytest.warns(UserWarning, match="VARMA"):
        peer = sm.tsa.VARMAX(y, order=(1, 1), trend="n")
    result = fit(varma(), y, starts=4)
    A, Q = result.params["A"].numpy(), result.params["Q"].numpy()
    root = np.linalg.cholesky(Q[:2, :2])[np.tril_indices(2)]
    estimates = np.r_[A[:2, :2].ravel(), A[:2, 2:].ravel(), root]
    assert result.converged
    assert peer.loglike(estimates) == pytest.approx(result.log_likelihood, abs=1e-6)
    assert np.abs(peer.score(estimates)).max() < 1e-2


def test_its_covariance_takes_a_prior_of_its_own_or_the_default(tmp_path):
    keys = {"A": 0, "C": np.eye(2, 3), "R": 0, "P0": 0}
    own = StateSpaceModel(3, 2, Q={"structure": REPEATED, "prior": {"c": "Normal(0, 1)"}}, **keys)
    assert own.priors["c"].startswith("Normal")
    model = pyrossm.with_priors(StateSpaceModel(3, 2, Q=REPEATED, **keys), Y)
    pyrossm.save(fit(model, Y, method="map", starts=1), tmp_path / "fit")
    assert pyrossm.load(tmp_path / "fit").model.priors == model.priors


def test_a_block_that_is_singular_in_another_way_is_no_boundary():
    """The third shock is the sum of the first two."""
    Q = [["a", "c", "a + c"], ["c", "b", "b + c"], ["a + c", "b + c", "a + b + 2*c"]]
    result = fit(StateSpaceModel(3, 2, A=0, Q=Q, C=np.eye(2, 3), R=0, P0=0), Y, starts=4)
    assert (result.status, result.boundary) == ("converged", [])
    np.testing.assert_allclose(result.params["Q"][:2, :2], Y.T @ Y / 60, rtol=1e-4)
