"""A stationary start has the stationary mean, (I - A)^-1 drift."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

import pyrossm
from pyrossm import ModelError, PerSeries, StateSpaceModel
from pyrossm.inference.objective import Likelihood

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy(float)
AR1 = {"A": "free", "drift": "free", "R": "zero", "P0": "stationary"}
A = np.array([[1, 0.3, 0], [0, 0.5, 0.2], [0, -0.4, 0.6]])
DRIFT = np.array([7.0, 1.5, -2.0])
MEAN = np.linalg.solve(np.eye(2) - A[1:, 1:], DRIFT[1:])
MIXED = {"A": A, "drift": DRIFT, "C": [1, 1, 0], "P0": [4.0, "stationary", "stationary"]}


def ar1_density(y, a, c, q):
    cov = toeplitz(a ** np.arange(len(y))) * q / (1 - a * a)
    return multivariate_normal(np.full(len(y), c / (1 - a)), cov).logpdf(y)


@pytest.mark.parametrize(
    ("m0", "expected"),
    [
        (None, [0, *MEAN]),
        ("stationary", [0, *MEAN]),
        ([3, 5, "stationary"], [3, 5, MEAN[1]]),
        ("zero", [0, 0, 0]),
    ],
)
def test_only_the_stationary_states_start_at_their_equilibrium(m0, expected):
    np.testing.assert_allclose(StateSpaceModel(3, 1, m0=m0, **MIXED).m0.detach(), expected)


@pytest.mark.parametrize("m0", [["stationary", 0, 0], "diffuse"])
def test_a_word_that_does_not_suit_the_state_is_refused(m0):
    with pytest.raises(ModelError, match="m0.*P0"):
        StateSpaceModel(3, 1, m0=m0, **MIXED)


@pytest.mark.parametrize("shift", [0, 1e6])
@pytest.mark.parametrize("initial_time", [0, 1])
def test_an_autoregression_with_an_intercept_has_the_exact_likelihood(initial_time, shift):
    peer = sm.tsa.ARIMA(NILE, order=(1, 0, 0)).fit(method="innovations_mle")
    fit = pyrossm.fit(StateSpaceModel(1, 1, initial_time=initial_time, **AR1), NILE + shift)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-3)
    assert fit.params["m0"].item() - shift == pytest.approx(peer.params[0], abs=0.5)


def test_textbook_em_climbs_to_the_same_maximum():
    fit = pyrossm.fit(StateSpaceModel(1, 1, **AR1), NILE, accelerate=False, tol=1e-6)
    assert fit.log_likelihood == pytest.approx(-639.952, abs=2e-3)
    assert (fit.history.diff() > -1e-8).all()


def test_the_fit_s_gradient_passes_through_the_mean():
    free = [[1, "free", 0], [0, "a", "free"], [0, "free", "a"]]
    keys = MIXED | {"A": free, "drift": "free", "m0": ["free", 2, "stationary"]}
    model = StateSpaceModel(3, 1, **keys)
    model.drift = DRIFT
    data, values = model._observe(NILE[:12] / 100), model._values().detach()
    values = values + 0.02 * torch.arange(len(values))
    score = Likelihood(model._parameterisation, data).statistics(values[None], torch.tensor([0]))[
        1
    ][0]
    steps = 1e-6 * torch.eye(len(values))
    up, down = (model._with_values(values + s).log_likelihood(data) for s in (steps, -steps))
    np.testing.assert_allclose(score, (up - down).detach() / 2e-6, rtol=1e-5, atol=1e-6)


def test_the_mean_follows_replaced_and_per_series_matrices():
    y, keys = NILE[:20], {"Q": 2e4, "R": 0, "P0": "stationary"}
    expected = [ar1_density(y, 0.5, c, 2e4) for c in (400, 500)]
    drift = np.array([[400.0], [500.0]])
    replaced = StateSpaceModel(1, 1, A=0.1, **keys).marginal(y, A=0.5, drift=drift)
    np.testing.assert_allclose(replaced.log_prob(y), expected)
    own = StateSpaceModel(1, 1, A=0.5, drift=PerSeries(drift), **keys)
    np.testing.assert_allclose(own.log_likelihood(y), expected)


@pytest.mark.parametrize("m0", [None, "zero"])
def test_a_stored_fit_keeps_its_start(m0, tmp_path):
    fit = pyrossm.fit(StateSpaceModel(1, 1, m0=m0, **AR1), NILE, starts=1)
    pyrossm.save(fit, tmp_path / "fit")
    again = pyrossm.load(tmp_path / "fit").model.log_likelihood(NILE).item()
    assert again == pytest.approx(fit.log_likelihood)
