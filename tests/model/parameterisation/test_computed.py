"""Each kind of nonlinear declaration against the dense joint Gaussian."""

import math
import re

import numpy as np
import pytest
import torch

import pyrossm
from pyrossm import ModelError, StateSpaceModel
from pyrossm.inference.objective import Likelihood
from pyrossm.model.interface import parameterisation_of, prepare, values_of
from tests.computed import CASES, PRICE, TIMES, T

each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
each_engine = pytest.mark.parametrize("engine", ["compiled", "sequential", "scan"])


@each_case
@each_engine
def test_the_likelihood_and_the_states_equal_the_dense_joint_gaussian(case, engine):
    found = case.model().smooth(case.y(), **case.rows, engine=engine)
    mean, cov, *_, log_likelihood = case.joint().moments()
    assert found.log_likelihood.item() == pytest.approx(log_likelihood, abs=1e-9)
    np.testing.assert_allclose(found.mean.detach(), mean, atol=1e-9)
    np.testing.assert_allclose(found.cov.detach(), cov, atol=1e-9)


@each_case
@each_engine
def test_the_likelihood_passes_gradcheck(case, engine):
    class Wrapper(torch.nn.Module):
        def forward(self):
            return self.model.log_likelihood(case.y(), **case.rows, engine=engine)

    wrapper = Wrapper()
    wrapper.model = case.model()
    start = {name: x.detach().clone().requires_grad_() for name, x in wrapper.named_parameters()}

    def log_likelihood(*tensors):
        return torch.func.functional_call(wrapper, dict(zip(start, tensors, strict=True)), ())

    assert torch.autograd.gradcheck(log_likelihood, tuple(start.values()))


@each_case
@each_engine
def test_a_fits_own_gradient_equals_differences_of_the_dense_likelihood(case, engine):
    model, data = prepare(case.model(), case.y(), **case.rows)
    likelihood, values = (
        Likelihood(parameterisation_of(model), data, engine=engine),
        values_of(model),
    )
    point = likelihood.at_values(values.detach()[None], torch.tensor([0]))
    for name, found in zip(parameterisation_of(model).names, point.score[0], strict=True):
        up, down = (
            case.log_likelihood(case.values | {name: case.values[name] + h}) for h in (1e-5, -1e-5)
        )
        assert found.item() == pytest.approx((up - down) / 2e-5, abs=1e-6), name


@each_case
def test_single_precision_agrees(case):
    found = case.model(dtype="float32").log_likelihood(case.y(), **case.rows)
    assert found.item() == pytest.approx(case.log_likelihood(), abs=1e-3)


def test_series_of_a_batch_have_their_own_covariates_and_times():
    case = CASES["continuous with covariates"]
    model, y = case.model(), [case.y(), case.y()[:6]]
    rows = [{"price": PRICE, "known": PRICE}, {"price": -PRICE[:6], "known": PRICE[:6]}]
    times = [TIMES, 3 * TIMES[:6]]
    alone = [
        model.log_likelihood(a, covariates=b, times=c).item()
        for a, b, c in zip(y, rows, times, strict=True)
    ]
    together = model.log_likelihood(y, covariates=rows, times=times)
    assert together.tolist() == pytest.approx(alone, abs=1e-10)
    assert alone[0] == pytest.approx(case.log_likelihood())


def test_on_even_times_continuous_time_equals_the_discrete_model():
    y, a, q, gap = CASES["cycle"].y(), -0.7, 1.3, 0.1
    rest = {"R": 0.4, "P0": "stationary"}
    continuous = StateSpaceModel(1, 1, time="continuous", A=a, Q=q, drift=0.5, **rest)
    step = np.exp(a * gap)
    Q, drift = q * (step**2 - 1) / (2 * a), 0.5 * (step - 1) / a
    discrete = StateSpaceModel(1, 1, A=step, Q=Q, drift=drift, **rest)
    found = continuous.log_likelihood(y, times=2000 + gap * np.arange(T))
    assert found.item() == pytest.approx(discrete.log_likelihood(y).item(), abs=1e-9)


def test_many_close_gaps_at_large_time_stamps_stay_apart():
    times = 1.7e9 + np.random.default_rng(0).uniform(0.099, 0.101, 20_000).cumsum()
    model = StateSpaceModel(1, 1, time="continuous", Q=1, R=1, P0=1)
    system = parameterisation_of(prepare(model, 0 * times, times=times)[0]).system(torch.zeros(0))
    np.testing.assert_allclose(system.Q.flatten()[1:], np.diff(times), atol=4e-6)


def test_a_linear_declaration_with_options_by_name_stays_linear():
    options = {"a": {"bounds": [0, 0.5], "init": 0.2}, "R[0][0]": {"init": 3}}
    model = StateSpaceModel(1, 1, A=["a"], parameters=options, P0="stationary")
    assert parameterisation_of(model).is_linear
    assert (model.A.item(), model.R.item()) == pytest.approx((0.2, 3))
    fit = pyrossm.fit(model, np.cumsum(np.random.default_rng(0).normal(size=60)))
    assert (fit.model.A.item(), "a" in fit.boundary) == (0.5, True)


@pytest.mark.parametrize(
    ("entry", "bounded"),
    [("q*exp(b*x)", "q"), ("q*x", "q"), ("q + x", "q"), ("sqrt(q) + b**2", "q"), ("1 + b*x", "")],
)
def test_a_name_that_is_a_variance_cannot_be_negative(entry, bounded):
    p = parameterisation_of(StateSpaceModel(1, 1, Q=[entry], R=1, P0=1, covariates=["x"]))
    assert "".join(name for name, low in zip(p.names, p.lower, strict=True) if low == 0) == bounded


def test_a_factors_own_options_reach_its_entries():
    Q = {"factor": {"structure": "lower", "init": [[2, 0], [1, 3]], "prior": "Normal(0, 5)"}}
    model = StateSpaceModel(2, 2, Q=Q)
    assert model.Q.tolist() == [[4, 2], [2, 10]]
    assert model.priors["Q.factor[1][0]"] == "Normal(0, 5)"


def test_a_matrix_is_assigned_through_its_expressions():
    model, (cos, sin) = CASES["cycle"].model(), (0.5 * np.cos(2), 0.5 * np.sin(2))
    model.A = [[cos, sin], [-sin, cos]]
    found = model.parameter_values()
    assert (found["rho"].item(), found["angle"].item()) == pytest.approx((0.5, 2))
    with pytest.raises(ModelError, match=r"A\[0\]\[0\] is declared as"):
        model.A = [[0.5, 0], [0, 0.2]]


def test_a_modules_weights_come_back_and_the_original_is_left_alone():
    case = CASES["module"]
    before = case.declaration["R"].layer.weight.item()
    assert case.model().module_of("R").layer.weight.item() == 0.5
    assert case.declaration["R"].layer.weight.item() == before


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"A": [["log(a - a)", 0], [0, 1]]}, "A[0][0] is `log(a - a)`: `log(0)` is undefined"),
        ({"drift": [0, "sqrt(-1 - a**2)"]}, "drift[1] is `sqrt(-1 - a**2)`, which at a ="),
        ({"drift": [0, "log(a - 1)"], "parameters": {"a": {"init": 0}}}, "at a = 0 gives nan"),
        ({"R": [1, "-exp(a)"]}, "R[1][1] is `-exp(a)`"),
        ({"Q": [[1, "2 + a**2"], ["2 + a**2", 1]]}, "Q[1][0] is `2 + a**2`"),
        ({"Q": [[1, "a*b"], ["a*c", 1]]}, "Q[0][1] is `a*b` but Q[1][0] is `a*c`"),
        ({"A": {"factor": "free"}}, "for Q, R and P0"),
        ({"Q": {"factor": [["a"], ["b"], ["c"]]}}, "Q.factor has shape (3, 1)"),
        ({"drift": ["a", "b"], "parameters": {"c": {}}}, "`c`, which no entry uses"),
        ({"drift": ["a", "b"], "parameters": {"a": 0.5}}, "give its options"),
        (
            {"drift": ["a", "b"], "parameters": {"a": {"bounds": [0, 1], "init": 2}}},
            "between 0 and 1",
        ),
        ({"m0": ["a*x", 0], "covariates": ["x"]}, "cannot use the covariate `x`"),
        ({"drift": lambda a: torch.tensor([a.item(), 0])}, "no gradient in `a`"),
        (
            {"drift": lambda a: [a * math.exp(a.item()), 0], "parameters": {"a": {"init": 0}}},
            "no gradient in `a`, or only part of it",
        ),
        ({"drift": lambda a: [a.numpy(), 0]}, "drift is a function, and calling it with (a="),
        ({"Q": lambda a: [[1, a], [0, 1]], "parameters": {"a": {"init": 0}}}, "must be symmetric"),
        ({"Q": "q"}, "goes in a list, as in `[q]`"),
        ({"drift": lambda p: p["a"]}, "Each argument is one parameter"),
        ({"drift": lambda a: [a, a, a]}, "drift has shape (3,)"),
        ({"Q": lambda a: [[1, a], [0, 1]]}, "must be symmetric"),
        ({"time": "continuous", "initial_time": 0}, "first time"),
        ({"time": "continuous", "P0": "stationary"}, "real part 0"),
        ({"time": "continuous", "A": {"spectral_radius": 1}}, "holds rates"),
        ({"time_unit": "days"}, "is for `time: continuous`"),
    ],
)
@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_a_declaration_that_cannot_work_names_its_entry(changes, words):
    with pytest.raises(ModelError, match=re.escape(words)):
        StateSpaceModel(2, 2, **changes)


def test_a_fit_names_the_entry_and_the_row_that_no_values_make_valid():
    model = StateSpaceModel(1, 1, R="exp(a)*x", P0=1, covariates=["x"])
    with pytest.raises(
        ModelError, match=r"R\[0\]\[0\] is .* in row 4: a variance cannot be negative"
    ):
        pyrossm.fit(model, np.arange(6.0), covariates={"x": [1, 1, 1, 1, -0.01, 1]})


def test_an_empty_row_long_before_the_data_moves_a_known_diffuse_start_by_its_determinant():
    model, y = StateSpaceModel(1, 1, time="continuous", A=-1, P0="diffuse"), CASES["cycle"].y()
    near = model.smooth(y, times=TIMES)
    far = model.smooth(np.vstack([[np.nan], y]), times=np.append(TIMES[0] - 50, TIMES))
    torch.testing.assert_close(far.mean[1:], near.mean)
    assert far.log_likelihood.item() == pytest.approx(near.log_likelihood.item() + 50)
