"""The proposal of the importance samplers. Points are (draws, problems, size), on the CPU."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.quasirandom import SobolEngine

from pyrossm.kalman.torch.filtering import LOG_2PI

_FREEDOM, _HEAVY_SHARE = 3, 0.25


class Proposal(NamedTuple):
    """A normal mixed with a Student t, whose tails cover a variance's long way down to zero."""

    centre: Tensor  # (problems, size)
    root: Tensor  # (problems, size, size)

    def normal(self, count: int, generator: Generator | None) -> Tensor:
        white = torch.randn(count, *self.centre.shape, dtype=torch.float64, generator=generator)
        return self.centre + (white.transpose(0, 1) @ self.root.mT).transpose(0, 1)

    def draw(self, count: int, generator: Generator | None) -> Tensor:
        heavy, points = int(_HEAVY_SHARE * count), self.normal(count, generator)
        shape = heavy, len(self.centre), _FREEDOM
        squares = torch.randn(shape, dtype=torch.float64, generator=generator).square()
        stretch = squares.mean(2, keepdim=True).rsqrt()
        points[:heavy] = self.centre + (points[:heavy] - self.centre) * stretch
        return points

    def peak(self) -> Tensor:
        """The log density of the normal part at its centre."""
        return -self.centre.shape[1] * LOG_2PI / 2 - torch.linalg.slogdet(self.root)[1]

    def _whitened(self, points: Tensor) -> Tensor:
        """(problems, size, draws)."""
        return torch.linalg.solve(self.root, (points - self.centre).permute(1, 2, 0))

    def distance(self, points: Tensor) -> Tensor:
        """Mahalanobis's, squared."""
        return self._whitened(points).square().sum(1).T

    def log_density(self, points: Tensor) -> Tensor:
        distance, size = self.distance(points), self.centre.shape[1]
        power = (_FREEDOM + size) / 2
        constant = (
            math.lgamma(power) - math.lgamma(_FREEDOM / 2) - size / 2 * math.log(_FREEDOM / 2)
        )
        heavy = math.log(_HEAVY_SHARE) + constant - power * (distance / _FREEDOM).log1p()
        return self.peak() + heavy.logaddexp(math.log1p(-_HEAVY_SHARE) - distance / 2)

    def matched(self, points: Tensor, weights: Tensor) -> "Proposal":
        """Moved to the moments of points (draws, problems, size) with weights (draws, problems)."""
        white = self._whitened(points)
        mean = white @ weights.T[..., None]
        cov = ((white - mean) * weights.T[:, None]) @ (white - mean).mT
        return self.moved(mean[..., 0], cov, 1 / weights.square().sum(0))

    def moved(self, mean: Tensor, cov: Tensor, effective: Tensor) -> "Proposal":
        """Moved towards moments in its own whitened coordinates, but only as far as `effective`
        (problems,) draws can tell them."""
        size, effective = self.centre.shape[1], effective[:, None, None]
        trust = effective / (effective + 5 * size)
        cov = trust * cov + (1 - trust) * torch.eye(size, dtype=cov.dtype)
        shift = self.root @ mean[..., None] * effective / (effective + size)
        return Proposal(self.centre + shift[..., 0], self.root @ torch.linalg.cholesky(cov))


def standard_points(count: int, size: int, seed: int) -> tuple[Tensor, Tensor]:
    """Scrambled Sobol points (count, size) of the proposal with centre 0 and root I, and their log
    densities. `centre + root @ point` is then a draw from any other."""
    engine = SobolEngine(size + _FREEDOM, scramble=True, seed=seed)
    # Half a cell of the engine's grid keeps the points off zero.
    normal = torch.special.ndtri(
        engine.draw(count, dtype=torch.float64) + 2.0 ** -(engine.MAXBIT + 1)
    )
    points, heavy = normal[:, :size].clone(), int(_HEAVY_SHARE * count)
    points[:heavy] *= normal[:heavy, size:].square().mean(1, keepdim=True).rsqrt()
    standard = Proposal(points.new_zeros(1, size), torch.eye(size).to(points)[None])
    return points, standard.log_density(points[:, None])[:, 0]
