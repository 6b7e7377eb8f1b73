"""The model as an object: its parameters, data, simulator and text."""

import pickle
import re

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from torch.distributions import transform_to

import pyrossm
from pyrossm import DataError, ModelError, StateSpaceModel
from tests.structures import TRUTH, WITH_MAXIMUM, declared, sample


@pytest.mark.parametrize(
    "name", ["free", "equicorrelated", "bounded coefficients", "bounded variances"]
)
def test_any_unconstrained_value_obeys_the_constraints(name):
    model = declared(**WITH_MAXIMUM[name])
    assert isinstance(model, pyro.nn.PyroModule)
    for constraint, _ in model._pyro_params.values():
        free = (
            10
            * torch.randn(
                200, len(constraint.lower), generator=torch.Generator().manual_seed(0)
            ).double()
        )
        onto = transform_to(constraint)
        assert constraint.check(onto(free)).all()
        torch.testing.assert_close(onto(onto.inv(onto(free))), onto(free))


def test_assignment_is_checked_and_exact():
    model = StateSpaceModel(1, 1, A={"bounds": [-1, 1]}, drift="free")
    drift = torch.tensor([2.0]).double()
    model.A, model.Q, model.drift = [[1.0]], [[0.0]], drift
    drift += 1
    assert (model.A.item(), model.Q.item(), model.drift.item()) == (1, 0, 2)
    for name, value in [("A", [[1.5]]), ("Q", [[-1.0]]), ("C", [[2.0]]), ("Q_free", -drift)]:
        with pytest.raises(ModelError):
            setattr(model, name, value)
    assert (model.A.item(), model.Q.item()) == (1, 0)


def test_an_optimiser_cannot_take_the_model_past_its_radius():
    model = declared(A={"spectral_radius": 0.9})
    model.A_free_unconstrained.data += 2
    assert torch.linalg.eigvals(model.A).abs().max() <= 0.9 + 1e-9


def test_models_pickle_and_change_dtype():
    model, (y, u, v) = declared(**WITH_MAXIMUM["free"]), sample()
    expected = model.log_likelihood(y, u, v)
    assert pickle.loads(pickle.dumps(model)).log_likelihood(y, u, v) == expected
    narrow = model.float().smooth(y, u, v).log_likelihood
    assert narrow.dtype == torch.float32
    assert narrow.item() == pytest.approx(expected.item(), rel=1e-5)


def test_tensors_in_a_declaration_keep_their_gradients():
    y, u, v = sample(5)

    def log_likelihood(A, variances):
        return declared(A=A, R=torch.diag(variances)).smooth(y, u, v).log_likelihood

    inputs = [torch.tensor(x).double().requires_grad_() for x in (TRUTH["A"], [0.4, 0.3, 0.5])]
    assert torch.autograd.gradcheck(log_likelihood, inputs)


@pytest.mark.parametrize(("initial_time", "expected"), [(0, [10, 8, 4]), (1, [10, 8, 4])])
def test_row_t_of_u_drives_the_step_into_x_t(initial_time, expected):
    m0 = 10 if initial_time else 20
    model = StateSpaceModel(1, 1, 1, A=0.5, B=3, Q=0, R=1, m0=m0, initial_time=initial_time)
    u = [0.0, 1.0, 0.0]
    assert model.simulate(u=u).states[:, 0].tolist() == expected
    assert model.smooth(np.zeros(3), u).mean[:, 0].tolist() == expected


def test_simulations_have_the_models_moments():
    p = {name: np.array(x) for name, x in TRUTH.items()}
    y = declared().simulate(1, [[2.0]], [[-1.0]], draws=40_000, seed=0).y[:, 0].numpy()
    mean = p["C"] @ (p["A"] @ p["m0"] + 2 * p["B"][:, 0] + p["drift"]) - p["D"][:, 0] + p["offset"]
    cov = p["C"] @ (p["A"] @ p["P0"] @ p["A"].T + p["Q"]) @ p["C"].T + p["R"]
    np.testing.assert_allclose(y.mean(0), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(y.T), cov, atol=0.05)


def test_every_form_of_data_gives_one_answer():
    model, values = StateSpaceModel(1, 1), [1.0, np.nan, 3.0]
    expected = model.log_likelihood(np.array(values)[:, None])
    forms = [
        values,
        [[x] for x in values],
        torch.tensor(values),
        np.array(values[::-1])[::-1],
        np.ma.masked_equal([1, 9, 3], 9),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.DataFrame({"count": [1, None, 3]}, dtype=object),
    ]
    assert all(model.log_likelihood(form) == expected for form in forms)


@pytest.mark.parametrize(
    ("y", "u", "words"),
    [
        (np.ones((4, 2)), np.ones(4), "y has shape (4, 2)"),
        (np.ones(4), None, "needs `u`"),
        (np.ones(4), np.ones(3), "u has 3 rows"),
        (np.ones(4), [0, 0, np.nan, 0], "u is nan at row 2"),
        ([1, np.inf], [0, 0], "y is inf at row 1"),
        (np.ones(0), np.ones(0), "nothing in it"),
        (np.ones((2, 4, 1)), np.ones((3, 4, 1)), "batch shapes"),
        (pd.DataFrame({"site": ["a", "b"]}), [0, 0], "`site`"),
        (pd.Series([1, 2, 3], [2000, 2001, 2000]), [0, 0, 0], "2000 appears twice"),
        (pd.Series([1, 2], [0, 1]), pd.Series([0, 0], [1, 2]), "different indexes"),
        ([np.ones(2), np.ones(3)], [np.ones(3), np.ones(2)], "same lengths"),
    ],
)
def test_bad_data_are_refused_with_the_cause(y, u, words):
    with pytest.raises(DataError, match=re.escape(words)):
        StateSpaceModel(1, 1, 1).smooth(y, u)


def test_time_variation_is_never_guessed_from_a_shape():
    """With T = N = n, an offset of N entries is constant and one for each time says so."""
    y, fixed = np.zeros((2, 2)), {"Q": 0, "R": 1, "P0": 0}
    constant = StateSpaceModel(2, 2, offset=[1, 2], **fixed)
    varying = StateSpaceModel(2, 2, offset=pyrossm.TimeVarying([[1, 1], [3, 3]]), **fixed)
    assert (constant.log_likelihood(y) - varying.log_likelihood(y)).item() == pytest.approx(5)
    with pytest.raises(DataError, match="2 time steps, but y has 3"):
        varying.smooth(np.zeros((3, 2)))


def test_a_model_prints_as_matrices():
    model = StateSpaceModel(2, 2, A=[["p", "1 - p"], [0, 1]], P0=["diffuse", 2])
    text = " ".join(repr(model).split())
    assert "p = 0.75* 1 - p = 0.25* 0 1" in text
    assert "P0: fixed diffuse 0 0 2" in text
    assert len(repr(StateSpaceModel(3, 500, C="free")).splitlines()) < 50


def test_local_parameters_may_be_turned_on_after_a_model_is_made():
    model, y = StateSpaceModel(1, 1), torch.tensor([[1.0], [3.0], [2.0], [2.5]]).double()
    fitted = pyrossm.fit(model, y, starts=1, max_iter=1).model
    with pyro.settings.context(module_local_params=True):
        for each in (model, fitted):
            loss = pyro.infer.Trace_ELBO().loss(each, pyrossm.EMGuide(each), y)
            assert -loss == pytest.approx(each.log_likelihood(y).item())


def test_a_list_of_named_series_keeps_the_names():
    frame = pd.DataFrame({"north": [1.0, 2.0], "south": [3.0, 1.0]})
    assert StateSpaceModel(1, 1)._observe([frame[c] for c in frame]).groups == ("north", "south")


def test_data_in_the_wrong_form_are_told_the_right_one():
    with pytest.raises(pyrossm.DataError, match="is a mapping"):
        StateSpaceModel(1, 1).smooth({"north": [1.0, 2.0]})
    with pytest.raises(pyrossm.DataError, match="takes no `v`"):
        StateSpaceModel(1, 1, 1).smooth([1.0, 2.0], v=[1.0, 2.0])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_model_first_used_in_inference_mode_has_gradients_later(dtype):
    models = [StateSpaceModel(2, 1, A="diagonal", C=[1, 2], dtype=dtype) for _ in range(2)]
    y = [0.3, 1.2, 0.7]
    with torch.inference_mode():
        models[0].log_likelihood(y)
    slopes = [torch.autograd.grad(m.log_likelihood(y), [*m.parameters()]) for m in models]
    torch.testing.assert_close(*slopes)
