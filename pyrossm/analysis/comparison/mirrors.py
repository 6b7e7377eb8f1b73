"""The mirror images that the signs and the order of factors give a posterior.

The likelihood is the same at every image g(x) of a point. So the integral of the posterior over
all points equals its integral over one image of each, the one that faces the mode, if that takes
the prior mass of all the others. This holds whether the mirror modes overlap or lie far apart, and
whether or not the prior favours one of them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.inference.bayes.target import Target
from pyrossm.inference.symmetry import Symmetry, _moved, _turned

_MOST_IMAGES = 512
_ADVICE = "Fix the factors' orientation, for example with C='lower'."


class Folded(NamedTuple):
    values: Tensor  # (batch, size): the image that faces the mode
    gain: Tensor  # (batch,): the log of the factor on the density; -inf if facing another way
    even: Tensor  # (batch,): whether the prior is the same at all the images that it allows


def _group(turns: list[Tensor], states: int) -> list[Tensor]:
    """Every product of these signed permutations but the identity."""
    found = [torch.eye(states, dtype=torch.float64)]
    seen = {found[0].char().numpy().tobytes()}
    for known in found:
        for product in (turn @ known for turn in turns):
            if (key := product.char().numpy().tobytes()) not in seen:
                seen.add(key)
                found.append(product)
        if len(found) > _MOST_IMAGES:
            raise ModelError(
                f"The signs and the order of the factors give the posterior more than "
                f"{_MOST_IMAGES} mirror modes, too many to sum for the evidence. {_ADVICE}"
            )
    return found[1:]


class Mirrors:
    def __init__(self, target: Target) -> None:
        symmetry = Symmetry(target.layout)
        if symmetry.rotates:
            raise ModelError(
                "Any rotation of the factors fits equally well, so the posterior is a ring whose "
                f"evidence cannot be estimated from one mode. {_ADVICE}"
            )
        self.target, self.layout, self.penalty = target, symmetry.layout, target.penalty()
        self.turns = _group(symmetry.turns, self.layout.states)

    def _prior(self, values: Tensor, problem: Tensor) -> Tensor:
        density = self.penalty(values, problem)[0].nan_to_num(-math.inf, -math.inf, -math.inf)
        region = self.target.priors.region
        return density.where(region.holds(values), -math.inf) if region.walled else density

    def fold(self, values: Tensor, modes: Tensor, problem: Tensor) -> Folded:
        """Values and the modes of their problems are (batch, size)."""
        even = torch.ones(len(values), dtype=torch.bool)
        if not self.turns:
            return Folded(values, values.new_zeros(len(values)), even)
        goal = self.layout.matrix("C", modes)[:, 0]
        # Rows of unit length free the nearness of the columns' units.
        goal = goal / goal.square().sum(2, keepdim=True).clamp(min=1e-300)
        cross = goal.mT @ self.layout.matrix("C", values)[:, 0]
        own = total = self._prior(values, problem)
        best, nearest = values, cross.diagonal(dim1=1, dim2=2).sum(1)
        facing = own.isfinite()
        for turn in self.turns:
            image = _moved(self.layout, values, _turned(self.layout, values, turn[None]))
            prior, nearness = self._prior(image, problem), (turn * cross).sum((1, 2))
            total = total.logaddexp(prior)
            even = even & (prior.isinf() | ((prior - own).abs() < 1e-7))
            nearer = prior.isfinite() & (nearness > nearest)
            best, nearest = image.where(nearer[:, None], best), nearness.where(nearer, nearest)
            facing = facing & ~nearer
        return Folded(best, (total - own).where(facing, -math.inf), even)
