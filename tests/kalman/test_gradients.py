"""Derivatives against finite differences, on every engine."""

import math

import numpy as np
import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck

from pyrossm import kalman
from tests.dense import CASES, assert_same, dense_statistics, random_problem
from tests.kalman.problems import convert, noise, problem

pytestmark = pytest.mark.parametrize("engine", ["sequential", "scan", "compiled"])


def symmetrised(system):
    """Finite differences move one entry at a time, and a covariance must stay symmetric."""
    proper = torch.tensor([i not in system.diffuse for i in range(system.m0.shape[1])])
    system = system._replace(P0=system.P0 * proper * proper[:, None])
    names = ["Q", "P0", "R"][: system.R.dim() - 1]
    return system._replace(**{k: (getattr(system, k) + getattr(system, k).mT) / 2 for k in names})


def as_function(method, system, data, engine, with_data):
    def function(*tensors):
        series = kalman.Data(*tensors[10:], *data[3:]) if with_data else data
        return method(symmetrised(kalman.System(*tensors[:10], *system[10:])), series, engine)

    tensors = system[:10] + (data[:3] if with_data else ())
    return function, [x.clone().requires_grad_() for x in tensors]


@pytest.mark.parametrize("case", ["plain", "partly_diffuse", "varying", "index", "shared_data"])
def test_first_and_second_derivatives_of_the_log_likelihood(case, engine):
    problem = random_problem(**CASES[case] | {"T": 6})
    function, inputs = as_function(kalman.log_likelihood, *problem, engine, case == "index")
    assert gradcheck(function, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)
    assert gradgradcheck(function, inputs, fast_mode=True)


def test_derivatives_of_the_moments(engine):
    problem = random_problem(T=3, batch=1, R="diagonal")
    function, inputs = as_function(kalman.smooth, *problem, engine, with_data=True)

    def flat(*tensors):
        return torch.cat([x.flatten() for x in function(*tensors)])

    assert gradcheck(flat, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)
    assert gradgradcheck(flat, inputs, fast_mode=True)


SINGULAR = ["singular", "known_start", "wide_holed", "no_state_noise", "diffuse_exact_cells"]
ON_THE_BOUNDARY = {case: random_problem(**CASES[case]) for case in SINGULAR} | {
    "smooth_trend": problem(
        noise(9), A=[[1, 1], [0, 1]], Q=np.diag([0, 1]), C=[[1, 0]], R=[0], P0=np.eye(2)
    )
}


@pytest.mark.parametrize("case", ON_THE_BOUNDARY)
def test_the_gradient_is_exact_at_zero_variances(case, engine):
    system, data = ON_THE_BOUNDARY[case]
    _, _, state, observation, initial = dense_statistics(system, data)
    system, _ = convert(system, data, lambda x: x.clone().requires_grad_())
    value = kalman.log_likelihood(system, data, engine).sum()
    found = grad(value, (system.A, system.C, system.Q, system.R, system.P0))
    expected = [sums.score[..., : system.m0.shape[1]] for sums in (state, observation)]
    expected += [(sums.outer - sums.precision) / 2 for sums in (state, observation, initial)]
    for a, b in zip(found, expected, strict=True):
        assert_same(a.reshape(b.shape), b)


def test_matrices_computed_from_one_another_are_counted_once(engine):
    system, data = random_problem(batch=1, T=3)

    def function(A):
        tied = system._replace(A=A, P0=kalman.lyapunov(A, system.Q)[:, 0])
        return kalman.log_likelihood(tied, data, engine)

    A = system.A.clone().requires_grad_()
    first = grad(function(A), A)[0]
    assert_same(grad(function(A), A, create_graph=True)[0], first)
    assert_same(torch.func.jacrev(function)(system.A)[0], first)
    assert gradcheck(function, A, fast_mode=True)


@pytest.mark.parametrize("higher_order", [False, True])
def test_a_failed_member_adds_nothing_to_a_shared_gradient(higher_order, engine):
    system, data = random_problem(shared=("C",))
    system.C.requires_grad_()
    expected = grad(kalman.log_likelihood(system, data, engine)[0], system.C)[0]
    system.Q[1] = math.nan
    system.Q.requires_grad_()
    value = kalman.log_likelihood(system, data, engine)
    slope_C, slope_Q = grad(value.sum(), (system.C, system.Q), create_graph=higher_order)
    assert_same(slope_C, expected)
    assert (slope_Q[1] == 0).all()


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("traced_with_grad", [False, True])
def test_a_trace_follows_its_inputs(traced_with_grad, engine):
    system, data = random_problem(batch=1, T=3)

    def function(A):
        tied = system._replace(A=A, P0=kalman.lyapunov(A, system.Q)[:, 0])
        return kalman.log_likelihood(tied, data, engine).sum()

    example = (system.A / 100).requires_grad_(traced_with_grad)
    traced = torch.jit.trace(function, example, check_trace=False)
    A = system.A.clone().requires_grad_()
    with torch.jit.optimized_execution(False):
        found, expected = traced(A), function(A)
    assert_same(found, expected)
    assert_same(grad(found, A)[0], grad(expected, A)[0])
