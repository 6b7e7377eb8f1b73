"""Backtest scores where the forecast is skewed, so that its mean and median differ."""

import numpy as np
import pytest

import pyrossm


def test_after_a_log_mae_scores_the_median_and_rmse_the_mean():
    y = np.exp(np.random.default_rng(0).normal(size=20).cumsum() / 2)
    model = pyrossm.StateSpaceModel(1, 1, Q=0.5, R=0, m0=0, P0=1)
    scores = pyrossm.fit(model, y, transform="log").backtest(start=10, refit="never").scores(None)
    actual, median, mean = y[10:], y[9:-1], y[9:-1] * np.exp(0.5 / 2)
    assert scores["mae"].item() == pytest.approx(abs(actual - median).mean())
    assert scores["rmse"].item() == pytest.approx(np.mean((actual - mean) ** 2) ** 0.5)
