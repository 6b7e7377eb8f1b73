"""Functions as users write them."""

import math

import numpy as np
import pytest
import torch

from pyrossm import ModelError, StateSpaceModel

MONTHS = torch.tensor([3.0, 60.0])  # float32


def filled(decay):
    out = torch.zeros(2)
    out[0], out[1] = (-3 * decay).exp(), (-60 * decay).exp()
    return out


def changes_its_argument(decay):
    decay *= -3
    return [decay.exp(), (20 * decay).exp()]


@pytest.mark.parametrize(
    "function",
    [
        lambda decay: (-decay * MONTHS).exp(),
        lambda decay: (MONTHS[:, None] @ -decay[None]).exp(),
        filled,
        changes_its_argument,
    ],
)
def test_a_function_computes_in_float64_and_is_called_once_for_a_batch(function):
    calls = []
    model = StateSpaceModel(
        1, 2, C="equal", offset=lambda decay: calls.append(0) or function(decay)
    )
    decays = np.linspace(0.01, 0.1, 50)
    model.set_parameters({"decay": torch.from_numpy(decays)})
    calls.clear()
    found = model.matrices()["offset"].detach()
    np.testing.assert_allclose(found, np.exp(-decays[:, None] * [3, 60]), rtol=1e-14)
    assert len(calls) == 1


def test_weights_that_a_fit_would_leave_alone_get_a_warning():
    layer = torch.nn.Linear(1, 1)
    with pytest.warns(UserWarning, match="R is the function `<lambda>`, which uses weights"):
        StateSpaceModel(1, 1, R=lambda x: layer(x[None]).exp(), covariates=["x"])


@pytest.mark.parametrize(
    ("late", "words"),
    [(lambda a: [a, a], r"shape \(2,\), not \(1,\)"), (lambda a: math.log(-1), "ValueError")],
)
def test_a_function_that_fails_later_is_named_with_its_arguments(late, words):
    model = StateSpaceModel(1, 1, drift=lambda a: [a] if a < 2 else late(a))
    with pytest.raises(ModelError, match=rf"drift is a function.*\(a=3\).*{words}"):
        model.set_parameters({"a": 3})


@pytest.mark.parametrize("init", [None, 0, 1e-5, 30])
@pytest.mark.parametrize(
    "function",
    [
        lambda a: (a - 0.5).relu(),
        lambda a: (1e5 * a).sin(),
        lambda a: (1e9 + a) - 1e9,
        lambda a: 1 + (-a / 2).erf(),
        lambda a: a.floor(),
    ],
)
def test_kinks_and_rounding_are_not_taken_for_a_lost_gradient(function, init):
    model = StateSpaceModel(1, 1, drift=function, parameters={"a": {"init": init}})
    assert model.drift == function(model.parameter_values()["a"])
