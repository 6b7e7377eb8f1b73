import numpy as np
import pytest
import torch
from scipy import stats

import pyrossm
from pyrossm import StateSpaceModel
from pyrossm.inference.bayes.target import Target
from pyrossm.inference.rotation import Symmetry
from tests.quadrature import autoregression, exact, series


def regression(shift):
    """A model whose posterior is Gaussian, its data, and that posterior's precision and mean."""
    rng, prior = np.random.default_rng(0), {"prior": "Normal(0, 3)"}
    v = shift + rng.normal(size=(50, 1))
    y, design = v[:, 0] + rng.normal(size=50), np.c_[v, np.ones(50)]
    model = StateSpaceModel(1, 1, 0, 1, C=0, Q=1, R=1, m0=0, D=prior, offset=prior)
    precision = design.T @ design + np.eye(2) / 9
    return (model, y, None, v), precision, np.linalg.solve(precision, design.T @ y)


def test_a_full_rank_guide_is_exact_for_a_gaussian():
    arguments, precision, mean = regression(2)
    fit = pyrossm.fit(*arguments, method="svi")
    draws, design = fit.posterior.values[0].numpy(), np.c_[arguments[3], np.ones(50)]
    assert (fit.converged, fit.warnings) == (True, [])
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(draws.T), np.linalg.inv(precision), rtol=0.07)
    evidence = stats.multivariate_normal(cov=9 * design @ design.T + np.eye(50))
    assert fit.posterior.elbo == pytest.approx(evidence.logpdf(arguments[1]), abs=1e-4)


def test_a_mean_field_guide_has_the_conditional_spreads_and_says_when_that_is_poor():
    arguments, precision, mean = regression(30)
    fit = pyrossm.fit(*arguments, method="svi", guide="mean_field")
    draws = fit.posterior.values[0].numpy()
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.02)
    np.testing.assert_allclose(draws.std(0), precision.diagonal() ** -0.5, rtol=0.07)
    assert fit.posterior.pareto_k > 0.7
    assert (fit.status, fit.converged) == ("poor_approximation", False)


@pytest.mark.parametrize("method", ["svi", "pyro_svi"])
def test_a_mean_field_guide_says_by_how_much_it_is_too_narrow(method):
    """Its weights do not collapse here, but each deviation is the conditional one."""
    arguments, precision, _ = regression(1)
    share = (precision[0, 0] * np.linalg.inv(precision)[0, 0]) ** -0.5
    fit = pyrossm.fit(*arguments, method=method, guide="mean_field")
    assert share < 0.65
    assert fit.status == "poor_approximation"
    assert quoted_share(fit, "offset[0]") == pytest.approx(share, abs=0.06)


def quoted_share(fit, name):
    return float(fit.warnings[0].partition(f"{name} (")[2][:4])


@pytest.mark.parametrize("method", ["svi", "pyro_svi"])
def test_a_funnel_that_the_guide_misses_is_found(method):
    """The mean of an AR(1) is ever less certain as A nears 1. Given A its posterior is normal."""
    y = StateSpaceModel(1, 1, A=0.9, Q=1, R=0, P0="stationary").simulate(60, seed=3).y[:, 0].numpy()
    a = np.cos(angle := (np.arange(20_000) + 0.5) * np.pi / 20_000)[:, None]
    design = np.c_[np.sqrt(1 - a * a), (1 - a) * np.ones(59)]
    shocks = np.c_[np.sqrt(1 - a * a) * y[0], y[1:] - a * y[:-1]]
    precision, pull = (design**2).sum(1) + 1 / 50**2, (design * shocks).sum(1)
    log = (pull**2 / precision - (shocks**2).sum(1) - np.log(precision)) / 2
    weights, mean = np.exp(log - log.max()) * np.sin(angle) ** 2, pull / precision
    sd = np.sqrt(np.cov(mean, aweights=weights) + np.average(1 / precision, weights=weights))

    priors = {"A": {"prior": "Uniform(-1, 1)"}, "offset": {"prior": "Normal(0, 50)"}}
    fit = pyrossm.fit(StateSpaceModel(1, 1, Q=1, R=0, P0="stationary", **priors), y, method=method)
    assert fit.posterior.sd["offset"] < 0.6 * sd
    assert fit.status == "poor_approximation"
    assert quoted_share(fit, "offset[0]") < 0.7


def test_only_the_narrow_series_of_a_batch_are_called_poor():
    (model, y, _, v), *_ = regression(1)
    y, v = np.stack([y, y])[..., None], np.stack([v - v.mean(), v])
    fit = pyrossm.fit(model, y, v=v, method="svi", guide="mean_field")
    assert fit.status.tolist() == ["converged", "poor_approximation"]
    assert "too narrow for 1 of the series" in fit.warnings[0]


def test_svi_is_near_quadrature_for_each_member_of_a_batch():
    y = np.stack([series(), series(seed=1), series()])[..., None]
    fit = pyrossm.fit(autoregression(), y, method="svi")
    draws = fit.posterior.values[0, :, 2].numpy()
    assert fit.converged.all()
    assert (np.abs(draws.mean(0) - exact().mean) < 0.1 * exact().sd).all()
    np.testing.assert_allclose(draws.std(0), exact().sd, rtol=0.15)
    assert -0.15 < fit.posterior.elbo[2] - exact().log_evidence < 0


def test_on_a_long_series_all_methods_agree():
    y, model = series(4000), autoregression()
    posterior = pyrossm.fit(model, y, method="nuts", warmup=60, draws=80).posterior
    for method in ("em", "mle", "map", "svi"):
        params = pyrossm.fit(model, y, method=method).params
        for name in "AQR":
            assert (params[name] - posterior.mean[name]).abs() < 0.3 * posterior.sd[name]


@pytest.mark.parametrize("A", ["scalar", "diagonal"])
def test_factors_are_turned_to_face_one_way_without_changing_the_likelihood(A):
    model = StateSpaceModel(2, 4, A=A, Q="identity", C="free", drift="free", P0=1)
    y = model.simulate(30, seed=0).y
    target = Target(model, model._observe(y))
    mode = target.values(torch.linspace(-1, 1.3, target.size, dtype=torch.float64).sin()[None])
    angle = 0.7 if A == "scalar" else np.pi / 2
    rotation = torch.tensor([[np.cos(angle), np.sin(angle)], [np.sin(angle), -np.cos(angle)]])
    other = model._with_values(mode[0])
    with torch.no_grad():
        dynamics = (rotation @ other.A @ rotation.T).diag().diag()
        other.A, other.C, other.drift = dynamics, other.C @ rotation.T, rotation @ other.drift
    aligned = target.symmetry().align(other._values().detach()[None, None], mode, target.problems)
    torch.testing.assert_close(aligned[0], mode)


def test_a_prior_that_tells_the_signs_apart_is_not_overruled():
    model = StateSpaceModel(1, 2, A=0.5, Q=1, C={"prior": "Normal(1, 1)"}, R=1, P0=1)
    target = Target(model, model._observe(model.simulate(30, seed=0).y))
    mode = torch.ones(1, 2, dtype=torch.float64)
    assert torch.equal(target.symmetry().align(-mode[None], mode, target.problems)[0], -mode)


@pytest.mark.parametrize("C", [[1, 1], ["c", "c"]])
def test_components_with_equal_loadings_are_told_apart_by_their_dynamics(C):
    Q = "diagonal" if C == [1, 1] else "identity"
    model = StateSpaceModel(2, 1, A="diagonal", Q=Q, C=C, P0="stationary")
    points = []
    for order in ([0, 1], [1, 0]):
        model.A = np.diag(np.array([0.9, -0.4])[order])
        if Q == "diagonal":
            model.Q = np.diag(np.array([1e-12, 3e-12])[order])
        points.append(model._values().detach()[None])
    aligned = Symmetry(model._parameterisation).align(
        torch.stack(points), points[0], torch.arange(1)
    )
    torch.testing.assert_close(aligned, torch.stack([points[0]] * 2), rtol=1e-12, atol=0)


def test_tiny_known_variances_tell_components_apart():
    model = StateSpaceModel(3, 1, A="diagonal", Q=["q", 1e-12, 2e-12], C=[1, 1, 1], P0=0)
    assert not Symmetry(model._parameterisation).rotations
