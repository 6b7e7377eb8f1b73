import numpy as np
import pytest
import torch

from pyrossm import StateSpaceModel, fit
from pyrossm.inference.objective import Likelihood
from pyrossm.inference.optimise.common_scale import at_best_scale, has_common_scale
from pyrossm.model.interface import parameterisation_of, read_data, values_of

DIFFUSE = {"P0": "diffuse", "initial_time": 1}


@pytest.mark.parametrize("noises", [{}, {"Q": "free", "R": "free"}, {"R": "zero"}])
@torch.no_grad()
def test_the_rescaled_point_is_what_a_pass_there_gives_and_no_scale_is_better(noises):
    model = StateSpaceModel(2, 2, **DIFFUSE, **noises)
    y = 3 * np.random.default_rng(0).normal(size=(30, 2)).cumsum(0)
    y[4:7, 0] = np.nan
    likelihood = Likelihood(parameterisation_of(model), read_data(model, y))
    problem = torch.zeros(1, dtype=torch.long)
    found = at_best_scale(likelihood, likelihood.at_values(values_of(model)[None], problem))
    expected = likelihood.evaluate(found.coordinates, problem)
    torch.testing.assert_close(found[:5], expected[:5])
    for field in ("state", "observation"):
        torch.testing.assert_close(*(getattr(x.statistics, field)[1:3] for x in (found, expected)))
    for factor in (0.99, 1.01):
        other = likelihood.at_values(factor * found.values, problem)
        assert other.objective_value < found.objective_value


@pytest.mark.parametrize(
    "changes", [{"P0": 1.0}, {"R": 1.0}, {"drift": "free"}, {"Q": {"bounds": [0, 5]}}]
)
def test_a_known_variance_a_bound_or_a_coefficient_leaves_no_common_scale(changes):
    assert not has_common_scale(parameterisation_of(StateSpaceModel(1, 1, **DIFFUSE | changes)))


def test_the_grid_of_ratios_finds_the_highest_of_rival_maxima():
    """A wave in noise is either a flexible trend or none. The differences give the likelihood."""
    rng, steps = np.random.default_rng(0), 60
    y = np.sin(np.arange(steps) * rng.uniform(0.1, 1, (40, 1))) + rng.normal(size=(40, steps))
    model = StateSpaceModel(2, 1, A=[[1, 1], [0, 1]], C=[[1, 0]], Q=[0, "q"], **DIFFUSE)
    found = fit(model, y[..., None])
    difference = np.diff(np.eye(steps), 2, 0)
    noise, basis = np.linalg.eigh(difference @ difference.T)
    variances = noise + np.r_[0, np.logspace(-9, 4, 2000)][:, None]
    scale = np.square(y @ difference.T @ basis) @ (1 / variances.T) / len(noise)
    profile = -(len(noise) * (np.log(2 * np.pi * scale) + 1) + np.log(variances).sum(1)) / 2
    assert (found.maxima.isfinite().sum(1) > 1).any()
    np.testing.assert_allclose(found.log_likelihood, profile.max(1), atol=1e-4)
