"""Quasi-extinction: the first passage of a drifting random walk through a threshold.

The formulas are those of a Brownian motion, the "diffusion approximation" of log abundance.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas import DataFrame
from torch import Tensor
from torch.special import log_ndtr

from pyrossm import kalman
from pyrossm.analysis.options import one_of
from pyrossm.analysis.prediction.over_draws import OverDraws
from pyrossm.analysis.uncertainty import bootstrap
from pyrossm.analysis.uncertainty.plausible import (
    plausible_values,
    plausible_warnings,
    refitted_values,
)
from pyrossm.api.result import Fit
from pyrossm.errors import ConfigError, DataError, ModelError
from pyrossm.families.tables import are_constant, has_random_walks, require_fit, table
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, System
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.interface import parameterisation_of, values_of
from pyrossm.model.labels.results import Labels, lengths_of
from pyrossm.model.options import check_level, seeded, whole_number
from pyrossm.warning import warn

_NEWTON_STEPS = 4
_MEDIAN_SQUARE = 0.4549
"""The median of a squared standard normal."""

_LARGEST_LOG = 50
"""No population has more than e to this power of members."""


def is_diffusion(fit: Estimate) -> bool:
    in_logs = not isinstance(fit, Fit) or set(fit.transform.names) <= {"log"}
    steady = are_constant(fit, "drift", "Q") and not fit.model.state_inputs
    return in_logs and steady and has_random_walks(fit)


def is_logged(fit: Estimate) -> bool:
    return not (fit.data.y > _LARGEST_LOG).any()


@cpu_by_default
def extinction_risk(
    fit: Estimate,
    horizons: Sequence[float] = (10, 25, 50, 100),
    *,
    decline: float | None = None,
    threshold: float | None = None,
    level: float = 0.95,
    replicates: int = 1000,
    seed: int | None = 0,
    intervals: str = "posterior",
) -> DataFrame:
    """The probability of, and the time to, quasi-extinction, for states that are log abundances.

    The rows give the probability of falling to the threshold within each of `horizons` steps and
    ever, and the median and mean number of steps that it takes, given that it happens.

    Args:
        horizons: numbers of steps.
        decline: the share of its present size that the population must lose; 0.9 by default.
        threshold: instead of `decline`, the count that it must fall to. The intervals then include
            the uncertainty of its present size.
        level: the probability of the intervals.
        replicates: how many refits a bootstrap makes, or how many draws of `svi` or `nuts` to use.
        seed: of the draws; None takes it from torch's global generator.
        intervals: `posterior` takes them from the fit's own posterior, or else from the reference
            posterior that `summary` uses; where that cannot be sampled, it warns and bootstraps.
            `bootstrap` is the parametric bootstrap, which is too narrow in a short series.
    """
    require_fit(fit, "extinction_risk")
    if not is_diffusion(fit):
        raise ModelError(
            "`extinction_risk` needs random walks with a constant drift and Q, no state inputs "
            "and no transform but `log`. Otherwise count the forecast's paths that cross the line."
        )
    if not is_logged(fit):
        raise DataError(
            f"y reaches {fit.data.y.nan_to_num(0).max():g}, so it holds counts and not their "
            "logarithms. Fit with `transform='log'`."
        )
    steps = [_between("horizons", h, 0, math.inf) for h in np.ravel(horizons).tolist()]
    tail = (1 - check_level(level)) / 2
    if decline is not None and threshold is not None:
        raise ConfigError("Give `decline` or `threshold`, not both.")
    if threshold is not None:
        _between("threshold", threshold, 0, math.inf)
    loss = -math.log1p(-_between("decline", 0.9 if decline is None else decline, 0, 1))

    one_of("kind of interval", intervals, ("posterior", "bootstrap"))
    estimate = values_of(fit.model).detach().cpu().double()
    count = whole_number("replicates", replicates, 2)
    draws = _draws(fit, intervals, count, seed, level).to(estimate)
    usable = draws.isfinite().all(-1)
    values = torch.cat([estimate[None], draws.where(usable[..., None], estimate)])
    distance = values.new_tensor(loss)
    if threshold is not None:
        # The series of a pooled fit share their parameters, but not their last states.
        shared = [1] * (len(fit.data.batch_shape) + 2 - values.ndim)
        values = values.view(len(values), *shared, *values.shape[1:])
        distance = _present_size(fit, values, seed) - math.log(threshold)
    drift, Q = (parameterisation_of(fit.model).matrix(name, values) for name in ("drift", "Q"))
    distance = distance.expand(torch.broadcast_shapes(distance.shape, (*values.shape[:-1], 1)))
    risk = first_passage(distance, drift[..., 0, :], Q[..., 0, :, :].diagonal(0, -2, -1), steps)
    usable = usable.reshape(*usable.shape, *[1] * (risk.ndim - usable.ndim))
    drawn = risk[1:].masked_fill(~usable, torch.nan)
    ends = [drawn.nanquantile(tail, 0, interpolation="lower")]
    ends.append(drawn.nanquantile(1 - tail, 0, interpolation="higher"))
    if intervals == "posterior" and fit.posterior is None:
        ends = [ends[0].minimum(risk[0]), ends[1].maximum(risk[0])]
    rows = [f"probability within {h:g} steps" for h in steps]
    rows += ["probability ever", "median time", "mean time"]
    names = Labels.of(fit.data, ()).for_states(fit.model).names
    index = pd.MultiIndex.from_product([names, rows], names=["population", "quantity"])
    labels = index.droplevel(0) if fit.model.states == 1 else index
    cells = torch.stack([risk[0], *ends], -1).flatten(-3, -2)
    return table(fit, cells, labels, ["estimate", "lower", "upper"])


def _between(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limit = f" and below {high:g}" if high < math.inf else ""
        raise ConfigError(f"`{name}` has {value!r:.40}: give a number above {low:g}{limit}.")
    return float(value)


def _draws(fit: Estimate, intervals: str, count: int, seed: int | None, level: float) -> Tensor:
    """The parameters (draws, *batch, size), NaN for a series that has none."""
    if intervals == "bootstrap":
        return refitted_values(bootstrap(fit, count, seed=seed))
    if fit.posterior is not None:
        return fit.posterior.thinned(count)
    seed = int(torch.randint(1 << 31, ())) if seed is None else whole_number("seed", seed, 0)
    values = plausible_values(fit, "`extinction_risk`", count, seed)
    for line in plausible_warnings(fit, seed, level):
        warn(line)
    return values


def _present_size(fit: Any, values: Tensor, seed: int | None) -> Tensor:
    """The last state: its mean under the first of `values`, and a draw under each other."""
    over_draws = OverDraws(fit)
    over_draws.values = values.to(over_draws.values)
    ends = lengths_of(fit.data, over_draws.batch).reshape(-1) - 1

    def compute(system: System, data: Data, series: Tensor) -> list[Tensor]:
        moments = kalman.marginals(system, data, over_draws.engine)
        at = torch.arange(len(series)).to(series), ends[series]
        return [moments.mean[at], moments.variance[at].clamp(min=0)]

    mean, variance = (x.to(values) for x in over_draws.map(compute, "`extinction_risk`"))
    noise = torch.randn(mean.shape, generator=seeded(seed, mean.device), dtype=mean.dtype)
    noise[0] = 0
    return mean + noise * variance.sqrt()


def first_passage(distance: Tensor, drift: Tensor, Q: Tensor, horizons: list[float]) -> Tensor:
    """In the last dimension: the probability by each horizon and ever, the median and mean time."""
    distance, drift, Q = (x[..., None] for x in torch.broadcast_tensors(distance, drift, Q))
    within = _crossed(distance, drift, Q, drift.new_tensor(horizons))
    ever = torch.where(drift < 0, 1, (-2 * drift * distance / Q).exp().nan_to_num(0))
    # Given that it crosses, a rising walk does so as if its drift had the other sign.
    mean = distance / drift.abs()
    median = _median_time(distance, drift.abs(), Q)
    already = distance <= 0
    chances = torch.cat([within, ever], -1).masked_fill(already, 1)
    return torch.cat([chances, torch.cat([median, mean], -1).masked_fill(already, 0)], -1)


def _median_time(distance: Tensor, speed: Tensor, Q: Tensor) -> Tensor:
    """By Newton's method in log time, from a start that is exact without drift or without noise,
    and within 2% between."""
    time = 1 / (speed / distance + _MEDIAN_SQUARE * Q / distance.square())
    for _ in range(_NEWTON_STEPS):
        variance = Q * time
        slope = (-(distance - speed * time).square() / (2 * variance)).exp()
        slope = slope * distance / (2 * math.pi * variance).sqrt()
        step = (0.5 - _crossed(distance, -speed, Q, time)) / slope
        # The step is this long only where the noise is lost in rounding, and the start is exact.
        time = time * step.where(step.abs() < 0.1, 0).exp()
    return time


def _crossed(distance: Tensor, drift: Tensor, Q: Tensor, time: Tensor) -> Tensor:
    """The inverse Gaussian distribution function."""
    sd = (Q * time).sqrt()
    direct, mirrored = (-distance - drift * time) / sd, (drift * time - distance) / sd
    # exp(-2 drift distance / Q) overflows as Q vanishes, so it is folded into the normal's tail.
    folded = torch.special.erfcx(-mirrored / math.sqrt(2)) / 2 * (-direct.square() / 2).exp()
    reflected = torch.where(
        mirrored < 0, folded, (log_ndtr(mirrored) - 2 * drift * distance / Q).exp()
    )
    certain = (distance + drift * time <= 0).to(Q)
    return torch.where(Q > 0, (log_ndtr(direct).exp() + reflected).clamp(max=1), certain)
