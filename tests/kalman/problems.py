"""Small problems written out by hand, and changes to a whole problem."""

import torch

from pyrossm.kalman import Data, System
from tests.dense import random_problem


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


def thinned(seed, n=11, N=2, T=24, **settings):
    """A `random_problem` with a sparse A and C.

    Each member, and each row of a matrix that varies, has its zeros in other places.
    """
    system, data = random_problem(seed, n=n, N=N, T=T, **{"R": "diagonal"} | settings)
    kept = (noise(*system.A.shape, seed=seed) > 1.2) | torch.eye(n).roll(1, 0).bool()
    A = torch.linalg.qr(system.A).Q * kept * 0.3 + 0.8 * torch.eye(n).roll(1, 0)
    C = system.C * (noise(*system.C.shape, seed=seed + 1) > 0)
    return system._replace(A=A, C=C), data
