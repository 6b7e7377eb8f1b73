"""Forecasts from a rolling origin, scored against what then happened."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm.analysis.prediction.bands import FIELDS, Band
from pyrossm.analysis.prediction.forecast_warnings import forecast_warnings
from pyrossm.analysis.prediction.forecasting import carried, futures, working
from pyrossm.analysis.prediction.over_draws import OverDraws, batch_of, check_fitted_entries
from pyrossm.analysis.prediction.transformed import locator, untransformed
from pyrossm.analysis.uncertainty.bootstraps import Bootstrap
from pyrossm.analysis.uncertainty.problems import NO_ESTIMATE, unfitted
from pyrossm.errors import ConfigError, DataError, ModelError, suggest
from pyrossm.inference.options import FIT_OPTIONS
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, System
from pyrossm.model import memory
from pyrossm.model.data.covariates import held_from
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import extend, for_refit, parameterisation_of, values_of
from pyrossm.model.labels.results import Labels, lengths_of
from pyrossm.model.labels.times import as_times, each_index
from pyrossm.model.options import check_level, whole_number
from pyrossm.transforms import Transform

REFITS = ("once", "always", "never")
_FROM_THE_FIT = ("transform", "pool", "model", "y", "u", "v", "covariates", "times", "time_unit")

Fitter = Callable[..., Estimate]
"""Fits a model to `Observations`, with the keyword options of `pyrossm.fit`."""


@dataclass(eq=False, repr=False)
class Backtest:
    """`forecasts` and `actual` are (..., origins, horizon, N), or indexed by origin and horizon.

    Attributes:
        origins: the time of the first row of each forecast, or its number in the y that was given.
    """

    forecasts: Band
    origins: Any
    warnings: list[str]
    _actual: Tensor

    @property
    def actual(self) -> Any:
        return self.forecasts._labels(self._actual)

    def to_frame(self) -> Any:
        """A table with a row for each forecast of a cell that was observed."""
        band = self.forecasts
        columns = {"actual": self._actual, **{key: band._tensor(key) for key in FIELDS}}
        table = band._labels.long(columns | {"log_score": band._log_density(self._actual)})
        return table[table["actual"].notna()].reset_index(drop=True)

    def scores(self, by: str | Sequence[str] | None = "horizon") -> Any:
        """A table of scores for each `horizon`, `name`, `origin` or `series`, or a list of those.

        None gives one row for all cells. `mae` is the error of the median and `rmse` that of the
        mean. `log_score` is the mean log density of a cell, so higher is better, and `coverage` is
        the share of cells inside their interval.
        """
        cells = self.to_frame().dropna(subset="mean")
        keys = list(by) if isinstance(by, list | tuple) else [] if by is None else [by]
        choices = list(cells.columns[: cells.columns.get_loc("actual")])
        for key in keys:
            if key not in choices:
                raise ConfigError(f"Scores cannot be grouped by `{key}`. {suggest(key, choices)}")
        actual = cells["actual"]
        inside = (cells["lower"] <= actual) & (actual <= cells["upper"])
        terms = cells[[]].assign(
            mae=(actual - cells["median"]).abs(),
            rmse=(actual - cells["mean"]) ** 2,
            log_score=cells["log_score"],
            coverage=inside.astype(float),
        )
        by_what = [cells[key] for key in keys] or np.full(len(cells), "all")
        groups, failed = (x.groupby(by_what, sort=False) for x in (terms, terms.isna()))
        table = groups.mean().mask(failed.any())
        table = table.assign(rmse=table["rmse"] ** 0.5, count=groups.size())
        return table if "name" in keys else table.sort_index()

    def __repr__(self) -> str:
        head = (
            f"Backtest from {len(self.origins)} origins, {100 * self.forecasts.level:g}% intervals"
        )
        return "\n".join([head, repr(self.scores()), *self.warnings])


def backtest(
    fit: Estimate,
    fitter: Fitter,
    horizon: int = 1,
    *,
    start: Any = None,
    step: int = 1,
    refit: str | int = "once",
    level: float = 0.95,
    scale: str = "original",
    draws: Any = None,
    **options: Any,
) -> Backtest:
    """Forecast `horizon` rows from every `step`-th row, using only the rows before it.

    `Fit.backtest` documents the rest.
    """
    horizon, level = whole_number("horizon", horizon, 1), check_level(level)
    batch, data = batch_of(fit), fit.data
    origins = origins_of(data, start, horizon, whole_number("step", step, 1))
    every = _origins_per_fit(refit, len(origins), options, draws)
    table = origins[
        torch.arange(math.ceil(len(origins) / every) * every).clamp(max=len(origins) - 1)
    ]
    table = table.view(-1, every)
    parts, statuses, undrawn = [], Counter[str](), list[str]()
    for group in table.split(len(table) if refits_together(fit) else 1):
        held = past = fit
        if refit != "never":
            held, past = refitted(fit, fitter, group[:, 0], group[:, -1] + horizon, options)
            statuses.update(np.ravel(held.status).tolist())
        over_draws = OverDraws(held, draws, scale, fitted=past if isinstance(draws, str) else None)
        parts.append(_forecasts(over_draws, group, horizon, batch))
        undrawn += forecast_warnings(past, draws, horizon) if isinstance(draws, str) else []
    rows = (origins[:, None] + torch.arange(horizon, device=origins.device)).flatten()
    beyond = (rows >= lengths_of(data, batch)[..., None])[..., None]
    mean, variance, actual = (
        _joined(x)[..., : len(rows), :].masked_fill(beyond, math.nan)
        for x in zip(*parts, strict=True)
    )
    labels, times = _labels(data, batch, origins, horizon)
    band = Band(mean, variance, labels, level, over_draws.logs)
    if actual.isnan().all():
        raise DataError("No cell from `start` on is observed, so there is nothing to score.")
    if mean.isnan().all() and not statuses.keys() & set(NO_ESTIMATE) and not batch:
        raise DataError(
            "The rows before the origins do not determine the diffuse states. Start later."
        )
    warnings = refit_warnings(statuses, refit) + list(dict.fromkeys(undrawn))
    if lost := int((mean.isnan().any(0) & ~actual[0].isnan()).sum()):
        warnings.append(
            f"There is no forecast for {lost:,} of the cells, for want of earlier data, and they "
            "are not scored."
        )
    return Backtest(band, times, warnings, actual[0])


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """Along the rows, each thinned to the fewest draws that any of them has."""
    count = min(map(len, parts))
    return torch.cat([x[torch.arange(count) * len(x) // count] for x in parts], -2)


def origins_of(data: Observations, start: Any, horizon: int, step: int) -> Tensor:
    """The origins as rows of `data`. `start` and the messages count the user's rows."""
    used, total = data.first_row, data.first_row + data.steps
    counted = isinstance(start, int | np.integer) and not isinstance(start, bool)
    index, last = data.index if data.frames or not counted else None, total - horizon
    if isinstance(index, list):
        index = None if start is None or (counted and start <= total) else _shared(index, start)
    if start is None:
        first = min(total - total // 5, last)
    elif counted and (index is None or index.dtype.kind not in "iuf" or start not in index):
        first = start + total * (start < 0)
        if index is not None and start > total:
            first = used + _row_of(index, start if index.dtype.kind in "iuf" else str(start))
    elif index is None:
        raise ConfigError(f"`start` is {start!r:.40}, but the data have no index: give a row.")
    else:
        first = used + _row_of(index, start)
    if not used < first <= last:
        raise ConfigError(
            f"The backtest would start at row {first} of {total}, but needs "
            f"{f'{used + 1} rows' if used else 'a row'} before that and {horizon} from there on. "
            "Change `start` or `horizon`."
        )
    return torch.arange(first - used, last - used + 1, step, device=data.y.device)


def _shared(indexes: list[Any], start: Any) -> Any:
    """The index of the longest series, if all have the same time in the same row."""
    longest = max(indexes, key=len)
    if not all(index.equals(longest[: len(index)]) for index in indexes):
        raise ConfigError(
            f"`start` is {start!r:.40}, but the series have different times in the same row. "
            "Give a row, which is counted from the start of each."
        )
    return longest


def _row_of(index: Any, time: Any) -> int:
    for times in (index, as_times(index)):
        if times is not None:
            with suppress(KeyError, TypeError, ValueError, NotImplementedError):
                return int(times.get_slice_bound(time, "left"))
    raise ConfigError(f"`start` is {time!r:.40}, which is no time from {index[0]} to {index[-1]}.")


def _origins_per_fit(refit: Any, count: int, options: dict[str, Any], draws: Any) -> int:
    if not isinstance(refit, str):
        if isinstance(refit, bool):
            raise ConfigError(f"`refit` is {refit}. Give a number, or one of: {', '.join(REFITS)}.")
    elif refit not in REFITS:
        raise ConfigError(f"`refit` is `{refit}`. {suggest(refit, REFITS)}")
    if refit == "never" and options:
        raise ConfigError(f"`{next(iter(options))}` is for the refits, but `refit` is `never`.")
    if refit != "never" and isinstance(draws, Bootstrap):
        raise ConfigError("A bootstrap has seen all the rows, so it goes with refit='never' only.")
    own = ("horizon", "start", "step", "refit", "level", "scale", "draws")
    check_refit_options(options, "A backtest", own)
    if isinstance(refit, str):
        return 1 if refit == "always" else count
    return min(whole_number("refit", refit, 1), count)


def check_refit_options(options: dict[str, Any], caller: str, own: tuple[str, ...]) -> None:
    """Refuse an option that no refit takes. `own` are the caller's, which may have been meant."""
    for name in options:
        if name in _FROM_THE_FIT:
            raise ConfigError(f"{caller} takes `{name}` from the fit: leave it out.")
        if name not in (known := [*FIT_OPTIONS, *own]):
            raise ConfigError(f"{caller} has no option `{name}`. {suggest(name, known)}")


def refits_together(fit: Estimate) -> bool:
    """Whether the refits can be one batch, in which each has its own covariates and times.

    Constraints come only from covariates that a whole batch shares.
    """
    parameterisation = parameterisation_of(fit.model)
    by_rows = parameterisation.context.covariates or parameterisation.context.continuous
    tied = parameterisation.known_batch or parameterisation.constraints.follow_covariates
    return not (fit.pool or (by_rows and tied))


def refitted(
    fit: Estimate, fitter: Fitter, cuts: Tensor, ends: Tensor, options: dict[str, Any]
) -> tuple[Estimate, Estimate]:
    """Fits to the rows before each cut: once holding all the data, and once only those rows.

    The first is to predict the rows before each of `ends`, and has no later covariates.
    """
    batch, model, parameterisation = batch_of(fit), fit.model, parameterisation_of(fit.model)
    data = fit.data if parameterisation.context.continuous else replace(fit.data, index=None)
    size = 48.0 * len(cuts) * math.prod(batch) * data.steps
    size *= model.observed + model.state_inputs + model.obs_inputs
    memory.require(size, cuts.device, "This backtest", "Refit less often, or raise `step`.")
    cuts, ends = (x.view(-1, *(1,) * len(batch)) if len(x) > 1 else x[0] for x in (cuts, ends))
    lengths = torch.minimum(lengths_of(data, batch), cuts)
    transform, original = fit.transform, None
    if transform.steps:
        original = untransformed(fit)
        known = _before(original.y, lengths + transform.dropped, math.nan).cpu()
        transform = Transform.fit(transform.names, known, locator(original))[0]
        data = replace(data, y=torch.from_numpy(transform.apply(original.y.cpu())).to(data.y))
    steps = parameterisation.known_steps or int(lengths.max())
    y, u, v = (
        _before(x, lengths, fill)[..., :steps, :]
        for x, fill in ((data.y, math.nan), (data.u, 0), (data.v, 0))
    )
    index = each_index(lambda times: None if times is None else times[:steps], data.index)
    past = Observations(y, u, v, None if (lengths == steps).all() else lengths, index, data.columns)
    if data.covariates is not None:
        known, ahead = (held_from(data.covariates.detach(), rows) for rows in (cuts, ends))
        past, data = (
            replace(past, covariates=known[..., :steps, :]),
            replace(data, covariates=ahead),
        )
    options = {"method": fit.method, "pool": fit.pool, **fit._resources._asdict(), **options}
    found = fitter(for_refit(model, past), past, **options)
    model, data = extend(found.model, data.to(found.data.y))
    try:
        check_fitted_entries(parameterisation_of(model), values_of(model)[None], unfitted(found))
    except ModelError as error:
        raise DataError(
            f"A refit does not suit the covariates of the rows that it is to predict. {error} "
            "Bound its parameters, or start later."
        ) from None
    return replace(found, model=model, data=data, transform=transform, original=original), found


def _before(x: Tensor, lengths: Tensor, fill: float) -> Tensor:
    rows = torch.arange(x.shape[-2], device=x.device)
    return torch.where((rows < lengths[..., None])[..., None], x.detach(), fill)


def _forecasts(
    over_draws: OverDraws, origins: Tensor, horizon: int, batch: tuple[int, ...]
) -> list[Tensor]:
    """Means, variances and actual values, (draws, *batch, rows, N), for origins (fits, k)."""
    (fits, each), count = origins.shape, math.prod(batch)
    over_draws.stop_at(origins[:, -1].repeat_interleave(count) + over_draws.dropped)

    def compute(system: System, data: Data, series: Tensor) -> list[Tensor]:
        future = futures(over_draws, system, data, series, origins[series // count], horizon)
        return [x.reshape(len(series), each * horizon, -1) for x in carried(future)[2:]]

    answers = over_draws.map(compute, "This backtest", working(over_draws, each * horizon))
    y = over_draws.shown.y.detach()
    y = y.expand(*over_draws.batch, -1, -1).reshape(fits, count, *y.shape[-2:])
    rows = (origins[..., None] + torch.arange(horizon, device=y.device)).view(fits, 1, -1, 1)
    answers.append(y.take_along_dim(rows + over_draws.dropped, 2)[None])
    shape = (fits, *batch, each * horizon, y.shape[-1])
    return [x.reshape(len(x), *shape).movedim(1, -3).flatten(-3, -2) for x in answers]


def _labels(
    data: Observations, batch: tuple[int, ...], origins: Tensor, horizon: int
) -> tuple[Labels, Any]:
    import pandas as pd

    labels, rows = Labels.of(data, batch), origins.cpu().numpy()
    dated = labels.index is not None and not isinstance(labels.index, list)
    times = labels.index[rows] if dated else pd.Index(rows + data.first_row)
    times = times.to_flat_index().rename("origin")
    index = pd.MultiIndex.from_product([times, pd.RangeIndex(1, horizon + 1, name="horizon")])
    labels = replace(labels, rows=len(index), index=index, lengths=None, grid=(len(rows), horizon))
    return labels, times if labels.pandas else origins + data.first_row


def refit_warnings(statuses: Counter[str], refit: str | int) -> list[str]:
    if refit == "never":
        return [
            "The estimates were held. If they were fitted to the rows that are forecast here, the "
            "scores are too good."
        ]
    failed = ", ".join(f"{count} {word}" for word, count in statuses.items() if word != "converged")
    return [f"Of {statuses.total()} refits, some did not converge: {failed}."] if failed else []
