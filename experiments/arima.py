"""Default fits of the families ARIMA and VARMA against statsmodels' maxima, forecasts and errors.

python -m experiments.arima --series 12 --out results/arima

The time is that of statsmodels' default fit. That fit stops early and has an approximate diffuse
start, so its maximum is taken after it has gone on with the exact one.
"""

import argparse
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.signal import lfilter

import pyrossm
from experiments.arma import polynomial, real_series
from pyrossm.families import ARIMA, VARMA

NONE = (0, 0, 0, 0)
ORDERS = [
    *((order, NONE) for order in [(2, 0, 0), (0, 0, 1), (0, 1, 2), (1, 0, 1), (1, 1, 1)]),
    *((order, NONE) for order in [(2, 0, 1), (1, 0, 3), (2, 1, 2), (3, 0, 2), (0, 2, 2)]),
    ((0, 1, 1), (0, 1, 1, 12)),
    ((1, 0, 0), (1, 1, 0, 12)),
    ((1, 0, 1), (0, 1, 1, 12)),
    ((2, 1, 0), (0, 1, 1, 4)),
    ((1, 0, 1), (1, 0, 1, 4)),
    ((1, 1, 1), (1, 1, 1, 7)),
]
KINDS = ["plain", "gaps", "regressors", "constant", "over-fitted", "over-differenced"]
BELOW, SAME, AHEAD = 0.01, 1e-5, 12
"""A difference in log-likelihood that counts, one that does not, and the rows to forecast."""


class Case(NamedTuple):
    group: str
    order: tuple[int, ...]
    y: np.ndarray
    seasonal: tuple[int, ...] = NONE
    constant: bool = False
    v: np.ndarray | None = None  # with AHEAD more rows than y


def _integrated(w: np.ndarray, d: int, D: int, period: int) -> np.ndarray:
    for lag in [1] * d + [period] * D:
        w = lfilter([1], np.r_[1, np.zeros(lag - 1), -1], w)
    return w


def simulated(rng: np.random.Generator, kind: str, order: Any, seasonal: Any) -> Case:
    """A series for a model of these orders, which is the true one unless `kind` says otherwise."""
    (p, d, q), (P, D, Q, period) = order, seasonal
    if kind == "over-fitted":
        p, q, P = max(p - 1, 0), max(q - 1, 0), 0
    if kind == "over-differenced":
        order, q, Q = (p, d + (d + D == 0), max(q, 1)), max(q - 1, 0), Q * (not D)
        d, D = (d, 0) if D else (max(d - 1, 0), 0)
    steps, sides = rng.choice([72, 120, 240]), []
    for degree, seasons in ((q, Q), (p, P)):
        spaced = np.kron(polynomial(rng, seasons), np.eye(1, max(period, 1))[0])
        sides.append(np.convolve(polynomial(rng, degree), spaced))
    w = lfilter(*sides, rng.normal(size=steps + 300))[300:] + 2 * (kind == "constant")
    y, v = _integrated(w, d, D, period), None
    if kind == "gaps":
        y[(rng.random(steps) < 0.12) | (np.arange(steps) < rng.integers(3))] = np.nan
    if kind == "regressors":
        v = np.c_[rng.normal(size=steps + AHEAD).cumsum(), np.arange(steps + AHEAD) > steps / 2]
        y = y + v[:steps] @ [0.5, -2]
    return Case(kind, order, y, seasonal, kind == "constant", v)


def cases(series: int, real: dict[str, np.ndarray], seed: int) -> Iterator[Case]:
    """`series` simulated series for each order, of each kind in turn, and every real one."""
    rng = np.random.default_rng(seed)
    for k, orders in enumerate(ORDERS * series):
        yield simulated(rng, KINDS[(k + k // len(ORDERS) * 3 + k // 32) % len(KINDS)], *orders)
    for order in [(1, 0, 1), (2, 0, 2), (1, 1, 1), (3, 0, 2)]:
        yield from (Case("real series", order, y, NONE, not order[1]) for y in real.values())
    for k in range(series):
        shocks, y = rng.normal(size=(151, 2)) @ [[1, 0.5], [0, 1]], np.zeros((151, 2))
        ar, ma = (0.8 * x / np.linalg.norm(x, 2) for x in rng.normal(size=(2, 2, 2)))
        for t in range(1, 151):
            y[t] = ar @ y[t - 1] + shocks[t] + ma @ shocks[t - 1]
        y[rng.random(y.shape) < 0.1 * (k % 2)] = np.nan
        yield Case("VARMA", [(1, 1), (1, 1), (2, 0), (0, 1), (2, 1)][k % 5], y[31:] + 3, NONE, True)


def ours(case: Case, **options: Any) -> pyrossm.Fit:
    if case.y.ndim == 2:
        model = VARMA(observed=case.y.shape[1], order=case.order, constant=case.constant)
        return pyrossm.fit(model, case.y, progress=False, **options)
    v = None if case.v is None else case.v[:-AHEAD]
    model = ARIMA(case.order, case.seasonal, case.constant, obs_inputs=0 if v is None else 2)
    return pyrossm.fit(model, case.y, v=v, progress=False, **options)


def peer(case: Case) -> dict[str, Any]:
    """statsmodels' seconds, maximum, forecasts with their sd, and standard errors by our names."""
    exog, names, future = case.v, ["D[0][0]", "D[0][1]"] * (case.v is not None), None
    if case.y.ndim == 2:
        kind, options, exact = sm.tsa.VARMAX, {"order": case.order}, {}
    else:
        (p, d, q), (P, D, Q, period) = case.order, case.seasonal
        if case.constant:
            exog, names = _integrated(np.ones(len(case.y) + AHEAD), d, D, period), ["mean"]
        for name, degree in (("ar", p), ("ma", q), ("sar", P), ("sma", Q)):
            names += [f"{name}{k + 1}" for k in range(degree)]
        kind, options = sm.tsa.SARIMAX, {"order": case.order, "seasonal_order": case.seasonal}
        exact, names = {"use_exact_diffuse": True}, [*names, "sigma2"]
    if exog is not None:
        options["exog"], future = exog[:-AHEAD], exog[-AHEAD:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        begun = time.process_time()
        start = kind(case.y, **options).fit(disp=False).params
        seconds = time.process_time() - begun
        model = kind(case.y, **options, **exact)
        fit = model.fit(start, disp=False, maxiter=200, pgtol=1e-8, factr=1e4, cov_type="approx")
        forecast = fit.get_forecast(AHEAD, exog=future)
        # statsmodels counts log 2π for each row that the diffuse start uses up.
        lost = d + D * period if case.y.ndim == 1 else 0
        return {
            "seconds": seconds,
            "log_likelihood": fit.llf + lost * math.log(2 * math.pi) / 2,
            "mean": forecast.predicted_mean,
            "sd": forecast.se_mean,
            "errors": dict(zip(names, fit.bse, strict=False)),
        }


def measure(case: Case, theirs: dict[str, Any]) -> dict[str, Any]:
    """Forecasts are compared where the maxima agree, and standard errors where no root is near the
    unit circle there either. Differences are in standard deviations, or relative."""
    begun = time.process_time()
    fit = ours(case)
    seconds, lead = time.process_time() - begun, fit.log_likelihood - theirs["log_likelihood"]
    row = {"group": case.group, "order": case.order, "seasonal": case.seasonal, "lead": lead}
    row |= {"status": fit.status, "seconds": seconds, "speed": theirs["seconds"] / seconds}
    row |= {"forecast": math.nan, "error": math.nan}
    if abs(lead) < SAME:
        forecast = fit.forecast(AHEAD, v=None if case.v is None else case.v[-AHEAD:])
        gaps = [
            (np.asarray(getattr(forecast, key)).squeeze() - theirs[key]) / theirs["sd"]
            for key in ("mean", "sd")
        ]
        row["forecast"] = np.abs(gaps).max()
        if theirs["errors"] and not fit.warnings:
            found = fit.summary(intervals="wald").table["standard_error"]
            row["error"] = (found / pd.Series(theirs["errors"]) - 1).abs().max(skipna=False)
    return row


def tally(fits: pd.DataFrame) -> pd.DataFrame:
    fits = fits.assign(
        below=fits["lead"] < -BELOW,
        above=fits["lead"] > BELOW,
        failed=fits["status"] != "converged",
    )
    columns = {
        "fits": ("lead", "size"),
        "below": ("below", "sum"),
        "above": ("above", "sum"),
        "not converged": ("failed", "sum"),
        "median speed": ("speed", "median"),
        "forecasts": ("forecast", "count"),
        "worst forecast": ("forecast", "max"),
        "errors": ("error", "count"),
        "worst error": ("error", "max"),
    }
    return pd.concat([fits, fits.assign(group="all")]).groupby("group", sort=False).agg(**columns)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", type=int, default=12, help="simulated, for each order")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/arima"))
    options = parser.parse_args(arguments)
    each = cases(options.series, real_series(), options.seed)
    fits = pd.DataFrame(measure(case, peer(case)) for case in each)
    options.out.mkdir(parents=True, exist_ok=True)
    fits.to_csv(options.out / "fits.csv", index=False)
    print(tally(fits).to_string(float_format="{:.2g}".format))


if __name__ == "__main__":
    main()
