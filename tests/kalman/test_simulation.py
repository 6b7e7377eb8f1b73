"""Draws against the dense means and covariances, within five standard errors."""

import numpy as np
import pytest
import torch

from pyrossm import kalman
from tests.dense import CASES, Joint, random_problem
from tests.kalman.problems import noise, problem

DRAWS = 5000


def seeded():
    return torch.Generator().manual_seed(0)


def assert_drawn_from(draws, posterior, variables):
    stacked = tuple(np.concatenate(x) for x in zip(*variables, strict=True))
    mean, cov = posterior.mean(stacked), posterior.cov(stacked, stacked)
    draws = torch.cat([x.flatten(1) for x in draws], 1).numpy()
    broadcast = np.sqrt(np.abs(np.diag(cov))) + 1e-7
    assert (np.abs(draws.mean(0) - mean) < 5 * broadcast / DRAWS**0.5).all()
    assert (
        np.abs(np.cov(draws.T) - cov) < 5 * np.outer(broadcast, broadcast) * (2 / DRAWS) ** 0.5
    ).all()


@pytest.mark.parametrize("case", ["plain", "varying_T_is_N", "singular", "one_step_at_one"])
def test_simulations_have_the_models_joint_distribution(case):
    system, data = random_problem(**CASES[case] | {"batch": 1})
    joint = Joint(system, data)
    draws = kalman.simulate(system, data.u, data.v, seeded(), batch=DRAWS)
    assert_drawn_from(draws, joint.given([]), joint.states + joint.observations)


@pytest.mark.parametrize("case", ["plain", "varying", "singular", "diffuse", "diffuse_exact_cells"])
def test_drawn_states_have_the_joint_posterior(case):
    system, data = random_problem(**CASES[case] | {"batch": 1})
    joint, many = Joint(system, data), data._replace(index=torch.zeros(DRAWS, dtype=torch.long))
    draws = kalman.draw_states(system, many, generator=seeded())
    assert_drawn_from(draws, joint.given(range(joint.T)), joint.states)


def test_a_diffuse_state_is_simulated_from_its_initial_mean():
    system, data = random_problem(diffuse=(1,))
    assert torch.equal(kalman.simulate(system, data.u, data.v, seeded())[0][:, 1], system.m0[:, 1])


def test_draws_are_reparameterised():
    system, data = random_problem(batch=1, T=3)

    def function(A, factor):
        changed = system._replace(A=A, Q=factor @ factor.mT)
        y = kalman.simulate(changed, data.u, data.v, seeded())[2]
        return y, kalman.draw_states(changed, data, generator=seeded())[1]

    inputs = system.A.clone().requires_grad_(), system.Q.clone().requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("initial_time", [0, 1])
def test_an_explosive_model_is_drawn_as_accurately_as_a_stable_one(initial_time):
    """Left alone, the simulated path would reach 1e47. The posterior's precision is tridiagonal."""
    T, a = 40, 15.0
    y = noise(T)
    y[[5, 20]] = torch.nan
    first = 1 + a**2 * (1 - initial_time)
    system, data = problem(y, A=[[a]], Q=[[1]], C=[[1]], R=[1], P0=[[1]], initial_time=initial_time)
    many = data._replace(index=torch.zeros(DRAWS, dtype=torch.long))
    draws = kalman.draw_states(system, many, generator=seeded())[1][..., 0].numpy()

    steps = np.eye(T) - a * np.eye(T, k=-1)
    steps[0] /= first**0.5
    cov = np.linalg.inv(steps.T @ steps + np.diag(~y.isnan().numpy()))
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - cov @ y.nan_to_num().numpy()).T)
    assert np.abs(white.mean(1)).max() < 5 / DRAWS**0.5
    assert np.abs(np.cov(white) - np.eye(T)).max() < 5 * (2 / DRAWS) ** 0.5
