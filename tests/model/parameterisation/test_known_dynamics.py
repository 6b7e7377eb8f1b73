import numpy as np
import torch
from scipy.linalg import solve_discrete_lyapunov

from pyrossm import StateSpaceModel
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.parameterisation.known_dynamics import known_dynamics

A = np.array([[0.5, 0.3, 0], [-0.4, 0.6, 0], [1, 0, 1]])
START = ["stationary", "stationary", "diffuse"]


@torch.no_grad()
def test_a_known_stationary_block_has_the_solution_and_adjoint_of_its_lyapunov_equation():
    p = parameterisation_of(StateSpaceModel(3, 3, A=A, Q="free", P0=START))
    known, (root, G) = known_dynamics(p), np.random.default_rng(0).normal(size=(2, 3, 3))
    Q, G = root @ root.T, G + G.T
    for own, block, given in ((known.covariance, A, Q), (known.adjoint, A.T, G)):
        expected = np.pad(solve_discrete_lyapunov(block[:2, :2], given[:2, :2]), (0, 1))
        np.testing.assert_allclose(own(torch.tensor(given)), expected, atol=1e-12)


@torch.no_grad()
def test_an_estimated_entry_in_that_block_leaves_no_such_map():
    for row, is_known in ((1, False), (2, True)):
        declared = A.tolist()
        declared[row][0] = "a"
        p = parameterisation_of(StateSpaceModel(3, 3, A=declared, P0=START))
        assert (known_dynamics(p) is not None) == is_known
