"""Forecasts: the filtered state at an origin, carried forward by the model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrossm import kalman
from pyrossm.analysis.prediction.bands import Band
from pyrossm.analysis.prediction.forecast_warnings import forecast_warnings
from pyrossm.analysis.prediction.new_rows import check_covariates, new_rows
from pyrossm.analysis.prediction.over_draws import OverDraws, batch_of, signal, variances
from pyrossm.analysis.prediction.transformed import integrated
from pyrossm.analysis.prediction.undetermined import (
    hidden,
    state_variances,
    unforecast,
    untried_inputs,
)
from pyrossm.analysis.prediction.updating import extended
from pyrossm.errors import ConfigError, ModelError
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, FilterState, System
from pyrossm.kalman.diffuse_rank import FlatDirection, flat_direction
from pyrossm.kalman.types import STEPWISE
from pyrossm.model import memory
from pyrossm.model.data.covariates import CovariatesLike, TimesLike
from pyrossm.model.data.gaps import gaps_of
from pyrossm.model.data.observations import DataLike, Observations
from pyrossm.model.interface import local_parameterisation, parameterisation_of
from pyrossm.model.labels.results import Labels, lengths_of
from pyrossm.model.labels.times import each_index
from pyrossm.model.options import check_level, seeded, whole_number

_ROWS_AT_ONCE = 64  # whose covariances a forecast holds


class Future(NamedTuple):
    """The rows after some origins, as problems that start from the filtered state."""

    system: System
    u: Tensor
    v: Tensor
    flat: FlatDirection | None = (
        None  # what the rows before an origin leave undetermined of that state
    )


@dataclass(eq=False, repr=False, kw_only=True)
class Forecast(Band):
    """A `Band` of the future y, observation noise included. `states` is that of the states.

    `warnings` says if the intervals are likely too narrow, or the data cannot tell some cells.
    """

    states: Band
    warnings: list[str] = field(default_factory=list)
    _over_draws: OverDraws
    _origins: Tensor  # (series, 1)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.warnings])

    def paths(self, count: int = 1000, *, seed: int | None = 0) -> Tensor:
        """Joint draws (count, ..., horizon, N), for totals, extremes and the like."""
        count, horizon = whole_number("count", count, 1), self._labels.rows
        each = math.ceil(count / len(self._means))
        generator = seeded(seed, self._means.device)

        def repeated(x: Tensor) -> Tensor:
            return x if len(x) == 1 else x.repeat_interleave(each, 0)

        def compute(system: System, data: Data, series: Tensor) -> tuple[Tensor]:
            future = futures(self._over_draws, system, data, series, self._origins[series], horizon)
            system, u, v = future.system.map(repeated), repeated(future.u), repeated(future.v)
            y = kalman.simulate(system, u, v, generator, len(series) * each)[2]
            y = y.unflatten(0, (-1, each))
            if (flat := _flat_ahead(future)) is not None:
                y = y.masked_fill(flat.signals(future.system.C)[:, None], math.nan)
            return (y,)

        [y] = self._over_draws.map(
            compute, "Drawing paths", each * working(self._over_draws, horizon)
        )
        y = y.movedim(-3, 0).flatten(0, 1)
        return self._unlogged(y[torch.arange(count) * len(y) // count])


def forecast(
    fit: Estimate,
    horizon: int | None = None,
    u: DataLike | float | None = None,
    v: DataLike | float | None = None,
    *,
    covariates: CovariatesLike | None = None,
    times: TimesLike | None = None,
    matrices: Mapping[str, Any] | None = None,
    index: Any = None,
    level: float = 0.95,
    scale: str = "original",
    draws: Any = None,
) -> Forecast:
    """The `horizon` rows that follow each series' last one.

    `Fit.forecast` documents the rest.
    """
    level, continuous = check_level(level), parameterisation_of(fit.model).context.continuous
    if times is not None and index is not None:
        raise ConfigError("`times` and `index` both give the times of the forecast: keep one.")
    if continuous and index is not None:
        times, index = index, None
    if times is None:
        if horizon is None:
            raise ConfigError(f"A forecast needs a `horizon`{', or its `times`' * continuous}.")
        horizon = whole_number("horizon", horizon, 1)
        size = 64.0 * horizon * (fit.model.states + fit.model.observed)
        memory.require(size, fit.data.y.device, "This forecast", "Shorten `horizon`.")
        empty = fit.data.y.new_full((horizon, fit.model.observed), math.nan)
        new = new_rows(fit, empty, u, v, index := _as_index(fit, index, horizon), covariates)
    else:
        new = new_rows(fit, None, u, v, None, covariates, times)
        if horizon is not None and whole_number("horizon", horizon, 1) != new.steps:
            raise ConfigError(f"`horizon` is {horizon}, but there are {new.steps} times. Omit it.")
    horizon, longer = new.steps, extended(fit, new, matrices)
    over_draws = OverDraws(longer, draws, scale, fitted=fit)
    check_covariates(fit, new.covariates, over_draws.values)
    origins = lengths_of(fit.data, over_draws.batch).reshape(-1, 1)
    over_draws.stop_at(origins[:, 0] + over_draws.dropped)

    def compute(system: System, data: Data, series: Tensor) -> tuple[Tensor, ...]:
        return carried(futures(over_draws, system, data, series, origins[series], horizon))

    x, x_variance, y, y_variance = over_draws.map(
        compute, "Forecasting", working(over_draws, min(horizon, _ROWS_AT_ONCE))
    )
    labels, n = _labels(fit, new, index), fit.model.states
    states = Band(x[..., :n], x_variance[..., :n], labels.for_states(fit.model), level)
    warnings = forecast_warnings(fit, draws, _reach(fit, longer, horizon)) + unforecast(
        y, x_variance
    )
    if fit.method in ("em", "mle"):
        warnings += untried_inputs(
            local_parameterisation(fit.model), over_draws.data, origins, fit.pool
        )
    return Forecast(
        y,
        y_variance,
        labels,
        level,
        over_draws.logs,
        states=states,
        warnings=warnings,
        _over_draws=over_draws,
        _origins=origins,
    )


def _labels(fit: Estimate, new: Observations, index: Any) -> Labels:
    labels = Labels.of(fit.data, batch_of(fit), fit.model)
    times = new.index if index is None and (fit.data.frames or labels.time_unit) else index
    if times is None and labels.pandas:
        import pandas as pd

        times = pd.RangeIndex(1, new.steps + 1, name="step")
    pandas = labels.pandas if labels.time_unit else times is not None
    rows: dict[str, Any] = {"rows": new.steps, "index": times, "lengths": new.lengths}
    return replace(labels, pandas=pandas, first_row=0, **rows)


def _reach(fit: Estimate, longer: Estimate, horizon: int) -> float:
    """How far a forecast goes, in the usual gaps between the fit's rows."""
    parameterisation = parameterisation_of(fit.model)
    if (unit := parameterisation.context.time_unit) is None:
        return horizon
    before, after = (gaps_of(own.data, unit).sum(-1) for own in (fit, longer))
    return float((after - before).max()) / parameterisation.time_step


def _as_index(fit: Estimate, index: Any, horizon: int) -> Any:
    if index is None:
        return None
    import pandas as pd

    def checked(times: Any) -> Any:
        if not pd.api.types.is_list_like(times) or len(times) != horizon:
            raise ConfigError(f"`index` must hold {horizon} times, one for each step.")
        return times if isinstance(times, pd.Index) else pd.Index(times)

    if not isinstance(index, list) or not index or not isinstance(index[0], pd.Index):
        return checked(index)
    if len(index) != math.prod(batch_of(fit)):
        raise ConfigError(f"`index` is a list of {len(index)}, but needs one for each series.")
    return each_index(checked, index)


def working(over_draws: OverDraws, rows: int) -> float:
    """How many numbers one problem needs for so many forecast rows."""
    N = over_draws.model.observed
    n = over_draws.model.states + over_draws.dropped * N
    return 6.0 * rows * n * (n + N)


def futures(
    over_draws: OverDraws, system: System, data: Data, series: Tensor, origins: Tensor, horizon: int
) -> Future:
    """For each member, the `horizon` rows from each of its `origins` (members, k) in the model."""
    member = torch.arange(len(origins), device=origins.device).repeat_interleave(origins.shape[1])
    first = origins.flatten() + over_draws.dropped * over_draws.integrates
    rows, seen = first[:, None] + torch.arange(horizon, device=first.device), int(first.max())
    rows = rows.clamp(max=data.y.shape[1] - 1)  # a series may have fewer rows ahead than others
    past, so_far = data.head(seen)._replace(index=None), system.head(seen)
    moments = over_draws.filtered(so_far, past, (first.view_as(origins) - 1) % seen)

    def window(x: Tensor) -> Tensor:
        if x.shape[1] == 1:
            return x if len(x) == 1 else x[member]
        return x[member[:, None] % len(x), rows]

    m0, P0 = moments.mean.flatten(0, 1), moments.cov.flatten(0, 1)
    flat = _reopen(so_far, past, member, first, m0, P0, over_draws.engine)
    u, v = (window(x).expand(-1, horizon, -1) for x in (data.u, data.v))
    future = Future(FilterState(m0, P0).starting(system.map(window, STEPWISE)), u, v, flat)
    if over_draws.integrates or not over_draws.dropped:
        return future
    recent = first[:, None] + torch.arange(over_draws.dropped, device=first.device)
    return _from_levels(future, over_draws.levels(series)[member[:, None], recent])


def _reopen(
    system: System, data: Data, member: Tensor, first: Tensor, m0: Tensor, P0: Tensor, engine: str
) -> FlatDirection | None:
    """Where the filtered P0 is infinite, put its finite part in place and return the rest.

    Much may be known of the future all the same, such as the open days of a shop that is shut on
    Sundays. The finite part is the smoothed covariance, given only the rows before `first`.
    """
    if not len(pending := P0.isinf().flatten(1).any(1).nonzero()[:, 0]):
        return None
    flat = FlatDirection(*m0.new_zeros(2, len(m0), 1, m0.shape[1]))
    rows = torch.arange(data.y.shape[1], device=m0.device)
    for at in pending.split(len(data.y)):
        pick = partial(_members, member[at])
        own, y, u, v = system.map(pick), pick(data.y), pick(data.u), pick(data.v)
        past = Data(y.masked_fill((rows >= first[at, None])[..., None], math.nan), u, v)
        last = (torch.arange(len(at)).to(at), (first[at] - 1) % len(rows))
        moments = kalman.marginals(own, past, engine, rows=last[1][:, None])
        m0[at], P0[at] = moments.mean[last], moments.cov[:, 0]
        if (found := flat_direction(own, past, moments, engine)) is not None:
            flat.direction[at, 0], flat.rounding[at] = found.direction[last], found.rounding
    return flat


def _members(members: Tensor, x: Tensor) -> Tensor:
    return x[members % len(x)]


def _flat_ahead(future: Future) -> FlatDirection | None:
    """The undetermined direction at each future row."""
    if future.flat is None:
        return None
    path = [future.flat.direction.mT]
    for A in future.system.A.expand(-1, future.u.shape[1], -1, -1).unbind(1):
        path.append(A @ path[-1])
    return future.flat._replace(direction=torch.stack(path[1:], 1)[..., 0])


def _from_levels(future: Future, recent: Tensor) -> Future:
    """The future of the levels, from that of their d-th differences and the last d (b, d, N)."""
    (b, d, N), horizon = recent.shape, future.u.shape[1]
    changes = recent.new_zeros(b, horizon, N)
    levels = torch.cat([recent, changes], 1)
    joint, data = integrated(future.system, Data(changes, future.u, future.v), levels)
    m0 = torch.cat([future.system.m0, recent.flip(1).flatten(1)], 1)
    joint = joint._replace(A=joint.A[:, d:], drift=joint.drift[:, d:], Q=joint.Q[:, d:], m0=m0)
    flat = future.flat
    if flat is not None:
        # A level is a sum of signals, and takes its rounding from theirs.
        each = (future.system.C.abs().amax(1) @ flat.rounding.mT).mT.repeat(1, 1, d)
        flat = FlatDirection(pad(flat.direction, (0, d * N)), torch.cat([flat.rounding, each], 2))
    return Future(joint._replace(diffuse=()), data.u[:, d:], data.v[:, d:], flat)


def carried(future: Future) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The means and variances (b, horizon, ...) of the states, then those of y."""
    system, horizon = future.system, future.u.shape[1]
    state, parts = FilterState(system.m0, system.P0), []
    for top in range(0, horizon, _ROWS_AT_ONCE):
        rows, states = range(top, min(top + _ROWS_AT_ONCE, horizon)), []
        for t in rows:
            states.append(state := state.predict(system.row(t), future.u[:, t]))
        mean, cov = (torch.stack(moment, 1) for moment in zip(*states, strict=True))
        C = system.C if system.C.shape[1] == 1 else system.C[:, top : rows.stop]
        parts.append((mean, variances(cov).clone(), ((C @ cov) * C).sum(-1).clamp(min=0)))
    mean, variance, y_variance = (torch.cat(part, 1) for part in zip(*parts, strict=True))
    started = system.P0.isfinite().flatten(1).all(1)
    if not (variance[started].isfinite().all() and mean[started].isfinite().all()):
        raise ModelError("The forecast overflows, because A is explosive. Forecast less far.")
    flat = _flat_ahead(future)
    y, y_variance = hidden(signal(system, future.v, mean), y_variance, flat, system.C)
    return mean, state_variances(variance, flat), y, y_variance + variances(system.R)
