"""Moving a diffuse start to the first row that shows it.

A flat prior on x_1 is a flat prior on x_{k+1} too, but its density differs by |det A|^k. Where A is
estimated, k empty leading rows would therefore pull it towards zero. So each block of
`System.restart` stands still (its rows of A are those of the identity) until a cell that loads on
it is observed. Nothing else about the posterior changes from that row on.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pyrossm.kalman.devices import has_values
from pyrossm.kalman.linalg import identity
from pyrossm.kalman.types import Data, Moments, Statistics, System


def _waits(system: System, data: Data) -> Tensor | None:
    """The rows (b, n) that pass before each state's block first shows, or None if none do."""
    if not (own := [block for block in system.restart if set(block) <= set(system.diffuse)]):
        return None
    blocks = system.m0.new_tensor(
        [[k in block for block in own] for k in range(system.m0.shape[1])]
    )

    def shown(rows: slice) -> Tensor:
        seen = ~data.y[:, rows].isnan()
        seen = seen if data.index is None or len(seen) == 1 else seen[data.index]
        loads = (system.C[:, rows] != 0).to(blocks) @ blocks
        return torch.einsum("btc,btck->btk", seen.to(blocks), loads) > 0

    if has_values(data.y) and has_values(system.C) and shown(slice(1)).all():
        return None
    return (shown(slice(None)).byte().argmax(1).to(blocks) @ blocks.mT).long()


def _held(system: System, waits: Tensor, T: int) -> System:
    rows = torch.arange(T, device=waits.device)[:, None]
    still = (rows > 0) & (rows <= waits[:, None])
    return system._replace(
        A=torch.where(still[..., None], identity(system.A), system.A), restart=()
    )


def restarted(system: System, data: Data) -> System:
    """A system with the same likelihood and residuals, for an engine that ignores `restart`."""
    waits = _waits(system, data)
    return system if waits is None else _held(system, waits, data.y.shape[1])


def statistics(run: Callable[[System, Data], Statistics], system: System, data: Data) -> Statistics:
    """An engine's sums. Each step that stands still adds -I to the score, which is taken out."""
    if (waits := _waits(system, data)) is None:
        return run(system, data)
    found = run(_held(system, waits, data.y.shape[1]), data)
    found.state.score.diagonal(dim1=1, dim2=2).add_(waits)
    return found


def smooth(run: Callable[[System, Data], Moments], system: System, data: Data) -> Moments:
    """An engine's moments. Before a block first shows, they are those of its own dynamics."""
    if (waits := _waits(system, data)) is None:
        return run(system, data)
    T = data.y.shape[1]
    held, moving = run(_held(system, waits, T), data), run(system, data)
    early = torch.arange(T, device=waits.device)[:, None] < waits[:, None]
    pairs = early[..., None] | early[..., None, :]
    lagged = early[:, 1:, :, None] | early[:, :-1, None]
    masks = early, pairs, lagged, early, pairs, early[:, 0], pairs[:, 0]
    return Moments._make([*map(torch.where, masks, moving, held), held.log_likelihood])
