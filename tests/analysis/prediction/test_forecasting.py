import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose
from scipy.stats import norm

import pyrossm
from pyrossm import ConfigError, DataError, ModelError
from tests.analysis.prediction.cases import (
    NAMES,
    assert_band,
    dense,
    future_matrices,
    known_fit,
    local_level,
    monthly,
    problem,
    walk,
)
from tests.dense import CASES


@pytest.mark.parametrize("case", NAMES)
def test_a_forecast_equals_dense(case):
    system, data = problem(**CASES[case] | {"T": 10})
    ahead = slice(7, None)
    found = known_fit(system, data, 7).forecast(
        3, data.u[:, ahead], data.v[:, ahead], matrices=future_matrices(system, ahead)
    )
    for k in range(len(data.y)):
        assert_band(found, k, dense(system, data, k, 7, lambda joint: joint.observations[7:]))
        assert_band(found.states, k, dense(system, data, k, 7, lambda joint: joint.states[8:]))


@pytest.mark.parametrize("varying", [(), ("A", "R", "B")])
def test_each_series_is_forecast_from_its_own_end(varying):
    system, data = problem(T=8, batch=3, varying=varying)
    lengths = torch.tensor([6, 3, 1])
    real = (torch.arange(8) < lengths[:, None])[..., None]
    past = data._replace(y=data.y.where(real, np.nan), u=data.u * real, v=data.v * real)
    fit = known_fit(system, past._replace(lengths=lengths), 6)

    def ahead(x):
        return torch.stack([x[k, end : end + 2] for k, end in enumerate(lengths)])

    matrices = {name: ahead(getattr(system, name)) for name in varying}
    found = fit.forecast(2, ahead(data.u), ahead(data.v), matrices=matrices)
    for k, end in enumerate(lengths.tolist()):
        expected = dense(system, data, k, end, lambda j, end=end: j.observations[end : end + 2])
        assert_band(found, k, expected)


@pytest.mark.parametrize("initial_time", [0, 1])
def test_an_input_acts_in_its_own_row_everywhere(initial_time):
    """u = [0, 1, 0] in a model without noise gives x = [0, 2, 1], by hand."""
    matrices = {"A": 0.5, "B": 2.0, "Q": 0.0, "R": 1.0, "m0": 0.0, "P0": 0.0}
    model = pyrossm.StateSpaceModel(1, 1, 1, initial_time=initial_time, **matrices)
    u, x = [0.0, 1.0, 0.0], [0.0, 2.0, 1.0]
    first = pyrossm.fit(model, [0.3], u[:1])
    assert_allclose(model.simulate(u=u).states[:, 0], x)
    assert_allclose(pyrossm.fit(model, [0.3, 1.0, 2.0], u).smooth().states.mean[:, 0], x)
    assert_allclose(first.forecast(2, u[1:]).mean[:, 0], x[1:])
    assert_allclose(first.update([1.0, 2.0], u[1:]).smooth().states.mean[:, 0], x)
    assert_allclose(first.impulse_response(1, u=0).signal.mean[:, 0], x[1:])
    tested = pyrossm.fit(model, [0.3, 1.0, 2.0], u).backtest(start=1)
    assert_allclose(tested.forecasts.mean.flatten(), x[1:])


def test_a_forecast_equals_statsmodels():
    y = monthly(walk())
    y.iloc[[7, 59]] = np.nan
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth([1.1, 0.3])
    expected = peer.get_forecast(5).conf_int(alpha=0.1)
    found = pyrossm.fit(local_level(R=1.1, Q=0.3), y).forecast(5, level=0.9)
    assert found.lower.index.equals(expected.index)
    assert_allclose(pd.concat([found.lower, found.upper], axis=1), expected, rtol=1e-9)


def test_paths_have_the_joint_distribution():
    fit = pyrossm.fit(local_level(R=1.0, Q=0.5), walk())
    found = fit.forecast(2)
    paths = found.paths(20_000)[..., 0]
    P = float(found.states.sd[0, 0]) ** 2
    assert_allclose(paths.mean(0), found.mean[:, 0], atol=0.05)
    assert_allclose(paths.T.cov(), [[P + 1, P], [P, P + 1.5]], atol=0.08)
    assert torch.equal(found.paths(3, seed=1), found.paths(3, seed=1))


def test_a_bootstrap_gives_the_mixture_of_its_replicates_forecasts():
    y = walk()
    fit = pyrossm.fit(local_level(A="free", offset="free", P0=1.0), y)
    draws = fit.bootstrap(5)
    draws.values[1] = np.nan
    found = fit.forecast(4, draws=draws)
    kept = [k for k in range(5) if k != 1 and draws.converged[k]]
    models = (local_level(**{name: x[k] for name, x in draws.params.items()}) for k in kept)
    each = [pyrossm.fit(model, y).forecast(4) for model in models]
    means, sds = (np.stack([getattr(x, key) for x in each]) for key in ("mean", "sd"))
    assert_allclose(found.mean, means.mean(0))
    assert_allclose(found.sd**2, (sds**2).mean(0) + means.var(0))
    for p, bound in ((0.025, found.lower), (0.5, found.median), (0.999, found.quantile(0.999))):
        assert_allclose(norm.cdf(bound.numpy(), means, sds).mean(0), p, rtol=1e-8)


def test_a_posterior_widens_the_intervals_unless_draws_is_zero():
    model = local_level(R=1.0, Q=0.25, drift={"structure": "free", "prior": "Normal(0, 1000)"})
    fit = pyrossm.fit(model, walk(20), method="svi", draws=1000)
    # With a flat prior, the drift is a diffuse state.
    exact = pyrossm.StateSpaceModel(
        2, 1, A=[[1, 1], [0, 1]], C=[[1, 0]], Q=[0.25, 0], R=1.0, P0="diffuse", initial_time=1
    )
    expected = pyrossm.fit(exact, walk(20)).forecast(40).sd
    assert_allclose(fit.forecast(40).sd, expected, rtol=0.08)
    assert fit.forecast(40, draws=0).sd[-1] < 0.7 * expected[-1]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(range(1990, 2000), name="year"),
        pd.Index(np.arange(0, 50, 5)),
        pd.Index(np.arange(10) / 10),
        pd.period_range("2020Q1", periods=10, freq="Q"),
        pd.DatetimeIndex(list(pd.bdate_range("2024-01-03", periods=10))),
        pd.DatetimeIndex([f"2023-{month:02}-15" for month in range(1, 11)]),
        pd.date_range("2024-03-30 18:00", periods=10, freq="h", tz="Europe/Oslo"),
        pd.Index(pd.date_range("2024-01-31", periods=10, freq="ME").date),
        pd.timedelta_range("0s", periods=10, freq="5min"),
    ],
)
def test_the_index_is_continued(index):
    fit = pyrossm.fit(local_level(R=1.0, Q=1.0), pd.Series(walk(7), index[:7]))
    assert list(fit.forecast(3).mean.index) == list(index[7:])


def test_uneven_times_are_counted_in_steps_unless_given():
    days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-09", "2024-02-01"])
    fit = pyrossm.fit(local_level(R=1.0, Q=1.0), pd.Series(walk(3), days[:3]))
    assert fit.forecast(2).mean.index.equals(pd.RangeIndex(1, 3, name="step"))
    assert fit.forecast(1, index=days[3:]).mean.index.equals(days[3:])


def test_what_a_forecast_lacks_is_named():
    system, data = problem(varying=("Q",), initial_time=1)
    fit, u, v = known_fit(system, data), np.ones((2, 2)), np.ones((2, 1))
    for error, words, arguments in (
        (DataError, "needs `u`", {}),
        (DataError, "u has 1 rows, but needs 2", {"u": u[:1], "v": v}),
        (DataError, "Inputs cannot have gaps", {"u": u * [[np.nan], [1]], "v": v}),
        (DataError, "Q varies with time", {"u": u, "v": v}),
        (DataError, "1 steps of Q", {"u": u, "v": v, "matrices": {"Q": np.eye(3)[None]}}),
        (ModelError, "Q", {"u": u, "v": v, "matrices": {"Q": -np.stack([np.eye(3)] * 2)}}),
        (ConfigError, "`A`, which is not", {"u": u, "v": v, "matrices": {"A": 1}}),
        (ConfigError, "between 0 and 1", {"level": 95}),
    ):
        with pytest.raises(error, match=words):
            fit.forecast(2, **arguments)
    with pytest.raises(ConfigError, match="no posterior"):
        fit.smooth(draws=10)
    with pytest.raises(ModelError, match="explosive"):
        pyrossm.fit(local_level(A=3.0, R=1.0, Q=1.0), walk(5)).forecast(1000)
