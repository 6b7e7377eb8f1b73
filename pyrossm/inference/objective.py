"""What is maximised: the log-likelihood of some problems, as a function of coordinates.

A problem is one series, or all of them when pooled. A member of a batch is one point on one
problem's likelihood, so several starts and several series are handled alike. The optimiser works
in float64 whatever the data's dtype; only the smoother's pass runs in that dtype.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.inference.regressions import regressions
from pyrossm.inference.trees import each
from pyrossm.kalman import Statistics, System
from pyrossm.model import memory
from pyrossm.model.layout import Layout
from pyrossm.model.observations import Observations, broadcast

BUDGET = 1 << 30
"""The bytes of working memory to which a batch is cut, unless the caller says otherwise."""

Penalty = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From values (batch, size) and problems (batch,) to a log prior density and its gradient."""


class Point(NamedTuple):
    """Everything that one pass tells about each member."""

    problem: Tensor  # (batch,)
    coordinates: Tensor  # (batch, size)
    values: Tensor  # (batch, size)
    height: Tensor  # (batch,): the objective, -inf where the point is not valid
    score: Tensor  # (batch, size): its gradient in the values
    statistics: Statistics


class Surface:
    """A function of a layout's parameters that is known through `Statistics`."""

    penalty: Penalty | None = None

    def __init__(self, layout: Layout, device: torch.device) -> None:
        self.layout = layout.to(torch.float64, device)
        self.regressions = regressions(self.layout)
        self.eps = torch.finfo(torch.float64).eps

    def statistics(self, values: Tensor, problem: Tensor) -> tuple[Statistics, Tensor]:
        """The sums at these values, and the gradient that they imply."""
        raise NotImplementedError

    def own_series(self, problem: Tensor) -> Tensor | None:
        """Which series' known matrices each problem uses, if the series have their own."""
        return None

    def rounding(self, point: Point) -> Tensor:
        """A change of height (batch,) that is too small to trust."""
        cells = point.statistics.observation.count * self.layout.observed
        return 8 * self.eps * (point.height.abs() + cells)

    def evaluate(self, coordinates: Tensor, problem: Tensor) -> Point:
        return self._point(problem, coordinates, self.layout.natural(coordinates))

    def at_values(self, values: Tensor, problem: Tensor) -> Point:
        return self._point(problem, self.layout.coordinates(values), values)

    def _point(self, problem: Tensor, coordinates: Tensor, values: Tensor) -> Point:
        statistics, score = self.statistics(values, problem)
        height = statistics.log_likelihood
        if self.penalty is not None:
            density, slope = self.penalty(values, problem)
            height, score = height + density, score + slope
        height = torch.where((height + (score + coordinates).sum(1)).isfinite(), height, -math.inf)
        return Point(problem, coordinates, values, height, score, statistics)


class Likelihood(Surface):
    """The log-likelihood of `data`, plus a log prior density if there is a `penalty`."""

    def __init__(
        self,
        layout: Layout,
        data: Observations,
        pool: bool = False,
        engine: str = "auto",
        budget: float = BUDGET,
        batch: tuple[int, ...] = (),
    ) -> None:
        device = data.y.device
        super().__init__(layout, device)
        self.engine, self.dtype, self.budget = engine, data.y.dtype, budget
        self.eps = torch.finfo(self.dtype).eps
        self.series_shape = broadcast(data.batch_shape, layout.batch_shape, batch)
        self.shape = torch.Size() if pool else self.series_shape
        self._require_memory(data)
        flat = data.flat(self.series_shape)
        self.data = flat._replace(**{k: getattr(flat, k).detach().contiguous() for k in "yuv"})
        count = self.series_shape.numel()
        self.series = torch.arange(count, device=device).view(self.shape.numel(), -1)
        own = torch.arange(math.prod(layout.batch_shape), device=device).view(layout.batch_shape)
        self.known = own.expand(self.series_shape).reshape(-1)

    def _require_memory(self, data: Observations) -> None:
        """Work out `pass_bytes`, what a pass needs for each member, and refuse what cannot fit."""
        layout, steps, word = self.layout, data.steps, data.y.element_size()
        n, N = layout.states, layout.observed
        noise = math.prod(layout.declared["R"].stored_shape)
        self.pass_bytes = 64.0 * (
            n * (3 * n + layout.state_inputs) + N * (n + layout.obs_inputs) + noise + 8
        )
        # The compiled engine keeps about the root of T steps at a time, and the others keep all.
        tape = 32 * math.sqrt(steps) * (n * (n + N) + noise)
        if not (data.y.is_cpu and self.engine in ("auto", "compiled")):
            self.pass_bytes += word * steps * (40 * n * n + 12 * N * n + 12 * noise)
        cells = self.series_shape.numel() * steps * N
        size = cells * (word + 9) + self.pass_bytes + tape
        advice = "Fit fewer or shorter series at a time; the `compiled` engine needs least."
        memory.require(size, data.y.device, "This fit", advice)

    def own_series(self, problem: Tensor) -> Tensor | None:
        return self.known[self.series[problem, 0]] if self.layout.batch_shape else None

    def statistics(self, values: Tensor, problem: Tensor) -> tuple[Statistics, Tensor]:
        copies = self.series.shape[1]
        if copies == 1:
            return self._passes(values, problem)
        found = self._passes(values.repeat_interleave(copies, 0), self.series[problem].flatten())
        summed = [each(lambda x: x.unflatten(0, (-1, copies)).sum(1), part) for part in found]
        return summed[0], summed[1]  # type: ignore[return-value]

    def _passes(self, values: Tensor, series: Tensor) -> tuple[Statistics, Tensor]:
        most = max(1, int(self.budget / self.pass_bytes))
        if len(values) <= most:
            return self._pass(values, series)
        sums, scores = zip(*map(self._pass, values.split(most), series.split(most)), strict=True)
        return each(lambda *parts: torch.cat(parts), *sums), torch.cat(scores)

    def _pass(self, values: Tensor, series: Tensor) -> tuple[Statistics, Tensor]:
        system = self.layout.system(values, self.known[series] if self.layout.batch_shape else None)
        data = self.data._replace(index=series)
        if self.dtype == torch.float64:
            statistics = kalman.statistics(system, data, self.engine)
        else:
            narrow = System._make(x.to(self.dtype) if isinstance(x, Tensor) else x for x in system)
            statistics = each(Tensor.double, kalman.statistics(narrow, data, self.engine))
        return statistics, self.regressions.gradient(statistics, system)
