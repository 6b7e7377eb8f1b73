"""The reference posterior where an estimated A can hide a constant, against quadrature."""

import numpy as np
import pytest

import pyrossm
from pyrossm import StateSpaceModel

STEPS, Q, R = 25, 1.0, 0.5
GRID = np.linspace(-1.2, 1.4, 520)


def autoregression(u, empty):
    rng, x, y = np.random.default_rng(3), 0.0, np.empty(STEPS)
    for t in range(STEPS):
        x = 0.6 * x + u[t] + rng.normal()
        y[t] = x + rng.normal() * R**0.5
    y[:empty] = np.nan
    return y


def posterior(y, u, rho):
    """Of A on the grid, from the dense Gaussian without the first mean and u's effect."""
    rows, seen = np.arange(STEPS), ~np.isnan(y)
    lags, objective_values = rows[:, None] - rows, []
    for a in GRID:
        carry = np.tril(a ** np.maximum(lags, 0))[seen]
        root = np.linalg.cholesky(Q * carry @ carry.T + R * np.eye(seen.sum()))
        columns = np.c_[carry[:, seen.argmax()], carry @ u, y[seen]]
        sizes = np.abs(np.linalg.qr(np.linalg.solve(root, columns), "r").diagonal())
        objective_values.append(
            -np.log(root.diagonal()).sum() - np.log(sizes[:2]).sum() - sizes[2] ** 2 / 2
        )
    weights = np.exp(objective_values) / np.sqrt(1 - 2 * rho * GRID + GRID**2 + (2 / STEPS) ** 2)
    return weights / weights.sum()


def check(fit, weights):
    found = fit.summary()
    assert "Wald" not in found.method
    tails = [weights[end > GRID].sum() for end in found.table.loc["A[0][0]", ["lower", "upper"]]]
    np.testing.assert_allclose(tails, [0.025, 0.975], atol=0.015)


@pytest.mark.parametrize("empty", [0, 3])
@pytest.mark.parametrize(
    ("constant", "options", "level"),
    [
        ("offset", {}, 5),
        ("offset", {"initial_time": 1}, 1e4),
        ("drift", {}, 5),
        ("drift", {}, 1e3),
    ],
)
def test_an_offset_and_a_drift_give_the_same_autoregression(constant, options, level, empty):
    y = autoregression(np.zeros(STEPS), empty)
    model = StateSpaceModel(1, 1, A="free", Q=Q, R=R, **{constant: "free"}, **options)
    check(pyrossm.fit(model, y + level), posterior(y, np.ones(STEPS), 1))


@pytest.mark.parametrize("empty", [0, 1])
def test_an_input_weighs_the_autoregression_by_its_gain(empty):
    u = 0.5 - np.arange(STEPS) // 9 % 2
    y = autoregression(u, empty)
    fit = pyrossm.fit(StateSpaceModel(1, 1, 1, A="free", Q=Q, R=R), y, u)
    check(fit, posterior(y, u, u[1:] @ u[:-1] / (u @ u)))


@pytest.mark.parametrize("known", [{"offset": 1e4}, {"obs_inputs": 1, "D": 1e4}])
def test_a_known_level_is_not_taken_for_the_states(known):
    y, ones = autoregression(np.zeros(STEPS), 2), np.ones(STEPS)
    model = StateSpaceModel(1, 1, A="free", drift="free", Q=Q, R=R, **known)
    check(pyrossm.fit(model, y + 1e4, v=ones if "D" in known else None), posterior(y, ones, 1))


def test_a_first_state_after_empty_rows_is_the_same_in_a_batch():
    y = np.stack([autoregression(np.zeros(STEPS), empty) for empty in (0, 2)])[..., None]
    model = StateSpaceModel(1, 1, A="free", Q=Q, R=R)
    batch = pyrossm.fit(model, y).summary().table.loc[1, ["lower", "upper"]]
    alone = pyrossm.fit(model, y[1]).summary().table[["lower", "upper"]]
    np.testing.assert_allclose(batch, alone, rtol=0.02)
