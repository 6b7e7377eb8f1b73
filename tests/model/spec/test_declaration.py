"""What each literal means, and what is refused."""

import contextlib
import json
import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyrossm
from pyrossm import Matrix, ModelError, StateSpaceModel, TimeVarying
from pyrossm.model.spec.expressions import format_linear, parse_entry
from tests.structures import WITH_MAXIMUM, declared

a, b, c, d = 0.5, 0.25, 0.125, 0.75


@pytest.mark.parametrize(
    ("name", "literal", "values", "expected"),
    [
        ("A", "zero", [], [[0, 0], [0, 0]]),
        ("A", "identity", [], [[1, 0], [0, 1]]),
        ("A", "1e-3", [], [[1e-3, 0], [0, 1e-3]]),
        ("drift", 3, [], [3, 3]),
        ("A", "free", [a, b, c, d], [[a, b], [c, d]]),
        ("A", "diagonal", [a, b], [[a, 0], [0, b]]),
        ("C", "lower", [a, b, c, d, 1], [[a, 0], [b, c], [d, 1]]),
        ("A", "scalar", [a], [[a, 0], [0, a]]),
        ("B", "equal", [a], [[a], [a]]),
        ("Q", "free", [a, c, d], [[a, c], [c, d]]),
        ("R", "equicorrelated", [a, c], [[a, c, c], [c, a, c], [c, c, a]]),
        ("A", [["free", 0], ["a", "a"]], [a, b], [[a, 0], [b, b]]),
        ("offset", ["g", "g", 0], [a], [a, a, 0]),
        ("A", [["p", "1 - p"], ["2*p + q", "-(q - 1)/2"]], [a, b], [[a, a], [1.25, 0.375]]),
        ("Q", [["q", "0"], ["0", "1e-3"]], [a], [[a, 0], [0, 1e-3]]),
        ("R", ["lambda", 0, "free"], [a, b], [[a, 0, 0], [0, 0, 0], [0, 0, b]]),
        ("D", [1, "free", 2], [a], [[1], [a], [2]]),
        ("A", Matrix("scalar", bounds=(0, None)), [a], [[a, 0], [0, a]]),
        ("A", torch.eye(2) / 2, [], [[a, 0], [0, a]]),
    ],
)
def test_a_literal_gives_its_matrix(name, literal, values, expected):
    parameterisation = declared(**{name: literal})._local_parameterisation
    assert parameterisation.size == len(values)
    ordered = torch.zeros(parameterisation.size).double()
    ordered[parameterisation.reading_order] = torch.tensor(values).double()
    assert parameterisation.matrices(ordered)[name].tolist() == expected


def test_a_name_is_shared_wherever_it_appears():
    model = declared(A=[["k", 0], [0, 0.5]], offset=["1 - k", 0, 0], R=["k", 1, 1])
    model.A = [[0.25, 0], [0, 0.5]]
    assert (model.offset[0], model.R[0, 0]) == (0.75, 0.25)


def test_diffuse_and_stationary_mix_by_block():
    model = StateSpaceModel(
        3, 1, A=np.diag([1, 0.5, 1]), Q=3, C=[1, 1, 1], P0=["diffuse", "stationary", 2]
    )
    assert model.P0.tolist() == np.diag([0, 4, 2]).tolist()
    assert model._local_parameterisation.diffuse == (0,)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"A": "diagnal"}, "Did you mean `diagonal`"),
        ({"A": {"structure": "free", "bound": [0, 1]}}, "Did you mean `bounds`"),
        ({"drif": "free"}, "Did you mean `drift`"),
        ({"A": [[1, 0, 0], [0, 1, 0]]}, "A has shape (2, 3), but this model needs (2, 2)"),
        ({"A": np.ones((5, 2, 2))}, "time_varying"),
        ({"A": [["a", 0], ["a"]]}, "unequal length"),
        ({"A": [["__import__('os')", 0], [0, 1]]}, "A[0][0]"),
        ({"A": [[True, 0], [0, 1]]}, "A[0][0] is True"),
        ({"A": [[np.nan, 0], [0, 1]]}, "A[0][0] is nan"),
        ({"C": "identity"}, "C is 3 x 2"),
        ({"A": "stationary"}, "for P0 and m0 only"),
        ({"Q": "lower"}, "symmetric"),
        ({"Q": [[1, "r"], [0, 1]]}, "Q[0][1] is `r` but Q[1][0] is `0`"),
        ({"Q": [[1, 0.5], [0.2, 1]]}, "must be symmetric"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is not positive semi-definite"),
        ({"Q": [[0, 1], [1, "free"]]}, "Q is not positive semi-definite"),
        ({"Q": [[0, "c"], ["c", 1]]}, "Q[0][0] is fixed at zero"),
        ({"R": -1}, "cannot be negative"),
        ({"Q": {"structure": "diagonal", "bounds": [-2, -1]}}, "no room"),
        ({"A": {"bounds": [1, -1]}}, "lower below upper"),
        ({"A": {"structure": "identity", "init": 0.5}}, "no estimated entry"),
        ({"A": {"structure": "scalar", "bounds": [-1, 1], "init": 1.5}}, "between -1 and 1"),
        ({"Q": {"structure": "diagonal", "init": -1}}, "between 0 and inf"),
        ({"A": {"structure": "diagonal", "init": [[1, 1], [1, 1]]}}, "A[0][1] is declared as `0`"),
        ({"A": "identity", "P0": "stationary"}, "no stationary distribution"),
        ({"P0": ["diffuse", "stationary"]}, "through A[1][0]"),
        ({"P0": "diffuse", "m0": "free"}, "m0[0] is estimated"),
        ({"A": {"structure": 2, "spectral_radius": 1}}, "spectral radius 2"),
        ({"Q": {"spectral_radius": 1}}, "only A"),
        ({"m0": TimeVarying(np.ones((4, 2)))}, "one moment"),
        ({"A": TimeVarying(np.ones((4, 2, 2))), "drift": TimeVarying(np.ones((5, 2)))}, "A has 4"),
        ({"initial_time": 2}, "0 or 1"),
        ({"A": {"init": np.zeros((1, 2, 2))}}, "give one matrix"),
    ],
)
def test_a_declaration_that_cannot_work_is_refused_with_the_reason(changes, words):
    with pytest.raises(ModelError, match=re.escape(words)):
        declared(**changes)


def test_millions_of_parameters_are_refused():
    with pytest.raises(ModelError, match="4,000,000 estimated entries"):
        StateSpaceModel(2000, 1, A="free", C="equal")


def test_a_matrix_for_absent_inputs_is_refused():
    with pytest.raises(ModelError, match="no `state_inputs`"):
        StateSpaceModel(1, 1, B="free")


@pytest.mark.parametrize("name", WITH_MAXIMUM)
def test_a_declaration_survives_json(name):
    model = declared(**WITH_MAXIMUM[name])
    again = StateSpaceModel(**json.loads(json.dumps(model._declaration(), allow_nan=False)))
    assert repr(again) == repr(model)


WORDS = [
    "free",
    "zero",
    "diffuse",
    "stationary",
    "diagonal",
    "scalar",
    "equal",
    "lower",
    "a",
    "1-a",
    "a+b",
]
ATOMS = st.one_of(
    st.sampled_from([*WORDS, 0, 1, 0.5, -1, None, True]),
    st.floats(),
    st.text("ab1e.+-*/() ", max_size=8),
)
SQUARES = st.lists(st.lists(ATOMS, min_size=2, max_size=2), min_size=2, max_size=2)
KEYS = st.sampled_from(
    ["structure", "bounds", "init", "spectral_radius", "exactly", "time_varying", "per_series"]
)
LITERALS = st.recursive(
    ATOMS | SQUARES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.sampled_from(["A", "B", "drift", "Q", "R", "m0", "P0"]), LITERALS)
def test_any_literal_gives_a_model_or_a_clear_error(name, literal):
    with contextlib.suppress(pyrossm.PyroSSMError):
        model = StateSpaceModel(2, 2, 1, **{name: literal})
        assert model._values().isfinite().all()
        assert name in repr(model)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.dictionaries(st.sampled_from(["", "a", "b_1"]), st.integers(-9, 9).filter(bool)))
def test_a_linear_form_reads_back_as_written(form):
    assert parse_entry(format_linear(form), "x") == form
