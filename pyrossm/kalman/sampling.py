"""Draws of the states, from the model and from their posterior. Both are reparameterised."""

import torch
from torch import Generator, Tensor

from pyrossm.kalman import scan
from pyrossm.kalman.engines import smooth
from pyrossm.kalman.filtering import batch_size, gathered, intercept
from pyrossm.kalman.linalg import root, safe_sqrt
from pyrossm.kalman.recursions import AFFINE, forwards, take
from pyrossm.kalman.types import Data, System


def simulate(
    system: System,
    u: Tensor,
    v: Tensor,
    generator: Generator | None = None,
    batch: int | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The state at `initial_time` (batch, n), the states (batch, T, n) and y (batch, T, N).

    u is (b, T, state inputs) and v is (b, T, observation inputs). Diffuse states start at m0.
    """
    T, first = u.shape[1], system.initial_time
    members = max(x.shape[0] for x in (*system[:10], u, v)) if batch is None else batch

    def noise(cov: Tensor, steps: int, mean: Tensor) -> Tensor:
        shape = members, steps, cov.shape[-1]
        white = torch.randn(shape, generator=generator, dtype=cov.dtype, device=cov.device)
        if cov.dim() == 3:
            return mean + (safe_sqrt(cov) * white)[..., None]
        return intercept(root(cov), white, mean[..., 0])

    initial = noise(system.P0[:, None], 1, system.m0[:, None, :, None])
    pushes = noise(system.Q, T, intercept(system.B, u, system.drift))
    element = (take(x, slice(first, None)) for x in (system.A, pushes))
    states = forwards(scan.run, AFFINE, initial, *element, T=T + 1 - first)[:, 1 - first :, :, 0]
    errors = noise(system.R, T, intercept(system.D, v, system.offset))
    return initial[:, 0, :, 0], states, intercept(system.C, states, errors[..., 0])[..., 0]


def draw_states(
    system: System, data: Data, engine: str = "auto", generator: Generator | None = None
) -> tuple[Tensor, Tensor]:
    """One posterior draw a member: the state at `initial_time` (batch, n) and all (batch, T, n).

    Durbin and Koopman's simulation smoother: the error of the smoothed mean does not depend on the
    data, so the error made on a simulated series can be added to the mean for the real one.
    """
    data = gathered(data)
    centred = system._replace(
        drift=torch.zeros_like(system.drift[:, :1]),
        offset=torch.zeros_like(system.offset[:, :1]),
        m0=torch.zeros_like(system.m0),
    )
    u, v = torch.zeros_like(data.u[:1]), torch.zeros_like(data.v[:1])
    initial, states, y = simulate(centred, u, v, generator, batch_size(system, data))
    moments = smooth(system, data._replace(y=data.y - y), engine)
    return initial + moments.initial_mean, states + moments.mean
