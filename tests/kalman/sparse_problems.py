"""Random problems whose matrices are mostly zeros."""

import torch

from tests.dense import random_problem
from tests.kalman.problems import noise


def thinned(seed, n=11, N=2, T=24, **settings):
    """A `random_problem` with a sparse A and C.

    Each member, and each row of a matrix that varies, has its zeros in other places.
    """
    system, data = random_problem(seed, n=n, N=N, T=T, **{"R": "diagonal"} | settings)
    kept = (noise(*system.A.shape, seed=seed) > 1.2) | torch.eye(n).roll(1, 0).bool()
    A = torch.linalg.qr(system.A).Q * kept * 0.3 + 0.8 * torch.eye(n).roll(1, 0)
    C = system.C * (noise(*system.C.shape, seed=seed + 1) > 0)
    return system._replace(A=A, C=C), data
