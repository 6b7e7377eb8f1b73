"""New data from resampled innovations (Stoffer and Wall), with gaps and diffuse starts.

Given the parameters and the pattern of gaps, y is an affine function of its standardised
innovations. So a replicate is the real y plus the response to a change in those, and the response
needs neither inputs nor intercepts. A cell without an innovation, because it is still diffuse or
is predicted exactly, keeps its prediction error.
"""

import torch
from torch import Generator, Tensor

from pyrossm import kalman
from pyrossm.kalman import Data, System
from pyrossm.kalman.linalg import identity
from pyrossm.kalman.torch.engine import by_shape
from pyrossm.kalman.torch.filtering import ahead, run_filter


class InnovationsForm:
    """Of some series. The filter is that of `kalman.filtering`: ordinary given delta, the
    diffuse or huge part of the initial state, which is then estimated by regression.
    """

    def __init__(self, system: System, data: Data) -> None:
        self.y = data.y
        self.standardised = kalman.innovations(system, data, full=False).standardised
        filtered = run_filter(by_shape(system, data).run, system, data)
        update, used, unit = filtered.update, ~self.standardised.isnan(), identity(data.y)
        whiten, gain = update.absorb(unit)
        colour = torch.linalg.solve_triangular(whiten, unit, upper=False, unitriangular=True)
        gradient, root = filtered.innovations[..., 1:], filtered.so_far(skip_own_row=True).root
        loading = gradient @ root * used[..., None]
        variances = torch.diag_embed(update.variances.where(used, 1))
        A = ahead(system.A)
        parts = (
            torch.linalg.cholesky_ex(variances + loading @ loading.mT).L,
            gradient @ root @ root.mT * used[..., None],
            gradient.mT * update.weights.mT,
            colour,
            update.design,
            A @ update.keep,
            A @ gain,
        )
        self._parts = [x.expand(*data.y.shape[:2], -1, -1) for x in parts]

    def data(self, standardised: Tensor) -> Tensor:
        """The y (copies, series, T, N) that has these innovations, in the same shape."""
        changes = (standardised - self.standardised).nan_to_num(0).permute(1, 2, 3, 0)
        errors = self._parts[0] @ changes
        mean = errors.new_zeros(len(errors), self._parts[4].shape[-1], errors.shape[-1])
        score, rows = torch.zeros_like(mean), []
        steps = zip(*(x.unbind(1) for x in (errors, *self._parts[1:])), strict=True)
        for error, learnt, learn, colour, design, carry, gain in steps:
            innovation = torch.baddbmm(error, learnt, score)
            score = torch.baddbmm(score, learn, innovation)
            rows.append(colour @ torch.baddbmm(innovation, design, mean))
            mean = torch.baddbmm(gain @ rows[-1], carry, mean)
        return self.y + torch.stack(rows, 1).permute(3, 0, 1, 2)


def resample(standardised: Tensor, copies: int, generator: Generator | None) -> Tensor:
    """Centred draws (copies, problems, rows, N) from each problem's own innovations.

    Whole rows are drawn, which keeps any dependence between columns that the model misses. A gap in
    the drawn row is filled from its column.
    """
    seen = ~standardised.isnan()
    centred = standardised - standardised.nanmean(1, keepdim=True)

    def draw(available: Tensor) -> Tensor:
        shape, kind = (copies, *available.shape), {"device": seen.device, "dtype": torch.float64}
        ranks = torch.rand(shape, generator=generator, **kind) * available.sum(1, keepdim=True)  # type: ignore[call-overload]
        rows = (~available).argsort(dim=1, stable=True).expand(shape).gather(2, ranks.long())
        return centred.expand(copies, -1, -1, -1).gather(2, rows.expand(-1, -1, -1, seen.shape[2]))

    drawn = draw(seen.any(2, keepdim=True))
    return drawn.where(~drawn.isnan(), draw(seen)).where(seen, torch.nan)
