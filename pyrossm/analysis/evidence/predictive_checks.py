"""Predictive checks: do data simulated from a fit resemble the real ones?"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.analysis.plots import histograms
from pyrossm.analysis.prediction.over_draws import OverDraws
from pyrossm.analysis.text import tabulate
from pyrossm.errors import ConfigError
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, System
from pyrossm.model.labels.results import Labels
from pyrossm.model.options import seeded, whole_number

_SURPRISING, _MOST_ROWS, _MOST_NAMED = 0.02, 48, 8
_DRAWS, _FEWEST_DRAWS, _MOST_CELLS = 1000, 100, 10**7

Statistic = Callable[[np.ndarray], Any]


def _scores(x: np.ndarray) -> np.ndarray:
    return (x - np.nanmean(x, -1, keepdims=True)) / np.nanstd(x, -1, keepdims=True)


def _autocorrelation(x: np.ndarray) -> np.ndarray:
    z = _scores(x)
    return np.nanmean(z[..., 1:] * z[..., :-1], -1)


STATISTICS: dict[str, Statistic] = {
    "mean": lambda y: np.nanmean(y, -1),
    "sd": lambda y: np.nanstd(y, -1),
    "autocorrelation": _autocorrelation,
    "sd of changes": lambda y: np.nanstd(np.diff(y), -1),
    "autocorrelation of changes": lambda y: _autocorrelation(np.diff(y)),
    "skewness of changes": lambda y: np.nanmean(_scores(np.diff(y)) ** 3, -1),
    "kurtosis of changes": lambda y: np.nanmean(_scores(np.diff(y)) ** 4, -1),
    "largest change": lambda y: np.fmax.reduce(abs(np.diff(y)), -1, initial=math.nan),
}
"""Of columns (..., T). Changes from row to row stay informative where the level wanders."""


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """Print it, or read its parts.

    Attributes:
        replicates: (draws, ..., T, N) on the model's scale, with the gaps of the real data.
        columns: the table as plain lists. `lower` and `upper` hold 95% of the replicates, and
            `p_value` is the share of them above the observed value.
        messages: the statistics that the model fails to reproduce, in words.
    """

    replicates: Tensor
    columns: dict[str, list[Any]]
    messages: list[str]
    _replicated_statistics: np.ndarray  # (draws, rows of the table)

    @property
    def table(self) -> Any:
        """A pandas DataFrame."""
        import pandas as pd

        keys = [key for key in ("series", "name", "statistic") if key in self.columns]
        return pd.DataFrame(self.columns).set_index(keys)

    def plot(self, ax: Any = None, *, names: Any = None) -> Any:
        """Each statistic of the data among those of the replicates. `names` picks table rows."""
        return histograms.replicated(self, _titles(self.columns), ax, names)

    def __repr__(self) -> str:
        head = f"Predictive check with {len(self.replicates):,} replicates"
        return "\n\n".join([head, tabulate(self.columns, _MOST_ROWS, 4), "\n".join(self.messages)])


def _titles(columns: dict[str, list[Any]]) -> list[str]:
    """Each row's statistic, with its column and its series where there are several."""
    keys = [key for key in ("series", "name") if len(set(columns.get(key, ()))) > 1]
    places = [[f"{key} " * (key == "series") + str(x) for x in columns[key]] for key in keys]
    rows = zip(*places, columns["statistic"], strict=True)
    return [": ".join(filter(None, row)) for row in rows]


def _replicated(fit: Estimate, draws: int | None, seed: int | None) -> tuple[Tensor, Labels]:
    over_draws, generator = OverDraws(fit), seeded(seed, fit.data.y.device)
    cells = math.prod(over_draws.batch) * fit.data.steps * fit.model.observed
    usual = min(max(_MOST_CELLS // cells, _FEWEST_DRAWS), _DRAWS)
    draws = usual if draws is None else whole_number("draws", draws, 2)
    values = over_draws.values if fit.posterior is None else OverDraws(fit, draws).values
    over_draws.values = values[torch.arange(draws) % len(values)]

    def compute(system: System, data: Data, series: Tensor) -> list[Tensor]:
        failed = over_draws.failures(system, data)
        system = kalman.with_diffuse_start(system, data, over_draws.engine, generator)
        y = kalman.simulate(system, data.u, data.v, generator, len(series))[2]
        return [y.masked_fill(data.y.isnan() | failed[:, None, None], math.nan)]

    return over_draws.map(compute, "This predictive check")[0], over_draws.labels


def _own(name: str, function: Statistic, data: np.ndarray) -> np.ndarray:
    """A user's statistic of data (..., T, N), as (..., 1) or (..., N)."""
    found = [np.asarray(function(y.copy())) for y in data.reshape(-1, *data.shape[-2:])]
    shape = found[0].shape
    if shape not in ((), (1,), data.shape[-1:]) or any(
        x.shape != shape or x.dtype.kind not in "biuf" for x in found
    ):
        raise ConfigError(
            f"The statistic `{name}` gave {found[0]!r:.60}: it must give a number, or one for each "
            "column."
        )
    return np.array(found, float).reshape(*data.shape[:-2], -1)


def _measured(
    data: np.ndarray, statistics: Mapping[str, Statistic] | None, labels: Labels
) -> tuple[np.ndarray, dict[str, list[Any]]]:
    """The statistics (data sets, rows) of data (data sets, series, T, N), and what each row is."""
    if statistics is None:
        columns = np.ascontiguousarray(data.swapaxes(2, 3))
        with warnings.catch_warnings():
            # A column with too few cells has no statistic, and gets no row.
            warnings.simplefilter("ignore", RuntimeWarning)
            found = {name: function(columns) for name, function in STATISTICS.items()}
    else:
        found = {name: _own(name, function, data) for name, function in statistics.items()}
    pairs = [
        (column, name)
        for name, x in found.items()
        for column in (labels.names if x.shape[2] == len(labels.names) else [""])
    ]
    series = labels.series_names().tolist()
    keys = {"series": [name for name in series for _ in pairs]} if labels.batch else {}
    for k, key in enumerate(("name", "statistic")):
        keys[key] = [str(pair[k]) for pair in pairs] * len(series)
    return np.concatenate([*found.values()], 2).reshape(len(data), -1), keys


def _messages(columns: dict[str, list[Any]]) -> list[str]:
    shares, titles = np.array(columns["p_value"]), _titles(columns)
    tails = 2 * np.minimum(shares, 1 - shares)
    odd = [k for k in np.argsort(tails, kind="stable") if tails[k] <= _SURPRISING]
    if not odd:
        return ["The replicates resemble the data in every statistic."]
    lines = [
        f"    {titles[k]} is too {'high' if shares[k] < 0.5 else 'low'} in the data: "
        f"{columns['observed'][k]:.4g}, against {columns['lower'][k]:.4g} to "
        f"{columns['upper'][k]:.4g}"
        for k in odd[:_MOST_NAMED]
    ]
    head = (
        f"The model rarely reproduces {len(odd):,} of {len(tails):,} statistics; chance would "
        f"explain about {_SURPRISING * len(tails):.1f}."
    )
    return [head, *lines]


def predictive_check(
    fit: Estimate,
    statistics: Mapping[str, Statistic] | None = None,
    *,
    draws: int | None = None,
    seed: int | None = 0,
) -> PredictiveCheck:
    """Set statistics of the data among those of new data simulated from the fit.

    `Fit.predictive_check` documents the rest.
    """
    if statistics is not None and not (
        isinstance(statistics, Mapping) and statistics and all(map(callable, statistics.values()))
    ):
        raise ConfigError("`statistics` must be functions by name, such as {'max': np.nanmax}.")
    replicates, labels = _replicated(fit, draws, seed)
    data = torch.cat([fit.data.y.detach().expand_as(replicates[:1]), replicates]).double().cpu()
    found, keys = _measured(
        data.numpy().reshape(len(data), -1, *data.shape[-2:]), statistics, labels
    )
    kept = np.flatnonzero(np.isfinite(found).all(0))
    if not len(kept):
        raise ConfigError("No statistic has a value for these data. Mind that a gap is NaN.")
    observed, values = found[0, kept], found[1:, kept]
    lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
    tied = np.isclose(values, observed, rtol=1e-12, atol=0)
    above = np.where(tied, 0.5, values > observed).mean(0)
    numbers = {"observed": observed, "lower": lower, "upper": upper, "p_value": above}
    columns = {key: [words[k] for k in kept] for key, words in keys.items()}
    columns |= {key: x.tolist() for key, x in numbers.items()}
    return PredictiveCheck(replicates, columns, _messages(columns), values)
