import numpy as np
import pytest
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose
from scipy.stats import lognorm

import pyrossm
from pyrossm import ConfigError, DataError
from tests.analysis.prediction.cases import literals, local_level, monthly, problem, walk
from tests.dense import Joint


def test_after_a_log_the_forecast_is_log_normal():
    y = walk()
    fit = pyrossm.fit(local_level(), y, transform=["log", "standardise"])
    logged = pyrossm.fit(local_level(), np.log(y)).forecast(3)
    found, expected = fit.forecast(3), lognorm(logged.sd, scale=logged.mean.exp())
    assert_allclose(found.mean, expected.mean(), rtol=1e-5)
    assert_allclose(found.sd, expected.std(), rtol=1e-4)
    assert_allclose(found.lower, expected.ppf(0.025), rtol=1e-5)
    standardised = (logged.mean - np.log(y).mean()) / np.log(y).std(ddof=1)
    assert_allclose(fit.forecast(3, scale="model").mean, standardised, rtol=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_differences_are_undone_as_in_an_arima_model(order):
    y = monthly(walk().cumsum())
    y.iloc[[0, 20, 21, 58, 59]] = np.nan
    peer = sm.tsa.SARIMAX(y, order=(1, order, 0), use_exact_diffuse=True).smooth([0.6, 2.0])
    model = pyrossm.StateSpaceModel(1, 1, A=0.6, Q=2.0, R=0.0, P0="stationary")
    fit = pyrossm.fit(model, y, transform=["difference"] * order)
    found, expected = fit.forecast(4), peer.get_forecast(4)
    assert_allclose(found.mean["sales"], expected.predicted_mean)
    assert_allclose(found.sd["sales"], expected.se_mean)
    filled, inside = fit.impute(), peer.get_prediction(information_set="smoothed")
    assert filled.mean.index.equals(y.index)
    assert_allclose(filled.mean["sales"][20:22], inside.predicted_mean[20:22])
    assert_allclose(filled.sd["sales"][20:22], inside.se_mean[20:22])


@pytest.mark.parametrize("case", [{}, {"initial_time": 1, "R": "diagonal", "diffuse": (0,)}])
@pytest.mark.parametrize("first", [0.0, np.nan])
def test_summed_differences_equal_dense_with_inputs_and_correlated_noise(case, first):
    system, data = problem(T=9, batch=1, missing=0, **case)
    declared = pyrossm.StateSpaceModel(
        3, 2, 2, 1, initial_time=system.initial_time, **literals(system)
    )
    levels = torch.cat([torch.zeros(1, 2), data.y[0, :6]]).cumsum(0) + 1e3
    levels[0, 1] += first
    data.y[0, 0, 1] += first
    u, v = (torch.cat([x[0, :1], x[0]]) for x in data[1:3])
    fit = pyrossm.fit(declared, levels, u[:7], v[:7], transform="difference")
    joint = Joint(system, data)
    post = joint.given(range(6))
    total = tuple(map(sum, zip(*joint.observations[6:], strict=True)))
    found = fit.forecast(3, u[7:], v[7:])
    assert_allclose(found.mean[-1], levels[-1].numpy() + post.mean(total))
    assert_allclose(found.sd[-1] ** 2, np.diag(post.cov(total, total)))


@pytest.mark.parametrize("gap", [[], [30]])
def test_a_backtest_of_second_differences_equals_statsmodels(gap):
    y = walk().cumsum()
    y[gap] = np.nan
    peer = sm.tsa.SARIMAX(y, order=(1, 2, 0), use_exact_diffuse=True).smooth([0.6, 2.0])
    model = pyrossm.StateSpaceModel(1, 1, A=0.6, Q=2.0, R=0.0, P0="stationary")
    fit = pyrossm.fit(model, y, transform=["difference"] * 2)
    found = fit.backtest(3, start=-9, step=3, refit="never")
    for k, origin in enumerate((51, 54, 57)):
        expected = peer.get_prediction(origin, origin + 2, dynamic=True)
        assert_allclose(found.forecasts.mean[k, :, 0], expected.predicted_mean)
        assert_allclose(found.forecasts.sd[k, :, 0], expected.se_mean)
    assert_allclose(found.actual.flatten(), y[51:])
    assert_allclose(
        fit.forecast(3).paths(4000).std(0)[:, 0], peer.get_forecast(3).se_mean, rtol=0.05
    )


def test_each_series_of_a_panel_finds_its_own_way_back():
    panel, names = [walk(40), 1e6 * walk(25, 1)], ["difference", "standardise"]
    model = pyrossm.StateSpaceModel(1, 1, A=-0.4, Q=0.6, R=0.2, P0="stationary")
    together = pyrossm.fit(model, panel, transform=names, pool=True).forecast(3)
    for k, y in enumerate(panel):
        assert_allclose(together.upper[k], pyrossm.fit(model, y, transform=names).forecast(3).upper)


def test_what_cannot_be_transformed_or_undone_is_refused():
    y = monthly(walk())
    with pytest.raises(DataError, match=r"`sales`, row 0 \(2001-01\): cannot take the log"):
        pyrossm.fit(local_level(), -y, transform="log")
    with pytest.raises(ConfigError, match="Did you mean `log`"):
        pyrossm.fit(local_level(), y, transform="logs")
    fit = pyrossm.fit(local_level(), y.cumsum(), transform=["difference", "log"])
    with pytest.raises(ConfigError, match="scale='model'"):
        fit.forecast(2)
