"""The distribution of each cell of a result: a Gaussian, or a mixture over parameter draws."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyrossm.errors import ModelError
from pyrossm.model import memory
from pyrossm.model.labels.results import Labels
from pyrossm.model.options import check_level

FIELDS = ("mean", "sd", "median", "lower", "upper")


@dataclass(eq=False, repr=False)
class Band:
    """Values with their uncertainty, each of shape (..., rows, columns).

    They are DataFrames if the data were pandas objects, and otherwise tensors. `lower` and
    `upper` bound the central interval of probability `level`, for each cell by itself.
    """

    _means: Tensor  # (draws, *batch, rows, columns), of the logged values
    _variances: Tensor | None
    _labels: Labels
    level: float
    _logs: int = 0  # how many times the values were logged
    _known: Tensor | None = None  # the cells that are certain; NaN elsewhere
    _found: dict[str, Tensor] = field(default_factory=dict, init=False)

    @property
    def mean(self) -> Any:
        return self._labels(self._tensor("mean"))

    @property
    def sd(self) -> Any:
        return self._labels(self._tensor("sd"))

    @property
    def median(self) -> Any:
        return self._labels(self._tensor("median"))

    @property
    def lower(self) -> Any:
        return self._labels(self._tensor("lower"))

    @property
    def upper(self) -> Any:
        return self._labels(self._tensor("upper"))

    def quantile(self, level: float) -> Any:
        """The value that each cell stays below with probability `level`."""
        return self._labels(self._quantile(check_level(level)))

    def to_frame(self) -> Any:
        """A table with a row for each cell, and its mean, sd, median, lower and upper."""
        keys = FIELDS if self._variances is not None else FIELDS[:1]
        return self._labels.long({key: self._tensor(key) for key in keys})

    def __repr__(self) -> str:
        interval = "" if self._variances is None else f" with {100 * self.level:g}% intervals"
        return f"{type(self).__name__}{interval}\n{self.to_frame()!r}"

    def _tensor(self, key: str) -> Tensor:
        """One of FIELDS, without labels."""
        if key not in self._found:
            tail = (1 - self.level) / 2
            p = {"median": 0.5, "lower": tail, "upper": 1 - tail}.get(key)
            self._found[key] = self._moment(key) if p is None else self._quantile(p)
        return self._found[key]

    def _required_variances(self) -> Tensor:
        if self._variances is None:
            raise ModelError(
                "At the estimates alone these values have no spread. For intervals pass "
                "`draws='posterior'` or `draws=fit.bootstrap()`."
            )
        return self._variances

    def _moment(self, key: str) -> Tensor:
        means = self._means
        if key == "mean" and not self._logs:
            return self._settled(means.mean(0))
        variances = self._required_variances()
        if self._logs == 1:
            means = (means + variances / 2).exp()
            variances = means.square() * variances.expm1()
        elif self._logs:
            # The exponential of a log-normal variable has no moments.
            variances = variances.masked_fill(variances > 0, math.inf)
            means = self._unlogged(means) + variances
        if key == "mean":
            return self._settled(means.mean(0))
        between = means.var(0, correction=0).masked_fill(means.isinf().any(0), math.inf)
        sd = (variances.mean(0) + between).sqrt()
        return sd if self._known is None else sd.masked_fill(~self._known.isnan(), 0)

    def _quantile(self, p: float) -> Tensor:
        means, sds = self._means.flatten(1), self._required_variances().sqrt().flatten(1)
        width = memory.at_once(8 * len(means), memory.SCRATCH)
        parts = zip(means.split(width, 1), sds.split(width, 1), strict=True)
        found = torch.cat([_mixture_quantile(m, s, p) for m, s in parts])
        return self._settled(self._unlogged(found.view(self._means.shape[1:])))

    def _log_density(self, values: Tensor) -> Tensor:
        """NaN where a value is missing, or is predicted with no variance."""
        slope = torch.zeros_like(values)
        for _ in range(self._logs):
            values = values.log()
            slope = slope - values
        variances = self._required_variances()
        terms = (values - self._means).square() / variances + (2 * math.pi * variances).log()
        return (-terms / 2).logsumexp(0) - math.log(len(terms)) + slope

    def _unlogged(self, values: Tensor) -> Tensor:
        for _ in range(self._logs):
            values = values.exp()
        return values

    def _settled(self, values: Tensor) -> Tensor:
        return values if self._known is None else self._known.where(~self._known.isnan(), values)


class Path(NamedTuple):
    """The states, and the signal C x + D v + offset, which is y without its noise."""

    states: Band
    signal: Band


def _mixture_quantile(means: Tensor, sds: Tensor, p: float) -> Tensor:
    """For equal mixtures of (components, cells): Newton's method, held inside a bracket."""
    own = means + NormalDist().inv_cdf(p) * sds
    if len(own) == 1:
        return own[0]
    low, high, found = own.amin(0), own.amax(0), own.mean(0)
    tolerance = torch.finfo(own.dtype).eps ** 0.6 * (high - low)
    sds = sds.clamp(min=torch.finfo(sds.dtype).tiny ** 0.5)
    open_ = (high > low).nonzero()[:, 0]
    for _ in range(100):
        if not len(open_):
            break
        x, s = found[open_], sds[:, open_]
        z = ((x - means[:, open_]) / s).clamp(-30, 30)
        miss = torch.special.ndtr(z).mean(0) - p
        density = ((-z.square() / 2).exp() * (z.abs() < 30) / s).mean(0) / math.sqrt(2 * math.pi)
        low[open_], high[open_] = x.where(miss < 0, low[open_]), x.where(miss >= 0, high[open_])
        newton, a, b = x - miss / density, low[open_], high[open_]
        inside = (a <= newton) & (newton <= b) & (z != 0).all(0)
        found[open_] = newton.where(inside, (a + b) / 2)
        open_ = open_[(found[open_] - x).abs() > tolerance[open_]]
    return found
