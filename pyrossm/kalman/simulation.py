"""Draws of the states, from the model and from their posterior. Both are reparameterised.

The latter use the simulation smoother of Durbin and Koopman (2002), A simple and efficient
simulation smoother for state space time series analysis, Biometrika 89.
"""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from pyrossm.kalman.devices import readable
from pyrossm.kalman.lean import marginals
from pyrossm.kalman.linalg import root, safe_sqrt
from pyrossm.kalman.torch import scan
from pyrossm.kalman.torch.engine import by_shape
from pyrossm.kalman.torch.filtering import ahead, batch_size, gathered, intercept, run_filter, times
from pyrossm.kalman.torch.recursions import AFFINE, forwards
from pyrossm.kalman.types import Data, System


def _noises(system: System, batch: int, T: int, generator: Generator | None) -> list[Tensor]:
    """The initial error (batch, 1, n), w (batch, T, n) and e (batch, T, N)."""
    found = []
    for cov, steps in ((system.P0[:, None], 1), (system.Q, T), (system.R, T)):
        shape = batch, steps, cov.shape[-1]
        white = torch.randn(shape, generator=generator, dtype=cov.dtype, device=cov.device)
        found.append(safe_sqrt(cov) * white if cov.dim() == 3 else times(root(cov), white))
    return found


def _states(system: System, initial: Tensor, onward: Tensor, pushes: Tensor) -> Tensor:
    """Row t of `onward` leads out of x_t, and row t of `pushes` is added on the way into it."""
    if system.initial_time == 0:
        initial = times(system.A[:, :1], initial) + pushes[:, :1]
    element = onward, ahead(pushes)[..., None]
    return forwards(scan.run, AFFINE, initial[..., None], *element, T=pushes.shape[1])[..., 0]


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
    if batch is None:
        batch = max(x.shape[0] for x in (*system.matrices().values(), u, v))
    error, w, e = _noises(system, batch, u.shape[1], generator)
    initial = system.m0[:, None] + error
    states = _states(system, initial, ahead(system.A), w + intercept(system.B, u, system.drift))
    y = times(system.C, states) + intercept(system.D, v, system.offset) + e
    return initial[:, 0], states, y


def _tame(states: Tensor) -> bool:
    """Whether the path is known to keep half the digits of its first steps. Only a CPU is asked."""
    if not readable(states):
        return False
    sizes = states.detach().abs()
    early = sizes[:, : states.shape[-1] + 2].amax(1)
    return bool((sizes.amax(1) * torch.finfo(sizes.dtype).eps ** 0.5 <= early).all())


def draw_states(
    system: System, data: Data, engine: str = "auto", generator: Generator | None = None
) -> tuple[Tensor, Tensor]:
    """One posterior draw a member: the state at `initial_time` (batch, n) and all (batch, T, n).

    Durbin and Koopman's simulation smoother: the error of the smoothed mean does not depend on the
    data, so the error made on a simulated series can be added to the mean for the real one.

    An explosive simulation would lose that error in rounding. It is then steered towards zero by
    the filter's gain on its own past y, a known input that leaves the error as it is.
    """
    data = gathered(data)
    initial, w, e = _noises(system, batch_size(system, data), data.y.shape[1], generator)
    A, C = ahead(system.A), system.C
    states = _states(system, initial, A, w)
    if not _tame(states):
        with torch.no_grad():
            gain = A @ run_filter(by_shape(system, data).run, system, data).update.gain().mT

        def steer(y: Tensor) -> Tensor:
            return pad(times(gain, y)[:, :-1], (0, 0, 1, 0))

        states = _states(system, initial, A - gain @ C, w - steer(e))
        system = system._replace(drift=system.drift + steer(times(C, states) + e))
    moments = marginals(system, data._replace(y=data.y - times(C, states) - e), engine)
    return initial[:, 0] + moments.initial_mean, states + moments.mean


def with_diffuse_start(
    system: System,
    data: Data,
    engine: str,
    generator: Generator | None,
    first: Tensor | None = None,
) -> System:
    """The system from which to simulate new series like `data`.

    A diffuse state has no distribution of its own, so it starts where the data put it: at `first`
    (batch, n) if that is given, and otherwise at a draw from its posterior.
    """
    if not system.diffuse:
        return system
    if first is None:
        first = draw_states(system, data, engine, generator)[0]
    diffuse = [k in system.diffuse for k in range(first.shape[1])]
    return system._replace(m0=first.where(torch.tensor(diffuse, device=first.device), system.m0))
