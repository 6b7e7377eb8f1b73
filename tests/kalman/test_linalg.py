import math

import mpmath
import numpy as np
import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck, gradgradcheck

from pyrossm.kalman import ldl, lyapunov, root
from tests.dense import assert_same
from tests.kalman.problems import noise


@pytest.mark.parametrize("n", [1, 2, 7])
def test_root_of_a_definite_matrix_is_its_cholesky_factor(n):
    factor = noise(3, 2, n, n + 1).requires_grad_()
    assert_same(root(factor @ factor.mT), torch.linalg.cholesky(factor @ factor.mT), 1e-12)
    assert gradcheck(lambda x: root(x @ x.mT), factor, fast_mode=True)


@pytest.mark.parametrize(("n", "rank"), [(1, 0), (3, 0), (2, 1), (5, 3), (30, 12)])
def test_null_pivots_are_exactly_zero_in_any_units(n, rank):
    units = 10 ** (4 * noise(200, n, 1, seed=1))
    factor = noise(200, n, rank) * units
    S = (factor @ factor.mT).requires_grad_()
    lower, pivots = ldl(S)
    assert (pivots[:, :rank] > 0).all()
    assert (pivots[:, rank:] == 0).all()
    assert torch.equal(lower.triu(), torch.eye(n).expand(200, n, n))
    assert_same(root(S) @ root(S).mT / units / units.mT, S / units / units.mT)
    assert torch.autograd.grad(root(S).sum(), S)[0].isfinite().all()


def test_strong_correlation_is_not_mistaken_for_singularity():
    S = torch.tensor(scipy.linalg.toeplitz(0.999 ** np.arange(100)))
    assert_same(ldl(S)[1][1:], torch.full((99,), 1 - 0.999**2, dtype=S.dtype), 1e-12)


def test_an_indefinite_member_has_no_root():
    found = root(torch.tensor([[[1.0, 2], [2, 1]], [[0, 1], [1, 1]], [[0, 0], [0, 4]]]))
    assert found[:2].isnan().any((1, 2)).all()
    assert found[2].tolist() == [[0, 0], [0, 2]]


@pytest.mark.parametrize("n", [1, 2, 5, 30])
def test_lyapunov_agrees_with_scipy_and_is_differentiable(n):
    A, factor = noise(2, n, n), noise(n, n, seed=1)
    A = 0.95 * A / torch.linalg.eigvals(A).abs().amax(-1)[:, None, None]
    expected = [scipy.linalg.solve_discrete_lyapunov(a, factor @ factor.T) for a in A]
    assert_same(lyapunov(A, factor @ factor.T), torch.tensor(np.array(expected)))
    inputs = A.requires_grad_(), factor.requires_grad_()
    assert gradgradcheck(lambda a, f: lyapunov(a, f @ f.T), inputs, fast_mode=True)
    assert gradcheck(lambda a, f: lyapunov(a, f @ f.T), inputs, fast_mode=True)


@pytest.mark.parametrize("roots", [(1 - 1e-8, 0.5), (0.999, 0.999), (0.9999, -0.9999)])
def test_lyapunov_near_a_unit_root_gives_the_variance_of_an_ar2(roots):
    a, b = sum(roots), -math.prod(roots)
    A, Q = torch.tensor([[[a, b], [1, 0]], [[1, 0], [0, 0]]], dtype=torch.float64)
    with mpmath.workdps(50):
        a, b = mpmath.mpf(a), mpmath.mpf(b)
        expected = float((1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2)))
    assert lyapunov(A, Q)[0, 0].item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("n", [1, 3])
def test_an_unstable_member_is_infinite_and_spoils_no_gradient(n):
    Q = torch.eye(n, dtype=torch.float64, requires_grad=True)
    P = lyapunov(torch.tensor([0.5, 1, -1.5, math.nan])[:, None, None] * Q.detach(), Q)
    assert P[1:].isinf().all()
    assert_same(P[0], Q / 0.75)
    assert_same(torch.autograd.grad(P[0].trace(), Q)[0], Q / 0.75)
