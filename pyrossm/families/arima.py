"""Regression with seasonal ARIMA errors (Box and Jenkins), and the choice of its orders."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Literal, Self, Unpack

import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.errors import DataError, ModelError
from pyrossm.families.arima_choice import ARIMAChoice, choose_orders
from pyrossm.families.arima_form import SHOCKS, Orders
from pyrossm.families.arma import ARMAFamily, read_orders
from pyrossm.families.arma_starts import differenced, is_unbroken
from pyrossm.families.base import Overrides, flag, width
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.model.data.observations import DataLike, Observations
from pyrossm.model.interface import parameterisation_of, with_names
from pyrossm.model.options import whole_number
from pyrossm.model.search import Search

_OPTIONAL_NAME = re.compile(r"s?(ar|ma)[1-9]\d*|mean")


class ARIMA(ARMAFamily):
    """A regression on v whose errors are a stationary and invertible ARMA process once differenced.

        w_t = (1 - L)^d (1 - L^s)^D (y_t - D v_t) - mean
        (1 - ar1 L - ...)(1 - sar1 L^s - ...) w_t = (1 + ma1 L + ...)(1 + sma1 L^s + ...) e_t

    L is the lag, and the shocks e have the variance `sigma2`. The likelihood is that of the
    differenced series, and y may have gaps anywhere.

    Args:
        order: (p, d, q). With `auto`, `fit` takes the orders of `choose_arima`, and `fit.model`
            has them.
        seasonal: (P, D, Q, s). Beside `auto`, the period s alone.
        constant: whether to estimate `mean`, which after one difference is a drift. It is false
            unless given, and beside `auto` it is chosen unless given.
        obs_inputs: the number of regressors.
        observed, state_inputs: must be 1 and 0.
        matrices: `parameters`, options for any matrix, or another D or R.

    Raises:
        ModelError: if an option is not valid.
    """

    family = "arima"
    _choose: Callable[[Observations], Any] | None = None
    """The search that gave this model its orders, if they were `auto`."""

    def __init__(
        self,
        order: tuple[int, int, int] | list[int] | Literal["auto"] = "auto",
        seasonal: tuple[int, int, int, int] | list[int] | int | None = None,
        constant: bool | None = None,
        *,
        obs_inputs: int = 0,
        observed: int = 1,
        state_inputs: int = 0,
        **matrices: Unpack[Overrides],
    ) -> None:
        if observed != 1:
            raise ModelError(
                f"The family `arima` has one observed column, not {observed!r:.20}. Use `varma` "
                "for columns that move together, or fit each as a series of a batch."
            )
        constant = None if constant is None else flag("constant", constant)
        self._is_auto = isinstance(order, str) and order == "auto"
        own: dict[str, Any]
        if self._is_auto:
            period = None if seasonal is None else _period(seasonal)
            own = {"order": "auto", "seasonal": period, "constant": constant}
            orders = Orders(0, 0, 0, 0, 0, 0, 0, False)  # enough to read data with
        else:
            orders = _read(order, seasonal, bool(constant))
            own = {"order": [*orders[:3]], "seasonal": [*orders[3:7]], "constant": orders.constant}
        options = {"observed": 1, "state_inputs": state_inputs, "obs_inputs": obs_inputs} | own
        used = _for_orders(matrices, orders) if self._is_auto else matrices
        means = ("mean",) * orders.constant
        super().__init__(options, orders.declaration(), used, orders.polynomials(), SHOCKS, means)
        self._orders, self._state_names, self._matrices = orders, orders.state_names(), matrices
        self._is_differenced = orders.lost > 0

    @property
    def order(self) -> tuple[int, ...] | Literal["auto"]:
        """(p, d, q)."""
        return "auto" if self._is_auto else self._orders[:3]

    @property
    def seasonal(self) -> tuple[int, ...] | int | None:
        """(P, D, Q, s), or beside `auto` the period."""
        return self._options["seasonal"] if self._is_auto else self._orders[3:7]

    @property
    def constant(self) -> bool | None:
        """Whether `mean` is estimated, or None if that is still to be chosen."""
        return self._options["constant"]

    def __repr__(self) -> str:
        return "ARIMA(auto): `fit` chooses the orders." if self._is_auto else super().__repr__()

    def _title(self) -> str:
        orders = self._orders
        seasonal = f"{orders[3:6]}[{orders.period}]" * any(orders[3:6])
        return f"ARIMA{orders[:3]}{seasonal}"

    def _quantities(self, fit: Estimate, level: float, intervals: str) -> dict[str, DataFrame]:
        return {"Orders": DataFrame([self._orders], index=["ARIMA"]).astype(int)}

    def _prepare(self, y: Any, u: Any, v: Any) -> tuple[Self, Observations]:
        model, data = super()._prepare(y, u, v)
        if not self._is_auto:
            self._check_rows(data)
            self._check_regressors(data)
            return model, data
        if data.batch_shape.numel() > 1:
            raise DataError(
                "`order: auto` takes one series, since a batch shares its orders. Give `order`; "
                "`choose_arima` finds one for pooled series."
            )
        settings = {"dtype": self._like.dtype, "device": self._like.device}
        build = partial(_build, type(self), self.obs_inputs, {**self._matrices, **settings})
        choose = partial(_chosen, build, self._options["seasonal"], self._options["constant"])
        chosen = choose(data)
        chosen._choose = choose
        return with_names(chosen, self._names), data

    def _chosen_again(self, past: Observations) -> Self:
        """The refits at several origins share their orders, which come from the first."""
        if self._choose is None:
            return self
        rows = past.steps if past.lengths is None else int(past.lengths.min())
        y, u, v = (x[(0,) * (x.ndim - 2)][:rows] for x in (past.y, past.u, past.v))
        return self._choose(Observations(y, u, v))

    def _bind(
        self, y: Any, u: Any = None, v: Any = None, steps: int | None = None
    ) -> tuple[Self, Observations]:
        if self._is_auto:
            raise ModelError("With `order: auto` the orders are chosen by `fit`: use `fit.model`.")
        return super()._bind(y, u, v, steps)

    def _check_rows(self, data: Observations) -> None:
        cells = (~data.y.isnan()).sum((-2, -1)).expand(data.batch_shape)
        lost, size = self._orders.lost, self._parameterisation.size
        if cells.any() and (cells - lost).clamp(min=0).sum() < size:
            raise DataError(
                f"y has {int(cells.max())} observed rows, but this model needs {lost + size}: "
                f"{lost} for its differences and {size} for its parameters. Lower the orders."
            )

    def _check_regressors(self, data: Observations) -> None:
        """Refuse a column that the differences or the mean take out of every series."""
        orders = self._orders
        if "D" in self._replaced or not (self.obs_inputs and (orders.lost or orders.constant)):
            return
        steps = (*orders.differences, *(1,) * orders.constant)
        for shown, cause in (
            (steps[: len(orders.differences)], "the differences"),
            (steps, "`mean`"),
        ):
            left = _changes(data, shown).flatten(0, -2)
            removed = ~left.any(0) & data.v.flatten(0, -2).any(0) & bool(len(left))
            for k in removed.nonzero()[:1, 0].tolist():
                name = k if data.v_columns is None else f"`{data.v_columns[k]}`"
                raise DataError(
                    f"Column {name} of v has no effect beside {cause}, so its coefficient cannot "
                    "be estimated. Leave it out."
                )

    def _search(self, data: Observations) -> Search:
        """Without gaps the differences need no states."""
        orders, own = self._orders, self._parameterisation
        plain = orders.lost and not (self._replaced or own.constraints)
        if not (plain and (is_unbroken(data.y) & ((~data.y.isnan()).sum(-2) > orders.lost)).all()):
            return self._own_starts(data, orders.differences)
        rows = replace(
            data,
            y=differenced(data.y, orders.differences),
            u=data.u[..., orders.lost :, :],
            v=_changes(data, orders.differences),
            lengths=None if data.lengths is None else data.lengths - orders.lost,
            index=None,
            first_row=data.first_row + orders.lost,
            covariates=None,
        )
        stationary = parameterisation_of(_plain(self.obs_inputs, orders._replace(d=0, D=0)))
        return self._own_starts(rows, ())._replace(reduced=(stationary, rows))


def _changes(data: Observations, lags: tuple[int, ...]) -> Tensor:
    """The differences of v, with zero in padding and where they are only rounding error."""
    v, lost = differenced(data.v, lags), sum(lags)
    rounding = 2 ** (len(lags) + 1) * torch.finfo(v.dtype).eps * data.v.abs().amax(-2, keepdim=True)
    if data.lengths is not None:
        rows = torch.arange(v.shape[-2], device=v.device) + lost
        v = v * (rows < data.lengths[..., None])[..., None]
    return v * (v.abs() > rounding).any(-2, keepdim=True)


@lru_cache(maxsize=128)
def _plain(obs_inputs: int, orders: Orders) -> ARIMA:
    """A model without overrides. It is shared, so it must only be read or fitted."""
    with torch.inference_mode(False):  # it may later meet autograd
        return _build(ARIMA, obs_inputs, {}, orders)


def _build(
    kind: type[ARIMA], obs_inputs: int, matrices: Mapping[str, Any], orders: Orders
) -> ARIMA:
    used = _for_orders(matrices, orders)
    return kind([*orders[:3]], [*orders[3:7]], orders.constant, obs_inputs=obs_inputs, **used)


def _chosen(
    build: Callable[[Orders], ARIMA], period: int | None, constant: bool | None, data: Observations
) -> Any:
    """The fitted model that `order: auto` stands for."""
    return choose_orders(build, data, None, {"pool": True}, period, constant).fit.model


def _for_orders(matrices: Mapping[str, Any], orders: Orders) -> dict[str, Any]:
    """The overrides, without the options for coefficients that only other orders have."""
    if not isinstance(given := matrices.get("parameters"), Mapping):
        return dict(matrices)
    own = {name for each in orders.polynomials() for name in each.names}
    own |= {"mean"} if orders.constant else set()
    kept = {k: x for k, x in given.items() if k in own or not _OPTIONAL_NAME.fullmatch(str(k))}
    return {**matrices, "parameters": kept}


def _period(given: Any) -> int:
    if isinstance(given, list | tuple):
        raise ModelError(
            f"`seasonal` is {given!r:.40}, but with `order: auto` all orders are chosen: give the "
            "period alone, such as 12, or give `order` too."
        )
    return whole_number("seasonal", given, 1, ModelError)


def _read(order: Any, seasonal: Any, constant: bool) -> Orders:
    p, d, q = read_orders("order", order, "pdq")
    P, D, Q, period = read_orders("seasonal", (0,) * 4 if seasonal is None else seasonal, "PDQs")
    if period < 2 and P + D + Q:
        raise ModelError(f"`seasonal` ends in the period {period}: a season has at least 2 rows.")
    return Orders(p, d, q, P, D, Q, period, constant)


@cpu_by_default
def choose_arima(
    y: DataLike,
    v: DataLike | None = None,
    *,
    period: int | None = None,
    d: int | None = None,
    D: int | None = None,
    constant: bool | None = None,
    max_order: tuple[int, int] = (5, 5),
    max_seasonal: tuple[int, int] = (2, 2),
    stepwise: bool = True,
    criterion: str = "aicc",
    **options: Any,
) -> ARIMAChoice:
    """Choose the orders of an `ARIMA` model as Hyndman and Khandakar (2008) do, and fit it.

    A fit is passed over if it did not converge, or has an inverse root beyond 0.99.

    Args:
        y: one series, or several with `pool=True`.
        v: regressors, with a row for each of y's.
        period: the rows in a season, if there is one.
        d: the number of differences. Unless given, up to two until a KPSS test passes at 5%.
        D: the number of seasonal differences. Unless given, one if the season is strong.
        constant: whether to estimate `mean`. Unless given, both are tried where d + D < 2.
        max_order, max_seasonal: the largest (p, q) and (P, Q).
        stepwise: whether to move from neighbour to better neighbour. False tries every model
            with p + q + P + Q up to 5.
        criterion: `aic`, `aicc` or `bic`, counted on the differenced series.
        options: for `pyrossm.fit`. Each model gets one start unless `starts` says otherwise.

    Returns:
        The best `fit`, whose `model` has the `order`, `seasonal` and `constant`, and a `table`
        with a row for each model that was tried, best first.

    Raises:
        ConfigError: if an option is not valid.
        DataError: for a batch that is not pooled, or if no model could be fitted.
    """
    build = partial(_plain, width(v))
    largest = (
        *read_orders("max_order", max_order, "pq"),
        *read_orders("max_seasonal", max_seasonal, "PQ"),
    )
    return choose_orders(build, y, v, options, period, constant, d, D, largest, stepwise, criterion)
