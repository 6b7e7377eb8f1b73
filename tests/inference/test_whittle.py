"""Whittle's information, and the searches that it shortens."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy.signal import lfilter

from pyrossm import StateSpaceModel, fit
from pyrossm.families import ARIMA
from pyrossm.inference.whittle import whittle_information
from pyrossm.model.interface import parameterisation_of

EXACT = {"R": "zero", "P0": "stationary", "Q": ["sigma2", 0]}
HAMILTON = {"A": [["ar1", 0], [1, 0]], "C": [[1, "ma1"]], **EXACT}
HARVEY = {"A": [["ar1", "ma1"], [0, 0]], "C": [[1, 0]], **EXACT, "Q": [["sigma2"] * 2] * 2}


def information_of_a_row(model, **named):
    p = parameterisation_of(model)
    whittle = whittle_information(p, 500)
    values = torch.tensor([[named.get(name, 2.0) for name in p.names]] * 2, dtype=torch.float64)
    one, two = whittle(values, 0 * values, values.new_tensor([1, 2]))
    order = [[p.names[k] for k in whittle.at].index(name) for name in named]
    return (two - one)[order][:, order]


@pytest.mark.parametrize(
    "model",
    [ARIMA((1, 0, 1)), ARIMA((1, 1, 1)), *(StateSpaceModel(2, 1, **x) for x in (HAMILTON, HARVEY))],
)
def test_an_arma_model_has_box_and_jenkins_information_in_any_form(model):
    ar, ma = 0.7, -0.4
    expected = [[1 / (1 - ar**2), 1 / (1 + ar * ma)], [1 / (1 + ar * ma), 1 / (1 - ma**2)]]
    np.testing.assert_allclose(information_of_a_row(model, ar1=ar, ma1=ma), expected, 1e-9)


def test_so_has_the_airline_model():
    """Box and Jenkins (1976), section 9.2.4, whose moving averages have the other sign."""
    one, seasonal = 0.8, 0.6
    across = one**11 / (1 - one**12 * seasonal)
    expected = [[1 / (1 - one**2), across], [across, 1 / (1 - seasonal**2)]]
    found = information_of_a_row(ARIMA((0, 1, 1), (0, 1, 1, 12)), ma1=-one, sma1=-seasonal)
    np.testing.assert_allclose(found, expected, 1e-6)


@pytest.mark.parametrize(
    "changes", [{"R": "free"}, {"C": [[1, "ar1"]]}, {"C": [[1, "10*ma1"]]}, {"C": [[1, 0]]}]
)
def test_other_models_have_none(changes):
    model = StateSpaceModel(2, 1, **HAMILTON | changes)
    assert whittle_information(parameterisation_of(model), 100) is None


def arma_series():
    return lfilter([1, 0.5], [1, -0.6], np.random.default_rng(0).normal(size=300))


def test_a_well_determined_maximum_ends_the_default_starts_but_not_those_asked_for():
    y, model = arma_series(), ARIMA((1, 0, 1))
    default, asked = fit(model, y), fit(model, y, starts=12)
    top = sm.tsa.SARIMAX(y, order=(1, 0, 1)).fit(disp=False).llf
    assert default.log_likelihood == pytest.approx(top, abs=1e-5)
    assert asked.log_likelihood == pytest.approx(top, abs=1e-5)
    assert default.passes < asked.passes


def test_an_autoregression_without_gaps_takes_one_start():
    y, lags = arma_series(), {"A": [["a", "b"], [1, 0]], "C": [[1, 0]]}
    model = StateSpaceModel(2, 1, **lags, **EXACT)
    found = fit(model, y)
    top = sm.tsa.SARIMAX(y, order=(2, 0, 0)).fit(disp=False).llf
    assert found.log_likelihood == pytest.approx(top, abs=1e-5)
    assert found.passes == fit(model, y, starts=1).passes
    y[5] = np.nan
    assert fit(model, y).passes > 32


@pytest.mark.parametrize(
    "model",
    [
        ARIMA((0, 0, 1), (0, 0, 1, 4)),
        StateSpaceModel(2, 1, **HAMILTON),
        StateSpaceModel(1, 1, A="free", Q={"bounds": [0.1, 9]}, drift="free", P0="stationary"),
        StateSpaceModel(1, 1, A=[["-k"]], P0="stationary", time="continuous"),
    ],
)
def test_a_search_leaves_nothing_that_autograd_cannot_use(model):
    """It runs in inference mode, and keeps what it works out about a declaration."""
    y = pd.Series(
        arma_series()[:60],
        np.arange(60) ** 1.1 if parameterisation_of(model).context.continuous else None,
    )
    found = fit(model, y, max_iter=2)
    assert not any(x.is_inference() for x in (found.history, found.maxima, *found.params.values()))
    found.model.log_likelihood(y).backward()
    assert all(x.grad.isfinite().all() for x in found.model.parameters())
