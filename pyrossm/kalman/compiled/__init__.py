"""The compiled engine: machine code for CPU tensors, computed in float64, without autograd.

The modules here hold the mathematics, beginning with `kernel`. They are written with `codegen`,
which turns Python into LLVM, and read their arguments through `problem`. `runtime` chooses a
variant, compiles and caches it, and runs it. docs/architecture.md follows one line through all
three, and says how to debug a kernel.
"""

from torch import Tensor

from pyrossm.kalman.compiled.runtime.launch import Shortcuts, run
from pyrossm.kalman.types import Data, Moments, Statistics, Sums, System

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
    n, N = system.A.shape[2], data.y.shape[2]
    shapes = [
        (),
        *_shapes_of_sums(n, n + data.u.shape[2] + 1, (n, n)),
        *_shapes_of_sums(N, n + data.v.shape[2] + 1, tuple(system.R.shape[2:])),
        *_shapes_of_sums(n, 1, (n, n)),
    ]
    total, degenerate, *sums = run("statistics", system, data, shapes, shortcuts)
    return Statistics(total, degenerate, Sums(*sums[:5]), Sums(*sums[5:10]), Sums(*sums[10:]))


def _shapes_of_sums(d: int, k: int, noise: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [(d, k), noise, noise, (k, k), ()]
