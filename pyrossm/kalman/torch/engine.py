"""An engine in plain torch: any device, differentiable to any order.

A pass reads nothing on the host but whether R is singular; see `singular` and `precision`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, is_grad_enabled, no_grad, where

from pyrossm.kalman.devices import under_vmap
from pyrossm.kalman.precision import in_enough_precision
from pyrossm.kalman.torch import scan, sequential
from pyrossm.kalman.torch.filtering import batch_size, gathered, run_filter
from pyrossm.kalman.torch.recursions import Runner
from pyrossm.kalman.torch.smoothing import Smoother
from pyrossm.kalman.types import Data, Moments, Statistics, System

# From this many covariance entries a step, the work of a step outweighs the cost of issuing it.
WIDE_ON_CPU, WIDE_ELSEWHERE = 2**11, 2**20


class TorchEngine(NamedTuple):
    run: Runner

    @in_enough_precision
    def smooth(self, system: System, data: Data) -> Moments:
        system, data, report = _isolated(self.run, system, data)
        moments = Smoother(self.run, system, data).moments()
        report(moments.log_likelihood)
        return moments

    @in_enough_precision
    def log_likelihood(self, system: System, data: Data) -> Tensor:
        system, data, report = _isolated(self.run, system, data)
        value = run_filter(self.run, system, data).log_likelihood
        report(value)
        return value

    @in_enough_precision
    def statistics(self, system: System, data: Data, stepwise: tuple[str, ...] = ()) -> Statistics:
        with no_grad():
            return Smoother(self.run, system, gathered(data)).statistics(stepwise)


SEQUENTIAL, SCAN = TorchEngine(sequential.run), TorchEngine(scan.run)


def by_shape(system: System, data: Data) -> TorchEngine:
    """The faster torch engine. The scan does about twice the work, in far fewer operations."""
    width = batch_size(system, data) * system.m0.shape[1] ** 2
    return SEQUENTIAL if width >= (WIDE_ON_CPU if data.y.is_cpu else WIDE_ELSEWHERE) else SCAN


def _isolated(
    run: Runner, system: System, data: Data
) -> tuple[System, Data, Callable[[Tensor], None]]:
    """Give each member its own view of what needs a gradient.

    The function returned takes the log-likelihoods and zeroes the gradients of the failed members,
    whose NaN would otherwise be summed into the tensors that the batch shares.
    """
    data = gathered(data)
    batch, views, lost = batch_size(system, data), [], None
    if under_vmap() and is_grad_enabled():
        # `vmap` has no hooks, so a pass ahead finds the members that will fail.
        with no_grad():
            lost = run_filter(run, system, data).log_likelihood.detach() == -math.inf

    def view(x: Tensor) -> Tensor:
        if lost is not None:
            return where(lost.view(-1, *[1] * (x.dim() - 1)), x.detach(), x)
        if x.requires_grad and is_grad_enabled():
            x = x.expand(batch, *x.shape[1:])
            views.append(x)
        return x

    def report(log_likelihood: Tensor) -> None:
        failed = log_likelihood.detach() == -math.inf

        def clear(g: Tensor | None) -> Tensor | None:
            return None if g is None else where(failed.view(-1, *[1] * (g.dim() - 1)), 0, g)

        for x in views:
            x.register_hook(clear)

    return system.map(view), data.map(view), report
