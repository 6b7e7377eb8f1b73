"""Derivatives for an engine that has no autograd of its own."""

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
from pyrossm.kalman.types import Data, Moments, Statistics, Sums, System

# The autograd functions take the module, then the fields of System, then those of Data.
MATRICES, FIELDS = 10, len(System._fields)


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
        if _recorded(system, data):
            return Moments(*_Smooth.apply(self.module, *system, *data))
        return self.module.smooth(system, data)

    def log_likelihood(self, system: System, data: Data) -> Tensor:
        if under_torch_func():
            return by_shape(system, data).log_likelihood(system, data)
        if _recorded(system, data):
            return _LogLikelihood.apply(self.module, *system, *data)
        return self.module.log_likelihood(system, data)

    def statistics(self, system: System, data: Data) -> Statistics:
        with torch.no_grad():
            return self.module.statistics(system, data)


def _recorded(system: System, data: Data) -> bool:
    """Whether autograd or the tracer is watching. A trace would freeze a bare call's result."""
    if torch.is_grad_enabled() and any(x.requires_grad for x in system[:10] + data[:3]):
        return True
    return torch.jit.is_tracing()


def _problem(fields: Sequence[Any]) -> tuple[System, Data]:
    return System._make(fields[:FIELDS]), Data._make(fields[FIELDS:])


def _save(ctx: Any, fields: Sequence[Any]) -> None:
    ctx.save_for_backward(*fields[:MATRICES], *fields[FIELDS:])
    ctx.settings = fields[MATRICES:FIELDS]


def _recompute(ctx: Any, method: str, gradients: Sequence[Tensor | None]) -> tuple[Any, ...]:
    """The backward pass of a torch engine, on the saved problem."""
    saved, needed, higher_order = (
        ctx.saved_tensors,
        ctx.needs_input_grad[1:],
        torch.is_grad_enabled(),
    )
    fields = [*saved[:MATRICES], *ctx.settings, *saved[MATRICES:]]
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


def _gradient(statistics: Statistics, system: System, field: int) -> Tensor:
    """The gradient in a field of the system that is constant in time, for each member."""
    if field >= 8:
        sums = statistics.initial
        return sums.score[..., 0] if field == 8 else (sums.outer - sums.precision) / 2
    equation: Sums = statistics.state if field < 4 else statistics.observation
    if field % 4 == 3:
        return (equation.outer - equation.precision).unsqueeze(1) / 2
    n = system.m0.shape[1]
    return equation.score[:, None, :, (slice(n), slice(n, -1), -1)[field % 4]]


class _LogLikelihood(torch.autograd.Function):
    """One pass gives the value and, in its sums, the gradient in all that is constant in time."""

    @staticmethod
    def forward(ctx: Any, module: Any, *fields: Any) -> Tensor:
        _save(ctx, fields)
        system, data = _problem(fields)
        wanted = [field for field, need in enumerate(ctx.needs_input_grad[1:]) if need]
        ctx.gradients = None
        if not wanted or any(i >= MATRICES or (i < 8 and fields[i].shape[1] > 1) for i in wanted):
            return module.log_likelihood(system, data)
        statistics = module.statistics(system, data)
        value = statistics.log_likelihood
        ctx.gradients = {field: _gradient(statistics, system, field) for field in wanted}
        if value.numel() and value.min().item() == -math.inf:
            for field, own_gradient in ctx.gradients.items():
                ctx.gradients[field] = own_gradient.index_put(
                    (value == -math.inf,), own_gradient.new_zeros(())
                )
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        if ctx.gradients is None or torch.is_grad_enabled():
            return _recompute(ctx, "log_likelihood", (gradient,))
        found: list[Tensor | None] = [None] * (1 + FIELDS + len(Data._fields))
        alone = gradient.shape[0] == 1
        for field, own_gradient in ctx.gradients.items():
            weight = gradient if alone else gradient.reshape(-1, *[1] * (own_gradient.dim() - 1))
            found[1 + field] = own_gradient * weight
        return tuple(found)
