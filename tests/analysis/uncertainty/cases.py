"""Small fits shared by the tests, and references that do not use the code under test."""

from functools import cache

import torch

import pyrossm
from pyrossm import StateSpaceModel

BRAND = {"A": {"structure": "free", "bounds": (-1, 1)}, "m0": "free", "P0": "stationary"}


def noise(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def brand_data(steps=200, draws=None, seed=0):
    u = (1.0 - 2 * (torch.arange(steps) // 10 % 2)).double()[:, None]
    truth = StateSpaceModel(1, 1, 1, A=0.8, B=1.5, Q=1.21, R=0.81, P0="stationary")
    return truth.simulate(u=u, draws=draws, seed=seed).y, u


@cache
def brand_fit():
    y, u = brand_data()
    y[5::17] = torch.nan
    return pyrossm.fit(StateSpaceModel(1, 1, 1, **BRAND), y, u)


@cache
def normal_fit():
    """Independent normal cells, for which everything is known in closed form."""
    model = StateSpaceModel(1, 1, A=0, Q=0, P0=0, offset="free")
    return pyrossm.fit(model, 3 + 2 * noise(40, 1))


def level_data(steps=100, draws=None, seed=1):
    return StateSpaceModel(1, 1, Q=0.5, R=1, m0=10).simulate(steps, draws=draws, seed=seed).y


def factor_data(steps=150):
    C = [[1, 0], [0.7, 0.8], [-0.5, 1], [0.4, -0.9]]
    truth = StateSpaceModel(2, 4, A=[[0.8, 0], [0, 0.4]], Q=1, C=C, R=0.3, P0=1)
    return truth.simulate(steps, seed=2).y


def log_likelihood(fit, **matrices):
    """Through a torch engine, with some matrices replaced."""
    system = fit.model._local_parameterisation.system(fit.model._values().detach())
    changed = {name: x.reshape(getattr(system, name).shape) for name, x in matrices.items()}
    return pyrossm.kalman.log_likelihood(system._replace(**changed), fit.data.flat(()), "scan")[0]


def autograd_covariance(function, at):
    return torch.linalg.inv(-torch.autograd.functional.hessian(function, at))


def close(found, expected, rtol=1e-6, atol=0.0):
    found, expected = (torch.as_tensor(x, dtype=torch.float64) for x in (found, expected))
    torch.testing.assert_close(found.squeeze(), expected.squeeze(), rtol=rtol, atol=atol)
