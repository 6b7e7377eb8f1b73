"""Moving a diffuse start to the first row that shows it.

A flat prior on x_1 is a flat prior on x_{k+1} too, but its density differs by |det A|^k. Where A is
estimated, k empty leading rows would therefore pull it towards zero. So each block of
`System.restart` stands still (its rows of A are those of the identity) until a cell that loads on
it is observed. Nothing else about the posterior changes from that row on.

A known A keeps the likelihood of the flat prior on x_1. Its block stands still only through a wait
so long that A^k would lose a direction to rounding, and the factor |det A|^-k is then put back.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyrossm.kalman.devices import has_values
from pyrossm.kalman.linalg import identity
from pyrossm.kalman.types import Data, Moments, Statistics, System


def _waits(system: System, data: Data) -> Tensor | None:
    """The rows (b, n) that pass before each state's block first shows, or None if none do."""
    if not (system.restart and system.diffuse):
        return None
    flags = [[k in block.states for block in system.restart] for k in range(system.m0.shape[1])]
    blocks = torch.tensor(flags, dtype=system.m0.dtype, device=system.m0.device)

    def shown(rows: slice) -> Tensor:
        seen = ~data.y[:, rows].isnan()
        seen = seen if data.index is None or len(seen) == 1 else seen[data.index]
        loads = (system.C[:, rows] != 0).to(blocks) @ blocks
        return torch.einsum("btc,btck->btk", seen.to(blocks), loads) > 0

    if has_values(data.y) and has_values(system.C) and shown(slice(1)).all():
        return None
    waits = shown(slice(None)).byte().argmax(1)
    # An A that replaces the declared one may make other states depend on a block.
    links = (system.A != 0).any(1).to(blocks) @ blocks
    waits = waits * ((links * (1 - blocks)).sum(1) == 0)
    for k, (states, least) in enumerate(system.restart):
        if least is not None:
            invertible = _log_determinant(_own(system, states).detach(), waits[:, k]).isfinite()
            waits[:, k] *= (waits[:, k] >= least) & invertible
    if has_values(waits) and not waits.any():
        return None
    return (waits.to(blocks) @ blocks.mT).long()


def _own(system: System, states: tuple[int, ...]) -> Tensor:
    """A block's own part of A, of shape (b, t, states, states)."""
    return system.A[:, :, states][..., states]


def _log_jacobian(system: System, waits: Tensor) -> Tensor | float:
    """What standing still has added to the log-likelihood (b,) in the blocks whose A is known."""
    total: Tensor | float = 0.0
    for states, least in system.restart:
        if least is not None:
            total = total + _log_determinant(_own(system, states), waits[:, states[0]])
    return total


def _log_determinant(A: Tensor, wait: Tensor) -> Tensor:
    """Of the product of a block's A (b, t, states, states) over the steps of each `wait` (b,)."""
    rows, wait = torch.arange(A.shape[1], device=A.device), wait[:, None]
    count = wait if len(rows) == 1 else (rows > 0) & (rows <= wait)
    return (count * A.where(count[..., None, None] > 0, identity(A)).slogdet().logabsdet).sum(1)


def _too_early(system: System, waits: Tensor, T: int) -> Tensor:
    """The first rows (b, n) of each wait, from which a block would fade so far as to lose a
    direction to rounding, or a single state so far as to underflow."""
    rows, still = torch.arange(T, device=waits.device), _still(waits, T)[..., 0]
    early = waits.new_zeros(max(len(waits), len(system.A)), waits.shape[1])
    for states, _ in system.restart:
        factor = 1e8 if len(states) > 1 else torch.finfo(system.A.dtype).max ** 0.3
        rate = -_own(system, states).detach().slogdet().logabsdet.nan_to_num(0, 0, 0)
        fading = (rate * still[..., states[0]]).flip(1).cumsum(1).flip(1)  # from each row onwards
        early[:, states] = (rows * (fading > math.log(factor))).amax(1, keepdim=True)
    return early


def _still(waits: Tensor, T: int) -> Tensor:
    """Which rows of A (b, T, n, 1) stand still."""
    rows = torch.arange(T, device=waits.device)[:, None]
    return ((rows > 0) & (rows <= waits[:, None]))[..., None]


def _held(system: System, waits: Tensor, T: int) -> System:
    A = torch.where(_still(waits, T), identity(system.A), system.A)
    return system._replace(A=A, restart=())


def restarted(system: System, data: Data) -> System:
    """A system with the same residuals, for an engine that ignores `restart`."""
    waits = _waits(system, data)
    return system if waits is None else _held(system, waits, data.y.shape[1])


def log_likelihood(run: Callable[[System, Data], Tensor], system: System, data: Data) -> Tensor:
    """An engine's log-likelihood."""
    if (waits := _waits(system, data)) is None:
        return run(system, data)
    return run(_held(system, waits, data.y.shape[1]), data) - _log_jacobian(system, waits)


def statistics(run: Callable[[System, Data], Statistics], system: System, data: Data) -> Statistics:
    """An engine's sums. Each step that stands still adds -I to the score, which is taken out."""
    if (waits := _waits(system, data)) is None:
        return run(system, data)
    T = data.y.shape[1]
    found = run(_held(system, waits, T), data)
    if (score := found.state.score).dim() == 3:
        score.diagonal(dim1=1, dim2=2).add_(waits)
    else:
        score[..., : waits.shape[1]].masked_fill_(_still(waits, T), 0)
    return found._replace(log_likelihood=found.log_likelihood - _log_jacobian(system, waits))


def smooth(run: Callable[[System, Data], Moments], system: System, data: Data) -> Moments:
    """An engine's moments. Before a block first shows, they are those of its own dynamics, as far
    back as rounding allows."""
    if (waits := _waits(system, data)) is None:
        return run(system, data)
    T = data.y.shape[1]
    held, moving = (run(_held(system, x, T), data) for x in (waits, _too_early(system, waits, T)))
    early = torch.arange(T, device=waits.device)[:, None] < waits[:, None]
    pairs = early[..., None] | early[..., None, :]
    lagged = early[:, 1:, :, None] | early[:, :-1, None]
    masks = early, pairs, lagged, early, pairs, early[:, 0], pairs[:, 0]
    value = held.log_likelihood - _log_jacobian(system, waits)
    return Moments._make([*map(torch.where, masks, moving, held), value])
