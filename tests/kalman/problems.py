"""Small problems written out by hand, and changes to a whole problem."""

import numpy as np
import torch

from pyrossm.kalman import Data, System


def problem(y, *, A, Q, C, R, P0, m0=None, drift=None, offset=None, B=None, u=None, **settings):
    """One member with constant matrices, from nested lists."""

    def tensor(value, *shape):
        value = torch.zeros(shape) if value is None else value
        return torch.as_tensor(value, dtype=torch.float64)[None]

    n, N, T = len(A), len(C), len(y)
    constant = (
        *(tensor(A), tensor(B, n, 0), tensor(drift, n), tensor(Q)),
        *(tensor(C), tensor(None, N, 0), tensor(offset, N), tensor(R)),
    )
    system = System(*(x[None] for x in constant), tensor(m0, n), tensor(P0), **settings)
    return system, Data(tensor(y).reshape(1, T, N), tensor(u, T, 0), tensor(None, T, 0))


def convert(system, data, change):
    """Apply `change` to every floating-point tensor."""
    return (
        System(*map(change, system[:10]), *system[10:]),
        Data(*map(change, data[:3]), *data[3:]),
    )


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def uncompiled(stage, *arguments):
    """Runs a stage of the fused engine as it is. NumPy would report torch's NaN as its own."""
    with np.errstate(all="ignore"):
        return stage(*arguments)
