"""The compiled engine: machine code for CPU tensors, computed in float64, without autograd.

The modules here hold the mathematics, beginning with `kernel`. They are written with `codegen`,
which turns Python into LLVM, and read their arguments through `problem`. `runtime` chooses a
variant, compiles and caches it, and runs it. docs/architecture.md follows one line through all
three, and says how to debug a kernel.
"""

import math

import torch
from torch import Tensor

from pyrossm.kalman.compiled.problem import Job
from pyrossm.kalman.compiled.runtime.launch import Shortcuts, is_sparse, run
from pyrossm.kalman.compiled.runtime.shapes import Shape, check_further, checked_batch
from pyrossm.kalman.types import EQUATIONS, MANY_STATES, Data, Moments, Statistics, Sums, System

_DEFAULT = Shortcuts()
_LEAN = Shortcuts(specialise_from=math.inf)  # these jobs are neither unrolled nor collapsed


def log_likelihood(system: System, data: Data, shortcuts: Shortcuts = _DEFAULT) -> Tensor:
    """The log density of the observed cells, from the filter alone."""
    return run("log_likelihood", system, data, [], shortcuts)[0]


def smooth(system: System, data: Data, shortcuts: Shortcuts = _DEFAULT) -> Moments:
    """The filtered and smoothed moments of every state."""
    T, n = data.y.shape[1], system.A.shape[2]
    shapes = [(T, n), (T, n, n), (T - 1, n, n), (T, n), (T, n, n), (n,), (n, n)]
    total, *moments = run("smooth", system, data, shapes, shortcuts)
    return Moments._make([*moments, total])


def statistics(system: System, data: Data, shortcuts: Shortcuts = _DEFAULT) -> Statistics:
    """The log-likelihood, and the sums that give its gradient and EM's steps."""
    return stepwise(system, data, (), shortcuts)


def stepwise(
    system: System, data: Data, equations: tuple[str, ...], shortcuts: Shortcuts = _DEFAULT
) -> Statistics:
    """`statistics`, with the sums of the named equations kept for each step."""
    T, N, n = data.y.shape[1], data.y.shape[2], system.A.shape[2]
    flags = [name in equations for name in EQUATIONS]
    state, observation = ((T,) if flag else () for flag in flags)
    shapes = [
        *_shapes_of_sums(state, n, n + data.u.shape[2] + 1, (n, n)),
        *_shapes_of_sums(observation, N, n + data.v.shape[2] + 1, tuple(system.R.shape[2:])),
        (),
        *_shapes_of_sums((), n, 1, (n, n)),
    ]
    job: Job = "stepwise" if equations else "statistics"
    total, *found = run(job, system, data, shapes, shortcuts, flags)
    return Statistics(total, found[10], Sums(*found[:5]), Sums(*found[5:10]), Sums(*found[11:]))


def marginals(
    system: System, data: Data, rows: Tensor, combinations: Tensor, shortcuts: Shortcuts = _LEAN
) -> list[Tensor]:
    """The log-likelihood, then the other fields of `kalman.Marginals`."""
    T, n = data.y.shape[1], system.A.shape[2]
    check_further(checked_batch(system, data), T, n, rows, combinations)
    shapes = [(T, n), (T, n), (T, combinations.shape[2]), (rows.shape[1], n, n), (n,), (n, n)]
    further = rows.long(), combinations.to("cpu", torch.float64)
    return run("marginals", system, data, shapes, shortcuts, further=further)


def filter_rows(
    system: System, data: Data, rows: Tensor, shortcuts: Shortcuts = _LEAN
) -> list[Tensor]:
    """The log-likelihood; the filtered means and covariances at `rows`; each cell's mean and
    variance given the earlier rows; and its error and precision given the cells to its left too."""
    (_, T, N), n = data.y.shape, system.A.shape[2]
    check_further(checked_batch(system, data), T, n, rows, None)
    shapes = [(rows.shape[1], n), (rows.shape[1], n, n), *[(T, N)] * 4]
    return run("filter", system, data, shapes, shortcuts, further=[rows.long()])


def disturbances(system: System, data: Data, shortcuts: Shortcuts = _LEAN) -> list[Tensor]:
    """The log-likelihood, then the fields of `kalman.Disturbances`, with diagonals for matrices."""
    (_, T, N), n = data.y.shape, system.A.shape[2]
    found = run("disturbances", system, data, [(T, n), (T, n), (T, N), (T, N)], shortcuts)
    for of_states in found[1:3]:
        of_states[:, : system.initial_time] = 0
    return found


def defers_gradient(system: System) -> bool:
    """Whether a pass is so dear that a gradient should wait until autograd asks for it."""
    return system.A.shape[2] >= MANY_STATES and is_sparse(system, _DEFAULT)


def _shapes_of_sums(time: Shape, d: int, k: int, noise: Shape) -> list[Shape]:
    return [(*time, d, k), time + noise, time + noise, (*time, k, k), time]
