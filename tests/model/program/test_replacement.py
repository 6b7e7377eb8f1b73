"""Matrices passed to `marginal`: bad values, and torch's transforms over them."""

import math

import pyro
import pytest
import torch
from torch import func
from torch.autograd import forward_ad, grad, gradcheck

from pyrossm import DataError, ModelError, StateSpaceModel, TimeVarying
from tests.model.cases import DATA, MATRICES, OTHERS, dense, starting, tensor
from tests.structures import declared

ENGINES = ["compiled", "scan", "sequential"]
INPUTS = MATRICES | dict(zip("yuv", DATA, strict=True))


def density(model, engine="auto", **given):
    y, u, v = (given.pop(name, INPUTS[name]) for name in "yuv")
    return model.marginal(y, u, v, engine=engine, **given).log_prob(y)


def spoilt(name):
    """Values that this matrix cannot have."""
    good = MATRICES[name]

    def changed(value, *entries):
        out = good.clone()
        for entry in entries:
            out[entry] = value
        return out

    first = (0,) * good.ndim
    found = [changed(math.nan, first), changed(math.inf, first)]
    if name in ("Q", "R", "P0"):
        found += [changed(0, (1, 0)), changed(1, (0, 1), (1, 0)), changed(-0.01, first)]
        found.append(changed(0, first))
    return found


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("start", [None, "stationary"])
def test_a_bad_member_alone_has_no_density_and_no_gradient(engine, start):
    model = declared(**starting(start))
    for name in MATRICES if engine == "compiled" else ["A", "Q", "R", "P0"]:
        bad = spoilt(name) + [torch.eye(2), 9 * MATRICES["A"]] * bool(start and name == "A")
        shared = {k: MATRICES[k].clone().requires_grad_() for k in ("A", "drift", "Q") if k != name}
        batch = torch.stack([MATRICES[name], *bad]).requires_grad_()
        found = density(model, engine, **shared, **{name: batch})
        assert found[0].item() == pytest.approx(dense(start=start, **{name: MATRICES[name]}))
        assert (found[1:] == -math.inf).all(), name
        alone = density(model, engine, **shared, **{name: batch[0]})
        inputs = [batch, *shared.values()]
        slopes = (grad(x, inputs, materialize_grads=True) for x in (found.sum(), alone))
        torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("engine", ENGINES)
def test_one_bad_step_or_variance_is_found(engine):
    Q = MATRICES["Q"].repeat(2, 5, 1, 1)
    Q[1, 3, 0, 0] = 0.01
    found = density(declared(), engine, Q=TimeVarying(Q))
    assert found.tolist() == pytest.approx([dense(), -math.inf])
    R = tensor([[1, 2, 0], [1, 2, -0.01], [1, math.nan, 3]]).diag_embed()
    found = density(declared(R="diagonal"), engine, R=R)
    assert found.tolist() == pytest.approx([dense(R=R[0]), -math.inf, -math.inf])


def test_the_unused_first_step_may_hold_anything():
    Q = MATRICES["Q"].repeat(5, 1, 1)
    Q[0], model = math.nan, declared(initial_time=1)
    torch.testing.assert_close(density(model, Q=TimeVarying(Q)), model.log_likelihood(*DATA))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_singular_covariances_pass_in_any_units(dtype):
    root = torch.randn(50, 2, 1, dtype=dtype) * torch.tensor([[1e-6], [1e3]], dtype=dtype)
    Q = torch.cat([root @ root.mT, torch.zeros(1, 2, 2, dtype=dtype)])
    assert density(declared(), Q=Q).isfinite().all()


def test_finite_differences_may_move_one_entry_of_a_covariance():
    assert gradcheck(lambda Q: density(declared(), Q=Q), MATRICES["Q"].clone().requires_grad_())


def test_nothing_is_drawn_from_a_bad_covariance():
    with pytest.raises(ModelError, match="Q is not finite, symmetric and positive semi-definite"):
        declared().marginal(*DATA, Q=-MATRICES["Q"]).rsample()


def test_the_stationary_mean_follows_A_when_P0_is_given():
    given = {"A": OTHERS["A"], "P0": OTHERS["P0"]}
    found = density(declared(**starting("stationary")), **given)
    assert found.item() == pytest.approx(dense(start="stationary", **given))


def test_a_stationary_state_cannot_be_tied_to_a_diffuse_one():
    model, y = (
        StateSpaceModel(2, 2, A=[[0.5, 0], [0, 1]], P0=["stationary", "diffuse"]),
        torch.ones(3, 2),
    )
    assert model.marginal(y, A=tensor([[0.5, 1], [0, 1]])).log_prob(y) == -math.inf


def test_the_checks_read_nothing_on_the_host():
    """A meta tensor has no values, so any look at one raises."""
    model = declared(R="diagonal", **starting("stationary")).to("meta")
    given = {name: x.to("meta") for name, x in INPUTS.items() if name not in ("m0", "P0")}
    assert density(model, **given).is_meta


STARTS = [(None, "compiled"), ("stationary", "sequential"), ("diffuse", "scan")]


def movable(start):
    return [name for name in INPUTS if not (start and name in ("m0", "P0"))]


@pytest.mark.parametrize(("start", "engine"), [*STARTS, ("stationary", "compiled")])
def test_forward_mode_in_every_input(start, engine):
    model = declared(**starting(start))
    for name in movable(start):
        x = INPUTS[name]
        tangent = x.nan_to_num()
        up, down = (dense(start=start, **{name: x + h * tangent}) for h in (1e-5, -1e-5))
        with forward_ad.dual_level():
            dual = density(model, engine, **{name: forward_ad.make_dual(x, tangent)})
            found = forward_ad.unpack_dual(dual).tangent
        assert found.item() == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-7), name


@pytest.mark.parametrize(("start", "engine"), STARTS)
def test_vmap_over_every_input(start, engine):
    model = declared(**starting(start))
    for name in movable(start):
        both = torch.stack([INPUTS[name], 0.7 * INPUTS[name]])
        with torch.no_grad():
            found = func.vmap(lambda x, name=name: density(model, engine, **{name: x}))(both)
        expected = [dense(start=start, **{name: x}) for x in both]
        assert found.tolist() == pytest.approx(expected), name


@pytest.mark.parametrize(("start", "engine"), STARTS)
def test_composed_transforms_agree_with_the_dense_derivatives(start, engine):
    model, names = declared(**starting(start)), movable(start)

    def scaled(factor):
        return {name: factor * INPUTS[name] for name in names if name != "y"}

    def function(factor):
        return density(model, engine, **scaled(factor))

    x, h = tensor(0.9), 1e-4
    down, middle, up = (dense(start=start, **scaled(x + step)) for step in (-h, 0, h))
    slope = pytest.approx((up - down) / (2 * h), rel=1e-5)
    curvature = pytest.approx((up - 2 * middle + down) / h**2, rel=1e-4)
    assert func.jacfwd(function)(x).item() == slope
    assert func.vmap(func.grad(function))(x[None]).item() == slope
    assert func.hessian(function)(x).item() == curvature
    assert torch.autograd.functional.hessian(function, x).item() == curvature
    x = x[None].requires_grad_()
    assert grad(func.vmap(function)(x), x)[0].item() == slope


def test_under_vmap_a_failed_member_adds_nothing_to_a_shared_gradient():
    model, C = declared(), MATRICES["C"].clone().requires_grad_()
    A = torch.stack([MATRICES["A"], 1e200 * MATRICES["A"]])
    found = func.vmap(lambda A: density(model, A=A, C=C))(A)
    assert found[1] == -math.inf
    torch.testing.assert_close(grad(found.sum(), C), grad(density(model, C=C), C))


@pytest.mark.parametrize(("start", "engine"), STARTS)
def test_smoothing_under_vmap_and_in_forward_mode(start, engine):
    model, (y, u, v) = declared(**starting(start)), DATA

    def mean(y):
        return model.smooth(y, u, v, engine=engine).mean

    both = torch.stack([y, 2 * y])
    torch.testing.assert_close(func.vmap(mean)(both), mean(both))
    # The mean is affine in y.
    torch.testing.assert_close(func.jvp(mean, (y,), (y.nan_to_num(),))[1], mean(2 * y) - mean(y))
    with pytest.raises(DataError, match="y is not finite"):
        func.vmap(mean)(both / 0)


def test_under_vmap_a_diagonal_R_is_checked_too():
    model, R = declared(R="diagonal"), tensor([[1, 2, 3], [1, 2, -3]]).diag_embed()
    over = func.vmap(lambda R: density(model, R=R))
    assert over(R).tolist() == pytest.approx([dense(R=R[0]), -math.inf])
    with pytest.raises(ModelError, match="declared diagonal"):
        over(R + 0.1)


@pytest.mark.filterwarnings("ignore")
def test_a_trace_keeps_the_checks():
    model = declared()
    function = torch.jit.trace(lambda Q: density(model, Q=Q), MATRICES["Q"], check_trace=False)
    assert function(OTHERS["Q"]).item() == pytest.approx(dense(Q=OTHERS["Q"]))
    assert function(tensor([[1, 2], [2, 1]])) == -math.inf


def test_the_stationary_mean_has_a_gradient_in_a_declared_drift_of_zero():
    drift, step = tensor([0, 0]).requires_grad_(), tensor([1e-5, 0])
    declared(drift=drift, **starting("stationary")).log_likelihood(*DATA).backward()
    up, down = (dense(start="stationary", drift=x) for x in (step, -step))
    assert drift.grad[0].item() == pytest.approx((up - down) / 2e-5)


@pytest.mark.parametrize("linked", [False, True])
def test_empty_leading_rows_do_not_pull_a_drawn_A_towards_zero(linked):
    """The model's own A is the identity, for which such rows change nothing."""
    y, A = tensor([[0.3, 1], [1.2, 0.4], [0.7, -1], [0, 2]]), tensor([[0.5, linked], [0, 0.8]])
    late = torch.cat([torch.full((3, 2), math.nan), y])
    start = {"P0": "diffuse", "initial_time": 1}
    model, expected = StateSpaceModel(2, 2, **start), StateSpaceModel(2, 2, A=A, **start)
    expected = pytest.approx(expected.log_likelihood(y).item())

    def at(A, y=late):
        return model.marginal(y, A=A).log_prob(y)

    assert at(A).item() == expected
    assert func.vmap(at, in_dims=2)(torch.stack([A, A / 2], 2))[0].item() == expected
    torch.testing.assert_close(func.grad(at)(A) * (A != 0), func.grad(at)(A, y) * (A != 0))
    with pyro.poutine.trace():
        assert StateSpaceModel(2, 2, A=A, **start).log_likelihood(late).item() == expected
