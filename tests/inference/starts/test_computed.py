"""Default fits of nonlinear declarations reach the maximum, in any units."""

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit, minimize
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import pyrossm
from pyrossm import StateSpaceModel

T = 150
rng = np.random.default_rng(3)
X = rng.uniform(0, 2, T)
TIMES = np.cumsum(rng.exponential(1, T))
WALK = np.cumsum(rng.normal(size=T) * np.exp(0.7 * (X - 1))) + rng.normal(size=T)
LEVEL = {"P0": "diffuse", "initial_time": 1}


def local_level(y, Q, R):
    """statsmodels' diffuse log-likelihood, for variances given row by row."""
    model = KalmanFilter(1, 1, design=[[1]], transition=[[1]], selection=[[1]])
    model.bind(y[:, None].copy())
    model["state_cov"] = np.roll(Q * np.ones(T), -1)[None, None]
    model["obs_cov"] = (R * np.ones(T))[None, None]
    model.initialize("diffuse")
    return model.loglike() + np.log(2 * np.pi) / 2


def highest(function, start):
    return -minimize(lambda x: -function(x), start, method="Nelder-Mead", tol=1e-8).fun


class Variance(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(2))

    def forward(self, x):
        return (self.weights[0] + self.weights[1] * x).exp()


@pytest.fixture(scope="module")
def heteroscedastic():
    return highest(lambda p: local_level(WALK, np.exp(p[0] + p[1] * X), np.exp(p[2])), [0, 0, 0])


@pytest.mark.parametrize(("unit", "x_unit"), [(1, 1), (1e-6, 1e6), (1e6, 1e-6)])
@pytest.mark.parametrize(
    "Q",
    ["q*exp(b*x)", "exp(a + b*x)", {"factor": ["s*exp(b*x)"]}, lambda x, a, b: (a + b * x).exp()],
)
def test_a_variance_that_follows_a_covariate(heteroscedastic, Q, unit, x_unit):
    model = StateSpaceModel(1, 1, Q=Q, covariates=["x"], **LEVEL)
    fit = pyrossm.fit(model, (WALK + 1e3) * unit, covariates={"x": X * x_unit})
    assert fit.converged
    assert fit.log_likelihood + (T - 1) * np.log(unit) == pytest.approx(heteroscedastic, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "mle"}, {"accelerate": False}])
def test_every_method_fits_a_modules_weights(heteroscedastic, options):
    model = StateSpaceModel(1, 1, Q=Variance(), covariates=["x"], **LEVEL)
    fit = pyrossm.fit(model, WALK, covariates={"x": X}, **options)
    assert (fit.status, fit.log_likelihood) == (
        "converged",
        pytest.approx(heteroscedastic, abs=1e-5),
    )
    assert (fit.history.diff() > -1e-9).all()


def test_a_variance_stops_at_zero_in_its_most_extreme_row():
    noise = np.random.default_rng(0).normal(size=(2, T))
    y = np.cumsum(noise[0] * 3 * (X > 1.5)) + noise[1]
    model = StateSpaceModel(1, 1, Q="a + b*x", covariates=["x"], **LEVEL)
    fit = pyrossm.fit(model, y, covariates={"x": X})
    expected = highest(lambda p: local_level(y, np.exp(p[0]) * (X - X.min()), np.exp(p[1])), [0, 0])
    assert (fit.status, fit.log_likelihood) == ("converged", pytest.approx(expected, abs=1e-5))
    assert fit.boundary == ["a", "b"]


def test_the_midpoint_of_a_growth_curve_is_found_among_the_years():
    years = 1900.0 + np.arange(T)
    y = 500 / (1 + np.exp(-0.08 * (years - 1990))) + np.random.default_rng(0).normal(size=T)
    model = StateSpaceModel(1, 1, Q=0, P0=0, offset="top*logistic(r*(t - t0))", covariates=["t"])
    found = pyrossm.fit(model, y, covariates={"t": years}).model.parameter_values()
    expected = curve_fit(
        lambda t, a, r, t0: a / (1 + np.exp(r * (t0 - t))), years, y, [500, 0.08, 1990]
    )[0]
    assert [found[k].item() for k in ("top", "r", "t0")] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("R", ["s**2", "exp(a)", {"factor": "free"}])
def test_a_maximum_at_a_variance_of_zero_is_reached(R):
    y = np.cumsum(np.convolve(np.random.default_rng(0).normal(size=T + 1), [1, 0.7], "valid"))
    fit = pyrossm.fit(StateSpaceModel(1, 1, R=R, **LEVEL), y)
    expected = local_level(y, np.mean(np.diff(y) ** 2), 0)
    assert (fit.status, fit.log_likelihood) == ("converged", pytest.approx(expected, abs=1e-5))


@pytest.mark.parametrize("time_unit", [1, 1e-6, 1e6])
def test_a_walk_at_uneven_times(time_unit):
    gaps = np.diff(TIMES, prepend=0)
    expected = highest(lambda p: local_level(WALK, np.exp(p[0]) * gaps, np.exp(p[1])), [0, 0])
    fit = pyrossm.fit(
        StateSpaceModel(1, 1, time="continuous", P0="diffuse"), WALK, times=TIMES * time_unit
    )
    assert (fit.status, fit.log_likelihood) == ("converged", pytest.approx(expected, abs=1e-5))


def test_a_full_factor_gives_the_fit_of_a_free_covariance_with_a_positive_diagonal():
    y = np.cumsum(rng.normal(size=(T, 3)) @ rng.normal(size=(3, 3)), 0) + rng.normal(size=(T, 3))
    free, factor = (
        pyrossm.fit(StateSpaceModel(3, 3, Q=Q, **LEVEL), y) for Q in ("free", {"factor": "lower"})
    )
    assert factor.log_likelihood == pytest.approx(free.log_likelihood, abs=1e-5)
    assert all(factor.model.parameter_values()[f"Q.factor[{k}][{k}]"] >= 0 for k in range(3))


def test_an_oscillator_in_seconds_reaches_the_maximum_that_it_has_in_days():
    days = np.sort(np.random.default_rng(0).uniform(0, 50, 60))
    parts = {"C": [1, 0], "P0": "stationary", "time": "continuous"}
    truth = pyrossm.StateSpaceModel(2, 1, A=[[0, 1], [-4, -0.3]], Q=[0, 1], R=0.02, **parts)
    y = truth.simulate(times=days, seed=0).y
    model = pyrossm.StateSpaceModel(2, 1, A=[[0, 1], ["-w**2", "-2*z*w"]], Q=[0, "q"], **parts)
    first, second = (pyrossm.fit(model, y, times=days * unit) for unit in (1, 86400))
    assert first.log_likelihood >= truth.log_likelihood(y, times=days)
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("units", [[1e-7, 1e-7], [1e5, 1e-6]])
@pytest.mark.parametrize("factor", ["lower", lambda a, b, c: [[a, 0], [b, c]]])
def test_a_factor_starts_in_the_units_of_each_column(factor, units):
    y = np.random.default_rng(0).normal(size=(T, 2)) @ [[1, 0.8], [0, 0.5]] * units
    model = StateSpaceModel(2, 2, A=0, Q={"factor": factor}, R=0, P0="zero")
    start = pyrossm.fit(model, y, method="mle", starts=1, max_iter=1)
    assert (np.log10(start.params["Q"].diagonal().numpy() / y.var(0)) ** 2 < 4).all()
    fit = pyrossm.fit(model, y, starts=2)
    np.testing.assert_allclose(fit.params["Q"], y.T @ y / T, rtol=1e-4)


def test_a_fit_starts_where_an_entry_is_defined_though_that_is_far_from_zero():
    fit = pyrossm.fit(StateSpaceModel(1, 1, Q="log(a - 5)**2", **LEVEL), WALK, starts=2)
    best = highest(lambda x: local_level(WALK, *np.exp(x)), [0, 0])
    assert float(fit.log_likelihood) == pytest.approx(best, abs=1e-5)


def test_a_root_that_can_only_approach_one_is_warned_of():
    model = StateSpaceModel(1, 1, A="tanh(a)", P0="stationary")
    fit = pyrossm.fit(model, 1000 + WALK / 10, starts=2)
    assert any("unit circle, which puts `a` near a limit" in text for text in fit.warnings)
