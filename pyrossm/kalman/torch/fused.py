"""The `fused` engine: a pass for small states in a few dozen kernels, on any device.

Each kernel takes every member through a block of rows, with its matrices in registers. Only the
filter's state before each block is kept, and the backward pass filters the block again. It works in
float64 whatever the dtype, and reads one flag on the host.

What it does not take goes to the plain pass of `engine.py`: the moments, autograd, stepwise sums,
a full R, large sizes, the members that `fused_steps` finds doubtful, and everything once compiling
has failed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from pyrossm.kalman.devices import has_values
from pyrossm.kalman.gradients import is_recorded
from pyrossm.kalman.precision import cast
from pyrossm.kalman.torch import fused_steps as stages
from pyrossm.kalman.torch.engine import by_shape
from pyrossm.kalman.torch.entries import Compiler, packed
from pyrossm.kalman.torch.filtering import batch_size, gathered
from pyrossm.kalman.torch.fused_steps import Prior, Rows
from pyrossm.kalman.types import STEPWISE, Data, Moments, Statistics, System
from pyrossm.warning import warn

MOST_STATES = 4
MOST_VARIABLES = 8
"""Of states, observed columns and inputs together. Beyond that, a kernel has too many arguments."""

WORTH_COMPILING = 1 << 21
"""The members times rows from which `auto` compiles."""

_FEW_BLOCKS, _WIDE = 256, 512
"""With more blocks than the first and fewer members than the second, a scan should be faster."""


def block_rows(system: System) -> int:
    """As many rows as keep a kernel to about 2,000 operations, which bounds the time to compile."""
    N, n = system.C.shape[2:]
    return max(1, 32 // (n * n * (n + N) // 2 + N))


def _by_row(system: System) -> list[Tensor]:
    return [getattr(system, name) for name in STEPWISE]


def _shape(system: System, data: Data) -> tuple[Any, ...]:
    """All that kernels are compiled for: neither the batch nor T is among it."""
    sizes = tuple((x.shape[1] > 1, x.shape[2:]) for x in _by_row(system))
    return data.y.device, sizes, system.initial_time, system.diffuse


class FusedEngine:
    """`call(stage, *arguments)` runs a stage of `fused_steps`."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self.call, self.failed = call, False
        self.ready: set[tuple[Any, ...]] = set()

    def takes(self, system: System, data: Data) -> bool:
        """Whether the fused pass can run this problem."""
        N, n = system.C.shape[2:]
        return (
            not self.failed
            and (system.R.dim() == 3 or N == 1)
            and 0 < n <= MOST_STATES
            and n + N + data.u.shape[2] + data.v.shape[2] <= MOST_VARIABLES
            and batch_size(system, data) * data.y.shape[1] * N > 0
            and all(map(has_values, (*system.matrices().values(), data.y, data.u, data.v)))
        )

    def repays(self, system: System, data: Data) -> bool:
        """Whether `auto` should choose it on a device. Once compiled, it serves small batches."""
        batch, T = batch_size(system, data), data.y.shape[1]
        return (
            self.takes(system, data)
            and (batch * T >= WORTH_COMPILING or _shape(system, data) in self.ready)
            and (batch >= _WIDE or T / block_rows(system) <= _FEW_BLOCKS)
        )

    def smooth(self, system: System, data: Data) -> Moments:
        return by_shape(system, data).smooth(system, data)

    def log_likelihood(self, system: System, data: Data) -> Tensor:
        if is_recorded(system, data):
            return by_shape(system, data).log_likelihood(system, data)
        return self._run("log_likelihood", system, data)

    def statistics(self, system: System, data: Data, stepwise: tuple[str, ...] = ()) -> Statistics:
        if stepwise:
            return by_shape(system, data).statistics(system, data, stepwise)
        return self._run("statistics", system, data)

    @torch.no_grad()
    def _run(self, job: str, system: System, data: Data) -> Any:
        def plain(system: System, data: Data) -> Any:
            return getattr(by_shape(system, data), job)(system, data)

        if not self.takes(system, data):
            return plain(system, data)
        data = gathered(data)
        try:
            found, doubtful = _pass(self.call, system, data, job == "statistics")
        except torch.cuda.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler's errors share no narrower class
            found = plain(system, data)  # which raises in its turn if the problem is at fault
            self.failed, cause = True, str(error).strip().partition("\n")[0]
            warn(
                f"The `fused` engine cannot run here ({type(error).__name__}: {cause}). "
                "The plain torch pass takes its place: as exact, but in many more kernels.",
                RuntimeWarning,
            )
            return found
        self.ready.add(_shape(system, data))
        found = cast(found, system.m0.dtype)
        if not len(members := doubtful.nonzero()[:, 0]):
            return found
        few = system.map(lambda x: x if len(x) == 1 else x[members])
        again = plain(few, data._replace(index=members))
        return tree_map(lambda x, own: x.index_copy(0, members, own), found, again)


def _typical(system: System) -> tuple[Tensor, ...]:
    """A, Q, C, R and the least R, each constant in time."""

    def over_time(x: Tensor, summary: Callable[[Tensor], Tensor]) -> Tensor:
        return x if x.shape[1] == 1 else summary(x)[:, None]

    return (
        *(
            over_time(x, lambda x: x[:, system.initial_time :].nanmean(1))
            for x in (system.A, system.Q)
        ),
        over_time(system.C, lambda x: x.square().nanmean(1).sqrt()),
        over_time(system.R, lambda x: x.nanmean(1)),
        over_time(system.R, lambda x: x.amin(1)),
    )


def _inputs(system: System, data: Data) -> tuple[Prior, list[Rows]]:
    """The problem as entries, in blocks of rows. The last is filled up with copies of row T."""
    system, T, K = system._replace(R=system.R.flatten(2)), data.y.shape[1], block_rows(system)
    lengths = data.y.new_full((1,), T) if data.lengths is None else data.lengths.to(data.y)
    firsts = torch.arange(0, T, K, dtype=data.y.dtype, device=data.y.device).view(1, -1, 1, 1)
    start = *_typical(system), system.m0, system.P0, lengths.view(-1, 1, 1)
    *found, y, u, v, first = packed(
        [*start, *_by_row(system), data.y, data.u, data.v, firsts], batch_size(system, data)
    )
    prior, blocks = Prior._make([*found[: len(start)], system.initial_time, system.diffuse]), []
    for k, t in enumerate(range(0, T, K)):
        own = np.arange(t, t + K).clip(max=T - 1)
        matrices = (x if len(x) == 1 else x[own] for x in found[len(start) :])
        limits = prior.length, first[k], system.initial_time
        blocks.append(Rows._make([y[own], u[own], v[own], *matrices, *limits]))
    return prior, blocks


def _pass(call: Callable[..., Any], system: System, data: Data, sums: bool) -> tuple[Any, Tensor]:
    """`Statistics` if `sums` is set, or else the log-likelihood, and the doubtful members."""
    prior, blocks = _inputs(system, data)
    state, regression, scale = call(stages.begin, prior)
    tape = []
    for rows in blocks:
        tape.append(state)
        state, regression = call(stages.forward, rows, state, regression, scale)
    value, doubtful, delta = call(stages.conclude, regression)
    if not sums:
        return value, doubtful
    zero = torch.zeros_like(value)
    later = stages.nothing_after(blocks[0], zero)
    for rows in reversed(blocks):
        later = call(stages.backward, rows, tape.pop(), delta, later)
    equation, observation, initial = call(stages.collect, prior, delta, later)
    if system.R.dim() == 4:
        outer, precision = observation.outer[..., None], observation.precision[..., None]
        observation = observation._replace(outer=outer, precision=precision)
    return Statistics(value, zero, equation, observation, initial), doubtful


FUSED = FusedEngine(Compiler())
