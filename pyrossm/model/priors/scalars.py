"""Independent numbers, each with its own prior, truncated to its own bounds.

The log densities and their derivatives are written out, since a sampler needs both for a few
numbers at a time; docs/architecture.md has the measurement. As in Stan, the logarithm maps a half
line to the real line, and the logit an interval.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus


def _power(x: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
    """log x^exponent and its derivative, which are zero for a zero exponent even where x is."""
    x = torch.where(exponent == 0, 1, x)
    return exponent * x.log(), exponent / x


def _student(x: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    spread, weight = df + x * x, -1 - df
    return weight / 2 * spread.log(), weight * x / spread


def _lognormal(x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    log = x.log()
    pull = log / sigma.square()
    return -log * (1 + pull / 2), -(1 + pull) / x


def _gamma(x: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    density, gradient = _power(x, shape - 1)
    return density - x, gradient - 1


def _inverse_gamma(x: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    inverse, weight = 1 / x, shape + 1
    return weight * inverse.log() - inverse, inverse * (inverse - weight)


def _weibull(x: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    density, gradient = _power(x, shape - 1)
    return density - x**shape, gradient - shape * x ** (shape - 1)


def _beta(x: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    left, right = _power(x, a - 1), _power(1 - x, b - 1)
    return left[0] + right[0], left[1] - right[1]


class Kernel(NamedTuple):
    """A log density less its constant, and its derivative, at location 0 and scale 1."""

    function: Callable[..., tuple[Tensor, Tensor]]
    lower: float = -math.inf
    upper: float = math.inf


KERNELS = {
    "norm": Kernel(lambda x: (-0.5 * x * x, -x)),
    "t": Kernel(_student),
    "laplace": Kernel(lambda x: (-x.abs(), -x.sign())),
    "logistic": Kernel(lambda x: (-x - 2 * softplus(-x), -(x / 2).tanh())),
    "lognorm": Kernel(_lognormal, 0),
    "gamma": Kernel(_gamma, 0),
    "invgamma": Kernel(_inverse_gamma, 0),
    "weibull_min": Kernel(_weibull, 0),
    "beta": Kernel(_beta, 0, 1),
}
"""Under their names in scipy.stats, which gives their constants and quantiles."""


class Interval:
    """A smooth map from real vectors onto a box whose sides may be open."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper
        below, above = lower.isfinite().to(lower), upper.isfinite().to(lower)
        self.closed, self.side, self.free = below * above, below - above, (1 - below) * (1 - above)
        self.half = self.side.abs()
        self.origin = torch.where(lower.isfinite(), lower, upper).nan_to_num(0, 0, 0)
        self.width = (upper - lower).nan_to_num(0, 0, 0)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The point x, dx/dz, and the derivative of log |dx/dz|, each shaped as z."""
        share, reach = z.sigmoid(), self.side * (self.half * z).exp()
        along = self.width * share
        x = (self.origin + along + reach + self.free * z).clamp(self.lower, self.upper)
        rest = (-z).sigmoid()
        return x, along * rest + reach + self.free, self.half + self.closed * (rest - share)

    def gaps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The distances to each bound, and 1 for an open side."""
        below, above = self.lower.isfinite(), self.upper.isfinite()
        return torch.where(below, x - self.lower, 1), torch.where(above, self.upper - x, 1)

    def inverse(self, x: Tensor) -> Tensor:
        below, above = (gap.log() for gap in self.gaps(x))
        return torch.where(self.closed > 0, below - above, below + above) + self.free * x


class Scalars:
    """`forms` holds (kernel, location, scale, *shapes) for each of the k numbers.

    An argument may be an array with a value for each problem; `problem` then says which applies to
    each row of x. Everything is float64 on the CPU.
    """

    def __init__(self, forms: Sequence[tuple[Any, ...]], lower: Tensor, upper: Tensor) -> None:
        self.problems = max((np.size(x) for form in forms for x in form[1:]), default=1)
        self.lower, self.upper, self.interval = lower, upper, Interval(lower, upper)
        self.location, self.scale = (self._stack([form[k] for form in forms]) for k in (1, 2))
        self.kinds: list[tuple[str, Tensor, list[Tensor]]] = []
        for name in dict.fromkeys(form[0] for form in forms):
            at = [k for k, form in enumerate(forms) if form[0] == name]
            shapes = zip(*(forms[k][3:] for k in at), strict=True)
            self.kinds.append((name, torch.tensor(at), [self._stack(x)[0] for x in shapes]))
        self.order = torch.cat([torch.arange(0), *(at for _, at, _ in self.kinds)]).argsort()

    def _stack(self, columns: Sequence[Any]) -> Tensor:
        out = np.empty((self.problems, len(columns)))
        for k, column in enumerate(columns):
            out[:, k] = column
        return torch.from_numpy(out)

    def _own(self, table: Tensor, problem: Tensor | None) -> Tensor:
        return table[0] if self.problems == 1 or problem is None else table[problem]

    def kernel(self, x: Tensor, problem: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """For x (..., k) within the bounds: each log density less its constant, and its
        derivative."""
        scale = self._own(self.scale, problem)
        x = (x - self._own(self.location, problem)) / scale
        found = [
            KERNELS[name].function(x.index_select(-1, at), *shapes)
            for name, at, shapes in self.kinds
        ]
        density, gradient = (
            torch.cat(parts, -1).index_select(-1, self.order) for parts in zip(*found, strict=True)
        )
        return density, gradient / scale

    def contains(self, x: Tensor) -> Tensor:
        return ((x >= self.lower) & (x <= self.upper)).all(-1)

    def _tails(self) -> Iterator[tuple[Tensor, Any, list[np.ndarray], np.ndarray, np.ndarray]]:
        """For each kernel, the probabilities (2, problems, k) at its bounds. In the upper tail,
        which is marked, they are counted from above so as not to round to 1."""
        from scipy import stats

        bounds = (torch.stack([self.lower, self.upper])[:, None] - self.location) / self.scale
        for name, at, tensors in self.kinds:
            distribution, ends = getattr(stats, name), bounds[..., at].numpy()
            shapes = [x.numpy() for x in tensors]
            with np.errstate(all="ignore"):
                below, above = distribution.cdf(ends, *shapes), distribution.sf(ends, *shapes)
            high = below[0] > 0.5
            yield at, distribution, shapes, high, np.where(high, above, below)

    @cached_property
    def constant(self) -> Tensor:
        """What `kernel` lacks, (problems, k): the truncated densities integrate to one."""
        out = -self.scale.log() - self.kernel(self.location + self.scale / 2, slice(None))[0]  # type: ignore[arg-type]
        for at, distribution, shapes, _, ends in self._tails():
            with np.errstate(divide="ignore"):
                out[:, at] += torch.from_numpy(
                    distribution.logpdf(0.5, *shapes) - np.log(np.abs(ends[1] - ends[0]))
                )
        return out

    def quantile(self, share: Tensor, problem: int = 0) -> Tensor:
        """The points (..., k) below which these shares of the truncated priors lie."""
        out, problem = torch.empty_like(share), min(problem, self.problems - 1)
        for at, distribution, shapes, high, (start, stop) in self._tails():
            level = start[problem] + share[..., at].numpy() * (stop - start)[problem]
            with np.errstate(all="ignore"):
                x = distribution.ppf(level, *shapes)
                if high.any():
                    x = np.where(high[problem], distribution.isf(level, *shapes), x)
            out[..., at] = torch.from_numpy(x)
        out = self.location[problem] + self.scale[problem] * out
        return out.clamp(self.lower.nextafter(self.upper), self.upper.nextafter(self.lower))
