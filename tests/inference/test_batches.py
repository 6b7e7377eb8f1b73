"""Independent batches, pooled series, float32, devices, memory and checkpoints."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import pyrossm
from pyrossm import StateSpaceModel, fit
from pyrossm.inference.maximise import maximise
from pyrossm.inference.options import Options
from tests.structures import WITH_MAXIMUM, declared, sample

LEVEL = {"P0": "diffuse", "initial_time": 1}


def walks(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape).cumsum(-1) + rng.normal(size=shape))[..., None]


def test_every_field_has_the_batch_dimensions():
    model, y = StateSpaceModel(1, 1, drift="free"), walks(2, 3, 40)
    batch, single = fit(model, y), fit(model, y[1, 2])
    for field in ("log_likelihood", "converged", "status", "iterations", "n_obs", "boundary"):
        assert getattr(batch, field).shape == (2, 3)
    assert batch.params["A"].shape == batch.params["Q"].shape == (2, 3, 1, 1)
    assert batch.history.shape == (2, 3, batch.iterations.max())
    assert batch.log_likelihood[1, 2] == pytest.approx(single.log_likelihood, abs=1e-8)
    torch.testing.assert_close(batch.model.smooth(y).log_likelihood, batch.log_likelihood)


@pytest.mark.parametrize("options", [{}, {"method": "mle"}, {"accelerate": False, "max_iter": 5}])
def test_unequal_lengths_equal_separate_fits(options):
    model = declared(**WITH_MAXIMUM["diagonal"])
    series = [sample(steps, seed) for seed, steps in enumerate([30, 55, 41])]
    batch = fit(model, *map(list, zip(*series, strict=True)), starts=2, **options)
    expected = [fit(model, *data, starts=2, **options).log_likelihood for data in series]
    np.testing.assert_allclose(batch.log_likelihood, expected, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "mle"}, {"accelerate": False}])
def test_pooling_maximises_the_summed_likelihood(options):
    series = [walks(steps, seed=steps) for steps in (20, 45, 33)]

    def loss(logs):
        model = StateSpaceModel(1, 1, Q=np.exp(logs[0]), R=np.exp(logs[1]), **LEVEL)
        return -sum(model.log_likelihood(y).item() for y in series)

    best = minimize(loss, [0, 0])
    pooled = fit(StateSpaceModel(1, 1, **LEVEL), series, pool=True, **options)
    assert pooled.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert (pooled.params["Q"].shape, pooled.n_obs) == ((1, 1), 98)


def test_one_bad_series_spoils_no_other():
    model, y = StateSpaceModel(1, 1, **LEVEL), walks(5, 40)
    y[1], y[2], y[3] = np.nan, 7.0, y[3] * 1e200
    batch = fit(model, y)
    assert list(batch.status) == [
        "converged",
        "empty_column",
        "unbounded",
        "no_density",
        "converged",
    ]
    assert batch.log_likelihood[4] == pytest.approx(fit(model, y[4]).log_likelihood, abs=1e-8)
    assert batch.params["Q"].isfinite().all()


def test_finished_fits_stop_costing_passes():
    model, y = StateSpaceModel(1, 1, **LEVEL), walks(6, 40)
    batch = fit(model, y, starts=1)
    assert len(set(batch.passes.tolist())) > 1
    assert batch.passes.tolist() == [fit(model, one, starts=1).passes for one in y]


def test_a_batch_cut_to_a_memory_budget_gives_the_same_fits():
    model, y = StateSpaceModel(1, 1, drift="free"), walks(7, 30)
    whole, cut = fit(model, y, starts=2), fit(model, y, starts=2, memory_gb=1e-4)
    torch.testing.assert_close(cut.log_likelihood, whole.log_likelihood)
    assert cut.history.shape == whole.history.shape


def test_known_matrices_can_differ_by_series():
    y, first = walks(3, 30), [[0.0], [5.0], [-2.0]]
    batch = fit(StateSpaceModel(1, 1, m0={"per_series": first}), y)
    expected = [fit(StateSpaceModel(1, 1, m0=m0), one) for m0, one in zip(first, y, strict=True)]
    np.testing.assert_allclose(batch.log_likelihood, [f.log_likelihood for f in expected])


def test_a_job_too_large_for_memory_is_refused_with_its_size():
    model = StateSpaceModel(100, 1, C="equal", P0=1)
    with pytest.raises(pyrossm.ResourceError, match="8,000.0 GB"):
        fit(model, np.broadcast_to(0.0, (10**6, 10**6, 1)))
    with pytest.raises(pyrossm.ResourceError, match="This fit needs about"):
        fit(model, np.zeros(10**6), engine="scan")
    with pytest.raises(pyrossm.ResourceError, match="Smoothing needs about"):
        model.smooth(np.zeros(10**7))


@pytest.mark.parametrize("engine", ["compiled", "scan"])
def test_float32_is_within_a_tenth_of_a_standard_error(engine):
    truth = StateSpaceModel(1, 1, A=0.9, Q=0.5, R=1, P0="stationary")
    y = truth.simulate(100_000, seed=0).y
    model = StateSpaceModel(1, 1, A="free", P0="stationary")
    exact = fit(model, y, starts=1)
    narrow = fit(model, y, starts=1, dtype="float32", engine=engine)
    assert narrow.converged
    for name, error in exact.standard_errors().items():
        assert narrow.params[name].dtype == torch.float32
        if name in ("A", "Q", "R"):
            assert (narrow.params[name] - exact.params[name]).abs() < error / 10


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", WITH_MAXIMUM)
def test_cuda_gives_the_cpu_fit(name):
    model, data = declared(**WITH_MAXIMUM[name]), sample()
    there = fit(model, *data, starts=2, device="cuda")
    assert there.params["A"].is_cuda
    assert there.log_likelihood == pytest.approx(fit(model, *data, starts=2).log_likelihood)


def test_a_model_smooths_on_another_device_without_reading_it():
    model = declared(**WITH_MAXIMUM["stationary"]).to("meta")
    y, u, v = (torch.tensor(x).to("meta") for x in sample(8))
    assert model.smooth(y, u, v).lag_cov.is_meta


class Interrupting:
    """A checkpoint that is always due, and stops the fit after some saves."""

    def __init__(self, saves):
        self.saves, self.states = saves, {}

    def due(self):
        return True

    def save(self, key, state):
        self.states[key], self.saves = state, self.saves - 1
        if self.saves == 0:
            raise KeyboardInterrupt

    def load(self, key):
        return self.states.get(key)


@pytest.mark.parametrize(
    "options", [{}, {"accelerate": False, "max_iter": 20}, {"memory_gb": 1e-4}]
)
def test_an_interrupted_fit_ends_as_it_would_have(options):
    model = StateSpaceModel(1, 1, drift="free")
    data, counted = model._observe(walks(3, 30)), Interrupting(0)
    whole = maximise(model, data, Options(checkpoint=counted, **options))
    store = Interrupting(-counted.saves * 2 // 3)
    with pytest.raises(KeyboardInterrupt):
        maximise(model, data, Options(checkpoint=store, **options))
    resumed = maximise(model, data, Options(checkpoint=store, **options))
    assert resumed.history.equal(whole.history)
    assert resumed.passes.equal(whole.passes)
    assert -store.saves < -counted.saves / 2
