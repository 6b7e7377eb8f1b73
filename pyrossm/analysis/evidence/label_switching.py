"""The mirror images that the signs and the order of factors give a posterior.

The likelihood is the same at every image g(x) of a point. So the integral of the posterior over
all points equals its integral over one image of each, the one nearest the mode, if that takes
the prior mass of all the others. This holds whether the mirror modes overlap or lie far apart, and
whether or not the prior favours one of them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.inference.bayes.target import Target
from pyrossm.inference.rotation import Symmetry, flipped, rotated
from pyrossm.model.parameterisation.interface import Parameterisation

_MOST_IMAGES = 512
_ADVICE = "Fix the factors' orientation, for example with C='lower'."


class Folded(NamedTuple):
    values: Tensor  # (batch, size): the image nearest the mode
    gain: Tensor  # (batch,): the log of the factor on the density; -inf if another image is nearer
    even: Tensor  # (batch,): whether the prior is the same at all the images that it allows


def _group(parameterisation: Parameterisation, rotations: list[Tensor], flips: int) -> list[Tensor]:
    """The products of these signed permutations: one for each way to move the parameters.

    Each has 2 ** `flips` images.
    """
    point = torch.arange(1.0, parameterisation.size + 1, dtype=torch.float64).add(0.5).log()[None]

    def action(rotation: Tensor) -> tuple[int, ...]:
        return tuple((1e6 * rotated(parameterisation, point, rotation)[0]).round().long().tolist())

    found = [torch.eye(parameterisation.states, dtype=torch.float64)]
    seen = {action(found[0])}
    for known in found:
        for product in (rotation @ known for rotation in rotations):
            if (key := action(product)) not in seen:
                seen.add(key)
                found.append(product)
        if len(found) * 2**flips > _MOST_IMAGES:
            raise ModelError(
                "The signs and the order of the factors give the posterior more than "
                f"{_MOST_IMAGES} mirror modes, too many to sum for the evidence. {_ADVICE}"
            )
    return found[1:]


class LabelSwitching:
    def __init__(self, target: Target) -> None:
        symmetry = Symmetry(target.parameterisation)
        if symmetry.rotates:
            raise ModelError(
                "Any rotation of the factors fits equally well, so the posterior is a ring whose "
                f"evidence cannot be estimated from one mode. {_ADVICE}"
            )
        self.target = target
        self.parameterisation = symmetry.parameterisation
        self.penalty = target.penalty()
        # A prior on one side of zero has made its choice of sign.
        open_ = (target.priors.lower < 0) & (target.priors.upper > 0)
        self.signs = [own for own in symmetry.signs if open_[own].all()]
        self.rotations = _group(self.parameterisation, symmetry.rotations, len(self.signs))
        self.mirrored = bool(self.rotations or self.signs)

    def _images(self, values: Tensor) -> Iterator[Tensor]:
        for rotation in (None, *self.rotations):
            images = [
                values if rotation is None else rotated(self.parameterisation, values, rotation)
            ]
            for own in self.signs:
                images += [flipped(image, own) for image in images]
            yield from images[rotation is None :]

    def _prior(self, values: Tensor, problem: Tensor) -> Tensor:
        density = self.penalty(values, problem)[0].nan_to_num(-math.inf, -math.inf, -math.inf)
        region = self.target.priors.region
        return density.where(region.holds(values), -math.inf) if region.constrained else density

    def fold(self, values: Tensor, modes: Tensor, widths: Tensor, problem: Tensor) -> Folded:
        """Values, and the modes and widths of their posteriors, are (batch, size)."""
        even = torch.ones(len(values), dtype=torch.bool)
        if not self.mirrored:
            return Folded(values, values.new_zeros(len(values)), even)
        # A mode may be its own mirror image, and every point would then tie with its own.
        anchor = modes + 0.01 * widths * torch.arange(1.0, values.shape[1] + 1).sin()

        def distance(x: Tensor) -> Tensor:
            return ((x - anchor) / widths).square().sum(1)

        own = total = self._prior(values, problem)
        best, nearest = values, own.isfinite()
        for image in self._images(values):
            prior = self._prior(image, problem)
            total = total.logaddexp(prior)
            even = even & (prior.isinf() | ((prior - own).abs() < 1e-7))
            nearer = prior.isfinite() & (distance(image) < distance(best))
            best, nearest = image.where(nearer[:, None], best), nearest & ~nearer
        return Folded(best, (total - own).where(nearest, -math.inf), even)
