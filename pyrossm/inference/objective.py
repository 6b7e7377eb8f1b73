"""What is maximised: the log-likelihood of some problems, as a function of coordinates.

A problem is one series, or all of them when pooled. A member of a batch is one point on one
problem's likelihood, so several starts and several series are handled alike. The optimiser works
in float64 whatever the data's dtype; only the smoother's pass runs in that dtype.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.errors import DataError
from pyrossm.inference.pytree import Array, each, to_host
from pyrossm.inference.whittle import (
    MOST_FREQUENCIES,
    WhittleInformation,
    whittle_information,
)
from pyrossm.kalman import Data, Statistics, Sums, System
from pyrossm.kalman.engines import uses_compiled
from pyrossm.kalman.precision import cast
from pyrossm.model import memory
from pyrossm.model.data.observations import Observations, broadcast
from pyrossm.model.memory import BUDGET
from pyrossm.model.no_density import no_density
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.parameterisation.linearisation import Linearisation, plan_of
from pyrossm.model.parameterisation.regressions import Regressions, regressions
from pyrossm.model.parameterisation.validity import check_entries
from pyrossm.model.parameterisation.wanted import wanted_sums

Penalty = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From values (batch, size) and problems (batch,) to a log prior density and its gradient."""


class Point(NamedTuple):
    """Everything that one pass tells about each member."""

    problem: Tensor  # (batch,)
    coordinates: Tensor  # (batch, size)
    values: Tensor  # (batch, size)
    objective_value: Tensor  # (batch,): the objective, -inf where the point is not valid
    score: Tensor  # (batch, size): its gradient in the values
    statistics: Statistics
    # (batch, size): the initial precision carried through a stationary P0 as the gradient is. It
    # rules the curvature near a unit root, and has no columns if no state is stationary.
    stationary_curvature: Tensor
    # (batch, k, k): the curvature in `Objective.dense`. Nothing if the regressions give all of it.
    dense_curvature: Tensor | tuple[()] = ()


class ValueAndSums(NamedTuple):
    """The fields of a `Point` that add up over series."""

    statistics: Statistics
    score: Tensor
    stationary_curvature: Tensor
    dense_curvature: Tensor | tuple[()] = ()

    def summed(self, copies: int) -> "ValueAndSums":
        """Each run of `copies` consecutive members as one."""
        if copies == 1:
            return self
        return each(lambda x: x.unflatten(0, (len(x) // copies, copies)).sum(1), self)


class Objective:
    """A function to maximise, with its gradient, at a batch of points.

    A subclass gives `value_and_gradient`, which is all that L-BFGS needs. One that has EM's sums
    gives `value_and_sums` instead and sets `has_sums`. That brings EM and the preconditioner's
    curvature.
    """

    has_sums = False
    penalty: Penalty | None = None
    whittle: WhittleInformation | None = None

    def __init__(self, parameterisation: Parameterisation, device: torch.device) -> None:
        self.parameterisation = parameterisation.to(torch.float64, device)
        self.eps = torch.finfo(torch.float64).eps

    @cached_property
    def regressions(self) -> Regressions:
        """How the sums bear on the parameters."""
        return regressions(self.parameterisation)

    @property
    def dense(self) -> Tensor:
        """The parameters whose curvature the regressions do not give: an ARMA model's
        coefficients, or those of a nonlinear model."""
        return plan_of(self.parameterisation).dense if self.whittle is None else self.whittle.at

    def value_and_gradient(self, values: Tensor, problem: Tensor) -> tuple[Tensor, Tensor]:
        """The value (batch,) and the gradient (batch, size), without `penalty`.

        Args:
            values: (batch, size), on the natural scale.
            problem: (batch,), which problem each member belongs to.
        """
        if not self.has_sums:
            raise NotImplementedError
        statistics, score = self.statistics(values, problem)
        return statistics.log_likelihood, score

    def value_and_sums(self, values: Tensor, problem: Tensor) -> ValueAndSums:
        """The value, the gradient and EM's sums, which are empty unless `has_sums` is set."""
        value, gradient = self.value_and_gradient(values, problem)
        zero, nothing = torch.zeros_like(value), gradient[:, :0]
        sums = Sums(nothing, nothing, nothing, nothing, zero)
        return ValueAndSums(Statistics(value, zero, sums, sums, sums), gradient, nothing)

    def with_curvature(self, values: Tensor, problem: Tensor) -> ValueAndSums:
        """`value_and_sums` with the `dense_curvature`, which only a search needs."""
        return self.value_and_sums(values, problem)

    def statistics(self, values: Tensor, problem: Tensor) -> tuple[Statistics, Tensor]:
        """The sums at these values, and the gradient that they imply."""
        return self.value_and_sums(values, problem)[:2]

    def by_series(self, point: Point) -> tuple[Statistics, Tensor | None]:
        """The sums at `point`, and which series' known matrices go with them, (batch, parts).

        Pooled series whose noises differ stay apart, as consecutive rows of the sums.
        """
        return point.statistics, None

    def rounding(self, point: Point) -> Array:
        """A change of objective value (batch,) that is too small to trust."""
        cells = to_host(point.statistics.observation.count) * self.parameterisation.observed
        return 8 * self.eps * (abs(to_host(point.objective_value)) + cells)

    def evaluate(self, coordinates: Tensor, problem: Tensor) -> Point:
        """The point at coordinates (batch, size), on the problems (batch,)."""
        return self._point(problem, coordinates, self.parameterisation.natural(coordinates))

    def at_values(self, values: Tensor, problem: Tensor) -> Point:
        """The point at values (batch, size), on the problems (batch,)."""
        return self._point(problem, self.parameterisation.coordinates(values), values)

    def _point(self, problem: Tensor, coordinates: Tensor, values: Tensor) -> Point:
        statistics, score, stationary, dense = self.with_curvature(values, problem)
        objective_value = statistics.log_likelihood
        if self.penalty is not None:
            density, gradient = self.penalty(values, problem)
            objective_value, score = objective_value + density, score + gradient
        total = (score + coordinates).sum(1)  # less itself, it is NaN unless it is finite
        objective_value = (objective_value + (total - total)).nan_to_num_(*[-math.inf] * 3)
        return Point(
            problem, coordinates, values, objective_value, score, statistics, stationary, dense
        )


class Likelihood(Objective):
    """The log-likelihood of `data`, plus a log prior density if there is a `penalty`."""

    has_sums = True

    def __init__(
        self,
        parameterisation: Parameterisation,
        data: Observations,
        pool: bool = False,
        engine: str = "auto",
        budget: float = BUDGET,
        batch: tuple[int, ...] = (),
    ) -> None:
        device = data.y.device
        super().__init__(parameterisation, device)
        self.engine, self.dtype, self.budget = engine, data.y.dtype, budget
        self.eps, self.wanted = torch.finfo(self.dtype).eps, wanted_sums(parameterisation)
        self.whittle = whittle_information(self.parameterisation, data.steps)
        self.series_shape = broadcast(data.batch_shape, parameterisation.batch_shape, batch)
        self.shape = torch.Size() if pool else self.series_shape
        self.pass_bytes = _pass_bytes(parameterisation, data, engine)
        if self.whittle:
            self.pass_bytes += 48.0 * len(self.whittle.at) * min(data.steps, MOST_FREQUENCIES)
        _require_memory(parameterisation, data, self.series_shape.numel(), self.pass_bytes)
        flat = data.flat(self.series_shape)
        self.data = flat._replace(**{k: getattr(flat, k).detach().contiguous() for k in "yuv"})
        count = self.series_shape.numel()
        self.series = torch.arange(count, device=device).view(self.shape.numel(), -1)
        own = torch.arange(math.prod(parameterisation.batch_shape), device=device).view(
            parameterisation.batch_shape
        )
        self.known = own.expand(self.series_shape).reshape(-1)

    def by_series(self, point: Point) -> tuple[Statistics, Tensor | None]:
        parameterisation = self.parameterisation
        if not parameterisation.batch_shape:
            return point.statistics, None
        known = self.known[self.series[point.problem]]
        noises = ("Q", "R", "P0", *("A", "drift") * bool(parameterisation.stationary))
        if known.shape[1] == 1 or not any(
            parameterisation.declared[name].batch_shape for name in noises
        ):
            return point.statistics, known[:, :1]
        return self._each_series(point.values, point.problem).statistics, known

    def value_and_sums(self, values: Tensor, problem: Tensor) -> ValueAndSums:
        return self._each_series(values, problem, pooled=True).summed(self.series.shape[1])

    def with_curvature(self, values: Tensor, problem: Tensor) -> ValueAndSums:
        return self._each_series(values, problem, True, True).summed(self.series.shape[1])

    def log_likelihood(self, values: Tensor, problem: Tensor) -> Tensor:
        """The value (batch,) alone, from the filter, for float64 data. It leaves out `penalty`."""
        copies, found = self.series.shape[1], []
        for own, series in self.chunks(values, problem, copies):
            if copies > 1:
                own, series = own.repeat_interleave(copies, 0), self.series[series].flatten()
            found.append(kalman.log_likelihood(*self.members(own, series), self.engine))
        return torch.cat(found).view(-1, copies).sum(1)

    def _each_series(
        self, values: Tensor, problem: Tensor, curvature: bool = False, pooled: bool = False
    ) -> ValueAndSums:
        """A row for each series. If `pooled`, only the sum of a problem's rows need be right."""
        series, copies = problem, self.series.shape[1]
        if copies > 1:
            values, series = values.repeat_interleave(copies, 0), self.series[problem].flatten()
        most = memory.at_once(self.pass_bytes, self.budget)
        copies = copies if pooled and copies <= most else 1
        most -= most % copies
        chunks = zip(values.split(most), series.split(most), strict=True)
        parts = [self._pass(*chunk, curvature, copies) for chunk in chunks]
        return parts[0] if len(parts) == 1 else each(lambda *xs: torch.cat(xs), *parts)

    def chunks(self, values: Tensor, rows: Tensor, passes: int = 1) -> list[tuple[Tensor, Tensor]]:
        """`values` and `rows` cut alike to the budget, if each row takes so many `passes`."""
        most = memory.at_once(passes * self.pass_bytes, self.budget)
        if len(values) <= most:
            return [(values, rows)]
        return list(zip(values.split(most), rows.split(most), strict=True))

    def by_problem(self, x: Tensor) -> Tensor:
        """(problems, their series, ...), of something (series or 1, ...) of the data."""
        return x.expand(self.series.numel(), *x.shape[1:])[self.series]

    def members(self, values: Tensor, series: Tensor) -> tuple[System, Data]:
        """For an engine: each of `series` at its row of `values`. The system is in float64."""
        system = self.parameterisation.system(
            values, self.known[series] if self.parameterisation.batch_shape else None
        )
        return system, self.data._replace(index=series)

    def no_density(self, values: Tensor, data: Observations, problem: int = 0) -> DataError:
        """The error for the first series without a density at values (k, size), which are those of
        the problems from `problem` on."""
        series = self.series[problem : problem + len(values)]
        if not self.shape:
            check_entries(self.parameterisation, values[0])
        system, flat = self.members(values.repeat_interleave(series.shape[1], 0), series.flatten())
        return no_density(cast(system, self.dtype), flat, data, self.engine)

    def _pass(self, values: Tensor, series: Tensor, curvature: bool, copies: int) -> ValueAndSums:
        if self.parameterisation.is_linear:
            system, data = self.members(values, series)
            statistics = self._statistics(system, data)
            found = ValueAndSums(statistics, *self.regressions.gradients(statistics, system))
        else:
            known = self.known[series] if self.parameterisation.batch_shape else None
            local = Linearisation(plan_of(self.parameterisation), values, known, copies)
            data = self.data._replace(index=series)
            statistics = self._statistics(local.system, data, local.plan.stepwise)
            found = ValueAndSums(*local.derivatives(statistics, curvature and not self.whittle))
        if curvature and self.whittle:
            rows = found.statistics.observation.count
            return found._replace(dense_curvature=self.whittle(values, found.score, rows))
        return found

    def _statistics(self, system: System, data: Data, stepwise: tuple[str, ...] = ()) -> Statistics:
        system = system._replace(wanted=self.wanted)
        if self.dtype == torch.float64:
            return kalman.statistics(system, data, self.engine, stepwise)
        narrow = cast(system, self.dtype)
        return cast(kalman.statistics(narrow, data, self.engine, stepwise), torch.float64)


def _pass_bytes(parameterisation: Parameterisation, data: Observations, engine: str) -> float:
    """What a pass needs for each member. The torch engines keep every step."""
    n = parameterisation.states
    N = parameterisation.observed
    noise = math.prod(parameterisation.declared["R"].stored_shape)
    sums = 64.0 * (
        n * (3 * n + parameterisation.state_inputs)
        + N * (n + parameterisation.obs_inputs)
        + noise
        + 8
    )
    sums += 16.0 * data.steps * n * n * bool(parameterisation.restart)
    if not parameterisation.is_linear:
        sums += 8 * plan_of(parameterisation).numbers(data.steps)
    if uses_compiled(engine, data.y.device):
        return sums
    return sums + 8.0 * data.steps * (40 * n * n + 12 * N * n + 12 * noise)


def _require_memory(
    parameterisation: Parameterisation, data: Observations, series: int, pass_bytes: float
) -> None:
    n = parameterisation.states
    N = parameterisation.observed
    noise = math.prod(parameterisation.declared["R"].stored_shape)
    # The compiled engine keeps about the root of T steps at a time.
    tape = 32 * math.sqrt(data.steps) * (n * (n + N) + noise)
    size = series * data.steps * N * (data.y.element_size() + 9) + pass_bytes + tape
    advice = "Fit fewer or shorter series at a time; the `compiled` engine needs least."
    memory.require(size, data.y.device, "This fit", advice)
