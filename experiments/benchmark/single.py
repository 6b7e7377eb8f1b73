"""One warm default fit of each standard model, beside statsmodels' default fit.

Both sides fit a model that is declared already, in turns, timed in CPU seconds on one thread.
statsmodels' default diffuse start is approximate, so the answer is checked against its likelihood
with the exact start, at its estimates.
"""

import math
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import pyrossm
from pyrossm import StateSpaceModel
from pyrossm.families import ARIMA, Structural

from .timing import against, print_table

BELOW = 1e-4
"""A log-likelihood this far below the peer's is a missed maximum."""


class Case(NamedTuple):
    y: np.ndarray
    ours: Callable[..., StateSpaceModel]
    peer: Callable[..., Any]
    diffuse: int = 0


def airline_series(count: int, steps: int = 144) -> np.ndarray:
    """(count, steps), from the airline model with Box and Jenkins' estimates."""
    truth = ARIMA((0, 1, 1), (0, 1, 1, 12))
    truth.set_parameters({"ma1": -0.4, "sma1": -0.6, "sigma2": 0.00134})
    return truth.simulate(steps, draws=count, seed=0).y[..., 0].numpy()


def cases() -> dict[str, Case]:
    nile = sm.datasets.nile.load().data["volume"].to_numpy(float)
    spots = np.sqrt(sm.datasets.sunspots.load().data["SUNACTIVITY"].to_numpy())
    macro = sm.datasets.macrodata.load().data
    logs = 100 * np.log(macro[["realgdp", "realcons", "realinv", "realdpi"]].to_numpy())
    growth = np.diff(logs, axis=0) - np.diff(logs, axis=0).mean(0)
    co2 = sm.datasets.co2.load().data["co2"]
    components, arima = sm.tsa.UnobservedComponents, sm.tsa.SARIMAX
    diffuse = {"P0": "diffuse", "initial_time": 1}
    stationary = {"P0": "stationary", "initial_time": 1}
    lags = {"A": [["a1", "a2"], [1, 0]], "Q": ["q", 0], "C": [[1, 0]], "R": "zero"}
    airline = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
    return {
        "local level": Case(
            nile, partial(StateSpaceModel, 1, 1, **diffuse), partial(components, level="llevel"), 1
        ),
        "trend": Case(
            logs[:, 0], partial(Structural, trend=True), partial(components, level="lltrend"), 2
        ),
        "AR(2)": Case(
            spots - spots.mean(),
            partial(StateSpaceModel, 2, 1, **lags, **stationary),
            partial(arima, order=(2, 0, 0)),
        ),
        "VAR(1)": Case(
            growth[:, :3],
            partial(StateSpaceModel, 3, 3, A="free", Q="free", R="zero", **stationary),
            partial(sm.tsa.VARMAX, order=(1, 0), trend="n"),
        ),
        "monthly season": Case(
            co2.resample("MS").mean().to_numpy()[-240:],
            partial(Structural, trend=True, season=12),
            partial(components, level="lltrend", seasonal=12),
            13,
        ),
        "weekly season": Case(
            co2.to_numpy()[-520:],
            partial(Structural, season=52),
            partial(components, level="llevel", seasonal=52),
            52,
        ),
        "one factor": Case(
            growth / growth.std(0),
            partial(StateSpaceModel, 1, 4, A="free", Q=1, C="free", R="diagonal", **stationary),
            partial(sm.tsa.DynamicFactor, k_factors=1, factor_order=1),
        ),
        "airline": Case(
            airline_series(1)[0], partial(ARIMA, *airline.values()), partial(arima, **airline), 13
        ),
        "ARMA(2, 1)": Case(
            spots - spots.mean(), partial(ARIMA, (2, 0, 1)), partial(arima, order=(2, 0, 1))
        ),
    }


def in_turns(*calls: Callable[[], Any], seconds: float = 1.0) -> list[tuple[float, Any]]:
    """The median CPU time of each call after a first one, and that first one's result."""
    results, times = [call() for call in calls], [[] for _ in calls]
    while sum(map(sum, times)) < seconds:
        for call, own in zip(calls, times, strict=True):
            start = time.process_time()
            call()
            own.append(time.process_time() - start)
    return list(zip(map(statistics.median, times), results, strict=True))


class Operations(TorchDispatchMode):
    """Counts the torch operations that run, views among them."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return func(*args, **(kwargs or {}))


def measure(case: Case, device: str) -> tuple[float, list[str], bool]:
    """The speed-up, the other cells of the case's row, and whether the maximum was reached."""
    model, peer = case.ours(device=device), case.peer(case.y)
    (ours, fit), (theirs, result) = in_turns(
        lambda: pyrossm.fit(model, case.y, progress=False), lambda: peer.fit(disp=False)
    )
    with Operations() as operations:
        pyrossm.fit(model, case.y, progress=False)
    exact = case.peer(case.y, use_exact_diffuse=True) if case.diffuse else result.model
    # statsmodels counts log 2π for each row that the diffuse start uses up.
    top = exact.loglike(result.params) + case.diffuse * math.log(2 * math.pi) / 2
    lead = fit.log_likelihood - top
    cells = [f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}", f"{operations.count:,}", f"{lead:.0e}"]
    return theirs / ours, cells, fit.converged and lead > -BELOW


def run(device: str) -> bool:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels warns of each loose convergence
        found = {name: measure(case, device) for name, case in cases().items()}
    torch.set_num_threads(threads)
    header = ["model", "speed-up", "pyrossm ms", "statsmodels ms", "operations", "higher by"]
    print_table(header, [[name, against(x[0], 1), *x[1]] for name, x in found.items()])
    print(f"\nThe median is {against(statistics.median(x[0] for x in found.values()), 3)}.")
    return all(x[2] for x in found.values())
