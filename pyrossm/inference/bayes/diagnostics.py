"""Whether draws can be trusted. Arrays are (chains, draws, ...), and results have shape (...).

R-hat and the effective sizes are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
and Pareto smoothing is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024). ArviZ gives the
same, but takes seconds to import and works on one number at a time.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from pyrossm.model import memory


def _by_columns(function: Callable[[np.ndarray], np.ndarray], draws: Any) -> np.ndarray:
    """Apply a function of (columns, chains, draws) to as many columns at once as fit."""
    draws = np.asarray(draws, float)
    if draws.shape[1] < 4 or not draws.size:
        return np.full(draws.shape[2:], np.nan)
    flat = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
    most = memory.at_once(flat[0].nbytes, memory.SCRATCH)
    pieces = np.split(flat, range(most, len(flat), most))
    with np.errstate(all="ignore"):
        return np.concatenate([function(piece) for piece in pieces]).reshape(draws.shape[2:])


def _halves(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], 1)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    flat = torch.from_numpy(np.ascontiguousarray(x)).flatten(1)
    ordered, order = flat.sort(1)
    below, up_to = (torch.searchsorted(ordered, ordered, right=right) for right in (False, True))
    ranks = (below + up_to + 1).double() / 2  # tied draws share the mean of their ranks
    scores = torch.special.ndtri((ranks - 3 / 8) / (flat.shape[1] + 1 / 4))
    return flat.scatter(1, order, scores).numpy().reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    between, within = x.mean(2).var(1, ddof=1), x.var(2, ddof=1).mean(1)
    return np.sqrt(between / within + 1 - 1 / x.shape[2])


def _effective_size(x: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence, on autocorrelations pooled over the chains."""
    _, chains, n = x.shape
    spectrum = np.fft.rfft(x - x.mean(2, keepdims=True), 2 * n)
    covariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(1))[:, :n] / n
    variance = covariance[:, :1] + x.mean(2).var(1, ddof=1)[:, None]
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / variance
    rho[:, 0] = 1
    pairs = rho[:, : n - 1 : 2] + rho[:, 1::2]
    pairs[:, -1] = 0
    following = np.take_along_axis(rho, 2 * (pairs <= 0).argmax(1)[:, None], 1)[:, 0]
    time = 2 * np.minimum.accumulate(pairs.clip(0), 1).sum(1) - 1 + following.clip(0)
    size = chains * n / np.maximum(time, 1 / math.log10(chains * n))
    return np.where(variance[:, 0] > 0, size, np.nan)


def split_r_hat(draws: Any) -> np.ndarray:
    """The worse of the rank-normalised split R-hats of the draws and of their spread."""

    def both(x: np.ndarray) -> np.ndarray:
        x = _halves(x)
        folded = np.abs(x - np.median(x, (1, 2), keepdims=True))
        return np.maximum(_r_hat(_normal_scores(x)), _r_hat(_normal_scores(folded)))

    return _by_columns(both, draws)


def effective_size(draws: Any) -> np.ndarray:
    """The bulk effective sample size: that of the rank-normalised split chains."""
    return _by_columns(lambda x: _effective_size(_normal_scores(_halves(x))), draws)


def tail_size(draws: Any) -> np.ndarray:
    """The smaller effective size of the 5% and 95% quantiles."""

    def least(x: np.ndarray) -> np.ndarray:
        edges = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
        return np.minimum(*(_effective_size(_halves(1.0 * (x <= edge))) for edge in edges))

    return _by_columns(least, draws)


def pareto_smooth(log_weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """Log weights (draws, ...) smoothed in their tail and normalised, and the tail's shape k.

    Importance sampling is unreliable where k is above 0.7. k is inf if there are too few draws to
    tell, and -inf if the largest weights are all equal.
    """
    given = np.asarray(log_weights, float)
    count = len(given)
    logs = given.reshape(count, -1).T.copy()
    length = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    k = np.full(len(logs), np.inf)
    with np.errstate(all="ignore"):
        logs -= logs.max(1, keepdims=True)
        if length >= 5:
            order = np.argsort(logs, 1)[:, -length - 1 :]
            top = np.exp(np.take_along_axis(logs, order, 1))
            k, scale = _fit_pareto(top[:, 1:] - top[:, :1])
            shares = np.log1p(-(np.arange(length) + 0.5) / length)
            smooth = top[:, :1] + (scale / k)[:, None] * np.expm1(-k[:, None] * shares)
            tail = np.where(np.isfinite(k)[:, None], smooth.clip(max=1), top[:, 1:])
            np.put_along_axis(logs, order[:, 1:], np.log(tail), 1)
            k = np.where(top[:, 0] > 1 - 1e-9, -np.inf, np.where(np.isfinite(k), k, np.inf))
        logs -= np.log(np.exp(logs).sum(1, keepdims=True))
    return logs.T.reshape(given.shape), k.reshape(given.shape[1:])


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Zhang and Stephens's (2009) estimate for sorted rows, with k shrunk a little to 0.5."""
    n = excess.shape[1]
    points = 30 + math.isqrt(n)
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    theta = 1 / excess[:, -1:] + grid / (3 * excess[:, int(n / 4 + 0.5) - 1, None])
    shapes = np.stack([np.log1p(-column[:, None] * excess).mean(1) for column in theta.T], 1)
    profile = n * (np.log(-theta / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max(1, keepdims=True))
    best = (theta * weights).sum(1) / weights.sum(1)
    k = np.log1p(-best[:, None] * excess).mean(1)
    return (n * k + 5) / (n + 10), -k / best
