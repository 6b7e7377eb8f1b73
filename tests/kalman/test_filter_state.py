import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from pyrossm.errors import DataError
from pyrossm.kalman import FilterState, System

T, n, N = 6, 2, 3


def problem():
    rng = np.random.default_rng(0)
    shapes = {"A": (T, n, n), "B": (1, n, 1), "drift": (1, n), "C": (T, N, n), "D": (1, N, 2)}
    shapes |= {"offset": (1, N), "m0": (n,)}
    parts = {name: rng.normal(size=shape) / 2 for name, shape in shapes.items()}
    for name, shape in {"Q": (1, n, n), "R": (1, N, N), "P0": (n, n)}.items():
        root = rng.normal(size=shape)
        parts[name] = root @ root.swapaxes(-1, -2) + np.eye(shape[-1])
    y, u, v = (rng.normal(size=(T, width)) for width in (N, 1, 2))
    y[1, 0] = y[3] = np.nan
    return parts, y, u, v


def by_statsmodels(p, y, u, v):
    push = u @ p["B"][0].T + p["drift"]
    peer = KalmanFilter(N, n)
    peer.bind(y.copy())
    peer["transition"] = np.roll(p["A"], -1, 0).transpose(1, 2, 0)
    peer["state_intercept"] = np.roll(push, -1, 0).T
    peer["design"] = p["C"].transpose(1, 2, 0)
    peer["obs_intercept"] = (v @ p["D"][0].T + p["offset"]).T
    peer["selection"], peer["state_cov"], peer["obs_cov"] = np.eye(n), p["Q"][0], p["R"][0]
    A = p["A"][0]
    peer.initialize_known(A @ p["m0"] + push[0], A @ p["P0"] @ A.T + p["Q"][0])
    return peer.filter()


@pytest.mark.parametrize("engine", ["compiled", "sequential", "scan"])
def test_predicting_and_updating_row_by_row_is_the_kalman_filter(engine):
    parts, *data = problem()
    peer = by_statsmodels(parts, *data)
    system = System(**{name: torch.tensor(x)[None] for name, x in parts.items()})
    y, u, v = (torch.tensor(x)[None] for x in data)
    state = FilterState(system.m0, system.P0)
    for t in range(T):
        state = state.predict(system.row(t), u[:, t])
        np.testing.assert_allclose(state.mean[0], peer.predicted_state[:, t], atol=1e-9)
        state, density = state.update(system.row(t), y[:, t], v[:, t], engine)
        np.testing.assert_allclose(state.mean[0], peer.filtered_state[:, t], atol=1e-9)
        np.testing.assert_allclose(state.cov[0], peer.filtered_state_cov[..., t], atol=1e-9)
        assert density.item() == pytest.approx(peer.llf_obs[t], abs=1e-9)


def test_an_undetermined_state_cannot_be_updated():
    parts, y, _, v = problem()
    system = System(**{name: torch.tensor(x)[None] for name, x in parts.items()})
    state = FilterState(system.m0, system.P0.where(system.P0.max() > system.P0, torch.inf))
    with pytest.raises(DataError, match="do not determine"):
        state.update(system.row(0), torch.tensor(y[:1]), torch.tensor(v[:1]))
