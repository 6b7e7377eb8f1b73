"""A stationary start without a Lyapunov equation to solve in each pass.

Where the stationary states' A is known, as in a moving average, their P0 is a fixed linear map of
the entries of Q.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.kalman.linalg import lyapunov, under_torch_func
from pyrossm.model.parameterisation.parameter_map import ParameterMap

_MOST_ENTRIES = 9


class KnownDynamics(NamedTuple):
    entries: Tensor  # (k,): the positions in the flattened Q that can be other than zero
    basis: Tensor  # (k, n * n): the P0 for a unit in each

    def covariance(self, Q: Tensor) -> Tensor:
        """The stationary P0 for Q (..., n, n)."""
        return (Q.flatten(-2).index_select(-1, self.entries) @ self.basis).view(Q.shape)

    def adjoint(self, gradient: Tensor) -> Tensor:
        """A gradient (..., n, n) in P0 as one in those entries of Q, with zero in the others."""
        flat = gradient.flatten(-2)
        own = torch.zeros_like(flat).index_copy_(-1, self.entries, flat @ self.basis.T)
        return own.view(gradient.shape)


def known_dynamics(parameterisation: ParameterMap) -> KnownDynamics | None:
    """The map, if there is one with few entries and no derivative is being recorded."""
    recorded = torch.is_grad_enabled() or under_torch_func()
    return None if recorded else _known_dynamics(parameterisation)


@lru_cache(maxsize=8)
def _known_dynamics(p: ParameterMap) -> KnownDynamics | None:
    A, Q, inside = p.declared["A"], p.declared["Q"], np.isin(range(p.states), p.stationary)
    entries = np.flatnonzero(Q.support() & inside & inside[:, None])
    moves = inside[A.pattern.row].any() or A.fixed.requires_grad or Q.fixed.requires_grad
    if moves or A.batch_shape or p.context.continuous or len(entries) > _MOST_ENTRIES:
        return None
    at = torch.from_numpy(entries).to(p.like.device)
    units = p.like.new_zeros(len(at), p.states**2).scatter_(1, at[:, None], 1)
    block = p.fixed["A"][0] * torch.from_numpy(inside & inside[:, None]).to(p.like)
    basis = lyapunov(block, units.view(len(at), p.states, p.states)).flatten(1)
    return KnownDynamics(at, basis) if basis.isfinite().all() else None
