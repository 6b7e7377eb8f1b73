"""The priors of one parameterisation, joined.

The priors are independent in the "parts": the values, with each covariance of a full or
equicorrelated block replaced by a correlation. Each is truncated to its bounds and renormalised,
and their product is cut to the region within the constraints and renormalised again.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.priors.bijectors import Bijector, bijectors
from pyrossm.model.priors.correlations import correlated_blocks
from pyrossm.model.priors.region import Region
from pyrossm.model.priors.scalar_priors import FAMILIES, ScalarPrior
from pyrossm.model.priors.scalars import KERNELS, Scalars

UNIFORM_CORRELATIONS = ScalarPrior("LKJ", (1.0,))

_TRIALS = 1 << 13
_MOST_ROUNDS = 32
_ENOUGH_HITS, _FEWEST_HITS = 6000, 100


class Priors:
    """The priors of some or all parameters, by position. It never changes, so models share it."""

    def __init__(
        self, parameterisation: Parameterisation, scalar_priors: Mapping[int, ScalarPrior]
    ) -> None:
        self.parameterisation = parameterisation
        self.given = dict(scalar_priors)
        self.region = Region(parameterisation)
        self.blocks = [
            block
            for block in correlated_blocks(parameterisation)
            if any(k in scalar_priors for k in block.variances + block.correlations)
        ]
        self.block_of = {k: block for block in self.blocks for k in block.correlations}
        self.scalar_priors = dict.fromkeys(self.block_of, UNIFORM_CORRELATIONS) | self.given
        self.lower, self.upper = self.region.bounds()
        self._scalars: dict[tuple[Any, ...], Scalars] = {}
        for k in self.scalar_priors:
            self._truncate(k)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Priors":
        return self

    def _standard(self, k: int, of_matrix: bool = False) -> tuple[Any, ...]:
        family, arguments = self.scalar_priors[k]
        if k in self.block_of:
            return self.block_of[k].scalar_prior(k, arguments[0], of_matrix)
        return FAMILIES[family].standard(*arguments)

    def _support(self, k: int) -> tuple[float, float]:
        kernel, location, scale, *_ = self._standard(k)
        location, scale = float(np.ravel(location)[0]), float(np.ravel(scale)[0])
        low, high = (location + scale * edge for edge in KERNELS[kernel][1:])
        return 0.0 if FAMILIES[self.scalar_priors[k].family].half else low, high

    def _truncate(self, k: int) -> None:
        scalar_prior, (low, high) = self.scalar_priors[k], self._support(k)
        lower, upper = float(self.lower[k]), float(self.upper[k])
        if max(low, lower) >= min(high, upper):
            raise ModelError(
                f"`{self.parameterisation.names[k]}` must lie between {lower:g} and {upper:g}, "
                f"where its prior {scalar_prior.text()} has no mass."
            )
        self.lower[k], self.upper[k] = max(low, lower), min(high, upper)

    def scalars(self, at: Sequence[int], of_matrix: bool = False) -> Scalars:
        """The priors of these parts."""
        key = (of_matrix, *at)
        if key not in self._scalars:
            forms = [self._standard(k, of_matrix) for k in at]
            self._scalars[key] = Scalars(forms, self.lower[list(at)], self.upper[list(at)])
        return self._scalars[key]

    def constant(self, at: Sequence[int]) -> Tensor:
        """What the kernels of these parts lack together, for each problem or for all."""
        each = self.scalars(at).constant
        for _, k in (~each.isfinite()).nonzero()[:1].tolist():
            raise ModelError(
                f"The prior {self.scalar_priors[at[k]].text()} of "
                f"`{self.parameterisation.names[at[k]]}` has no mass to speak of within its "
                "bounds. Move or widen it."
            )
        constrained = bool(set(at) & set(self.region.constrained))
        return each.sum(1) - self._log_mass if constrained else each.sum(1)

    def texts(self) -> dict[str, str]:
        """Each prior in words, by parameter name."""
        out = {}
        for k in (k for k in self.parameterisation.reading_order if k in self.scalar_priors):
            text, (low, high) = self.scalar_priors[k].text(), self._support(k)
            if k in self.block_of:
                text += " on the correlation"
            elif self.lower[k] > low or self.upper[k] < high:
                text += f" on [{self.lower[k]:g}, {self.upper[k]:g}]"
            if any(np.size(x) > 1 and np.ptp(x) > 0 for x in self.scalar_priors[k].arguments):
                text += " for the first series"
            out[self.parameterisation.names[k]] = text
        return out

    # ---- the constraints

    def require_density(self) -> None:
        """Refuse a declaration on which no density in the entries exists."""
        if (
            self.parameterisation.constraints.exact
            and self.parameterisation.constraints.radius is not None
        ):
            raise ModelError(
                "A's spectral radius is `exactly` a value, which leaves its entries no volume for "
                "a prior to cover. Declare it `at_most` that value, or fit by em, mle or map."
            )

    @cached_property
    def bijectors(self) -> list[Bijector]:
        return bijectors(self.region, self.lower, self.upper)

    def holds(self, constrained: Tensor) -> Tensor:
        """Whether values (..., constrained parameters) respect the constraints."""
        flat = constrained.detach().reshape(-1, constrained.shape[-1]).cpu().double()
        values = flat.new_zeros(len(flat), self.parameterisation.size)
        values[:, self.region.constrained] = flat
        return self.region.holds(values).view(constrained.shape[:-1]).to(constrained.device)

    @cached_property
    def _log_mass(self) -> Tensor:
        """The share of the boxed prior within the constraints, by quasi-Monte Carlo."""
        scalars, out = self.scalars(self.region.constrained), []
        for problem in range(scalars.problems):
            points = torch.quasirandom.SobolEngine(len(scalars.lower), scramble=True, seed=0)
            hits = trials = 0
            while hits < _ENOUGH_HITS and trials < _MOST_ROUNDS * _TRIALS:
                shares = points.draw(_TRIALS, dtype=torch.float64)
                hits += int(self.holds(scalars.quantile(shares, problem)).sum())
                trials += _TRIALS
            if hits < _FEWEST_HITS:
                raise self._too_wide(hits, trials)
            out.append(math.log(hits / trials))
        return torch.tensor(out, dtype=torch.float64)

    def draw(self, at: Sequence[int], count: int, generator: torch.Generator | None) -> Tensor:
        """Draws (count, parts) of these parts, which are the constrained ones or include none."""
        scalars, kept, hits, trials = self.scalars(at), [], 0, 0
        for size in _growing(count):
            shares = torch.rand(size, len(at), dtype=torch.float64, generator=generator)
            draws = scalars.quantile(shares)
            kept.append(draws[self.holds(draws)] if list(at) == self.region.constrained else draws)
            hits, trials = hits + len(kept[-1]), trials + size
            if hits >= count:
                break
            if trials > _MOST_ROUNDS * _TRIALS * (1 + hits / _FEWEST_HITS):
                raise self._too_wide(hits, trials)
        return torch.cat(kept)[:count]

    def _too_wide(self, hits: int, trials: int) -> ModelError:
        return ModelError(
            f"Only {hits} of {trials:,} draws from the prior agree with "
            f"{' and '.join(self.region.reasons)}, too few to draw from it or to normalise it. "
            "Narrow the prior. `fit` needs neither."
        )


def describe_priors(texts: Mapping[str, str], most: int = 12) -> list[str]:
    """Lines for printing, with one for all the parameters that have the same prior."""
    names: dict[str, list[str]] = {}
    for name, text in texts.items():
        names.setdefault(text, []).append(name)
    lines = [
        f"    {', '.join(same if len(same) < 5 else [*same[:2], '...', same[-1]])} ~ {text}"
        for text, same in names.items()
    ]
    more = [f"    and {len(lines) - most} more in `priors`"] if len(lines) > most else []
    return ["Priors:", *lines[:most], *more] if lines else []


def _growing(count: int) -> Iterator[int]:
    while True:
        yield count
        count = min(8 * count, _TRIALS)
