"""The posterior of a noisy AR(1) on a grid, from a filter and priors that are not the package's."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import pyrossm


class Exact(NamedTuple):
    mean: np.ndarray  # of A, Q and R
    sd: np.ndarray
    log_evidence: float


def autoregression(**changes):
    declared = {
        "A": {"bounds": (-1, 1), "prior": "Normal(0.3, 0.5)"},
        "Q": {"prior": "LogNormal(-0.5, 0.8)"},
        "R": {"prior": "InverseGamma(3, 1)"},
        "P0": "stationary",
    }
    return pyrossm.StateSpaceModel(1, 1, **(declared | changes))


def series(steps=80, seed=0):
    rng, x, y = np.random.default_rng(seed), 0.0, []
    for _ in range(steps):
        x = 0.7 * x + rng.normal(0, 0.8)
        y.append(x + rng.normal(0, 0.6))
    y = np.array(y)
    y[5::17] = np.nan
    return y


def log_posterior(a, q, r, y):
    """log p(y, a, q, r) for `autoregression()`."""
    total = stats.truncnorm.logpdf(a, -2.6, 1.4, 0.3, 0.5) + stats.invgamma.logpdf(r, 3)
    total = total + stats.lognorm.logpdf(q, 0.8, scale=np.exp(-0.5))
    mean, variance = 0.0, q / (1 - a * a)
    for cell in y:
        if not np.isnan(cell):
            spread, miss = variance + r, cell - mean
            total = total - (np.log(2 * np.pi * spread) + miss**2 / spread) / 2
            mean, variance = mean + variance / spread * miss, variance * r / spread
        mean, variance = a * mean, a * a * variance + q
    return total


@cache
def exact(points=48):
    logs = np.linspace(-4.5, 2, points)
    nodes, weights = np.polynomial.legendre.leggauss(points)
    grid = np.stack(np.meshgrid(nodes, np.exp(logs), np.exp(logs), indexing="ij"))
    volume = weights[:, None, None] * grid[1] * grid[2] * (logs[1] - logs[0]) ** 2
    mass = log_posterior(*grid, series()) + np.log(volume)
    share = np.exp(mass - logsumexp(mass))
    mean = (share * grid).sum((1, 2, 3))
    return Exact(mean, np.sqrt((share * grid**2).sum((1, 2, 3)) - mean**2), logsumexp(mass))


def scalar_log_likelihood(y, A, Q, R, P0):
    """Of one series, from x_1 ~ N(0, P0). A, Q and R give the numbers, or grids, for each row."""
    total, mean, variance = 0.0, 0.0, P0
    for t, cell in enumerate(y):
        if t:
            mean, variance = A(t) * mean, A(t) ** 2 * variance + Q(t)
        spread, miss = variance + R(t), cell - mean
        total = total - (np.log(2 * np.pi * spread) + miss**2 / spread) / 2
        mean, variance = mean + variance / spread * miss, variance * R(t) / spread
    return total


def on_grid(log_density, *axes):
    """The moments and the integral of a density, by the midpoint rule on even axes."""
    grid = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
    mass = log_density(*grid) + sum(np.log(x[1] - x[0]) for x in axes)
    share = np.exp(mass - logsumexp(mass))
    mean = grid @ share
    return Exact(mean, np.sqrt(grid**2 @ share - mean**2), logsumexp(mass))
