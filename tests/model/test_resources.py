"""What a machine lacks is refused in words."""

import os
from types import SimpleNamespace

import psutil
import pytest
import torch
from torch.overrides import TorchFunctionMode

import pyrossm
from pyrossm import ResourceError, StateSpaceModel
from pyrossm.model import memory


def test_the_memory_guard_needs_no_posix_call(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=5e8))
    monkeypatch.setattr(memory, "capacity", memory.capacity.__wrapped__)
    memory.require(4e8, torch.device("cpu"), "This", "")
    with pytest.raises(ResourceError, match="needs about 0.6 GB.* has 0.5 GB"):
        memory.require(6e8, torch.device("cpu"), "This", "")


class SinglePrecision(TorchFunctionMode):
    """Makes `meta` refuse float64, as Apple's `mps` does."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        if isinstance(out, torch.Tensor) and out.is_meta and out.dtype == torch.float64:
            raise TypeError("the framework doesn't support float64")
        return out


@pytest.mark.parametrize(
    "action",
    [
        lambda: StateSpaceModel(1, 1, device="meta", dtype="float32"),
        lambda: StateSpaceModel(1, 1).to("meta", torch.float32).matrices(),
        lambda: pyrossm.fit(StateSpaceModel(1, 1), [1.0, 3.0, 2.0], device="meta"),
    ],
)
def test_a_device_without_float64_is_refused(action):
    with SinglePrecision(), pytest.raises(ResourceError, match="no float64.*Use `cpu`"):
        action()


def test_a_gpu_s_chunks_follow_its_free_memory_unless_a_budget_is_given(monkeypatch):
    gpu, free = torch.device("cuda"), [5e9]
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free[0], 80e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 3e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 1e9)
    monkeypatch.setattr(memory, "capacity", lambda _: 32e9)
    for free[0], expected in (5e9, 2**32), (6e9, 2**32), (12e9, 2**33), (70e9, 2**34):
        assert memory.Resources().budget(gpu) == expected
    assert memory.Resources(memory_gb=2).budget(gpu) == 2e9
    assert memory.Resources().budget(torch.device("cpu")) == memory.BUDGET
