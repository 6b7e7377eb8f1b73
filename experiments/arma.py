"""How often a default fit of a moving average, declared by hand, ends below statsmodels' fit.

python -m experiments.arma --series 10 --out results/arma

The real series come with statsmodels and are in the public domain: the Nile (Cobb 1978), yearly
sunspots (NOAA) and US quarterly figures (Federal Reserve Bank of St. Louis).
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pyrossm
from pyrossm import StateSpaceModel

ORDERS = [(1, 1), (2, 1), (1, 3), (2, 2), (3, 2)]
BELOW = 1e-3
"""A difference in log-likelihood that counts."""


class Case(NamedTuple):
    group: str
    name: str
    model: StateSpaceModel
    y: np.ndarray
    peer: Callable[[], float]  # the log-likelihood at statsmodels' estimate


def hamilton(p: int, q: int, **changes: Any) -> StateSpaceModel:
    """The states are an autoregression and its lags, and the moving average is in C."""
    n = max(p, q + 1)
    A = np.eye(n, k=-1).astype(object)
    A[0, :p] = "free"
    C, Q = [1] + ["free"] * q + [0] * (n - q - 1), ["s2"] + [0] * (n - 1)
    keys = {"A": A.tolist(), "C": C, "Q": Q, "R": "zero", "P0": "stationary"}
    return StateSpaceModel(n, 1, **keys | changes)


def harvey(p: int, q: int) -> StateSpaceModel:
    """Both polynomials are columns of A. The shock is the last state, which keeps Q linear."""
    n = max(p, q) + 1
    A, Q = np.eye(n, k=1).astype(object), np.zeros((n, n), object)
    A[:, -1] = 0
    A[:p, 0] = A[:q, -1] = "free"
    Q[:: n - 1, :: n - 1] = "s2"
    return StateSpaceModel(n, 1, A=A.tolist(), C=np.eye(1, n), Q=Q.tolist(), R=0, P0="stationary")


def smoothing(trend: bool) -> StateSpaceModel:
    """Exponential smoothing with one source of error, which is the last state."""
    A = [[1, 1, "alpha"], [0, 1, "beta"], [0, 0, 0]] if trend else [[1, "alpha"], [0, 0]]
    known = len(A) - 1
    noise, m0 = [0] * known + ["s2"], ["free"] * known + [0]
    keys = {"C": [1] * len(A), "Q": noise, "R": 0, "m0": m0, "P0": noise, "initial_time": 1}
    return StateSpaceModel(len(A), 1, A={"structure": A, "bounds": [0, 1]}, **keys)


def varma() -> StateSpaceModel:
    """A VARMA(1, 1) of two columns, whose states are y and its shock."""
    A, Q = [["free"] * 4] * 2 + [[0] * 4] * 2, [["a", "c"] * 2, ["c", "b"] * 2] * 2
    return StateSpaceModel(4, 2, A=A, C=np.eye(2, 4), Q=Q, R="zero", P0="stationary")


def _peer(kind: Any, y: np.ndarray, **options: Any) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(kind(y, **options).fit(disp=False, maxiter=300).llf)


def polynomial(rng: np.random.Generator, degree: int) -> np.ndarray:
    """With its roots outside the unit circle, from uniform partial autocorrelations."""
    out = np.ones(1)
    for partial_correlation in rng.uniform(-0.9, 0.9, degree):
        out = np.r_[out, 0] - partial_correlation * np.r_[0, out[::-1]]
    return out


def _simulated(rng: np.random.Generator, p: int, q: int) -> np.ndarray:
    process = sm.tsa.ArmaProcess(polynomial(rng, p), polynomial(rng, q))
    return process.generate_sample(rng.choice([60, 120, 240]), 1, rng.standard_normal, burnin=200)


def real_series() -> dict[str, np.ndarray]:
    macro = sm.datasets.macrodata.load_pandas().data
    growth = 100 * np.log(macro[["realgdp", "realcons", "realinv", "m1"]]).diff()[1:]
    found = {name: macro[name] for name in ("infl", "unemp")} | dict(growth.items())
    found["nile"] = sm.datasets.nile.load_pandas().data["volume"]
    found["sunspots"] = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"]
    return {name: x.to_numpy() for name, x in found.items()}


def cases(series: int, real: dict[str, np.ndarray], seed: int) -> Iterator[Case]:
    """`series` simulated series for each order and form, and every real one."""
    rng = np.random.default_rng(seed)
    for p, q in ORDERS:
        peer = partial(partial, _peer, sm.tsa.SARIMAX, order=(p, 0, q))
        for name, y in real.items():
            y = y - np.nanmean(y)
            yield Case("real series", f"{p},{q} {name}", hamilton(p, q), y, peer(y))
        for k in range(series):
            y, name = _simulated(rng, p, q), f"{p},{q} #{k}"
            yield Case("Hamilton's form", name, hamilton(p, q), y, peer(y))
            yield Case("Harvey's form", name, harvey(p, q), y, peer(y))
            if k % 3 == 0:
                y = y + rng.normal(0, 0.7, len(y))
                model = hamilton(p, q, R="free")
                yield Case("with noise", name, model, y, peer(y, measurement_error=True))
            elif k % 3 == 1:
                y = np.where(rng.random(len(y)) < 0.15, np.nan, y)
                yield Case("with gaps", name, hamilton(p, q), y, peer(y))
            else:
                drift = ["free"] + [0] * (max(p, q + 1) - 1)
                model = hamilton(p, q, **{"offset": "free"} if k % 2 else {"drift": drift})
                yield Case("with an intercept", name, model, y + 5, peer(y + 5, trend="c"))
    for name, y in real.items():
        for trend in (None, "add") if np.isfinite(y).all() else ():
            peer = partial(_peer, sm.tsa.ETSModel, y, trend=trend)
            yield Case("smoothing", f"{name} {trend}", smoothing(bool(trend)), y, peer)
    for k in range(series):
        shocks, y = rng.normal(size=(151, 2)) @ [[1, 0.5], [0, 1]], np.zeros((151, 2))
        ar, ma = (0.8 * x / np.linalg.norm(x, 2) for x in rng.normal(size=(2, 2, 2)))
        for t in range(1, 151):
            y[t] = ar @ y[t - 1] + shocks[t] + ma @ shocks[t - 1]
        peer = partial(_peer, sm.tsa.VARMAX, y[31:], order=(1, 1), trend="n")
        yield Case("VARMA(1, 1)", f"#{k}", varma(), y[31:], peer)


def measure(case: Case) -> dict[str, Any]:
    begun = time.process_time()
    fit = pyrossm.fit(case.model, case.y, progress=False)
    seconds = time.process_time() - begun
    lead = fit.log_likelihood - case.peer()
    found = {"lead": lead, "status": fit.status, "passes": fit.passes, "seconds": seconds}
    return {"group": case.group, "name": case.name} | found


def tally(fits: pd.DataFrame) -> pd.DataFrame:
    counts = {
        "fits": 1,
        "below": fits["lead"] < -BELOW,
        "above": fits["lead"] > BELOW,
        "not converged": fits["status"] != "converged",
    }
    table = fits.assign(**counts).groupby("group", sort=False)[[*counts, "seconds"]].sum()
    return pd.concat([table, table.sum().to_frame("all").T.astype(table.dtypes)])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", type=int, default=10, help="simulated, for each order")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/arma"))
    options = parser.parse_args(arguments)
    fits = pd.DataFrame(map(measure, cases(options.series, real_series(), options.seed)))
    options.out.mkdir(parents=True, exist_ok=True)
    fits.to_csv(options.out / "fits.csv", index=False)
    print(tally(fits).round(1).to_string())


if __name__ == "__main__":
    main()
