"""Small models, and their likelihoods from the dense joint Gaussian."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import pyrossm

QUICK = {"chains": 16, "warmup": 60, "draws": 100}


def scalar(**matrices):
    usual = {"A": 0.7, "Q": 1.0, "C": 1.0, "R": 0.5, "m0": "zero", "P0": "stationary"}
    return pyrossm.StateSpaceModel(states=1, observed=1, **usual | matrices)


def free(prior, structure="free", **options):
    return {"structure": structure, "prior": prior, **options}


def series(steps, seed=0, **matrices):
    return scalar(**matrices).simulate(steps, seed=seed).y.numpy()


def lags(y):
    """Between the observed rows."""
    rows = np.flatnonzero(~np.isnan(y[:, 0]))
    return abs(rows[:, None] - rows)


def autoregression(y, a, q):
    """The covariances (points, rows, rows) of a stationary AR(1)."""
    a, q = (np.reshape(x, (-1, 1, 1)) for x in (a, q))
    return q / (1 - a * a) * a ** lags(y)


def log_likelihood(y, signal, r):
    seen = y[~np.isnan(y)]
    cov = signal + np.reshape(r, (-1, 1, 1)) * np.eye(len(seen))
    form = np.linalg.solve(cov, seen[:, None])[..., 0] @ seen
    return -(np.linalg.slogdet(cov)[1] + form + len(seen) * np.log(2 * np.pi)) / 2


def nodes(*priors, count=40):
    """Gauss-Legendre points through the priors' quantiles, and their log weights."""
    x, w = np.polynomial.legendre.leggauss(count)
    points = np.meshgrid(*(prior.ppf((x + 1) / 2) for prior in priors))
    weights = sum(np.meshgrid(*[np.log(w / 2)] * len(priors)))
    return [x.ravel() for x in points], weights.ravel()


def variances_model():
    return scalar(Q=free("LogNormal(0, 1)", "diagonal"), R=free("HalfNormal(1)", "diagonal"))


def variances_evidence(y):
    (q, r), weights = nodes(stats.lognorm(1), stats.halfnorm())
    return logsumexp(weights + log_likelihood(y, autoregression(y, 0.7, q), r))
