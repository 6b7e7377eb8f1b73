"""The numbers that a declaration implies, against values worked out by hand."""

import math
from operator import add, mul, sub, truediv

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from torch.distributions import transform_to

from pyrossm import ModelError, StateSpaceModel
from pyrossm.model.spec.expressions import format_linear, parse_entry

NAMES = {"pi": 1.7, "dt": 0.3, "exp": 0.9}
OPERATORS = {"+": add, "-": sub, "*": mul, "/": truediv, "**": math.pow}
FUNCTIONS = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
FUNCTIONS["logistic"] = lambda x: 1 / (1 + math.exp(-x))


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


def random_expression(rng, depth):
    """Text, and its value at `NAMES` worked out in Python's own arithmetic."""
    if not depth:
        text = str(rng.choice([*NAMES, "2", "0.5", "3e-1", ".25"]))
        return text, NAMES.get(text) or float(text)
    (left, a), (right, b) = (random_expression(rng, rng.integers(depth)) for _ in range(2))
    kind = rng.choice([*OPERATORS, *FUNCTIONS])
    if kind in FUNCTIONS:
        return f"{kind} ({left})", FUNCTIONS[kind](a)
    return f"({left}){kind} ({right})", OPERATORS[kind](a, b)


def value_of(text):
    model = StateSpaceModel(1, 1, offset=[text], Q=1, R=1, P0=1)
    model.set_parameters({name: NAMES[name] for name in model.parameter_values()})
    return model.offset.item()


def test_random_expressions_have_the_value_that_python_gives_them():
    rng, tried = np.random.default_rng(0), 0
    while tried < 150:
        try:
            text, expected = random_expression(rng, 5)
        except (ArithmeticError, ValueError):
            continue
        tried += 1
        assert value_of(text) == pytest.approx(expected, rel=1e-8, abs=1e-9), text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-pi**2", -(1.7**2)),
        ("2**-pi*dt", 2**-1.7 * 0.3),
        ("pi**dt**2", 1.7 ** (0.3**2)),
        ("pi/dt/exp", 1.7 / 0.3 / 0.9),
        ("pi - dt - -exp(exp)", 1.4 + math.exp(0.9)),
    ],
)
def test_operators_bind_as_in_python_and_no_name_is_reserved(text, expected):
    assert value_of(text) == pytest.approx(expected)


def test_any_text_is_read_or_refused_by_the_name_of_its_entry():
    rng = np.random.default_rng(1)
    pieces = [
        *"ab()+-*/^. 10,_'[",
        "**",
        "exp(",
        "log(",
        "1e308",
        "__import__",
        "\N{MINUS SIGN}",
        "\0",
    ]
    outcomes = set()
    for _ in range(20_000):
        text = "".join(rng.choice(pieces, rng.integers(1, 9)))
        try:
            form = parse_entry(text, "A[0][1]")
        except ModelError as error:
            outcomes.add(str(error)[:11])
        else:
            outcomes.add("read")
            assert parse_entry(format_linear(form, exact=True), "") == form, text
    assert outcomes == {"read", "A[0][1] is "}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a + " * 300 + "a", "at most 1,000 characters"),
        ("(" * 200 + "a" + ")" * 200, "nested too deeply"),
        ("sin(" * 40 + "a" + ")" * 40, "nested too deeply"),
        ("**".join("a" * 100), "nested too deeply"),
        ("9**9**9", "overflows"),
        ("(-8)**0.5", "is undefined"),
        ("a/(b - b)", "divides by zero"),
        ("abs(a)", "`abs` is no function"),
        ("a^2", r"a\*\*2"),
    ],
    ids=lambda x: x[:12],
)
def test_an_expression_that_cannot_be_read_says_why(text, words):
    with pytest.raises(ModelError, match=rf"^drift\[1\] is .*{words}"):
        StateSpaceModel(2, 2, drift=[0, text])
