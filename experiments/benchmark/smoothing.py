"""One warm float64 smoothing pass that returns every moment, beside statsmodels and dynamax.

statsmodels is timed with the best of its conventional, univariate and collapsed filters, on models
built beforehand, and asked for states and their covariances only. dynamax is jitted, mapped over a
batch, and timed with the better of R as a matrix and as variances. It cannot take missing cells, so
it gets the complete data, on which it is also checked.

The second speed-up is for a model with A, Q, C and R free, recording gradients, on a NumPy array.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

import pyrossm

from .machine import bandwidth, peak_flops
from .timing import against, once, print_table, warm

TOLERANCE = 1e-6  # dynamax adds 1e-9 to what it factorises; statsmodels stops its covariances early
SAMPLE = 50  # statsmodels loops over a batch, so this many series are timed and the time is scaled


class Workload(NamedTuple):
    batch: int
    T: int
    n: int
    N: int
    missing: float
    target: float  # times faster than the faster peer


WORKLOADS = {
    "scalar": Workload(1, 1000, 1, 1, 0.0, 5),
    "factor": Workload(1, 1000, 4, 20, 0.2, 10),
    "batch": Workload(1000, 200, 2, 3, 0.1, 4),
    "long": Workload(1, 100_000, 4, 4, 0.1, 15),
    "wide": Workload(1, 500, 5, 200, 0.1, 30),
    "dense": Workload(1, 1500, 24, 24, 0.0, 3),
}

Matrices = dict[str, np.ndarray]
Answer = tuple[np.ndarray, ...]  # mean, cov, lag_cov and log-likelihood, each with a batch axis


def simulate(work: Workload, seed: int = 0) -> tuple[Matrices, np.ndarray, np.ndarray]:
    """A stable model with diagonal R, its complete data (batch, T, N), and those with gaps."""
    rng, (batch, T, n, N) = np.random.default_rng(seed), work[:4]
    A = 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    root = np.eye(n) + 0.3 * rng.normal(size=(n, n)) / np.sqrt(n)
    C, variances = rng.normal(size=(N, n)), rng.uniform(0.5, 1.5, N)
    x = rng.normal(size=(batch, T, n))
    x[:, 1:] = x[:, 1:] @ root.T
    for t in range(1, T):
        x[:, t] += x[:, t - 1] @ A.T
    y = x @ C.T + np.sqrt(variances) * rng.normal(size=(batch, T, N))
    matrices = {"A": A, "Q": root @ root.T, "C": C, "R": np.diag(variances)}
    matrices |= {"m0": np.zeros(n), "P0": np.eye(n)}
    return matrices, y, np.where(rng.random(y.shape) < work.missing, np.nan, y)


def time_pyrossm(
    matrices: Matrices, y: np.ndarray, device: str, free: bool = False
) -> tuple[float, Answer]:
    N, n = matrices["C"].shape
    declared: dict[str, Any] = dict(matrices)
    data: Any = y if len(y) > 1 else y[0]
    if free:
        structures = {"A": "free", "Q": "free", "C": "free", "R": "diagonal"}
        declared |= {k: {"structure": s, "init": matrices[k]} for k, s in structures.items()}
    else:
        data = torch.as_tensor(data, device=device)
    model = pyrossm.StateSpaceModel(states=n, observed=N, **declared, initial_time=1).to(device)
    seconds, s = warm(lambda: model.smooth(data), device)
    fields = (x.detach().cpu().numpy() for x in (s.mean, s.cov, s.lag_cov, s.log_likelihood))
    return seconds, tuple(x if len(y) > 1 else x[None] for x in fields)


def _statsmodels_settings(matrices: Matrices, y: np.ndarray) -> Iterator[Callable[[], list[Any]]]:
    from statsmodels.tsa.statespace import kalman_smoother as ks

    N, n = matrices["C"].shape
    wanted = ks.SMOOTHER_STATE | ks.SMOOTHER_STATE_COV | ks.SMOOTHER_STATE_AUTOCOV
    settings = [(True, False), (False, False)] + [(True, True), (False, True)] * (n < N)
    for univariate, collapsed in settings:
        models = []
        for series in y:
            model = ks.KalmanSmoother(N, n, n, smoother_output=wanted)
            model.bind(np.ascontiguousarray(series))
            model["design"], model["obs_cov"] = matrices["C"], matrices["R"]
            model["transition"], model["state_cov"] = matrices["A"], matrices["Q"]
            model["selection"] = np.eye(n)
            model.initialize_known(matrices["m0"], matrices["P0"])
            model.filter_univariate, model.filter_collapsed = univariate, collapsed
            models.append(model)
        yield lambda models=models: [model.smooth() for model in models]


def time_statsmodels(matrices: Matrices, y: np.ndarray) -> tuple[float, Answer]:
    """The time of the fastest setting, and the answer of the univariate filter."""
    times, answer = [], None
    for call in _statsmodels_settings(matrices, y):
        try:
            first, results = once(call)
        except (np.linalg.LinAlgError, RuntimeError):  # collapsing needs n cells in every row
            continue
        hopeless = times and first > 3 * min(times)
        times.append(first if hopeless else warm(call, seconds=0.5, least=1)[0])
        answer = answer or (
            np.stack([r.smoothed_state.T for r in results]),
            np.stack([r.smoothed_state_cov.transpose(2, 0, 1) for r in results]),
            np.stack([r.smoothed_state_autocov.transpose(2, 0, 1)[:-1] for r in results]),
            np.array([r.llf_obs.sum() for r in results]),
        )
    return min(times), answer


def time_dynamax(matrices: Matrices, y: np.ndarray) -> tuple[float, Answer]:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params

    m0, P0, A, Q, C, R = (jax.numpy.asarray(matrices[k]) for k in ("m0", "P0", "A", "Q", "C", "R"))
    smoother = jax.jit(jax.vmap(lgssm_smoother, (None, 0)) if len(y) > 1 else lgssm_smoother)
    data, timings = jax.numpy.asarray(y if len(y) > 1 else y[0]), []
    for noise in (R, R.diagonal()):  # given variances, dynamax uses Woodbury's identity
        params = make_lgssm_params(m0, P0, A, Q, C, noise)
        timings.append(warm(lambda p=params: jax.block_until_ready(smoother(p, data)), seconds=0.5))
    s = timings[0][1]
    fields = (
        s.smoothed_means,
        s.smoothed_covariances,
        s.smoothed_cross_covariances,
        s.marginal_loglik,
    )
    mean, cov, cross, value = (np.asarray(x if len(y) > 1 else x[None]) for x in fields)
    lag_cov = cross.swapaxes(-1, -2) - mean[:, 1:, :, None] * mean[:, :-1, None, :]
    return min(seconds for seconds, _ in timings), (mean, cov, lag_cov, value)


def difference(ours: Answer, theirs: Answer) -> float:
    """The largest difference in any field, relative to that field's largest entry."""
    gaps = [np.abs(a - b).max() / np.abs(b).max() for a, b in zip(ours, theirs, strict=True)]
    return float(np.max(gaps))


def operations(work: Workload) -> float:
    """Floating-point operations that a pass needs, after collapsing and settling.

    Without gaps the covariances settle early, and that start is left out of the count.
    """
    batch, T, n, N = work[:4]
    collapsed = 2 * n + 2 < N
    cells = n if collapsed else N
    means = 6 * n * n + 8 * n * cells + collapsed * 4 * n * N
    covariances = 15 * n**3 + 7 * n * n * cells + collapsed * n * n * N
    return batch * T * (means + covariances * (work.missing > 0))


def traffic(work: Workload) -> float:
    """Bytes that a pass must move: the data in, and two means and three covariances out."""
    batch, T, n, N = work[:4]
    return 8.0 * batch * T * (N + 2 * n + 3 * n * n)


def run(device: str) -> bool:
    flops, bytes_per_second = peak_flops(device), bandwidth(device)
    print(
        f"Measured peak {flops / 1e9:.0f} GFLOP/s; bandwidth {bytes_per_second / 1e9:.1f} GB/s.\n"
    )
    rows, agreed = [], True
    for name, work in WORKLOADS.items():
        print(f"timing {name}", file=sys.stderr)
        matrices, complete, y = simulate(work)
        ours, answer = time_pyrossm(matrices, y, device)
        with_gradients = time_pyrossm(matrices, y, device, free=True)[0]
        without_gaps = time_pyrossm(matrices, complete, device)[1] if work.missing else answer
        statsmodels, their_answer = time_statsmodels(matrices, y[:SAMPLE])
        statsmodels *= len(y) / len(y[:SAMPLE])
        dynamax, complete_answer = time_dynamax(matrices, complete)
        sampled = tuple(field[:SAMPLE] for field in answer)
        gaps = difference(sampled, their_answer), difference(without_gaps, complete_answer)
        agreed &= all(gap < TOLERANCE for gap in gaps)
        rows.append(
            [
                name,
                *(f"{seconds * 1e3:.2f}" for seconds in (ours, statsmodels, dynamax)),
                against(min(statsmodels, dynamax) / ours, work.target),
                against(min(statsmodels, dynamax) / with_gradients, work.target),
                f"{operations(work) / ours / flops:.1%}",
                f"{traffic(work) / ours / bytes_per_second:.1%}",
                ", ".join(f"{gap:.0e}" for gap in gaps),
            ]
        )
    header = ["workload", "pyrossm ms", "statsmodels ms", "dynamax ms", "speed-up"]
    print_table([*header, "when free", "of peak", "of bandwidth", "differences"], rows)
    print(f"\nOn `batch`, statsmodels' time is scaled up from {SAMPLE} series.")
    return agreed
