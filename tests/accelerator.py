"""A pretend accelerator, which holds real numbers and refuses to mix with the host.

Meta and fake tensors cannot do this, since the optimiser branches on values.
"""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._pytree import tree_leaves, tree_map

from pyrossm.kalman import engines
from pyrossm.kalman.devices import unwrapped

FAR, HOST = torch.device("meta"), torch.device("cpu")

ONE_AT_A_TIME = {"eig", "eigh", "eigvals", "eigvalsh", "svd", "svdvals", "qr", "pinv", "pinverse"}
ONE_AT_A_TIME |= {"lstsq", "matrix_rank", "matrix_norm", "cond"}
"""What a GPU may work out for one matrix of a batch after another."""


def storage(x):
    with torch._C.DisableTorchFunction():
        return unwrapped(x).untyped_storage()


def is_far(x):
    return getattr(storage(x), "far", False)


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
            return known.get(
                getattr(func.__self__, "__name__", None), self.placed(func(*args), far)
            )
        if name in ("__get__", "__set__", "_parse_to", "device", "__deepcopy__") or "_has_" in name:
            return self.placed(func(*args, **kwargs), far and name == "__deepcopy__")
        assert not (far and name in ("numpy", "__array__")), "a device tensor was read by numpy"
        assert not (far and name.removeprefix("linalg_") in ONE_AT_A_TIME), f"{name} on a device"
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
        if generator := kwargs.get("generator"):
            assert (generator.device == FAR) == far, f"{name} has another device's generator"
        out = func(*args, **kwargs)
        if isinstance(out, Tensor) and tensors and out is tensors[0] and is_far(out) != far:
            out = out.clone()
        return self.placed(out, far)

    def placed(self, out, far):
        for x in tree_leaves(out) if far else ():
            if isinstance(x, Tensor):
                storage(x).far = True
        return out


class Generator(torch.Generator):
    """The host's generator, which says that it is on the device that was asked for."""

    device = None

    def __new__(cls, device=HOST):
        return super().__new__(cls)

    def __init__(self, device=HOST):
        self.device = torch.device(device)


@contextmanager
def quick_accelerator():
    """An `Accelerator` with generators. Each pass checks where its inputs are, and then runs on the
    compiled engine: a torch one would take a tenth of a second here."""
    run = engines._run

    def quick(job, engine, system, data, **options):
        far = {is_far(x) for x in tree_leaves((system, data)) if isinstance(x, Tensor)}
        assert len(far) == 1, f"{job} mixes devices"
        with torch._C.DisableTorchFunction():
            return mode.placed(run(job, engine, system, data, **options), far.pop())

    with (
        patch.object(engines, "_run", quick),
        patch.object(torch, "Generator", Generator),
        Accelerator() as mode,
    ):
        yield
