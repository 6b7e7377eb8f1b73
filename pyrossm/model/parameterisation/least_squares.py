"""Parameters at which computed entries come near given numbers, for starts and for assignments.

This is the Gauss-Newton method with a line search (Nocedal and Wright 2006, section 10.3), for a
batch. A variance is compared with its target as a ratio, so that the result has no unit of measure.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from pyrossm.model.parameterisation.parameter_map import ParameterMap
from pyrossm.model.spec.literals import COVARIANCES

_UNDEFINED = 1e6  # the misfit of an entry that is not finite, or of a variance that is not positive
_LENGTHS = (1, 0.5, 0.1, 1e-2, 1e-4)


class LeastSquares:
    """Targets are (batch, t or 1, *stored shape), on the reference rows. NaN leaves one open."""

    def __init__(self, parameterisation: ParameterMap, targets: Mapping[str, Tensor]) -> None:
        self.parameterisation, self.goals = parameterisation, {}
        for name, target in targets.items():
            size = target.nan_to_num(0).abs()
            is_variance = torch.full_like(size[0, 0], name in COVARIANCES, dtype=torch.bool)
            if name in COVARIANCES and size.ndim == 4:
                sd, is_variance = size.diagonal(0, 2, 3).sqrt(), is_variance.triu().tril()
                size = sd[..., None] * sd[..., None, :]
            largest = size.flatten(1).amax(1).view(-1, *[1] * (size.ndim - 1))
            # Rates, like variances, may each have another power of a unit.
            apart = name in COVARIANCES or (name == "A" and parameterisation.context.continuous)
            size = size.where((size > 0) & apart, largest.where(largest > 0, 1))
            parts = (target, size, is_variance & (target > 0))
            entries, slot = parameterisation.dependence[name].entry.unique(return_inverse=True)
            self.goals[name] = entries, slot, *(x.flatten(2)[..., entries] for x in parts)

    def _residuals(self, name: str, values: Tensor) -> tuple[Tensor, Tensor]:
        """Of values (..., batch, size): as differences, and with variances as log ratios."""
        entries, _, target, size, is_variance = self.goals[name]
        found = self.parameterisation.matrix(name, values).flatten(values.ndim)[..., entries]
        plain = torch.where(target.isnan(), 0 * found, (found - target) / size)
        return plain, torch.where(is_variance, (found / size).log(), plain)

    def misfit(self, values: Tensor) -> Tensor:
        """(..., batch). It grows only as a logarithm, so that one wild entry hides no other."""
        each = (self._residuals(name, values)[1].asinh().square() for name in self.goals)
        return sum(x.nan_to_num(_UNDEFINED, _UNDEFINED).mean(-2).sum(-1) for x in each)  # type: ignore[return-value]

    def _best(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """Of candidates (k, batch, size). The first wins a tie."""
        bounds = (
            x.to(candidates) for x in (self.parameterisation.lower, self.parameterisation.upper)
        )
        candidates = candidates.clamp(*bounds)
        misfit, best = self.misfit(candidates).min(0)
        return candidates[best, torch.arange(len(best), device=best.device)], misfit

    def scan(self, values: Tensor, movable: Tensor) -> Tensor:
        """Try each of the `movable` values (batch, size) in turn at every order of magnitude, since
        nothing else tells the units of b in `exp(b*price)`."""
        sizes = torch.logspace(-12, 12, 25, dtype=values.dtype, device=values.device)
        ladder = torch.cat([sizes, -sizes])[:, None]
        for k in movable.any(0).nonzero()[:, 0].tolist():
            candidates = values.repeat(len(ladder) + 1, 1, 1)
            bounds = self.parameterisation.lower[k], self.parameterisation.upper[k]
            inside = movable[:, k] & (ladder > bounds[0]) & (ladder < bounds[1])
            candidates[1:, :, k] = torch.where(inside, ladder, values[:, k])
            values = self._best(candidates)[0]
        return values

    def rescale(self, values: Tensor, movable: Tensor) -> Tensor:
        """Try the `movable` values (batch, size) together at every order of magnitude, so that the
        standard deviations or the factor of a covariance begin in the data's units."""
        sizes = torch.logspace(-12, 12, 25, dtype=values.dtype, device=values.device).roll(13)
        return self._best(torch.where(movable, values * sizes[:, None, None], values))[0]

    def solve(self, values: Tensor, movable: Tensor, rounds: int, enough: float) -> Tensor:
        """Improve the `movable` values (batch, size) while a round cuts the misfit by the share
        `enough`."""
        at, misfit = movable.any(0).nonzero()[:, 0], self.misfit(values)
        lengths = values.new_tensor(_LENGTHS)[:, None, None, None]
        for _ in range(rounds * bool(len(at))):
            steps = (lengths * self._steps(values, movable, at)).flatten(0, 1)
            moved = values.expand(len(steps), -1, -1).index_add(2, at, steps.nan_to_num(0, 0, 0))
            before, (values, misfit) = misfit, self._best(torch.cat([values[None], moved]))
            if not ((misfit < (1 - enough) * before) & (misfit > enough**8)).any():
                break
        return values

    def _steps(self, values: Tensor, movable: Tensor, at: Tensor) -> Tensor:
        """(3, batch, len(at)): for the differences, for the log ratios, and for those with
        Marquardt's damping."""
        normal = gradient = values.new_zeros(())
        for name, (_, slot, target, size, is_variance) in self.goals.items():
            residuals = torch.stack(self._residuals(name, values))
            pairs = self.parameterisation.derivatives(name, values)[0]
            design = values.new_zeros(*residuals.shape[1:], len(at))
            own = self.parameterisation.dependence[name].parameter
            kept = torch.isin(own, at)
            design[:, :, slot[kept], torch.searchsorted(at, own[kept])] = pairs[..., kept]
            weight = ~target.isnan() / size
            ratio = torch.where(is_variance, 1 + residuals[0], 1)
            design = torch.stack([design * weight[..., None], design * (weight / ratio)[..., None]])
            design = (design * residuals.isfinite()[..., None]).nan_to_num(0, 0, 0).flatten(2, 3)
            normal = normal + design.mT @ design
            gradient = gradient + design.mT @ residuals.nan_to_num(0, 0, 0).flatten(2)[..., None]
        return self._damped(normal, gradient, values[:, at], movable[:, at], at)

    def _damped(
        self, normal: Tensor, gradient: Tensor, values: Tensor, movable: Tensor, at: Tensor
    ) -> Tensor:
        lower, upper = (
            x.to(values)[at] for x in (self.parameterisation.lower, self.parameterisation.upper)
        )
        pressed = torch.where(gradient[..., 0] > 0, values <= lower, values >= upper)
        scale = (normal.diagonal(0, 2, 3).rsqrt() * (movable & ~pressed)).nan_to_num(0, 0)[
            ..., None
        ]
        damping = values.new_tensor([1e-10, 1e-10, 0.1])[:, None, None, None]
        unit = (scale * normal * scale.mT)[[0, 1, 1]] + damping * torch.eye(len(at)).to(values)
        solved = torch.linalg.solve_ex(unit, (scale * gradient)[[0, 1, 1]]).result
        return -(scale[[0, 1, 1]] * solved)[..., 0]
