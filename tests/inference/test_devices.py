"""Whole fits on a pretend accelerator, which holds real numbers and refuses to mix with the host.

Meta and fake tensors cannot do this, since the optimiser branches on values.
"""

import numpy as np
import pytest
import torch
from pyro import poutine
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._pytree import tree_leaves, tree_map

import pyrossm
from pyrossm import families
from tests.structures import WITH_MAXIMUM, declared, sample

FAR, HOST = torch.device("meta"), torch.device("cpu")


def is_far(x):
    return getattr(x.untyped_storage(), "far", False)


def is_device(x):
    return isinstance(x, torch.device) or (isinstance(x, str) and x in ("cpu", "meta"))


class Accelerator(TorchFunctionMode):
    """Marks the storage of what is sent to `FAR`, and of whatever is computed from that."""

    def __init__(self, default=False):
        super().__init__()
        self.default = default

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if self.default and func in _device_constructors() and kwargs.get("device") is None:
            kwargs["device"] = FAR
        leaves = tree_leaves((args, kwargs))
        tensors = [x for x in leaves if isinstance(x, Tensor)]
        far = any(map(is_far, tensors))
        if name == "__get__" and far:
            known = {"device": FAR, "is_cpu": False}
            return known.get(getattr(func.__self__, "__name__", None), func(*args))
        if name in ("__get__", "__set__", "_parse_to", "device", "__deepcopy__") or "_has_" in name:
            return self.placed(func(*args, **kwargs), far and name == "__deepcopy__")
        assert not (far and name in ("numpy", "__array__")), "a device tensor was read by numpy"
        if devices := [torch.device(x) for x in leaves if is_device(x)]:
            far = devices[0] == FAR
            args, kwargs = tree_map(lambda x: HOST if is_device(x) else x, (args, kwargs))
        elif name in ("to", "cpu"):
            far = name == "to" and is_far(tensors[-1])
        elif far:
            # Only scalars and the indices into a device tensor may come from the host.
            indexing = name in ("__getitem__", "__setitem__")
            operands = [args[0], *args[2:]] if indexing else tensors
            mixed = [x for x in operands if isinstance(x, Tensor) and x.ndim and not is_far(x)]
            assert not mixed, f"{name} mixes devices"
        out = func(*args, **kwargs)
        if isinstance(out, Tensor) and tensors and out is tensors[0] and is_far(out) != far:
            out = out.clone()
        return self.placed(out, far)

    def placed(self, out, far):
        for x in out if isinstance(out, tuple | list) else [out]:
            if far and isinstance(x, Tensor):
                x.untyped_storage().far = True
        return out


def test_a_matrix_may_be_declared_on_the_device():
    with Accelerator():
        A = torch.tensor([[0.5]], device=FAR)
        model = pyrossm.StateSpaceModel(1, 1, A=A, P0="stationary", device=FAR)
        assert model.smooth(np.arange(4.0)).mean.device == FAR


def test_the_accelerator_refuses_to_mix():
    with Accelerator(), pytest.raises(AssertionError, match="mixes"):
        torch.ones(2, device=FAR).sin() + torch.from_numpy(np.ones(2))


@pytest.mark.parametrize(
    "names",
    [
        ("free observation", "linear", "variance of a fixed shape", "known first state"),
        ("stationary", "bounded variances"),
        ("radius exactly", "equicorrelated", "banded"),
        ("bounded sum", "time-varying noise", "row without noise", "diffuse"),
        ("bounded coefficients", "row without noise", "time-varying noise"),
    ],
)
def test_a_fit_stays_on_its_device(names):
    changes = {key: x for name in names for key, x in WITH_MAXIMUM[name].items()}
    model, data = declared(**changes), sample()
    options = {"starts": 2, "max_iter": 2}
    expected = pyrossm.fit(model, *data, **options)
    with Accelerator():
        found = pyrossm.fit(model, *data, device=FAR, **options)
        assert found.params["A"].device == found.history.device == FAR
        assert found.boundary == expected.boundary
        repr(found)
        pyrossm.fit(found.model, *data, accelerate=False, max_iter=1)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)


def test_a_program_runs_on_the_default_device():
    y, priors = sample(6)[0][:, :2], {"A": {"prior": "Normal(0, 0.3)"}, "Q": {"prior": "LKJ(2)"}}

    def density(**place):
        model = pyrossm.StateSpaceModel(2, 2, P0="stationary", **priors, **place)
        return poutine.trace(poutine.seed(model, 0)).get_trace(y).log_prob_sum()

    with torch.random.fork_rng():
        expected = density()
        with Accelerator(default=True):
            found = density(device=FAR)
            assert found.device == FAR
    assert found.item() == pytest.approx(expected.item())


@pytest.mark.parametrize("default", ["device", "dtype"])
def test_torchs_defaults_change_no_result(default, tmp_path):
    """With the real `meta` as the default device, any tensor that went there would raise."""
    y, options = np.nan_to_num(sample(20)[0][:, 0]), {"starts": 2, "max_iter": 3}

    def results():
        model = families.Structural(season=2)
        fit = pyrossm.fit(model, y, **options)
        pyrossm.save(fit, tmp_path / "fit.safetensors")
        bayesian = pyrossm.with_priors(pyrossm.StateSpaceModel(1, 1, P0=1.0), y)
        posterior = pyrossm.fit(bayesian, y, method="svi", draws=100, **options).posterior
        return [
            pyrossm.load(tmp_path / "fit.safetensors").forecast(2).mean,
            fit.criteria()["aic"],
            families.components(fit).to_numpy(copy=True),
            pyrossm.EMGuide(model).step(y),
            bayesian.sample_prior(2, seed=0).simulate(3, seed=0).y,
            posterior.states(2, seed=0),
        ]

    expected = results()
    torch.set_default_device(FAR) if default == "device" else torch.set_default_dtype(torch.float64)
    try:
        found = results()
    finally:
        torch.set_default_device(None)
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected)
