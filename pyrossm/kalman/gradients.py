"""Derivatives for an engine that has no autograd of its own.

The log-likelihood's gradient is read from the smoother's sums (Koopman and Shephard 1992), which
are kept for each step only where a gradient varies in time. Higher derivatives, and those of the
moments, come from running a torch engine again under autograd.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from pyrossm.kalman.devices import cpu_by_default
from pyrossm.kalman.linalg import under_torch_func
from pyrossm.kalman.torch.engine import by_shape
from pyrossm.kalman.torch.filtering import times
from pyrossm.kalman.types import MATRICES, Data, Moments, Statistics, System, Wanted

# Autograd sees only flat arguments, so its functions take the module and then these fields.
_FIELDS = (*System._fields, *Data._fields)
_TENSORS = (*MATRICES, *Data._fields)

# The equation whose sums hold the gradient in each field.
_EQUATION = (
    dict.fromkeys(("A", "B", "drift", "Q", "u"), "state")
    | dict.fromkeys(("C", "D", "offset", "R", "y", "v"), "observation")
    | dict.fromkeys(("m0", "P0"), "initial")
)


@cpu_by_default
class WithGradients:
    """The engine in the named module, which is imported on first use."""

    def __init__(self, module: str) -> None:
        self.name = module

    @cached_property
    def module(self) -> Any:
        return import_module(self.name)

    def smooth(self, system: System, data: Data) -> Moments:
        if under_torch_func():
            return by_shape(system, data).smooth(system, data)
        if is_recorded(system, data):
            return Moments(*_Smooth.apply(self.module, *system, *data))
        return self.module.smooth(system, data)

    def log_likelihood(self, system: System, data: Data) -> Tensor:
        if under_torch_func():
            return by_shape(system, data).log_likelihood(system, data)
        if is_recorded(system, data):
            return _LogLikelihood.apply(self.module, *system, *data)
        return self.module.log_likelihood(system, data)

    def statistics(self, system: System, data: Data, stepwise: tuple[str, ...] = ()) -> Statistics:
        with torch.no_grad():
            return _statistics(self.module, system, data, stepwise)

    def bare(self, name: str, *arguments: Any) -> Any:
        """Another of the module's functions, which has no derivatives."""
        return getattr(self.module, name)(*arguments)


def _statistics(module: Any, system: System, data: Data, stepwise: tuple[str, ...]) -> Statistics:
    return module.stepwise(system, data, stepwise) if stepwise else module.statistics(system, data)


def is_recorded(system: System, data: Data, *more: Tensor) -> bool:
    """Whether autograd or the tracer is watching. A trace would freeze a bare call's result."""
    tensors = (*system.matrices().values(), data.y, data.u, data.v, *more)
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        return True
    return torch.jit.is_tracing()


def _problem(fields: Sequence[Any]) -> tuple[System, Data]:
    count = len(System._fields)
    return System._make(fields[:count]), Data._make(fields[count:])


def _save(ctx: Any, fields: Sequence[Any]) -> None:
    ctx.settings = dict(zip(_FIELDS, fields, strict=True))
    ctx.save_for_backward(*(ctx.settings.pop(name) for name in _TENSORS))


def _saved(ctx: Any) -> list[Any]:
    saved = ctx.settings | dict(zip(_TENSORS, ctx.saved_tensors, strict=True))
    return [saved[name] for name in _FIELDS]


def _copy(field: Any) -> Any:
    """A tensor in memory of its own, still broadcast where it was. Anything else as it is."""
    if not isinstance(field, Tensor):
        return field
    distinct = tuple(slice(None if stride else 1) for stride in field.stride())
    return field[distinct].clone().expand(field.shape)


def _recompute(ctx: Any, method: str, gradients: Sequence[Tensor | None]) -> tuple[Any, ...]:
    """The backward pass of a torch engine, on the saved problem."""
    needed, higher_order, fields = ctx.needs_input_grad[1:], torch.is_grad_enabled(), _saved(ctx)
    with torch.enable_grad():
        # Fresh views make the derivatives partial, even if one matrix was computed from another.
        fields = [x.view_as(x) if need else x for x, need in zip(fields, needed, strict=True)]
        problem = _problem(fields)
        results = getattr(by_shape(*problem), method)(*problem)
    pairs = zip((results,) if isinstance(results, Tensor) else results, gradients, strict=True)
    used = [(x, g) for x, g in pairs if g is not None and x.requires_grad]
    inputs = [x for x, need in zip(fields, needed, strict=True) if need]
    found = iter(
        torch.autograd.grad(
            [x for x, _ in used],
            inputs,
            [g for _, g in used],
            create_graph=higher_order,
            allow_unused=True,
        )
        if used
        else ()
    )
    return None, *(next(found, None) if need else None for need in needed)


class _Smooth(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, module: Any, *fields: Any) -> tuple[Tensor, ...]:
        _save(ctx, fields)
        ctx.set_materialize_grads(False)
        return tuple(module.smooth(*_problem(fields)))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Any, ...]:
        return _recompute(ctx, "smooth", gradients)


def _varies(name: str, system: System) -> bool:
    """Whether this field has a gradient of its own in each row."""
    if name in Data._fields:
        return True
    return _EQUATION[name] != "initial" and getattr(system, name).shape[1] > 1


def _gradient(statistics: Statistics, system: System, name: str) -> Tensor:
    """The gradient in a matrix or in y, u or v, for each member; see `Sums`."""
    sums, n = getattr(statistics, _EQUATION[name]), system.m0.shape[1]
    if name in ("Q", "R", "P0"):
        found = (sums.outer - sums.precision) / 2
    elif name in ("A", "C"):
        found = sums.score[..., :n]
    elif name in ("B", "D"):
        found = sums.score[..., n:-1]
    else:
        found = sums.score[..., -1]
    if name == "y":  # y enters only through y - D v - offset
        return -found
    if name in ("u", "v"):
        return times((system.B if name == "u" else system.D).to(found).mT, found)
    if _EQUATION[name] == "initial" or _varies(name, system):
        return found
    return found.unsqueeze(1) if sums.count.dim() == 1 else found.sum(1, keepdim=True)


def _value_and_gradients(ctx: Any, system: System, data: Data) -> tuple[Tensor, dict[str, Tensor]]:
    stepwise = tuple({_EQUATION[name] for name in ctx.names if _varies(name, system)})
    if system.wanted is None and not {"A", "C"} & {*ctx.names}:
        every = range(system.A.shape[2] if "Q" in ctx.names else 0)
        system = system._replace(wanted=Wanted((), tuple(every)))
    statistics = _statistics(ctx.module, system, data, stepwise)
    value = statistics.log_likelihood
    gradients = {name: _gradient(statistics, system, name) for name in ctx.names}
    if value.numel() and value.min().item() == -math.inf:
        for name, own in gradients.items():
            gradients[name] = own.index_put((value == -math.inf,), own.new_zeros(()))
    return value, gradients


class _LogLikelihood(torch.autograd.Function):
    """One pass gives the value and, in its sums, the gradient. Where the engine defers that, the
    filter gives the value and the pass is made only if the gradient is asked for."""

    @staticmethod
    def forward(ctx: Any, module: Any, *fields: Any) -> Tensor:
        _save(ctx, fields)
        system, data = _problem(fields)
        needed = zip(_FIELDS, ctx.needs_input_grad[1:], strict=True)
        ctx.module, ctx.names, ctx.gradients = module, [k for k, need in needed if need], None
        if not ctx.names:
            return module.log_likelihood(system, data)
        if module.defers_gradient(system):
            # A caller may refill an array before `backward`, and autograd cannot see that in NumPy.
            ctx.problem = _problem([_copy(x) for x in fields])
            return module.log_likelihood(system, data)
        value, ctx.gradients = _value_and_gradients(ctx, system, data)
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        if not ctx.names or torch.is_grad_enabled():
            return _recompute(ctx, "log_likelihood", (gradient,))
        if ctx.gradients is None:
            ctx.gradients, ctx.problem = _value_and_gradients(ctx, *ctx.problem)[1], None
        found, alone = {}, gradient.shape[0] == 1
        for name, own in ctx.gradients.items():
            found[name] = own * (
                gradient if alone else gradient.reshape(-1, *[1] * (own.dim() - 1))
            )
            if name in Data._fields:
                found[name] = _by_series(ctx, name, found[name])
        return None, *map(found.get, _FIELDS)


def _by_series(ctx: Any, name: str, by_member: Tensor) -> Tensor:
    """Add up the gradients in y, u or v of the members that read the same series."""
    saved = dict(zip(_TENSORS, ctx.saved_tensors, strict=True))
    shape, index = saved[name].shape, saved["index"]
    if index is None or shape[0] == 1:  # autograd sums over what was broadcast
        return by_member
    return by_member.new_zeros(shape).index_add(0, index.long(), by_member)
