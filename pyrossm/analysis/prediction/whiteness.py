"""Tests that rows with gaps are Gaussian white noise. Each gives statistics and p values.

The chi-squared limits of Ljung-Box and Jarque-Bera are far too thin beyond about 1%, which is where
the worst of many series falls. So a p value is the larger of that limit and a tail for finite
samples, whose constants were matched to simulations of 20 to 1,000 values.
"""

import numpy as np


def _centred(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row less its mean, with zeros in its gaps, and its number of values."""
    seen = np.isfinite(z)
    count = seen.sum(1)
    return np.where(seen, z - (np.nansum(z, 1) / np.maximum(count, 1))[:, None], 0), count


def autocorrelations(z: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """For rows with gaps: the autocorrelations (rows, lags), and their variances for white noise.

    Values are paired by their distance in time, so a gap is not closed up.
    """
    (x, n), seen = _centred(z), np.isfinite(z)
    sums = np.stack([np.einsum("it,it->i", x[:, k:], x[:, :-k]) for k in range(1, lags + 1)], 1)
    pairs = np.stack([(seen[:, k:] & seen[:, :-k]).sum(1) for k in range(1, lags + 1)], 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return sums / (x * x).sum(1, keepdims=True), pairs / (n * (n + 2.0))[:, None]


def ljung_box(z: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import chdtrc

    r, variance = autocorrelations(z, lags.max())
    used = (np.arange(lags.max()) < lags[:, None]) & (variance > 0)
    statistic = np.where(used.any(1), np.where(used, r * r / variance, 0).sum(1), np.nan)
    freedom = used.sum(1)
    wider = 1 + 12 * freedom / np.isfinite(z).sum(1)
    tail = chdtrc(freedom / wider, statistic / wider) / 3
    return statistic, np.maximum(chdtrc(freedom, statistic), tail)


def jarque_bera(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, n = _centred(z)
    squares = x * x
    second, third, fourth = ((squares * other).sum(1) / n for other in (1, x, squares))
    statistic = n / 6 * (third**2 / second**3 + (fourth / second**2 - 3) ** 2 / 4)
    # Kurtosis makes up about this share of a statistic that is far out.
    tail = _kurtosis_tail(3 + np.sqrt(0.65 * statistic * 24 / n), n.astype(float))
    return statistic, np.maximum(np.exp(-statistic / 2), tail)


def _kurtosis_tail(kurtosis: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The chance that n normal values have a greater kurtosis (Anscombe and Glynn 1983)."""
    from scipy.special import ndtr

    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = (kurtosis - 3 * (n - 1) / (n + 1)) / np.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    A = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    root = np.cbrt((1 - 2 / A) / (1 + x * np.sqrt(2 / (A - 4))))
    return ndtr((root - 1 + 2 / (9 * A)) / np.sqrt(2 / (9 * A)))


def variance_ratio(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Durbin and Koopman's H, section 2.12.1, against an F distribution on both sides."""
    from scipy.special import fdtr, fdtrc

    rank, squares = np.isfinite(z).cumsum(1), np.nan_to_num(z) ** 2
    h = np.round(rank[:, -1] / 3)
    early, late = rank <= h[:, None], rank > (rank[:, -1] - h)[:, None]
    statistic = (squares * late).sum(1) / (squares * early).sum(1)
    return statistic, 2 * np.minimum(fdtr(h, h, statistic), fdtrc(h, h, statistic))
