"""The numbers that a declaration implies, against values worked out by hand."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from torch.distributions import transform_to

from pyrossm import StateSpaceModel


@pytest.mark.parametrize(
    ("entry", "value"), [("a + 2*a", 6), ("1 + a - 0.25", 2.75), ("(1 - a)/2 - (3 + a)", -5.5)]
)
def test_like_terms_add_up(entry, value):
    model = StateSpaceModel(1, 2, C=[1, 1], offset=["a", entry])
    model.offset = [2, value]
    assert model.offset.tolist() == pytest.approx([2, value])


def test_a_stationary_state_starts_independent_of_the_others():
    A, Q = [[1, 0.4], [0, 0.5]], [[1, 0.6], [0.6, 3]]
    model = StateSpaceModel(2, 2, A=A, Q=Q, P0=[2, "stationary"])
    np.testing.assert_allclose(model.P0.detach(), [[2, 0], [0, 3 / (1 - 0.5**2)]])


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [((3, math.inf), [8, 3.5, 4]), ((-math.inf, 3), [-2, 2.5, 2]), ((1, 3), [2, 2.5, 2])],
)
def test_an_optimisers_step_past_a_bound_is_mirrored_in_it(bounds, expected):
    model = StateSpaceModel(1, 1, drift={"bounds": bounds}, Q=1, R=1, m0=0)
    ((constraint, _),) = model._pyro_params.values()
    found = transform_to(constraint)(torch.tensor([[-2], [2.5], [4]]).double())
    assert found.flatten().tolist() == expected


def test_an_equicorrelated_block_has_the_lkj_density_of_its_determinant():
    prior = {"variance": "Gamma(3, 2)", "correlation": "LKJ(3)"}
    model = StateSpaceModel(4, 4, Q={"structure": "equicorrelated", "prior": prior})
    Q = model.sample_prior(2000, seed=0).Q.detach()
    grid = np.linspace(-1 / 3, 1, 500)
    density = np.linalg.det(np.eye(4) + grid[:, None, None] * (1 - np.eye(4))) ** (3 - 1)
    mass = cumulative_trapezoid(density, grid, initial=0)
    shares = np.interp((Q[:, 1, 0] / Q[:, 0, 0]).numpy(), grid, mass / mass[-1])
    assert stats.kstest(shares, "uniform").pvalue > 0.01
