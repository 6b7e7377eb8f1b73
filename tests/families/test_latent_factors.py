import numpy as np
import pytest
import torch

import pyrossm
from pyrossm import families

T, n, N = 25, 2, 4


def smoothed(p, y, u, v):
    """The moments of all states given the observed cells, from their joint Gaussian."""
    mean, reach = [p["m0"]], np.eye(T * n)
    for t in range(1, T):
        mean.append(p["A"] @ mean[-1] + p["B"] @ u[t])
        reach[t * n : (t + 1) * n, : t * n] = p["A"] @ reach[(t - 1) * n : t * n, : t * n]
    shocks = np.eye(T * n)
    shocks[:n, :n] = p["P0"]
    mean, cov, seen = np.concatenate(mean), reach @ shocks @ reach.T, ~np.isnan(y.ravel())
    C, R = np.kron(np.eye(T), p["C"])[seen], np.kron(np.eye(T), p["R"])[seen][:, seen]
    gain = cov @ C.T @ np.linalg.inv(C @ cov @ C.T + R)
    mean = mean + gain @ ((y - v @ p["D"].T).ravel()[seen] - C @ mean)
    return mean.reshape(T, n), (cov - gain @ C @ cov).reshape(T, n, T, n)


def coogan_step(p, y, u, v):
    """Eqs. 8-20 of the note, with a plus in P_t, no square in eq. 10, and T in eq. 15."""
    x, cov = smoothed(p, y, u, v)
    P = [cov[t, :, t] + np.outer(x[t], x[t]) for t in range(T)]
    lagged = sum(cov[t, :, t - 1] + np.outer(x[t], x[t - 1]) for t in range(1, T))
    Ey, Eyx, Eyy = np.zeros((T, N)), np.zeros((T, N, n)), np.zeros((T, N))
    for t, i in np.ndindex(T, N):
        c, shift = p["C"][i], p["D"][i] @ v[t]
        if np.isnan(y[t, i]):
            Ey[t, i], Eyx[t, i] = c @ x[t] + shift, c @ P[t] + shift * x[t]
            Eyy[t, i] = Ey[t, i] ** 2 + c @ cov[t, :, t] @ c + p["R"][i, i]
        else:
            Ey[t, i], Eyx[t, i], Eyy[t, i] = y[t, i], y[t, i] * x[t], y[t, i] ** 2

    def solve(xx, xz, zz, on_x, on_z):
        xx, zz = np.linalg.inv(xx), np.linalg.inv(zz)
        M = np.block([[np.eye(n), xz @ zz], [xz.T @ xx, np.eye(len(zz))]])
        return np.hsplit(np.hstack([on_x @ xx, on_z @ zz]) @ np.linalg.inv(M), [n])

    A, B = solve(sum(P[:-1]), x[:-1].T @ u[1:], u[1:].T @ u[1:], lagged, x[1:].T @ u[1:])
    C, D = solve(sum(P), x.T @ v, v.T @ v, Eyx.sum(0), Ey.T @ v)
    R = sum(
        Eyy[t]
        + np.diag(C @ P[t] @ C.T)
        + (D @ v[t]) ** 2
        - 2 * np.diag(Eyx[t] @ C.T)
        - 2 * (D @ v[t]) * Ey[t]
        + 2 * (C @ x[t]) * (D @ v[t])
        for t in range(T)
    )
    return {"A": A, "B": B, "C": C, "D": D, "R": np.diag(R / T), "m0": x[0], "P0": cov[0, :, 0]}


@pytest.mark.parametrize("through", ["guide", "fit"])
def test_one_textbook_step_equals_the_corrected_equations(through):
    rng = np.random.default_rng(0)
    shapes = {"B": (n, 3), "C": (N, n), "D": (N, 1), "m0": (n,)}
    p = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    p |= {"A": np.array([[0.7, 0.2], [-0.3, 0.5]]), "P0": np.array([[2, 0.5], [0.5, 1]])}
    p["R"] = np.diag(rng.uniform(0.5, 2, N))
    y, u, v = (rng.normal(size=(T, width)) for width in (N, 3, 1))
    y[rng.random(y.shape) < 0.3] = y[7] = np.nan
    starts = {name: {"init": value} for name, value in p.items()}
    model = families.LatentFactors(observed=N, states=n, state_inputs=3, obs_inputs=1, **starts)
    if through == "guide":
        pyrossm.EMGuide(model).step(y, u, v)
    else:
        model = pyrossm.fit(model, y, u, v, accelerate=False, max_iter=1).model
    for name, expected in coogan_step(p, y, u, v).items():
        np.testing.assert_allclose(getattr(model, name).detach(), expected, rtol=1e-8, atol=1e-10)


@pytest.fixture(scope="module")
def y():
    C = np.random.default_rng(0).normal(size=(8, n))
    truth = pyrossm.StateSpaceModel(n, 8, A=[[0.97, 0], [0, 0.4]], Q=1, C=C, R=0.5, P0=1)
    return truth.simulate(150, seed=0).y


@pytest.mark.parametrize("matrices", [{}, {"A": "diagonal", "P0": "identity"}], ids=str)
def test_the_largest_eigenvalue_can_be_held_at_one(y, matrices):
    fit = pyrossm.fit(
        families.LatentFactors(observed=8, states=n, unit_root=True, **matrices), y, starts=1
    )
    assert fit.converged
    assert np.abs(np.linalg.eigvals(fit.params["A"])).max() == pytest.approx(1, abs=1e-8)


def test_one_series_shrinks_the_first_variance_to_zero(y):
    fit = pyrossm.fit(families.LatentFactors(observed=8, states=n), y, starts=1)
    assert fit.converged
    assert torch.equal(fit.params["Q"], torch.eye(n, dtype=torch.float64))
    assert fit.params["P0"].abs().max() < 1e-6
