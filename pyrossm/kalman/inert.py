"""States that are zero at all times, whose explosive dynamics must not overflow the others."""

import torch
from torch import Tensor

from pyrossm.kalman.linalg import diagonal
from pyrossm.kalman.types import System


def without_inert_states(system: System) -> System | None:
    """The same model with such states cut out of A, or None if there are none.

    Powers of A overflow along them all the same, and infinity times zero is NaN.
    """
    A, B, drift, Q = (
        x.detach() != 0 for x in (system.A, system.B, system.drift, diagonal(system.Q))
    )
    alive = (B.any(3) | drift | Q).any(1) | (system.m0 != 0) | (diagonal(system.P0) != 0)
    alive[:, list(system.diffuse)] = True
    links: Tensor = A.any(1)
    while not (more := alive | (links & alive[:, None]).any(2)).equal(alive):
        alive = more
    if not (links & ~alive[:, None]).any():
        return None
    return system._replace(A=torch.where(alive[:, None, None], system.A, 0))
