"""Moving averages declared by hand reach the maximum, in their invertible form."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy.linalg import toeplitz
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

from experiments import arma
from experiments.arma import hamilton, harvey, real_series, varma
from pyrossm import StateSpaceModel, fit
from pyrossm.inference.starts.moving_averages import moving_averages

REAL = {name: y - y.mean() for name, y in real_series().items()}


def dense(y, ar, ma, variance):
    covariances = variance * sm.tsa.ArmaProcess.from_coeffs(ar, ma).acovf(len(y))
    return multivariate_normal(cov=toeplitz(covariances)).logpdf(y)


@pytest.mark.parametrize(
    ("form", "name", "p", "q", "expected"),
    [
        (hamilton, "infl", 2, 1, -456.0245),
        (harvey, "infl", 2, 1, -456.0245),
        (hamilton, "realgdp", 1, 3, -247.8833),
    ],
)
def test_a_default_fit_reaches_the_maximum_that_statsmodels_finds(form, name, p, q, expected):
    result = fit(form(p, q), REAL[name])
    A, C, Q = (result.params[key].numpy() for key in "ACQ")
    ar, ma = (A[0, :p], C[0, 1 : q + 1]) if form is hamilton else (A[:p, 0], A[:q, -1])
    assert result.converged
    assert dense(REAL[name], ar, ma, Q[0, 0]) == pytest.approx(expected, abs=1e-3)
    assert np.abs(np.roots([1, *ma])).max() < 1


@pytest.mark.parametrize("changes", [{}, {"drift": ["free", 0]}, {"R": 0.1}])
def test_a_start_that_is_not_invertible_ends_at_the_invertible_maximum(changes):
    """From 3 the likelihood rises towards infinity, whose image is 0 on the way to -0.6."""
    y = np.convolve(np.random.default_rng(0).normal(size=101), [1, -0.6], "valid")
    expected = fit(hamilton(0, 1, **changes), y, starts=1)
    C = {"structure": [1, "free"], "init": 3}
    result = fit(hamilton(0, 1, C=C, **changes), y, starts=1)
    assert result.converged
    assert -1 <= result.params["C"][0, 1] < -0.4
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert (result.history.diff() > -1e-8).all()


def test_bounds_may_ask_for_the_image_that_is_not_invertible():
    y = np.convolve(np.random.default_rng(0).normal(size=101), [1, 0.5], "valid")
    peer = sm.tsa.SARIMAX(y, order=(0, 0, 1)).fit(disp=False)
    result = fit(hamilton(0, 1, C={"structure": [1, "free"], "bounds": [1, 10]}), y)
    assert result.params["C"][0, 1].item() == pytest.approx(1 / peer.params[0], rel=1e-3)


def test_the_invertible_image_reflects_only_the_zeros_outside():
    """(1 - 2z)(1 + z/2) with unit shocks has the autocovariances of (1 - z/2)(1 + z/2) with 4."""
    model = hamilton(0, 2, C={"structure": [1, "free", "free"], "init": [1, -1.5, -1]})
    (block,) = moving_averages(model._parameterisation)
    image = block.inverted(model._values().detach()[None])
    np.testing.assert_allclose(image[0], [0, -0.25, 4], atol=1e-12)


def test_the_invertible_image_of_a_varma_has_the_same_likelihood_in_any_units():
    model, units = varma(), np.array([1e-3, 1e3] * 2)
    A = np.array([[0.5, 0.1, 1.8, 0.4], [0, 0.3, -0.7, 0.2], [0] * 4, [0] * 4])
    model.A = A * units[:, None] / units
    model.Q = np.tile([[1, 0.3], [0.3, 2]], (2, 2)) * units[:, None] * units
    (block,) = moving_averages(model._parameterisation)
    image = model._with_values(block.inverted(model._values().detach()[None])[0])
    y = model.simulate(30, seed=0).y
    assert torch.linalg.eigvals(image.A[:2, 2:]).abs().max() < 1
    assert image.log_likelihood(y).item() == pytest.approx(model.log_likelihood(y).item(), abs=1e-7)


def test_a_drift_through_a_moving_average_with_a_unit_zero_converges():
    """The states' mean must go to infinity, so an offset gives the supremum."""
    y = 5 + np.diff(np.random.default_rng(3).normal(size=81))
    result = fit(hamilton(0, 1, drift=["free", 0]), y, starts=4)
    peer = sm.tsa.SARIMAX(y, order=(0, 0, 1), trend="c").fit(disp=False)
    assert result.converged
    assert result.log_likelihood > peer.llf - 1e-3


def smoothing():
    keys = {"C": [1, 1], "Q": [0, "q"], "R": 0, "m0": ["free", 0], "P0": [0, "q"]}
    return StateSpaceModel(2, 1, A=[[1, "weight"], [0, 0]], **keys, initial_time=1)


def test_smoothing_with_one_source_of_error_returns_its_true_maximum():
    y = sm.datasets.nile.load_pandas().data["volume"].to_numpy()

    def squares(weight):
        """Of the one-step errors, which are linear in the first level."""
        level, errors = 0, []
        for value in y:
            errors.append(value - level)
            level += weight * errors[-1]
        return np.linalg.lstsq(((1 - weight) ** np.arange(len(y)))[:, None], errors)[1][0]

    best, result = minimize_scalar(squares, bounds=(0.05, 1)), fit(smoothing(), y)
    assert result.converged
    assert result.params["A"][0, 1].item() == pytest.approx(best.x, abs=1e-4)
    assert result.maxima[0].item() == pytest.approx(result.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("seed", [2, 8])
def test_a_damped_trend_reaches_the_maximum_that_statsmodels_finds(seed):
    rng = np.random.default_rng(seed)
    y = 0.1 * np.arange(60) + 0.3 * rng.normal(size=60).cumsum() + rng.normal(size=60)
    A = {"structure": [[1, "phi", "alpha"], [0, "phi", "beta"], [0, 0, 0]], "bounds": [0, 1]}
    keys = {"Q": [0, 0, "s2"], "P0": [0, 0, "s2"], "m0": ["free", "free", 0], "initial_time": 1}
    result = fit(StateSpaceModel(3, 1, A=A, C=[1, "phi", 1], R=0, **keys), y)
    peer = sm.tsa.ETSModel(y, trend="add", damped_trend=True).fit(disp=False)
    assert result.log_likelihood > peer.llf - 1e-3


def test_smoothing_that_runs_off_through_its_first_state_is_unbounded_and_says_why():
    result = fit(smoothing(), REAL["realinv"], starts=4)
    assert result.status == "unbounded"
    assert "estimated first state" in result.message
    assert "not invertible" in result.message
    assert abs(1 - result.params["A"][0, 1]) > 1


def test_a_zero_on_the_unit_circle_is_said_and_is_identified():
    noise = np.random.default_rng(0).normal(size=(4, 61, 1))
    result = fit(hamilton(0, 1), np.diff(noise, axis=1), starts=4)
    count = int(((result.params["C"][:, 0, 1] + 1).abs() < 1e-4).sum())
    assert f"(and {count - 1} more): The moving average in `C[0][1]`" in result.warnings[0]
    # There the information is singular to rounding, as the two mirror images meet.
    exact = hamilton(0, 1, C={"structure": [1, "free"], "init": [[1, -1]]})
    result = fit(exact, np.diff(noise[1], axis=0), starts=1)
    assert result.params["C"][0, 1].item() == pytest.approx(-1, abs=1e-4)
    assert result.standard_errors()["Q"].isfinite().all()


def test_a_unit_zero_that_no_weight_can_move_is_not_reported():
    """A level beside two seasonal states has a direction that y never shows."""
    A = [[1, 0, 0, "alpha"], [0, 0, 1, "gamma"], [0, 1, 0, 0], [0, 0, 0, 0]]
    Q, P0 = [0, 0, 0, "s2"], ["diffuse"] * 3 + ["s2"]
    model = StateSpaceModel(4, 1, A=A, C=[1, 0, 1, 1], Q=Q, R=0, P0=P0, initial_time=1)
    shocks, x, y = np.random.default_rng(0).normal(size=100), np.zeros(3), []
    for shock in shocks:
        y.append(x[0] + x[2] + shock)
        x = x[[0, 2, 1]] + shock * np.array([0.5, 0.4, 0])
    result = fit(model, np.array(y), starts=4)
    assert result.converged
    assert not any("unit circle" in words for words in result.warnings)


def test_the_study_runs_and_finds_no_fit_below_statsmodels():
    sample = list(arma.cases(1, {"nile": REAL["nile"]}, 0))[::5]
    table = arma.tally(pd.DataFrame(map(arma.measure, sample)))
    assert table.loc["all", ["fits", "below", "not converged"]].tolist() == [5, 0, 0]


def test_a_sampler_does_not_repeat_where_its_starting_mode_lay():
    y = np.diff(np.random.default_rng(0).normal(size=(4, 61, 1)), axis=1)
    model = hamilton(0, 1, C={"structure": [1, "free"], "prior": "Normal(0, 100)"})
    result = fit(model, y, method="svi", max_iter=2, draws=50)
    assert not any("unit circle" in words for words in result.warnings)
