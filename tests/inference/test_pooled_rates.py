"""Pooled series in continuous time, each with its own times."""

import numpy as np
import pytest
import torch

import pyrossm
from pyrossm import StateSpaceModel
from pyrossm.inference.objective import Likelihood
from pyrossm.model.interface import parameterisation_of, prepare


def log_density(values, ys, times, zs):
    """Of Ornstein-Uhlenbeck processes with noise, from their kernel."""
    total = 0
    for y, t, z in zip(*(map(torch.tensor, x) for x in (ys, times, zs)), strict=True):
        a, q, d, k = (values[name] for name in "aqdk")
        cov = q / (-2 * a) * (a * (t[:, None] - t).abs()).exp() + 0.3 * torch.eye(len(t)).double()
        total += torch.distributions.MultivariateNormal(k * z - d / a, cov).log_prob(y)
    return total


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("passes", [4, 9, 100])
def test_the_gradient_is_the_kernels_however_the_passes_are_cut(shared, passes):
    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(0, 9, count)) for count in (9, 1, 4, 9, 7, 8)]
    times = times[:1] * 6 if shared else times
    ys, zs = ([rng.normal(size=len(t)) for t in times] for _ in "yz")
    rates = {"A": ["a"], "Q": ["q"], "drift": ["d"], "time": "continuous", "P0": "stationary"}
    model = StateSpaceModel(1, 1, **rates, offset="k*z", R=0.3, covariates=["z"])
    model, data = prepare(model, ys, covariates=[{"z": z} for z in zs], times=times)
    likelihood = Likelihood(parameterisation := parameterisation_of(model), data, pool=True)
    likelihood.budget = passes * likelihood.pass_bytes
    points = {"a": [-0.5, -4.0], "q": [1.0, 2.0], "d": [0.3, -1.0], "k": [0.1, 0.7]}
    values = torch.tensor([points[name] for name in parameterisation.names]).double().T
    found = likelihood.at_values(values, torch.zeros(2, dtype=torch.int64))
    for k, point in enumerate(values.clone().requires_grad_()):
        named = dict(zip(parameterisation.names, point, strict=True))
        expected = log_density(named, ys, times, zs)
        torch.testing.assert_close(found.objective_value[k], expected)
        torch.testing.assert_close(found.score[k], torch.autograd.grad(expected, point)[0])


@pytest.mark.parametrize("settled", [False, True])
def test_short_series_are_judged_together_for_inputs_before_their_first_row(settled):
    rng, parts = np.random.default_rng(0), {"A": -1, "Q": 2, "R": 0.5, "time": "continuous"}
    times, u = rng.uniform(0.2, 1, (60, 3)).cumsum(1), rng.uniform(0.8, 1.2, (60, 3, 1))
    truth = StateSpaceModel(1, 1, state_inputs=1, **parts, B=3, m0=3 * settled, P0=1)
    model = StateSpaceModel(1, 1, state_inputs=1, **parts, B=3, offset="free", P0="stationary")
    fit = pyrossm.fit(model, truth.simulate(u=u, times=times, seed=0).y, u, times=times, pool=True)
    assert any("zero before the first row" in x for x in fit.warnings) == settled
