"""The search over ARIMA orders of Hyndman and Khandakar (2008).

Likelihoods with other differences are of other data, so tests settle the differences first.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pandas import DataFrame
from torch import Tensor

from pyrossm.analysis.options import one_of
from pyrossm.analysis.prediction.transformed import transformed
from pyrossm.api.fitting import fit as fit_model
from pyrossm.api.result import Fit
from pyrossm.errors import ConfigError, DataError
from pyrossm.families import moments
from pyrossm.families.arima_form import Orders
from pyrossm.families.arma_starts import differenced
from pyrossm.families.base import flag, in_float64
from pyrossm.families.differences import KPSS_CRITICAL, STRONG_SEASON, kpss, seasonal_strength
from pyrossm.model.interface import parameterisation_of, tensor_like, values_of
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.options import whole_number
from pyrossm.model.parameterisation.polynomials import largest_modulus

_CRITERIA = ("aic", "aicc", "bic")
_NEAR_CIRCLE = 0.99
_ROUGH_TOL = 1e-5
"""Enough to rank the models. The best is fitted again at the usual tolerance."""
_MOST_COEFFICIENTS, _MOST_DIFFERENCES = 5, 2
_FIRST = ((2, 2, 1, 1), (0, 0, 0, 0), (1, 0, 1, 0), (0, 1, 0, 1))
_MOVES = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))


class ARIMAChoice(NamedTuple):
    fit: Fit  # the best
    table: DataFrame  # a row for each model that was tried, best first


def choose_orders(
    build: Callable[[Orders], StateSpaceModel],
    y: Any,
    v: Any,
    options: Mapping[str, Any],
    period: int | None,
    constant: bool | None,
    d: int | None = None,
    D: int | None = None,
    largest: tuple[int, ...] = (5, 5, 2, 2),
    stepwise: bool = True,
    criterion: str = "aicc",
) -> ARIMAChoice:
    """`choose_arima`, with `build` to declare each model, and the `largest` p, q, P and Q."""
    one_of("criterion", criterion, _CRITERIA)
    if options.get("method", "em") not in ("em", "mle"):
        raise ConfigError("Orders are chosen by their maximum likelihood: use `em` or `mle`.")
    period = 1 if period is None else whole_number("period", period, 1)
    reader = build(Orders(0, 0, 0, 0, 0, 0, 0, False))
    data = in_float64(transformed(reader, y, None, v, options.get("transform"))[1])
    if data.batch_shape and not options.get("pool"):
        raise DataError("`choose_arima` takes one series, or several with `pool=True`.")
    d, D = _differences(moments.residuals(data.y, data.v), period, d, D)
    constants = [True, False][d + D > 1 :] if constant is None else [flag("constant", constant)]
    base = Orders(0, d, 0, 0, D, 0, period * (period > 1), constants[0])
    cells = (~data.y.isnan()).sum((-2, -1))
    count, longest = int((cells - base.lost).clamp(min=0).sum()), int(cells.max())
    # Each coefficient needs a few rows, or a few seasons, to go by.
    room = [longest // 3] * 2 + [longest // (3 * period) * (period > 1)] * 2
    largest = tuple(map(min, largest, room))
    narrow = "32" in str(options.get("dtype", tensor_like(reader).dtype))
    rough = "tol" not in options and not narrow
    search = _Search(build, (y, None, v), {"starts": 1, **options}, count, criterion, rough)
    if flag("stepwise", stepwise):
        for first in _FIRST:
            search.improves(_with(base, *map(min, first, largest)))
        search.improves(base._replace(constant=constants[-1]))
        while search.best and any(map(search.improves, _near(search.best[0], largest, constants))):
            pass
    else:
        for own in itertools.product(*(range(most + 1) for most in largest)):
            for mean in constants * (sum(own) <= _MOST_COEFFICIENTS):
                search.improves(_with(base, *own)._replace(constant=mean))
    return search.choice()


def _differences(y: Tensor, period: int, d: int | None, D: int | None) -> tuple[int, int]:
    """d and D where they are not given. Pooled series go by the median of their statistics."""

    def median(statistic: Callable[[np.ndarray], float], *lags: int) -> float:
        series = differenced(y, lags)[..., 0].cpu().numpy()
        return float(np.median(np.apply_along_axis(statistic, -1, series)))

    if D is None:
        D = int(period > 1 and median(lambda x: seasonal_strength(x, period)) > STRONG_SEASON)
    if whole_number("D", D, 0) and period == 1:
        raise ConfigError(f"`D` is {D}, but a seasonal difference needs a `period`.")
    if d is not None:
        return whole_number("d", d, 0), D
    d = 0
    while d < _MOST_DIFFERENCES and median(kpss, *[period] * D, *[1] * d) > KPSS_CRITICAL:
        d += 1
    return d, D


def _with(orders: Orders, p: int, q: int, P: int, Q: int) -> Orders:
    return orders._replace(p=p, q=q, P=P, Q=Q)


def _near(orders: Orders, largest: tuple[int, ...], constants: list[bool]) -> Iterator[Orders]:
    """The neighbours: one step in P and Q, then in p and q, then the other constant."""
    for move in (*((0, 0, *x) for x in _MOVES), *((*x, 0, 0) for x in _MOVES)):
        own = np.add((orders.p, orders.q, orders.P, orders.Q), move)
        if ((own >= 0) & (own <= largest)).all():
            yield _with(orders, *own.tolist())
    yield from (orders._replace(constant=constant) for constant in constants)


class _Search:
    """Fits models once each and keeps the best. `count` is the number of differenced rows."""

    def __init__(
        self,
        build: Callable[[Orders], StateSpaceModel],
        data: tuple[Any, Any, Any],
        options: dict[str, Any],
        count: int,
        criterion: str,
        rough: bool,
    ) -> None:
        self.build, self.data, self.options = build, data, options
        self.count, self.criterion = count, criterion
        self.rough: dict[str, Any] = {"tol": _ROUGH_TOL} if rough else {}
        self.rows: dict[Orders, dict[str, Any]] = {}
        self.best: tuple[Orders, Fit] | None = None
        self.obstacle = "y has too few observed rows."

    def improves(self, orders: Orders) -> bool:
        """Try a model, and tell whether it is the best so far."""
        if orders in self.rows:
            return False
        model = self.build(orders)
        if self.count <= parameterisation_of(model).size + 1:
            return False
        try:
            fit = fit_model(model, *self.data, **self.rough | self.options)
        except DataError as error:  # as when a regressor is a constant, and so is `mean`
            self.rows[orders], self.obstacle = {"status": "refused", "eligible": False}, str(error)
            return False
        self.rows[orders] = row = self._row(fit)
        if fit.status == "unbounded" and not orders.polynomials():
            raise DataError(
                "y has no noise once its differences, mean and regressors are taken out, so there "
                "are no orders to choose."
            )
        lowest = self.rows[self.best[0]][self.criterion] if self.best else math.inf
        if better := row["eligible"] and row[self.criterion] < lowest:
            self.best = orders, fit
        return better

    def _row(self, fit: Fit) -> dict[str, Any]:
        n, k, values = self.count, fit.n_params, values_of(fit.model).detach()[None]
        root = float(largest_modulus(parameterisation_of(fit.model).polynomials, values))
        deviance = -2 * fit.log_likelihood
        return {
            "status": fit.status,
            "eligible": bool(fit.converged) and root <= _NEAR_CIRCLE,
            "largest_root": root,
            "log_likelihood": fit.log_likelihood,
            "aic": deviance + 2 * k,
            "aicc": deviance + 2 * k * n / (n - k - 1),
            "bic": deviance + k * math.log(n),
        }

    def choice(self) -> ARIMAChoice:
        if self.best is None:
            raise DataError(f"No ARIMA model could be fitted. {self.obstacle}")
        best, fit = self.best
        if self.rough:
            fit = fit_model(self.build(best), *self.data, **self.options)
            self.rows[best] = self._row(fit) | {"eligible": True}
        table = DataFrame([orders._asdict() | row for orders, row in self.rows.items()])
        table = table.sort_values(["eligible", self.criterion], ascending=[False, True])
        return ARIMAChoice(fit, table.reset_index(drop=True))
