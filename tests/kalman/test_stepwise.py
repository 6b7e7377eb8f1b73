"""Sums that are kept for each step, and the gradients from them, against the dense Gaussian."""

import math

import pytest
import torch
from torch.autograd import grad, gradcheck

from pyrossm import kalman
from pyrossm.errors import ConfigError
from pyrossm.kalman import gradients
from pyrossm.kalman.types import DiffuseBlock
from tests.dense import CASES, EVERY_MATRIX, assert_same, dense_statistics, random_problem
from tests.kalman.problems import convert, noise, problem

BOTH = ("state", "observation")
every_engine = pytest.mark.parametrize("engine", ["sequential", "scan", "compiled"])


@every_engine
@pytest.mark.parametrize("case", CASES)
def test_each_step_equals_dense_and_is_exactly_zero_if_it_is_none(case, engine):
    given = random_problem(**CASES[case])
    found = kalman.statistics(*given, engine, BOTH)
    assert_same(found, dense_statistics(*given, BOTH))
    for sums in (found.state, found.observation):
        assert not any(field[sums.count == 0].any() for field in sums)


@every_engine
@pytest.mark.parametrize("equation", BOTH)
def test_an_equation_that_is_not_named_stays_summed(equation, engine):
    given = random_problem(**CASES["index"])
    found = kalman.statistics(*given, engine, (equation,))
    assert_same(found, dense_statistics(*given, (equation,)))


@every_engine
def test_single_precision(engine):
    given = random_problem(**CASES["varying"])
    found = kalman.statistics(*convert(*given, torch.Tensor.float), engine, BOTH)
    assert {x.dtype for x in (*found.state, *found.observation)} == {torch.float32}
    assert_same(found, dense_statistics(*given, BOTH), 1e-3)


@pytest.mark.parametrize("R", ["full", "diagonal"])
def test_the_diagonal_of_the_precision_keeps_its_rows(R):
    given = random_problem(T=2, N=2, R=R)
    summed, each = (kalman.statistics(*given, "scan", x).observation for x in ((), BOTH))
    assert_same(each.precision_diagonal().sum(1), summed.precision_diagonal())


@pytest.mark.parametrize("stepwise", [("initial",), "state"])
def test_an_unknown_equation_is_refused(stepwise):
    with pytest.raises(ConfigError, match="`stepwise` is"):
        kalman.statistics(*random_problem(), stepwise=stepwise)


def dense_density(system, data, member):
    """One member's log-likelihood from the covariance of all its cells, under autograd."""
    series = member if data.index is None else int(data.index[member])
    y, u, v = (x[series % len(x)] for x in data[:3])
    *varying, mean, P0 = (x[member % len(x)] for x in system.matrices().values())
    A, B, drift, Q, C, D, offset, R = (x.expand(len(y), *x.shape[1:]) for x in varying)
    n, unit = len(mean), torch.eye(len(mean) * (len(y) + 1), dtype=y.dtype)
    loading, errors, rows = unit[:n], [], []
    for t in range(len(y)):
        if t >= system.initial_time:
            mean = A[t] @ mean + B[t] @ u[t] + drift[t]
            loading = A[t] @ loading + unit[n * (t + 1) : n * (t + 2)]
        errors.append(y[t] - C[t] @ mean - D[t] @ v[t] - offset[t])
        rows.append(C[t] @ loading)
    seen, L = ~y.isnan().flatten(), torch.cat(rows)
    S = L @ torch.block_diag(P0, *Q) @ L.T + torch.block_diag(
        *R if R.dim() == 3 else R.diag_embed()
    )
    S, X, q = ((S + S.T) / 2)[seen][:, seen], L[seen][:, system.diffuse], len(system.diffuse)
    bordered = torch.cat([torch.cat([S, X], 1), torch.cat([X.T, X.new_zeros(q, q)], 1)])
    error = torch.cat([torch.cat(errors)[seen], y.new_zeros(q)])
    squares = error @ torch.linalg.solve(bordered, error)
    return -((len(X) - q) * math.log(2 * math.pi) + bordered.slogdet()[1] + squares) / 2


def assert_dense_gradients(system, data, engine, expected_of=lambda system: system):
    """In every matrix and in y, u and v, with a weight of its own for each member."""
    system, data = convert(system, data, lambda x: x.clone().requires_grad_())
    tensors = system.matrices() | dict(zip("yuv", data[:3], strict=True))
    inputs = {name: x for name, x in tensors.items() if x.numel()}
    if system.diffuse:
        del inputs["P0"]
    found = kalman.log_likelihood(system, data, engine)
    expected = torch.stack([dense_density(expected_of(system), data, i) for i in range(len(found))])
    assert_same(found, expected)
    weights = noise(len(found))
    slopes = [grad(x @ weights, list(inputs.values())) for x in (found, expected)]
    for name, a, b in zip(inputs, *slopes, strict=True):
        assert_same(a, b, path=name)


@pytest.fixture
def no_second_pass(monkeypatch):
    monkeypatch.delattr(gradients, "_recompute")


@every_engine
@pytest.mark.parametrize("varying", [EVERY_MATRIX, ("Q", "D")], ids=["all", "some"])
@pytest.mark.parametrize(
    "case",
    [
        "plain",
        "no_inputs",
        "one_step",
        "singular",
        "diffuse",
        "partly_diffuse",
        "shared_system",
        "shared_data",
        "lengths",
        "index",
    ],
)
def test_gradients_equal_autograd_through_dense(case, varying, engine, no_second_pass):
    assert_dense_gradients(*random_problem(**CASES[case], varying=varying), engine)


@every_engine
def test_gradients_reach_the_series_that_an_index_reorders(engine):
    assert_dense_gradients(*random_problem(batch=3, index=[2, 2, 0]), engine)


@every_engine
@pytest.mark.parametrize("diffuse", [(), (0, 1)])
def test_repeated_times_have_a_step_without_noise(diffuse, engine):
    system, data = random_problem(varying=("A", "Q"), initial_time=1, diffuse=diffuse, T=8)
    system.A[:, [1, 4, 5]], system.Q[:, [1, 4, 5]] = torch.eye(3).double(), 0
    assert_same(kalman.statistics(system, data, engine, BOTH), dense_statistics(system, data, BOTH))
    assert_dense_gradients(system, data, engine)


@every_engine
@pytest.mark.parametrize("initial_time", [0, 1])
def test_a_huge_start_has_the_steps_of_a_diffuse_one(initial_time, engine):
    system, data = random_problem(
        varying=EVERY_MATRIX, n=2, diffuse=(0, 1), initial_time=initial_time
    )
    huge = system._replace(P0=1e14 * torch.eye(2).double()[None], diffuse=())
    found, expected = (
        kalman.statistics(huge, data, engine, BOTH),
        dense_statistics(system, data, BOTH),
    )
    assert_same(found.state, expected.state, 1e-6)
    assert_same(found.observation, expected.observation, 1e-6)


@every_engine
@pytest.mark.parametrize("varying", [("A", "Q"), ("Q",)], ids=["A varies", "A is constant"])
def test_a_row_that_stands_still_has_no_gradient_in_A(varying, engine, no_second_pass):
    system, data = random_problem(varying=varying, T=9, initial_time=1, diffuse=(1, 2), missing=0)
    system.A[:, :, 0, 1:] = 0
    system = system._replace(restart=(DiffuseBlock((1, 2)),))
    data.y[0, :3], data.y[1, :1] = math.nan, math.nan
    still = torch.zeros(2, 9, 3, 1, dtype=torch.bool)
    still[0, 1:4, 1:], still[1, 1, 1:] = True, True

    def held(system):
        return system._replace(A=torch.where(still, torch.eye(3), system.A))

    assert_dense_gradients(system, data, engine, held)
    expected = dense_statistics(held(system), data, BOTH)
    expected.state.score[..., :3].masked_fill_(still, 0)
    found = kalman.statistics(system, data, engine, BOTH)
    assert_same(found, expected)
    assert not found.state.score[..., :3].masked_select(still).any()
    assert_same(found.state.score.sum(1), kalman.statistics(system, data, engine).state.score)


@every_engine
def test_a_long_wait_is_smoothed_by_the_rows_of_A_that_it_passes(engine):
    """Row 0 is no step, and must not decide how fast the state fades. The rows halve it."""
    y = torch.cat([torch.full((1500,), math.nan), noise(5)])
    settings = {"initial_time": 1, "diffuse": (0,), "restart": (DiffuseBlock((0,)),)}
    system, data = problem(y, A=[[0.5]], Q=[[1]], C=[[1]], R=[1], P0=[[0]], **settings)
    A = system.A.repeat(1, len(y), 1, 1)
    A[:, 0] = 1
    mean = kalman.smooth(system._replace(A=A), data, engine).mean[0, :, 0]
    assert_same(mean[1480:1500], 2 * mean[1481:1501])


@every_engine
def test_gradcheck_in_varying_matrices_and_data(engine):
    system, data = random_problem(
        **CASES["index"], varying=EVERY_MATRIX, R="diagonal", diffuse=(1,)
    )

    def function(A, root, C, R, y, u):
        changed = system._replace(A=A, Q=root @ root.mT, C=C, R=R)
        return kalman.log_likelihood(changed, data._replace(y=y, u=u), engine)

    inputs = [x.requires_grad_() for x in (system.A, system.Q, system.C, system.R, *data[:2])]
    assert gradcheck(function, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)


@every_engine
def test_a_failed_member_adds_nothing_to_any_row(engine):
    system, data = random_problem(varying=("Q", "C"), shared=("C", "y", "u"))
    inputs = [x.requires_grad_() for x in (system.C, data.y, data.u)]
    expected = grad(dense_density(system, data, 0), inputs)
    system.Q[1, 2], system.B[1] = math.nan, math.nan
    found = grad(kalman.log_likelihood(system, data, engine).sum(), inputs)
    for a, b in zip(found, expected, strict=True):
        assert_same(a, b)


@pytest.mark.parametrize(
    ("name", "kept"), [("A", ()), ("R", ()), ("Q", ("state",)), ("C", ("observation",))]
)
def test_only_an_equation_whose_gradient_varies_is_kept_stepwise(name, kept, monkeypatch):
    asked, real = [], gradients._statistics
    monkeypatch.setattr(gradients, "_statistics", lambda *x: asked.append(x[-1]) or real(*x))
    system, data = random_problem(varying=("Q", "C"))
    getattr(system, name).requires_grad_()
    kalman.log_likelihood(system, data, "compiled")
    assert asked == [kept]
