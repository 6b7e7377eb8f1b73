"""Where new tensors go, and when the host may look at one."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._pytree import tree_map

from pyrossm.kalman.linalg import under_torch_func

_Wrapped = TypeVar("_Wrapped", bound=Callable[..., Any])


def has_values(x: Tensor) -> bool:
    """Whether code can branch on x: it holds numbers, and no transform or trace is recording."""
    return type(x) is Tensor and not (x.is_meta or under_torch_func() or torch.jit.is_tracing())


def readable(x: Tensor) -> bool:
    """Whether code can branch on x without waiting for a device."""
    return x.is_cpu and has_values(x)


def on_host(decompose: Callable[..., Any], x: Tensor, *args: Any, **options: Any) -> Any:
    """`decompose(x, ...)` on the CPU, with its results on the device of x. It is differentiable.

    Every eigendecomposition, SVD, QR factorisation, pseudo-inverse and rank goes through here. A
    GPU may take those one matrix at a time and wait for each, where two copies serve a whole batch.
    """
    if x.is_cpu or x.is_meta:
        return decompose(x, *args, **options)
    return tree_map(lambda own: own.to(x.device), decompose(x.cpu(), *args, **options))


def under_vmap() -> bool:
    """Whether `torch.func.vmap` is running, under which no tensor can be read."""
    transforms = torch._C._functorch.get_interpreter_stack() or ()
    return any(x.key() == torch._C._functorch.TransformType.Vmap for x in transforms)


def unwrapped(x: Tensor) -> Tensor:
    """x without the wrappers of `torch.func`, to check the values of all its members at once.

    This is `torch.func.debug_unwrap`, which older releases of torch lack.
    """
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x


class _CpuByDefault(TorchFunctionMode):
    """Like `torch.device("cpu")`, but it takes precedence over every mode that is active."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _device_constructors() and kwargs.get("device") is None:
            kwargs = {**kwargs, "device": "cpu"}
        return func(*args, **kwargs)


def cpu_by_default(target: _Wrapped) -> _Wrapped:
    """Shield a function, or a class's own methods, from `torch.set_default_device`.

    The package names the device of whatever belongs with the model or the data. Its other tensors
    meet numpy, scipy or the compiled engine, and must be on the CPU. Every way in that makes such
    tensors carries this decorator.
    """
    if inspect.isclass(target):
        for name, member in list(vars(target).items()):
            if inspect.isfunction(member):
                setattr(target, name, cpu_by_default(member))
            elif isinstance(member, property) and member.fget:
                setattr(target, name, member.getter(cpu_by_default(member.fget)))
            elif isinstance(member, functools.cached_property):
                member.func = cpu_by_default(member.func)
        return target

    @functools.wraps(target)
    def shielded(*args: Any, **kwargs: Any) -> Any:
        if not torch._C._len_torch_function_stack() or torch.empty(0).is_cpu:
            return target(*args, **kwargs)
        with _CpuByDefault():
            return target(*args, **kwargs)

    return shielded  # type: ignore[return-value]
