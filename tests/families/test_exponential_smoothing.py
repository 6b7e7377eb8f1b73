import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_are

import pyrossm
from pyrossm import families

Q = np.array([[1, 0.6, 0.2], [0.6, 2, -0.3], [0.2, -0.3, 0.5]])
R = np.array([[2, -0.5, 0.3], [-0.5, 1, 0.1], [0.3, 0.1, 3]])


def known(model, steps=200):
    y = model.simulate(steps, seed=0).y
    return pyrossm.fit(model, y), y.numpy()


def test_the_smoothing_matrix_solves_the_riccati_equation():
    fit, _ = known(families.ExponentialSmoothing(observed=3, Q=Q, R=R, offset=0))
    P = solve_discrete_are(np.eye(3), np.eye(3), Q, R)
    np.testing.assert_allclose(families.smoothing_matrix(fit), P @ np.linalg.inv(P + R), atol=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        families.ExponentialSmoothing(observed=3, Q=Q, R=[0, 1, 2], offset=0),
        families.DynamicFactors(observed=3, states=2, C=Q[:, :2], R=R, offset=0),
    ],
    ids=["singular R", "factors"],
)
def test_the_filter_ends_as_exponential_smoothing(model):
    fit, y = known(model)
    level = model.smooth(y).filtered_mean.numpy() @ fit.params["C"].numpy().T
    K = families.smoothing_matrix(fit).to_numpy()
    np.testing.assert_allclose(level[-1], level[-2] + K @ (y[-1] - level[-2]), atol=1e-6)


def test_full_covariances_are_recovered():
    y = families.ExponentialSmoothing(observed=3, Q=Q, R=R, offset=50).simulate(4000, seed=0).y
    fit = pyrossm.fit(families.ExponentialSmoothing(observed=3), y, starts=1)
    assert fit.converged
    np.testing.assert_allclose(fit.params["Q"], Q, atol=0.25)
    np.testing.assert_allclose(fit.params["R"], R, atol=0.25)


def daily(start="2024-01-03", steps=60):
    dates = pd.date_range(start, periods=steps)
    rng = np.random.default_rng(0)
    y = (
        rng.normal(size=steps).cumsum()
        + rng.normal(size=steps)
        - 5 * (dates.day_name() == "Sunday")
    )
    return pd.Series(y, dates)


def dummies(dates):
    days = ["Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
    return 1.0 * (dates.day_name().to_numpy()[:, None] == days)


def test_calendar_regressors_follow_the_users_own_and_continue_into_the_forecast():
    y, v = daily(), np.random.default_rng(1).normal(size=(70, 1))
    full = np.c_[v, dummies(daily(steps=70).index)]
    dated = pyrossm.fit(
        families.ExponentialSmoothing(calendar="weekday", obs_inputs=1), y, v=v[:60]
    )
    plain = pyrossm.fit(families.ExponentialSmoothing(obs_inputs=7), y, v=full[:60])
    np.testing.assert_allclose(dated.params["D"], plain.params["D"])
    np.testing.assert_allclose(
        dated.forecast(10, v=v[60:]).mean, plain.forecast(10, v=full[60:]).mean
    )


def test_each_series_of_a_panel_has_its_own_calendar():
    panel = [daily(), daily("2024-03-01", 45)]
    model = families.ExponentialSmoothing(calendar="weekday")
    alone = [pyrossm.fit(model, y).log_likelihood for y in panel]
    assert pyrossm.fit(model, panel).log_likelihood.tolist() == pytest.approx(alone)


def test_a_calendar_needs_dates_that_vary_in_it():
    with pytest.raises(pyrossm.DataError, match="date for every row"):
        pyrossm.fit(families.ExponentialSmoothing(calendar="weekday"), daily().to_numpy())
    with pytest.raises(pyrossm.DataError, match="same hour"):
        pyrossm.fit(families.ExponentialSmoothing(calendar="hour"), daily())
