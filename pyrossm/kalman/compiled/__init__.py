"""The compiled engine: machine code for CPU tensors, computed in float64, without autograd.

The modules here hold the mathematics, beginning with `kernel`. They are written with `codegen`,
which turns Python into LLVM, and read their arguments through `problem`. `runtime` chooses a
variant, compiles and caches it, and runs it. docs/architecture.md follows one line through all
three, and says how to debug a kernel.
"""

from torch import Tensor

from pyrossm.kalman.compiled.problem import Job
from pyrossm.kalman.compiled.runtime.launch import Shortcuts, run
from pyrossm.kalman.compiled.runtime.shapes import Shape
from pyrossm.kalman.types import EQUATIONS, Data, Moments, Statistics, Sums, System

_DEFAULT = Shortcuts()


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


def _shapes_of_sums(time: Shape, d: int, k: int, noise: Shape) -> list[Shape]:
    return [(*time, d, k), time + noise, time + noise, (*time, k, k), time]
