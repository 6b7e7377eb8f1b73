"""The M-step against a general optimiser, on an expectation taken from the dense joint Gaussian."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import pyrossm
from tests.structures import CLOSED_FORM, NUMERICAL, WITH_MAXIMUM, declared, sample


def numbers(model, values):
    return {
        name: x.numpy()
        for name, x in model._local_parameterisation.matrices(torch.tensor(values)).items()
    }


def loadings(p, t):
    return p["C"][t] if p["C"].ndim == 3 else p["C"]


def second_moments(p, first, y, u, v):
    """E[w w' | y] for w = [x_{t-1}, x_t, y_t, 1] at each t, and for [x_s, 1]."""
    steps, size = len(y), 2 + 5 * len(y) + 1
    unit = np.eye(size)
    noise = np.zeros((size, size))
    noise[:2, :2] = p["P0"]
    x = start = unit[:2] + np.outer(p["m0"], unit[-1])
    rows = []
    for t in range(steps):
        w, e, before = slice(2 + 5 * t, 4 + 5 * t), slice(4 + 5 * t, 7 + 5 * t), x
        noise[w, w], noise[e, e] = p["Q"], p["R"]
        if t >= first:
            x = p["A"] @ x + np.outer(p["B"] @ u[t] + p["drift"], unit[-1]) + unit[w]
        seen = loadings(p, t) @ x + np.outer(p["D"] @ v[t] + p["offset"], unit[-1]) + unit[e]
        rows.append(np.vstack([before, x, seen, unit[-1:]]))
    known = np.vstack([row[4:7] for row in rows])[~np.isnan(y).ravel()]
    gain = noise @ known.T @ np.linalg.inv(known @ noise @ known.T)
    mean = unit[-1] + gain @ (y[~np.isnan(y)] - known[:, -1])
    moment = noise - gain @ known @ noise + np.outer(mean, mean)
    start = np.vstack([start, unit[-1:]])
    return np.array([row @ moment @ row.T for row in rows]), start @ moment @ start.T


def q_function(p, first, moments, u, v):
    def term(maps, moments, cov):
        squares = np.einsum("tij,tjk,tlk->il", maps, moments, maps)
        eigenvalues = np.linalg.eigvalsh(cov)
        if not eigenvalues[0] > -1e-12:
            return -1e9
        determinant = np.log(eigenvalues[eigenvalues > 1e-12]).sum()
        return -(len(maps) * determinant + np.trace(np.linalg.pinv(cov, 1e-12) @ squares)) / 2

    state, seen = np.zeros((len(u), 2, 8)), np.zeros((len(u), 3, 8))
    state[..., :2], state[..., 2:4], state[..., 7] = -p["A"], np.eye(2), -u @ p["B"].T - p["drift"]
    seen[..., 2:4], seen[..., 4:7], seen[..., 7] = -p["C"], np.eye(3), -v @ p["D"].T - p["offset"]
    if not np.isfinite(p["P0"]).all():
        return -1e9
    return (
        term(state[first:], moments[0][first:], p["Q"])
        + term(seen, moments[0], p["R"])
        + term(np.column_stack([np.eye(2), -p["m0"]])[None], moments[1][None], p["P0"])
    )


def radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


def jury(A):
    """All are positive when both eigenvalues of a 2 x 2 matrix are inside the unit circle."""
    trace, determinant = np.trace(A), np.linalg.det(A)
    return np.array([1 - determinant, 1 + determinant - trace, 1 + determinant + trace])


SIDE_CONDITIONS = {
    "radius at most": ("ineq", lambda p: jury(p["A"] / 0.5)),
    "radius exactly": ("eq", lambda p: 1 - radius(p["A"])),
    "bounded sum": ("ineq", lambda p: 0.5 - np.abs(p["A"][0, 0])),
}


@pytest.mark.parametrize("name", CLOSED_FORM | NUMERICAL)
def test_m_step_is_the_constrained_maximum(name):
    model, (y, u, v) = declared(**WITH_MAXIMUM[name]), sample()
    before, first = model._values().detach().numpy(), model.initial_time
    moments = second_moments(numbers(model, before), first, y, u, v)
    pyrossm.EMGuide(model).step(y, u, v)
    after = model._values().detach().numpy()

    def loss(values):
        return -q_function(numbers(model, values), first, moments, u, v) / len(y)

    kind, condition = SIDE_CONDITIONS.get(name, ("ineq", lambda p: 1.0))
    best = minimize(
        loss,
        (before + after) / 2,
        method="SLSQP",
        jac="3-point",
        bounds=list(
            zip(
                model._local_parameterisation.lower,
                model._local_parameterisation.upper,
                strict=True,
            )
        ),
        constraints={"type": kind, "fun": lambda values: condition(numbers(model, values))},
        options={"ftol": 1e-14, "maxiter": 200},
    )
    assert np.min(condition(numbers(model, after))) > -1e-9
    assert loss(after) == pytest.approx(best.fun, abs=1e-9)
    np.testing.assert_allclose(after, best.x, rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize("name", WITH_MAXIMUM)
def test_em_never_descends(name):
    model, data = declared(**WITH_MAXIMUM[name]), sample()
    guide = pyrossm.EMGuide(model)
    objective_values = [float(guide.step(*data)) for _ in range(8)]
    assert objective_values[-1] > objective_values[0]
    assert np.diff(objective_values).min() > -1e-10


def test_bounds_are_not_met_by_clipping():
    """With correlated regressors, holding one coefficient at its bound moves the other."""
    rng = np.random.default_rng(0)
    v = rng.normal(size=(200, 2)) @ [[1, 0.9], [0, 0.3]]
    y = v @ [2.0, 0.2] + 0.1 * rng.normal(size=200)
    D = {"bounds": [-1, 1.5]}
    model = pyrossm.StateSpaceModel(1, 1, 0, 2, C="zero", Q=1, D=D, P0=1)
    pyrossm.EMGuide(model).step(y, v=v)
    other = v[:, 1] @ (y - 1.5 * v[:, 0]) / (v[:, 1] @ v[:, 1])
    np.testing.assert_allclose(model.D.detach(), [[1.5, other]], rtol=1e-10)


def test_one_series_shrinks_its_own_initial_variance():
    model, (y, u, v) = declared(m0="free", P0="free"), sample()
    expected = model.smooth(y, u, v)
    pyrossm.EMGuide(model).step(y, u, v)
    torch.testing.assert_close(model.m0, expected.initial_mean)
    torch.testing.assert_close(model.P0, expected.initial_cov)


def test_a_pooled_step_weighs_each_series_by_its_own_noise():
    rng = np.random.default_rng(0)
    R, (y, v) = np.array([9.0, 0.1, 2.0]), rng.normal(size=(2, 3, 20, 1))
    model = pyrossm.StateSpaceModel(1, 1, 0, 1, C="zero", Q=1, R={"per_series": R}, P0=1)
    pyrossm.EMGuide(model).step(y, v=v)
    weighted = v / R[:, None, None]
    expected = (weighted * y).sum() / (weighted * v).sum()
    np.testing.assert_allclose(model.D.detach(), expected, rtol=1e-7)


def test_a_pooled_step_gives_each_series_its_own_stationary_start():
    A, y = np.array([0.99, -0.3]), np.random.default_rng(0).normal(size=(2, 10))
    model = pyrossm.StateSpaceModel(
        1, 1, A={"per_series": A}, R="zero", P0="stationary", initial_time=1
    )
    pyrossm.EMGuide(model).step(y[..., None])
    squares = np.square(y[:, 1:] - A[:, None] * y[:, :-1]).sum() + (1 - A**2) @ y[:, 0] ** 2
    np.testing.assert_allclose(model.Q.detach(), squares / y.size, rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_variance_far_above_the_data_is_not_rounded_to_zero(seed):
    y = 1e-9 * np.random.default_rng(seed).normal(size=50).cumsum()
    model = pyrossm.StateSpaceModel(1, 1, R="zero", m0="zero")
    guide = pyrossm.EMGuide(model)
    objective_values = [float(guide.step(y)) for _ in range(3)]
    assert objective_values == sorted(objective_values)
    np.testing.assert_allclose(model.Q.detach(), np.square(np.diff(y, prepend=0)).mean(), rtol=1e-9)
