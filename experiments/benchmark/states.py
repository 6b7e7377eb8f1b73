"""Models with many states and few entries a row, with gaps, beside statsmodels.

Both sides are timed in CPU seconds on one thread, on the same matrices. statsmodels is timed with
the faster of its exact and its approximate diffuse start, and checked with the exact one. It is
asked for the states, their covariances and their lag-one covariances only.
"""

import math
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
import torch
from scipy.linalg import block_diag, solve_discrete_lyapunov
from statsmodels.tsa.statespace import kalman_smoother as ks
from statsmodels.tsa.statespace.initialization import Initialization

import pyrossm
from pyrossm.families import Structural
from pyrossm.kalman import Moments

from .timing import against, print_table

TOLERANCE = 1e-6
MISSING = 0.05


class Workload(NamedTuple):
    model: pyrossm.StateSpaceModel
    y: np.ndarray
    diffuse: int  # how many of the first states are diffuse; the rest are stationary


def cpu(call: Callable[[], Any], seconds: float = 0.3) -> tuple[float, Any]:
    """The median CPU time of the calls that fill `seconds`, and the last result."""
    times, result = [], None
    while sum(times) <= seconds:
        del result
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
    return statistics.median(times), result


def with_gaps(y: np.ndarray) -> np.ndarray:
    return np.where(np.random.default_rng(1).random(y.shape) < MISSING, np.nan, y)


def seasonal_series(period: int, T: int) -> np.ndarray:
    """A drifting level, a drifting season and noise."""
    rng = np.random.default_rng(0)
    season = rng.normal(size=period + T)
    for t in range(period, period + T):
        season[t] = 0.1 * rng.normal() - season[t - period + 1 : t].sum()
    return with_gaps(0.3 * rng.normal(size=T).cumsum() + season[period:] + rng.normal(size=T))


def seasonal(period: int, harmonics: int | None = None, T: int = 1000) -> Workload:
    model = Structural(season={"period": period, "harmonics": harmonics})
    model.set_parameters({"level_variance": 0.1, "season_variance": 0.01 / (harmonics or 1)})
    return Workload(model, seasonal_series(period, T), model.states)


def airline(period: int, T: int = 1000) -> Workload:
    """The lags of y that the differences need, then the lags of the shock."""
    lags, n = period + 1, 2 * period + 3
    signal: list[Any] = [0] * n
    signal[0], signal[period - 1], signal[period], signal[lags] = 1, 1, -1, 1
    signal[lags + 1], signal[lags + period], signal[-1] = "a", "b", "a*b"
    A = block_diag(np.eye(lags, k=-1), np.eye(lags + 1, k=-1)).tolist()
    model = pyrossm.StateSpaceModel(
        *(n, 1),
        A=[signal, *A[1:]],
        Q=["q" if k == lags else 0 for k in range(n)],
        C=[signal],
        R=0,
        P0=["diffuse"] * lags + ["stationary"] * (lags + 1),
        initial_time=1,
    )
    model.set_parameters({"a": -0.4, "b": -0.6, "q": 1.0})
    return Workload(model, seasonal_series(period, T), lags)


def factors(series: int = 120, T: int = 300) -> Workload:
    """Three factors with three lags, and an autoregression for each series in place of noise."""
    rng, n = np.random.default_rng(0), 9 + series
    A = block_diag(np.eye(9, k=-3), np.diag(rng.uniform(0, 0.8, series)))
    A[:3, :9] = 0.15 * rng.normal(size=(3, 9))
    C = np.hstack([rng.normal(size=(series, 3)), np.zeros((series, 6)), np.eye(series)])
    loadings = C.astype(object)
    loadings[:, :3] = "free"
    model = pyrossm.StateSpaceModel(
        *(n, series),
        A=A,
        Q=np.diag([1.0] * 3 + [0.0] * 6 + [0.5] * series),
        C={"structure": loadings.tolist(), "init": C},
        R=0,
        P0="stationary",
        initial_time=1,
    )
    return Workload(model, with_gaps(model.simulate(T, seed=0).y.detach().numpy()), 0)


def peers(work: Workload) -> list[Any]:
    """statsmodels' smoothers for these matrices. The first is exact."""
    given = {name: x.detach().numpy() for name, x in work.model.matrices().items()}
    (N, n), q = given["C"].shape, work.diffuse
    shocks = np.flatnonzero(given["Q"].diagonal())
    wanted = ks.SMOOTHER_STATE | ks.SMOOTHER_STATE_COV | ks.SMOOTHER_STATE_AUTOCOV
    found = []
    for start in ("diffuse", "approximate_diffuse")[: 1 + bool(q)]:
        peer = ks.KalmanSmoother(N, n, len(shocks), smoother_output=wanted)
        peer.bind(np.ascontiguousarray(work.y.reshape(-1, N)))
        peer["design"], peer["obs_cov"], peer["transition"] = given["C"], given["R"], given["A"]
        peer["selection"] = np.eye(n)[:, shocks]
        peer["state_cov"] = given["Q"][np.ix_(shocks, shocks)]
        peer.initialization = Initialization(n)
        if q:
            peer.initialization.set((0, q), start)
        if q < n:
            P0 = solve_discrete_lyapunov(given["A"][q:, q:], given["Q"][q:, q:])
            peer.initialization.set((q, n), "known", stationary_cov=P0)
        found.append(peer)
    return found


def time_ours(work: Workload) -> tuple[list[float], Moments]:
    """The likelihood, the same with gradients on, that and its gradient, and smoothing."""
    model, y = work.model, work.y
    calls = [
        torch.no_grad()(lambda: model.log_likelihood(y)),
        lambda: model.log_likelihood(y),
        lambda: model.log_likelihood(y).backward(),
        torch.no_grad()(lambda: model.smooth(y)),
    ]
    for call in calls:
        call()
    return [cpu(call)[0] for call in calls], calls[-1]()


def passes(name: str, work: Workload) -> tuple[list[str], bool]:
    (plain, recorded, gradient, smoothing), ours = time_ours(work)
    exact, *_ = both = peers(work)
    likelihood = min(cpu(peer.loglike)[0] for peer in both)
    first, theirs = cpu(exact.smooth)
    smoother = min([first, *(cpu(peer.smooth)[0] for peer in both[1:])])
    # statsmodels keeps the constant of each cell that a diffuse state uses up.
    value = theirs.llf_obs.sum() + work.diffuse * math.log(2 * math.pi) / 2
    pairs = (
        (ours.log_likelihood, value),
        (ours.mean, theirs.smoothed_state.T),
        (ours.cov, theirs.smoothed_state_cov.transpose(2, 0, 1)),
    )
    gap = max(np.abs(a.numpy() - b).max() / np.abs(b).max() for a, b in pairs)
    cells = [name, str(work.model.states), f"{plain * 1e3:.1f}", against(likelihood / plain, 10)]
    cells += [f"{recorded / plain:.1f}x", f"{gradient / plain:.1f}x", f"{smoothing * 1e3:.0f}"]
    return [*cells, against(smoother / smoothing, 5), f"{gap:.0e}"], gap < TOLERANCE


def growth(periods: tuple[int, int] = (100, 300), T: int = 3000) -> None:
    """The exponent of n in the time of the likelihood, and of the likelihood with its gradient."""
    times = []
    for model, y, _ in (seasonal(period, T=T) for period in periods):
        value = torch.no_grad()(lambda model=model, y=y: model.log_likelihood(y))
        gradient = cpu(lambda model=model, y=y: model.log_likelihood(y).backward())
        times.append([cpu(value)[0], gradient[0]])
    powers = np.log(np.divide(*times[::-1])) / math.log(periods[1] / periods[0])
    print(
        f"\nFrom {periods[0]} to {periods[1]} states at T = {T}, the likelihood grows as "
        f"n^{powers[0]:.2f}, and with its gradient as n^{powers[1]:.2f}."
    )


def weekly_fit(period: int = 168, T: int = 1000) -> bool:
    """Both maxima are scored by the exact diffuse likelihood."""
    y, model = seasonal_series(period, T), Structural(season=period)
    pyrossm.fit(model, y, max_iter=1)
    ours, fit = cpu(lambda: pyrossm.fit(model, y))
    peer = sm.tsa.UnobservedComponents(y, "llevel", seasonal=period)
    with warnings.catch_warnings(action="ignore"):
        theirs, found = cpu(lambda: peer.fit(disp=False))
    exact = sm.tsa.UnobservedComponents(y, "llevel", seasonal=period, use_exact_diffuse=True)
    lead = fit.log_likelihood - exact.loglike(found.params) - period * math.log(2 * math.pi) / 2
    print(
        f"\nThe default fit with a season of {period} takes {ours:.2f} s against {theirs:.1f}: "
        f"{against(theirs / ours, 10)}. Its log-likelihood is {lead:.1e} above statsmodels'."
    )
    return lead > -1e-3


def daily_fit(period: int = 365, T: int = 1461) -> tuple[float, float]:
    """The seconds that a fit takes, and the process's peak gigabytes."""
    torch.set_num_threads(1)
    seconds, _ = cpu(lambda: pyrossm.fit(Structural(season=period), seasonal_series(period, T)))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "dummy season": lambda: seasonal(100),
    "trigonometric season": lambda: seasonal(100, 50),
    "weekly airline": lambda: airline(52),
    "factors with AR terms": factors,
}


def run(device: str) -> bool:
    if torch.device(device).type != "cpu":
        print("Sparsity is used on the CPU only.")
        return True
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    rows, agreed = zip(*(passes(name, make()) for name, make in WORKLOADS.items()), strict=True)
    header = ["model", "n", "likelihood ms", "speed-up", "gradients on", "and taken", "smooth ms"]
    print_table([*header, "speed-up", "difference"], rows)
    growth()
    reached = weekly_fit()
    torch.set_num_threads(threads)
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        seconds, peak = pool.submit(daily_fit).result()
    verdict = "within" if peak < 2 else "OVER"
    print(
        f"\nFour years with a season of 365 fit in {seconds:.0f} s and {peak:.2f} GB ({verdict} 2)."
    )
    return all(agreed) and reached
