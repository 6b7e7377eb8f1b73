"""How well a fit predicts rows that it has not seen: leave-one-out and leave-future-out."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.analysis.prediction import backtesting
from pyrossm.analysis.prediction.over_draws import OverDraws, batch_of, variances
from pyrossm.errors import DataError
from pyrossm.inference.bayes.convergence import MOST_K
from pyrossm.inference.bayes.diagnostics import pareto_smooth
from pyrossm.inference.options import BY_NUTS, BY_SVI
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, System
from pyrossm.kalman.torch.filtering import LOG_2PI
from pyrossm.model.labels.results import Labels
from pyrossm.model.options import whole_number
from pyrossm.transforms import Transform

_DRAWS, _FEWEST_DRAWS, _WORK = 4000, 200, 5 * 10**6
_MOST_REFITS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Log densities of rows that were held out, on the model's scale. Higher is better.

    Attributes:
        pointwise: (..., T), for each row. NaN where a row is empty or was not scored.
        pareto_k: (..., T), of each row's importance weights; None without a posterior.
    """

    criterion: str
    pointwise: Tensor
    pareto_k: Tensor | None
    warnings: list[str]
    _labels: Labels

    @property
    def value(self) -> float:
        """The sum over all rows and series."""
        return float(self.pointwise.nansum())

    @property
    def error(self) -> float:
        """The standard error of that sum, from the spread of the rows."""
        return error_of_sum(self.pointwise.numpy())

    def to_frame(self) -> Any:
        """A table with a row for each row of the data."""
        columns = {"log_density": self.pointwise, "pareto_k": self.pareto_k}
        kept = {name: x for name, x in columns.items() if x is not None}
        return replace(self._labels, names=tuple(kept)).frame(torch.stack([*kept.values()], -1))

    def __repr__(self) -> str:
        rows = int(self.pointwise.isfinite().sum())
        head = f"{self.criterion}: {self.value:.2f} ± {self.error:.2f} over {rows:,} rows"
        return "\n".join([head, *self.warnings])


def error_of_sum(terms: np.ndarray) -> float:
    terms = terms[np.isfinite(terms)]
    return math.sqrt(len(terms) * terms.var(ddof=1)) if len(terms) > 1 else math.nan


def held_out(system: System, data: Data, engine: str = "auto") -> Tensor:
    """log p(y_t | all other rows), (batch, T). NaN where the others leave y_t without a density.

    The row's error given all others is D^-1 u, with covariance D^-1 (de Jong, 1989).
    """
    if data.y.shape[2] == 1:
        _, _, u, D = kalman.marginal_disturbances(system, data, engine)
        D = D[..., None]
    else:
        _, _, u, D = kalman.disturbances(system, data)
    y = data.y if data.index is None else data.y[data.index]
    seen = ~y.isnan()
    # A precision is zero if it is within rounding of the column's largest, or of its size.
    size = (1 / y.square().nanmean(1, keepdim=True)).nan_to_num(0, 0, 0)
    unit = variances(D).amax(1, keepdim=True).maximum(size).sqrt().where(seen, 1)
    D = D / unit[..., None] / unit[..., None, :] + torch.diag_embed((~seen).to(D))
    root, failed = torch.linalg.cholesky_ex(D)
    pivots = root.diagonal(dim1=2, dim2=3)
    white = torch.linalg.solve_triangular(root, (u / unit)[..., None], upper=False)[..., 0]
    terms = (pivots * unit).log() - (white.square() + LOG_2PI * seen.to(D)) / 2
    singular = (failed > 0) | (pivots.square() < torch.finfo(D.dtype).eps ** 0.7).any(2)
    return terms.sum(2).masked_fill(singular, math.nan)


def _ahead(system: System, data: Data, engine: str) -> Tensor:
    return kalman.marginal_innovations(system, data, engine).log_density


def _densities(fit: Estimate, of: Callable[[System, Data, str], Tensor], draws: Any) -> Tensor:
    """(draws, *batch, T) in float64 on the CPU, with NaN for an empty row."""
    n, N = fit.model.states, fit.model.observed
    if draws is not None:
        draws = whole_number("draws", draws, 0)
    elif fit.posterior is not None:
        work = math.prod(batch_of(fit)) * fit.data.steps * (n + N) ** 2
        draws = min(max(_WORK // work, _FEWEST_DRAWS), _DRAWS)
    over_draws = OverDraws(fit, draws)

    def compute(system: System, data: Data, _: Tensor) -> list[Tensor]:
        failed = over_draws.failures(system, data)
        found = of(system, data, over_draws.engine)
        return [torch.where(failed[:, None] | data.y.isnan().all(2), math.nan, found)]

    extra = fit.data.steps * (40 * n * n + 12 * N * n + 12 * N * N)
    extra *= not (over_draws.is_lean and N == 1)
    return over_draws.map(compute, "Scoring held-out rows", extra)[0].double().cpu()


def _averaged(fit: Estimate, densities: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the mean density under the posterior times exp(tilt), and Pareto k.

    SVI's draws are also weighted from the guide to the posterior.
    """
    ratio = fit.posterior._record.get("log_ratio") if fit.posterior else None
    if ratio is not None:
        ratio = ratio[0, torch.arange(len(tilt)) * ratio.shape[1] // len(tilt)]
        tilt = tilt + ratio.view(*ratio.shape, *(1,) * (tilt.ndim - ratio.ndim))
    weights, k = (torch.from_numpy(x) for x in pareto_smooth(tilt))
    mean = (weights + densities).logsumexp(0)
    return mean, torch.where(mean.isnan(), math.nan, k)


def _result(
    fit: Estimate,
    criterion: str,
    pointwise: Tensor,
    k: Tensor | None,
    first: int,
    warnings: list[str],
) -> Validation:
    pointwise[..., :first] = math.nan
    wanted = (~fit.data.y.isnan().all(-1)).cpu().expand_as(pointwise)[..., first:]
    if pointwise.isnan().all():
        raise DataError(
            "No row can be scored: each is empty, is predicted exactly, or is needed to determine "
            "a diffuse state."
        )
    if lost := int((wanted & pointwise[..., first:].isnan()).sum()):
        warnings.append(
            f"{lost:,} of the rows have no density when held out, and are not scored. Such a row "
            "is predicted exactly, or is needed to determine a diffuse state."
        )
    if k is not None and (poor := int((k > MOST_K).sum())):
        warnings.append(
            f"Pareto k is above {MOST_K} for {poor:,} of the rows, so their `{criterion}` "
            "densities are unreliable. Look for outliers there, or use more `draws` from `nuts`."
        )
    return Validation(
        criterion, pointwise, k, warnings, Labels.of(fit.data, batch_of(fit), fit.model)
    )


def loo(fit: Estimate, *, draws: int | None = None) -> Validation:
    """Leave-one-out: the log density of each row given all the other rows, earlier and later.

    `Fit.loo` documents the rest.
    """
    densities = _densities(fit, held_out, draws)
    if len(densities) > 1:
        return _result(fit, "loo", *_averaged(fit, densities, -densities), 0, [])
    warning = (
        "`loo` holds the parameters at estimates that have seen every row, which favours larger "
        "models. Use the draws of `nuts` or `svi`, or `lfo`."
    )
    return _result(fit, "loo", densities[0], None, 0, [warning] * bool(fit.n_params))


def lfo(
    fit: Estimate,
    fitter: backtesting.Fitter,
    *,
    start: Any = None,
    refit: int | None = None,
    draws: int | None = None,
    **options: Any,
) -> Validation:
    """Leave-future-out: the log density of each row from `start` on, given only the rows before.

    `Fit.lfo` documents the rest.
    """
    first, steps = int(backtesting.origins_of(fit.data, start, 1, 1)[0]), fit.data.steps
    backtesting.check_refit_options(options, "`lfo`", ("start", "refit"))
    sampled = options.get("method", fit.method) in BY_SVI + BY_NUTS and draws != 0
    usual = steps if sampled else math.ceil((steps - first) / _MOST_REFITS)
    every = usual if refit is None else whole_number("refit", refit, 1)
    statuses = Counter[str]()

    def refitted(cuts: Tensor) -> Estimate:
        # The transform stays as it is, so that every density is on the model's scale.
        plain = replace(fit, transform=Transform(), original=None)
        cuts = cuts.to(fit.data.y.device)
        held, _ = backtesting.refitted(plain, fitter, cuts, cuts + every, options)
        statuses.update(np.ravel(held.status).tolist())
        return held

    pointwise, k = torch.full((2, *batch_of(fit), steps), math.nan, dtype=torch.float64)
    if sampled:
        row = first
        while row < steps:
            row = _carry(refitted(torch.tensor([row])), row, every, draws, pointwise, k)
    else:
        cuts = torch.arange(first, steps, every)
        for group in cuts.split(len(cuts) if backtesting.refits_together(fit) else 1):
            found = _densities(refitted(group), _ahead, draws).view(-1, *pointwise.shape)
            for cut, own in zip(group.tolist(), found, strict=True):
                pointwise[..., cut:] = own[..., cut:]
    warnings = backtesting.refit_warnings(statuses, every)
    return _result(fit, "lfo", pointwise, k if sampled else None, first, warnings)


def _carry(held: Estimate, row: int, every: int, draws: Any, pointwise: Tensor, k: Tensor) -> int:
    """Fill in the rows that a posterior given those before `row` can reach, and return the next.

    This is the forward pass of Bürkner, Gabry and Vehtari (2020).
    """
    densities = _densities(held, _ahead, draws)[..., row : row + every]
    learnt = densities.nan_to_num(0)
    if held.pool and learnt.ndim > 2:
        learnt = learnt.sum(tuple(range(1, learnt.ndim - 1)), keepdim=True)
    tilt = learnt.cumsum(-1) - learnt
    # A guide's own error is left out here, since no refit would cure it.
    drifted = (pareto_smooth(tilt)[1] > MOST_K).reshape(-1, tilt.shape[-1])[:, 1:].any(0)
    reach = 1 + int(np.append(drifted, True).argmax())
    mean, shape = _averaged(held, densities, tilt)
    pointwise[..., row : row + reach], k[..., row : row + reach] = (
        x[..., :reach] for x in (mean, shape)
    )
    return row + reach
