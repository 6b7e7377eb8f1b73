"""The matrices of a step in continuous time, against closed forms and high precision."""

import math

import mpmath
import numpy as np
import pytest
import torch

from pyrossm.kalman.continuous import discretise


def steps(A, Q, gaps):
    tensors = (torch.tensor(np.array(x, float)) for x in ([A], [Q], gaps))
    return [x.numpy() for x in discretise(*tensors)]


def test_a_stiff_process_neither_overflows_nor_loses_its_short_gaps():
    rates, gaps = np.array([-1e6, -1e-3]), np.array([0, 1e-12, 1e-6, 1e-4, 1, 1e7])[:, None]
    found = steps(np.diag(rates), np.eye(2), gaps[:, 0])
    A, integral, Q = (x.diagonal(0, 1, 2) for x in found)
    np.testing.assert_allclose(A, np.exp(rates * gaps), rtol=1e-11)
    np.testing.assert_allclose(integral, np.expm1(rates * gaps) / rates, rtol=1e-12)
    np.testing.assert_allclose(Q, np.expm1(2 * rates * gaps) / (2 * rates), rtol=1e-12)


@pytest.mark.parametrize("n", [2, 4, 6])
def test_an_integrated_walk_keeps_the_digits_of_its_smallest_variances(n):
    gaps, order = [1e-4, 1, 300], np.arange(n)[::-1]
    found = steps(np.eye(n, k=1), np.diag(order == 0), gaps)[2]
    power, factorials = order[:, None] + order + 1.0, [math.factorial(k) for k in order]
    expected = [gap**power / power / np.outer(factorials, factorials) for gap in gaps]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_coupled_states_in_any_units_equal_van_loans_exponential(unit):
    rng, gap = np.random.default_rng(0), 6.0
    A, L, scale = (
        rng.normal(size=(3, 3)) - np.eye(3),
        rng.normal(size=(3, 3)),
        np.array([1, unit, 1]),
    )
    with mpmath.workdps(60):
        whole = mpmath.expm(mpmath.matrix(gap * np.block([[-A, L @ L.T], [0 * A, A.T]])))
        transition = whole[3:6, 3:6].T
        expected = [np.array(x.tolist(), float) for x in (transition, transition * whole[0:3, 3:6])]
    similar, squared = np.outer(scale, 1 / scale), np.outer(scale, scale)
    found = steps(A * similar, L @ L.T * squared, [gap])
    np.testing.assert_allclose(found[0][0] / similar, expected[0], rtol=1e-10)
    np.testing.assert_allclose(found[2][0] / squared, expected[1], rtol=1e-10)


@pytest.mark.parametrize("fast", [0.01, 3, 1e9])
@pytest.mark.parametrize("shape", [(70,), (2, 70)])
def test_many_gaps_equal_the_closed_form_and_so_does_its_gradient(fast, shape):
    gaps = torch.tensor(np.random.default_rng(0).lognormal(0, 2, shape))
    gaps[..., :2] = torch.tensor([0, 1e-12])
    rates = -torch.tensor([[fast, 1e-3], [0.5, -0.01]], dtype=torch.float64).requires_grad_()
    found = discretise(rates.diag_embed()[:, None], torch.eye(2).double()[None], gaps)
    a, t = rates[:, None], gaps[..., None]
    expected = (a * t).exp(), (a * t).expm1() / a, (2 * a * t).expm1() / (2 * a)
    for own, right in zip(found, expected, strict=True):
        torch.testing.assert_close(own, right.diag_embed(), rtol=1e-9, atol=1e-200)
        slopes = (torch.autograd.grad(x.sum(), rates, retain_graph=True) for x in (own, right))
        torch.testing.assert_close(*slopes, rtol=1e-8, atol=1e-25)
