"""The edges of the parameter space: zero variances, and likelihoods that have no top."""

import torch
from torch import Tensor

from pyrossm.inference.geometry import Geometry, Terrain
from pyrossm.inference.ledger import Ledger
from pyrossm.inference.objective import Point, Surface
from pyrossm.inference.trees import choose, take, where_true
from pyrossm.model.domains import Box, Variances
from pyrossm.model.layout import Layout
from pyrossm.model.walls import TOUCHING


def settle(terrain: Terrain, ledger: Ledger, members: Tensor, point: Point) -> tuple[Point, Tensor]:
    """Move variances onto zero if they belong there, and off it if they do not.

    The gradient in a root vanishes at zero either way, so the climb cannot tell. Returns the
    points, and the mask of those that changed.
    """
    changed = torch.zeros_like(point.height, dtype=torch.bool)
    for release in (True, False) if terrain.roots else ():
        moved = [g.released() if release else g.snapped() for g in Geometry(terrain, point).roots]
        coordinates = torch.cat([point.coordinates[:, : terrain.plain], *moved], 1)
        trying = where_true((coordinates != point.coordinates).any(1) & ~changed)
        if not len(trying):
            continue
        old, trial = (
            take(point, trying),
            terrain.surface.evaluate(coordinates[trying], point.problem[trying]),
        )
        rounding = terrain.surface.rounding(old)
        taken = trial.height - old.height >= (rounding if release else -rounding)
        taken &= trial.statistics.degenerate == old.statistics.degenerate
        ledger.move(members[trying], trial, taken, "boundary")
        changed[trying[taken]] = True
        source = torch.zeros_like(members).index_copy(
            0, trying, torch.arange(len(trying)).to(trying)
        )
        point = choose(
            changed.new_zeros(len(changed)).index_copy(0, trying, taken), take(trial, source), point
        )
    return point, changed


def on_boundary(layout: Layout, coordinates: Tensor) -> Tensor:
    """The parameters (batch, size) at a bound, in a singular block, or held by a wall."""
    values = layout.natural(coordinates)
    out = (values <= layout.lower.to(values)) | (values >= layout.upper.to(values))
    for group in layout.groups:
        if type(group.domain) not in (Box, Variances):
            roots = group.domain.coordinates(values[:, group.at])
            pivots = (
                group.domain.lower.to(roots) == 0
                if len(roots[0]) > 2
                else torch.ones_like(out[0, group.at])
            )
            out[:, group.at] |= ((roots == 0) & pivots).any(1, keepdim=True)
    if layout.walls:
        beyond, slopes = layout.walls.measure(values)
        pressed = (beyond > -TOUCHING) & ~layout.walls.held(beyond) & (not layout.walls.exact)
        out |= ((slopes != 0) & pressed[..., None]).any(1)
    return out


class Collapse:
    """Recognises a likelihood that grows without limit.

    That happens when some cells come to be predicted exactly, so that their variance can shrink
    for ever. It shows in the precision of a column given all other cells, in the column's units.
    """

    def __init__(self, surface: Surface, start: Point, typical: Tensor) -> None:
        """`typical` (members, N) is the median square of a column's change between rows."""
        self.surface, self.typical = surface, typical
        self.certain, self.likely = surface.eps**-0.75, surface.eps**-0.5
        # Noise that is declared tiny is no collapse: only growth from the start counts.
        sharpness = self.sharpness(slice(None), start)
        self.typical = typical / (1000 * sharpness / self.likely).nan_to_num(1).clamp(min=1)

    def sharpness(self, members: Tensor | slice, point: Point) -> Tensor:
        """(members, N)."""
        sums = point.statistics.observation
        precision = (
            sums.precision if sums.precision.ndim == 2 else sums.precision.diagonal(dim1=1, dim2=2)
        )
        return precision * self.typical[members] / sums.count[:, None]

    def exact_cells(self, point: Point) -> Tensor:
        """About how many cells are being fitted exactly: each gains ½ as the log variance falls 1."""
        return -2 * (point.values * point.score * self.surface.regressions.in_noise).sum(1)
