"""How often a series needs differencing. Series are 1-D arrays with NaN for a gap."""

import math

import numpy as np
import pandas as pd

KPSS_CRITICAL = 0.463
"""The 5% point for stationarity about a level (Kwiatkowski, Phillips, Schmidt and Shin 1992)."""

STRONG_SEASON = 0.64
"""The strength beyond which Hyndman and Athanasopoulos (2021) take a seasonal difference."""

_CYCLES = 6


def kpss(y: np.ndarray) -> float:
    """The KPSS statistic of the observed rows, with 3 √T / 13 lags. Zero if they do not vary."""
    y = y[~np.isnan(y)]
    if len(y) < 3 or np.ptp(y) <= 1e-12 * np.abs(y).max():
        return 0.0
    y, lags = y - y.mean(), int(3 * math.sqrt(len(y)) / 13)
    lagged = sum((1 - k / (lags + 1)) * (y[k:] @ y[:-k]) for k in range(1, lags + 1))
    return float(np.square(y.cumsum()).sum() / len(y) / (y @ y + 2 * lagged))


def seasonal_strength(y: np.ndarray, period: int) -> float:
    """The share of the detrended variance that the season explains (Wang, Smith and Hyndman 2006).

    The trend is a centred mean over one period. The season is a tricube-weighted mean of the same
    row of the nearby cycles. It is zero unless there are more than two cycles.
    """
    if np.isfinite(y).sum() <= 2 * period:
        return 0.0
    filled = pd.Series(y).interpolate(limit_area="inside")
    trend = filled.rolling(period).mean().rolling(2 - period % 2).mean().shift(-(period // 2))
    detrended = y - trend.bfill().ffill().to_numpy()
    cycles = np.pad(detrended, (0, -len(y) % period), constant_values=np.nan).reshape(-1, period)
    weights = (1 - np.abs(np.arange(1 - _CYCLES, _CYCLES) / _CYCLES) ** 3) ** 3
    padded = np.pad(cycles, ((_CYCLES - 1,) * 2, (0, 0)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(weights), 0)
    season = np.nan_to_num(windows) @ weights / (np.isfinite(windows) @ weights).clip(1e-9)
    total = np.nanvar(cycles)
    if total <= (1e-12 * np.nanmax(np.abs(y))) ** 2:
        return 0.0
    return max(0.0, float(1 - np.nanvar(cycles - season) / total))
