import math

import numpy as np
import pandas as pd
import pytest

import pyrossm
from pyrossm import families


def simulated(steps, seed=0):
    u = 1.0 - 2 * (np.arange(steps) // 10 % 2)
    truth = families.BrandEquity(A=0.8, B=1.5, Q=1.21, R=0.81, m0=0)
    return truth.simulate(u=u, seed=seed).y.numpy()[:, 0], u


def numbers(model):
    return [getattr(model, name).item() for name in ("A", "B", "Q", "R", "m0")]


def sums(model, y, u):
    """The paper's sums of smoothed moments, from the joint Gaussian of x_0..x_T."""
    alpha, gamma, Q, R, mu = numbers(model)
    t = np.arange(len(y) + 1)
    lag = t[:, None] - t
    mean = np.tril(alpha ** np.abs(lag)) @ np.r_[mu, gamma * u]
    cov = Q / (1 - alpha**2) * alpha ** np.abs(lag)
    gain = cov[:, 1:] @ np.linalg.inv(cov[1:, 1:] + R * np.eye(len(y)))
    x, cov = mean + gain @ (y - mean[1:]), cov - gain @ cov[1:]
    second = cov + np.outer(x, x)
    return {
        "x0": x[0],
        "v0": cov[0, 0],
        "P": second.diagonal()[1:].sum(),
        "P_before": second.diagonal()[:-1].sum(),
        "P_lag": second.diagonal(1).sum(),
        "M": x[1:] @ u,
        "M_before": x[:-1] @ u,
        "W": x[1:] @ y,
    }


def squared_shocks(s, alpha, gamma, u):
    cross = alpha * gamma * s["M_before"] - alpha * s["P_lag"] - gamma * s["M"]
    return s["P"] + alpha**2 * s["P_before"] + gamma**2 * (u @ u) + 2 * cross


def test_the_m_step_satisfies_equations_28():
    y, u = simulated(60)
    starts = {"A": 0.4, "B": 0.5, "Q": 2.0, "R": 0.4, "m0": 1.0}
    model = families.BrandEquity(**{name: {"init": value} for name, value in starts.items()})
    s = sums(model, y, u)
    pyrossm.EMGuide(model).step(y, u)
    alpha, gamma, Q, R, mu = numbers(model)
    rest = s["P_lag"] + alpha * (s["v0"] - s["P_before"]) - gamma * s["M_before"]
    equations = [
        (1 - alpha**2) * rest - alpha * Q,
        gamma * (u @ u) - s["M"] + alpha * s["M_before"],
        (1 - alpha**2) * s["v0"] - (1 + len(y)) * Q + squared_shocks(s, alpha, gamma, u),
        R - (y @ y + s["P"] - 2 * s["W"]) / len(y),
        mu - s["x0"],
    ]
    np.testing.assert_allclose(equations, 0, atol=2e-5)


def test_the_guess_is_equations_7_and_12():
    y, u = simulated(300)
    z, t = y - y.mean(), np.arange(1, 301)
    c0, c1, c2 = (z[h:] @ z[: 300 - h] / 300 for h in range(3))
    alpha = c2 / c1
    Q = (1 - alpha**2) * c1 / alpha
    R = c0 - Q / (1 - alpha**2)
    if R <= 0:
        Q, R = 0.95 * c0 * (1 - alpha**2), 0.05 * c0
    stock = np.tril(alpha ** np.abs(t[:, None] - t)) @ u
    weight = (Q * (1 - alpha ** (2 * t)) / (1 - alpha**2) + R) ** -0.5
    mu, gamma = np.linalg.lstsq(np.c_[alpha**t, stock] * weight[:, None], y * weight)[0]
    start = pyrossm.fit(families.BrandEquity(), y, u, max_iter=0, starts=1)
    assert numbers(start.model) == pytest.approx([alpha, gamma, Q, R, mu], rel=1e-9)


def test_the_guess_needs_no_guard_on_a_noisy_autoregression():
    truth = families.BrandEquity(state_inputs=0, A=0.7, Q=1, R=2, m0=0)
    y = truth.simulate(100_000, seed=0).y
    guess = truth._guess(truth._observe(y))
    assert [guess[name].item() for name in "AQR"] == pytest.approx([0.7, 1, 2], rel=0.1)


@pytest.mark.parametrize(
    "y",
    [
        np.random.default_rng(3).normal(size=40),
        np.tile([1, 0.1, -1, 0.2], 10),
        np.arange(40.0) ** 2,
    ],
    ids=["noise", "cycle", "trend"],
)
def test_a_guess_outside_the_valid_range_is_guarded(y):
    start = pyrossm.fit(families.BrandEquity(), y, simulated(40)[1], max_iter=0, starts=1)
    alpha, _, Q, R, _ = numbers(start.model)
    assert abs(alpha) < 1
    assert min(Q, R) > 0
    assert math.isfinite(start.log_likelihood)


@pytest.fixture(scope="module")
def fitted():
    y, u = simulated(300)
    return pyrossm.fit(families.BrandEquity(), y, u, tol=1e-12), y, u


def test_complete_information_gives_the_variances_of_equations_29_to_36(fitted):
    fit, y, u = fitted
    (alpha, gamma, Q, R, _), s, T = numbers(fit.model), sums(fit.model, y, u), len(y)
    hessian = np.zeros((5, 5))
    hessian[0, 0] = (s["v0"] - s["P_before"]) / Q - (1 + alpha**2) / (1 - alpha**2) ** 2
    hessian[1, 0] = hessian[0, 1] = -s["M_before"] / Q
    slope = alpha * (s["P_before"] - s["v0"]) - s["P_lag"] + gamma * s["M_before"]
    hessian[2, 0] = hessian[0, 2] = 2 * slope / Q**1.5
    hessian[1, 1] = -(u @ u) / Q
    squares = (1 - alpha**2) * s["v0"] + squared_shocks(s, alpha, gamma, u)
    hessian[2, 2] = (T + 1) / Q - 3 * squares / Q**2
    hessian[3, 3] = T / R - 3 * (y @ y + s["P"] - 2 * s["W"]) / R**2
    hessian[4, 4] = -(1 - alpha**2) / Q
    found = families.brand_effects(fit, information="complete")["standard_error"].iloc[:5]
    np.testing.assert_allclose(found, np.sqrt(np.linalg.inv(-hessian).diagonal()), rtol=1e-4)
    assert (families.brand_effects(fit)["standard_error"].iloc[:5] > found).all()


def test_the_long_run_effect_and_half_life_agree_with_the_impulse_response(fitted):
    fit = fitted[0]
    alpha, gamma, *_ = numbers(fit.model)
    table = families.brand_effects(fit)
    assert table["estimate"]["long_run_effect"] == pytest.approx(
        sum(gamma * alpha ** np.arange(999))
    )
    assert alpha ** table["estimate"]["half_life"] == pytest.approx(0.5)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_the_innovations_bootstrap_agrees_with_the_observed_information(fitted):
    fit, rows = fitted[0], ["alpha", "gamma", "sigma_e", "long_run_effect", "half_life"]
    resampled = families.brand_effects(fit, bootstrap=fit.bootstrap(200, kind="innovations"))
    expected = families.brand_effects(fit)["standard_error"][rows]
    np.testing.assert_allclose(resampled["standard_error"][rows], expected, rtol=0.25)


def test_a_panels_table_names_its_series_and_is_empty_for_one_without_data():
    u = np.random.default_rng(0).normal(size=60)
    y = families.BrandEquity(A=0.8, B=1.5, Q=1.0, R=1.0, m0=0).simulate(u=u, seed=0).y[:, 0].numpy()
    brands = [pd.Series(y, name="old"), pd.Series(y * np.nan, name="new")]
    fit = pyrossm.fit(families.BrandEquity(), brands, u)
    table = families.brand_effects(fit)
    assert table.loc["new"].isna().all(axis=None)
    assert table.loc[("old", "alpha"), "estimate"] == fit.params["A"][0].item()
    with pytest.raises(pyrossm.ConfigError, match="give the result of `fit.bootstrap"):
        families.brand_effects(fit, bootstrap=100)
