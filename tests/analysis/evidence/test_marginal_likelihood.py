"""The log evidence against quadrature of the dense Gaussian likelihood."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import pyrossm
from pyrossm.analysis.evidence import log_evidence
from pyrossm.errors import ConfigError, ModelError
from tests.analysis.evidence.cases import (
    QUICK,
    autoregression,
    free,
    lags,
    log_likelihood,
    nodes,
    scalar,
    series,
    variances_evidence,
    variances_model,
)


def assert_close(found, exact):
    assert abs(found.value - exact) < 0.05
    assert 0 < found.error < 0.02


def test_bridge_and_importance_sampling_match_quadrature(sampled, short):
    exact = variances_evidence(short)
    assert (found := log_evidence(sampled)).method == "bridge"
    assert not any("defaults" in warning for warning in found.warnings)
    assert_close(found, exact)
    assert_close(log_evidence(sampled, "importance"), exact)


@pytest.mark.parametrize("A", [0.9, 0.0], ids=["near the edge", "bent ridge"])
def test_a_prior_is_renormalised_to_the_stationary_range(A):
    y = series(25, A=A)
    priors = stats.truncnorm(-1.5, 0.5, 0.5), stats.lognorm(1), stats.halfnorm()
    (a, q, r), weights = nodes(*priors, count=24)
    exact = logsumexp(weights + log_likelihood(y, autoregression(y, a, q), r))
    variances = free("LogNormal(0, 1)", "diagonal"), free("HalfNormal(1)", "diagonal")
    model = scalar(A=free("Normal(0.5, 1)"), Q=variances[0], R=variances[1])
    assert_close(log_evidence(pyrossm.fit(model, y)), exact)


def test_a_prior_is_renormalised_to_the_triangle_of_a_stationary_ar2():
    y = series(25, A=0.9)
    A = free("Normal(0, 1)", [["a", "b"], [1, 0]])
    known = {"Q": [1, 0], "C": [[1, 0]], "R": 0.5, "m0": "zero", "P0": "stationary"}
    fit = pyrossm.fit(pyrossm.StateSpaceModel(states=2, observed=1, A=A, **known), y)
    (first, b), weights = nodes(*[stats.uniform(-1, 2)] * 2, count=60)
    a = first * (1 - b)
    weights += np.log(1 - b) - (a * a + b * b) / 2
    rho = [np.ones_like(a), first]
    for _ in range(len(y)):
        rho.append(a * rho[-1] + b * rho[-2])
    cov = (np.array(rho) / (1 - a * rho[1] - b * rho[2])).T[:, lags(y)]
    exact = logsumexp(weights + log_likelihood(y, cov, 0.5)) - logsumexp(weights)
    assert_close(log_evidence(fit), exact)


@pytest.mark.parametrize(
    ("loading", "C", "prior", "method"),
    [
        (2.0, free("Normal(0, 2)"), stats.norm(0, 2), "nuts"),
        (0.1, free("Normal(0, 2)"), stats.norm(0, 2), "em"),
        (2.0, free("Normal(0.5, 2)"), stats.norm(0.5, 2), "em"),
        (2.0, free("Normal(0, 2)", bounds=(-1.8, 4)), stats.truncnorm(-0.9, 2, 0, 2), "em"),
        (2.0, free("HalfNormal(2)"), stats.halfnorm(0, 2), "em"),
    ],
    ids=["apart", "overlapping", "uneven prior", "uneven bounds", "one sign"],
)
def test_both_signs_of_a_loading_count(loading, C, prior, method):
    y = series(25, C=loading)
    (c, r), weights = nodes(prior, stats.halfnorm(), count=70)
    exact = logsumexp(weights + log_likelihood(y, autoregression(y, 0.7, c * c), r))
    model = scalar(C=C, R=free("HalfNormal(1)", "diagonal"))
    fit = pyrossm.fit(model, y, method=method, **QUICK if method == "nuts" else {})
    assert_close(log_evidence(fit), exact)


def two_factors(**matrices):
    usual = {"Q": "identity", "R": 0.1, "m0": "zero", "P0": "stationary"}
    return pyrossm.StateSpaceModel(states=2, observed=1, **usual | matrices)


def test_the_orders_of_two_factors_count():
    y = two_factors(A=[[0.95, 0], [0, -0.9]], C=[[1, 1]]).simulate(25, seed=0).y.numpy()
    (a, b, c), weights = nodes(*[stats.uniform(-1, 2)] * 2, stats.halfnorm(), count=26)
    signal = autoregression(y, a, c * c) + autoregression(y, b, c * c)
    exact = logsumexp(weights + log_likelihood(y, signal, 0.1))
    model = two_factors(A=free("Uniform(-1, 1)", "diagonal"), C=free("Normal(0, 1)", "equal"))
    assert_close(log_evidence(pyrossm.fit(model, y)), exact)


def test_modes_that_are_no_mirror_images_add_up():
    y = series(70, A=0.9)
    y[1::2] = np.nan
    (a, r), weights = nodes(stats.truncnorm(-1.3, 0.7, 0.3), stats.halfnorm(), count=70)
    exact = logsumexp(weights + log_likelihood(y, autoregression(y, a, 1), r))
    model = scalar(A=free("Normal(0.3, 1)"), R=free("HalfNormal(1)", "diagonal"))
    assert_close(found := log_evidence(pyrossm.fit(model, y)), exact)
    assert "several modes" in found.warnings[0]


def test_laplace_is_exact_for_a_gaussian_posterior():
    y = series(20) + 1
    fit = pyrossm.fit(scalar(offset=free("Normal(0, 2)")), y)
    exact = log_likelihood(y, autoregression(y, 0.7, 1) + 4, 0.5)[0]
    found = log_evidence(fit, "laplace")
    assert found.value == pytest.approx(exact, abs=1e-5)
    assert np.isnan(found.error)


def test_each_series_of_a_batch_has_its_own_and_a_pool_has_one():
    y = np.stack([series(15, seed) for seed in range(3)])
    found = log_evidence(pyrossm.fit(variances_model(), y))
    np.testing.assert_allclose(found.value, [variances_evidence(own) for own in y], atol=0.05)
    (q, r), weights = nodes(stats.lognorm(1), stats.halfnorm())
    total = sum(log_likelihood(own, autoregression(own, 0.7, q), r) for own in y)
    pooled = pyrossm.fit(variances_model(), y, pool=True)
    assert_close(log_evidence(pooled), logsumexp(weights + total))


def test_default_priors_have_no_unit(short):
    model = scalar(Q="diagonal", R="diagonal")
    one, other = (log_evidence(pyrossm.fit(model, short * scale)) for scale in (1, 1e6))
    assert other.value + 28 * np.log(1e6) == pytest.approx(one.value, abs=0.05)
    assert "defaults" in one.warnings[-1]


def test_without_parameters_it_is_the_likelihood(short):
    exact = log_likelihood(short, autoregression(short, 0.7, 1), 0.5)[0]
    assert log_evidence(pyrossm.fit(scalar(), short))[:2] == (pytest.approx(exact), 0)


def test_what_cannot_be_estimated_is_refused(short):
    fit = pyrossm.fit(two_factors(A=0.5, C="free"), short, starts=1)
    with pytest.raises(ModelError, match="rotation"):
        log_evidence(fit)
    with pytest.raises(ConfigError, match="needs a fit by `nuts`"):
        log_evidence(fit, "bridge")
    with pytest.raises(ConfigError, match="Did you mean `laplace`"):
        log_evidence(fit, "laplas")
