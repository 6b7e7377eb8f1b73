"""Priors as Pyro distributions, with the maps from real vectors that NUTS and autoguides use."""

import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.priors.bijectors import opened
from pyrossm.model.priors.joint import Priors
from pyrossm.model.priors.scalars import Interval


@cpu_by_default
class _Support(constraints.Constraint):
    """The box of the parts `at`. Outside a constraint the density is zero, which is no error."""

    event_dim = 1

    def __init__(self, priors: Priors, at: list[int]) -> None:
        self.priors, self.at = priors, at
        self.lower, self.upper = priors.lower[at], priors.upper[at]

    def check(self, value: Tensor) -> Tensor:
        return ((value >= self.lower.to(value)) & (value <= self.upper.to(value))).all(-1)


@cpu_by_default
class _Into(Transform):
    domain = constraints.real_vector
    bijective = True

    def __init__(self, codomain: _Support, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.box = self.codomain = codomain
        priors, box = codomain.priors, torch.stack([codomain.lower, codomain.upper])
        self.bijectors = priors.bijectors if codomain.at == priors.region.constrained else []
        for bijector in self.bijectors:
            box = torch.stack(opened(*box)).where(bijector.powers[codomain.at] != 0, box)
        self.interval = Interval(*box)

    def with_cache(self, cache_size: int = 1) -> "_Into":
        return _Into(self.box, cache_size)

    def _whole(self, parts: Tensor) -> Tensor:
        whole = parts.new_zeros(parts.shape[:-1].numel(), self.box.priors.parameterisation.size)
        whole[:, self.box.at] = parts.reshape(len(whole), -1)
        return whole

    def _forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        parts, stretch, _ = self.interval.forward(x.cpu().double())
        jacobian = stretch.abs().log().sum(-1)
        for bijector in self.bijectors:
            whole, more = bijector.forward(self._whole(parts))
            parts = whole[:, self.box.at].view_as(parts)
            jacobian = jacobian + more.view_as(jacobian)
        return parts.to(x), jacobian.to(x)

    def _call(self, x: Tensor) -> Tensor:
        return self._forward(x)[0]

    def _inverse(self, y: Tensor) -> Tensor:
        parts = y.cpu().double()
        for bijector in reversed(self.bijectors):
            parts = bijector.inverse(self._whole(parts))[:, self.box.at].view_as(parts)
        return self.interval.inverse(parts).to(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._forward(x)[1]


biject_to.register(_Support, _Into)
transform_to.register(_Support, _Into)


@cpu_by_default
class PriorSite(TorchDistribution):
    """The joint prior of the parts `at`, in the dtype and on the device of `like`."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    silent = False  # whether it adds nothing to a trace's density

    def __init__(self, priors: Priors, at: list[int], like: Tensor, batch: Any = ()) -> None:
        self.priors, self.at, self.like = priors, at, like
        super().__init__(torch.Size(batch), torch.Size([len(at)]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return _Support(self.priors, self.at)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "PriorSite":
        return PriorSite(self.priors, self.at, self.like, batch_shape)

    def sample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        shape = self.shape(torch.Size(sample_shape))
        return self.priors.draw(self.at, shape[:-1].numel(), generator).view(shape).to(self.like)

    def log_prob(self, value: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        if self.silent:
            return value.new_zeros(shape)
        priors, x = self.priors, value.cpu().double()
        density = priors.scalars(self.at).kernel(x)[0].sum(-1) + priors.constant(self.at)[0]
        inside = self.support.check(value).cpu() & density.isfinite()
        if self.at == priors.region.constrained:
            inside = inside & priors.holds(x)
        return torch.where(inside, density, -math.inf).to(value).expand(shape)
