"""Saving and restoring parameters by Pyro's store and torch's `state_dict`."""

import copy
import gc
import itertools
import pickle

import pyro
import pytest
import torch
from pyro.infer import SVI, JitTrace_ELBO, Trace_ELBO
from pyro.nn import PyroModule

import pyrossm
from pyrossm import ModelError, StateSpaceModel
from pyrossm.families import PopulationGrowth
from pyrossm.model.program.store import empty_store
from tests.model.cases import DATA, OTHERS, dense, score, tensor, traced
from tests.structures import declared

Y = tensor([0.3, 1.1, 0.8, 1.9, 2.4, 2.0])[:, None]
STORE = pyro.get_param_store()


def named(A=0.5, name="mine"):
    model = StateSpaceModel(1, 1, A={"init": A}, P0=1.0, name=name)
    model.view = "marginal"
    return model


class Holder(PyroModule):
    def __init__(self, A=0.5):
        super().__init__()
        self.ssm = named(A, "")

    def forward(self, y):
        return self.ssm(y)

    @property
    def A(self):
        return self.ssm.A


def train(program, elbo=Trace_ELBO):
    svi = SVI(program, lambda y: None, pyro.optim.Adam({"lr": 0.1}), elbo())
    return [svi.step(Y) for _ in range(2)]


@pytest.mark.parametrize("declare", [named, Holder])
@pytest.mark.parametrize("way", ["file", "state", "no owner"])
def test_a_saved_store_restores_the_model_declared_last(declare, way, tmp_path):
    earlier, model = declare(-0.3), declare()
    train(earlier)
    train(model)
    twin = copy.deepcopy(model)
    train(twin)
    expected = model.A.item()
    assert expected not in (0.5, twin.A.item(), earlier.A.item())
    if way == "no owner":
        del model
        gc.collect()
    state = STORE.get_state()
    STORE.save(tmp_path / "store")
    pyro.clear_param_store()
    STORE.set_state(state) if way == "state" else STORE.load(tmp_path / "store")

    restored = declare()
    traced(restored, Y)
    assert restored.A.item() == expected
    train(restored)
    assert restored.A.item() != expected
    assert way == "no owner" or model.A.item() == expected


@pytest.mark.parametrize("declare", [named, Holder, lambda A: named(A, "")])
@pytest.mark.parametrize("local", [False, True])
def test_models_and_copies_never_change_each_other(declare, local):
    with pyro.settings.context(module_local_params=local):
        first, second = declare(0.9), declare(0.1)
        models = [first, second, copy.deepcopy(first), pickle.loads(pickle.dumps(second))]
        for model in models + models:
            before = [each.A.item() for each in models]
            traced(model, Y)
            assert [each.A.item() for each in models] == before
            train(model)
            moved = [each.A.item() != x for each, x in zip(models, before, strict=True)]
            assert moved == [each is model for each in models]
        assert bool(STORE) != local


def test_work_in_an_empty_store_hands_no_values_to_another_model():
    first, second = named(0.9), named(0.1)
    traced(first, Y)
    with empty_store():
        assert not STORE
        train(named())
    assert pyro.param("mine_0.A_free").item() == 0.9
    traced(second, Y)
    assert second.A.item() == 0.1


def test_two_models_of_one_name_train_in_one_program():
    first, second, alone = named(), named(), named(name="alone")

    def program(y):
        pyro.sample("first", first.marginal(y), obs=y)
        pyro.sample("second", second.marginal(y), obs=y)

    train(program)
    train(alone)
    assert first.A.item() == second.A.item() == alone.A.item()


def test_a_fit_keeps_its_estimates_beside_a_loaded_store():
    STORE["mine_0.A_free"] = tensor([0.2])
    fitted, model = pyrossm.fit(named(), Y, starts=1, max_iter=2).model, named()
    estimate = fitted.A.item()
    traced(fitted, Y), traced(model, Y)
    assert (fitted.A.item(), model.A.item()) == (estimate, 0.2)


def test_the_store_shows_and_sets_the_values_of_a_running_model():
    model = named()
    traced(model, Y)
    model.Q = [[3.0]]
    assert pyro.param("mine_0.Q_free").item() == pytest.approx(3)
    STORE["mine_0.Q_free"] = tensor([4])
    traced(model, Y)
    pyro.clear_param_store()
    traced(model, Y)
    assert model.Q.item() == pyro.param("mine_0.Q_free").item() == 4


@pytest.mark.parametrize(("value", "words"), [([1, 2], "has shape"), ([-1], "constraints")])
def test_an_entry_of_another_declaration_is_refused(value, words):
    STORE["mine_0.Q_free"] = tensor(value)
    with pytest.raises(ModelError, match=words):
        traced(named(), Y)


def test_an_unnamed_model_takes_its_entries_with_it():
    model = named(name="")
    train(lambda y, model=model: pyro.module("net", model)(y))
    del model
    gc.collect()
    assert all(name.startswith("net") for name in STORE)


@pytest.mark.filterwarnings("ignore")
def test_pyro_module_and_a_traced_elbo_train_as_plain_svi_does():
    plain, wrapped, jitted = (named(name=name) for name in "abc")
    expected = train(plain)
    assert train(lambda y: pyro.module("net", wrapped)(y)) == pytest.approx(expected)
    assert train(jitted, JitTrace_ELBO) == pytest.approx(expected)


@pytest.mark.parametrize("declare", [named, lambda: PopulationGrowth(observed=1)])
@pytest.mark.parametrize("assign", [False, True])
def test_a_state_dict_brings_its_batch_shape(declare, assign):
    y = torch.stack([Y, -Y.flip(0)])
    batch, single = (pyrossm.fit(declare(), x, starts=1, max_iter=2) for x in (y, Y))
    model = declare()
    for fit, data in ((batch, y), (single, Y)):
        model.load_state_dict(copy.deepcopy(fit.model.state_dict()), assign=assign)
        model.view = "marginal"
        expected = float(torch.as_tensor(fit.log_likelihood).sum())
        assert score(model, data, site=model._site("y")) == pytest.approx(expected)
        options = {"accelerate": False, "max_iter": 1}
        again = pyrossm.fit(model, data, **options), pyrossm.fit(fit.model, data, **options)
        torch.testing.assert_close(*(each.history for each in again))


def test_a_state_dict_keeps_the_models_dtype_and_refuses_other_sizes():
    narrow = named().float()
    narrow.load_state_dict(named(0.25).state_dict())
    assert (narrow.A.dtype, narrow.A.item()) == (torch.float32, 0.25)
    with pytest.raises(RuntimeError, match="size mismatch"):
        StateSpaceModel(2, 2, A="free", P0=1.0).load_state_dict(narrow.state_dict())


def test_functional_call_uses_the_tensors_lent_and_leaves_no_trace():
    model = declared(drift="free")
    model.view = "marginal"
    own = score(model)

    def density(drift):
        lent = {"drift_free_unconstrained": drift}
        return traced(torch.func.functional_call, model, lent, DATA)["y"]["log_prob"]

    drift, step = OTHERS["drift"], tensor([1e-5, 0])
    assert density(drift).item() == pytest.approx(dense(drift=drift))
    assert density(torch.nn.Parameter(drift)).item() == pytest.approx(dense(drift=drift))
    slope = (dense(drift=drift + step) - dense(drift=drift - step)) / 2e-5
    assert torch.func.grad(density)(drift)[0].item() == pytest.approx(slope)
    assert score(model) == own


def test_a_store_that_numbers_a_model_among_all_others_restores_it(monkeypatch):
    monkeypatch.setattr("pyrossm.model.program.store._SERIAL", itertools.count(20))
    STORE["mine_3.A_free"], STORE["mine_12.A_free"] = tensor([0.2]), tensor([0.7])
    STORE["mine_too_0.A_free"] = tensor([0.9])
    model = named()
    for _ in range(2):
        traced(model, Y)
        assert model.A.item() == 0.2


def test_em_steps_read_and_write_the_store():
    STORE["mine_0.A_free"], model = tensor([0.2]), named()
    before = pyrossm.EMGuide(model).step(Y)
    assert before.item() == pytest.approx(named(0.2).log_likelihood(Y).item())
    assert pyro.param("mine_0.A_free").item() == model.A.item() != 0.2
