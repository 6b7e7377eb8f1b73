import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import optimize
from torch.distributions import biject_to

import pyrossm
from pyrossm import StateSpaceModel
from pyrossm.inference.bayes.laplace import laplace
from pyrossm.inference.bayes.target import Target
from pyrossm.model.program.sites import prior_sites
from tests.quadrature import autoregression, log_posterior, series

FIRST = torch.zeros(1, dtype=torch.long)


def mixed_model():
    return StateSpaceModel(
        3,
        3,
        A={"structure": "diagonal", "bounds": (None, 0.9)},
        drift=["g", "g", "1 - g"],
        Q={"prior": {"variance": "Gamma(2, 2)", "correlation": "LKJ(3)"}},
        R={"structure": "equicorrelated", "prior": "LKJ(2)"},
        P0=1,
    )


def test_the_gradient_and_the_jacobian_agree_with_pyros_view_of_the_model():
    y = mixed_model().simulate(20, seed=0).y
    model = pyrossm.with_priors(mixed_model(), y)
    target = Target(model, model._observe(y))
    z = torch.linspace(-1, 1, target.size, dtype=torch.float64, requires_grad=True)
    given, expected = {}, 0
    for name, site in prior_sites(model):
        into = biject_to(site.support)
        given[name] = into(z[site.at])
        expected = expected + into.log_abs_det_jacobian(z[site.at], given[name])
    expected = expected + poutine.trace(poutine.condition(model, given)).get_trace(y).log_prob_sum()
    density, gradient = target.log_density(z.detach()[None], FIRST)
    torch.testing.assert_close(density[0], expected)
    torch.testing.assert_close(gradient[0], torch.autograd.grad(expected, z)[0])
    values = target.values(z.detach()[None])
    torch.testing.assert_close(target.coordinates(values)[0], z.detach())


@pytest.mark.parametrize("jacobian", [False, True])
def test_the_penalty_has_the_slope_of_its_density(jacobian):
    model = mixed_model()
    target = Target(model, model._observe(model.simulate(20, seed=0).y))
    values = target.values(torch.linspace(-1, 1, target.size, dtype=torch.float64)[None])
    penalty, step = target.penalty(jacobian), 1e-6 * torch.eye(target.size).double()
    ahead, behind = (penalty(values + s, FIRST.expand(target.size))[0] for s in (step, -step))
    torch.testing.assert_close(penalty(values, FIRST)[1][0], (ahead - behind) / 2e-6)


def test_laplace_is_exact_for_a_gaussian_in_awkward_units():
    v = 1e4 + np.arange(30.0)[:, None]
    y = 1e-6 * (np.random.default_rng(0).normal(size=30) + v[:, 0])
    priors = {"D": {"prior": "Normal(0, 1)"}, "offset": {"prior": "Normal(0, 100)"}}
    model = StateSpaceModel(1, 1, 0, 1, C=0, Q=1, R=1e-12, m0=0, **priors)
    target = Target(model, model._observe(y, v=v))
    design = np.c_[v, np.ones(30)]
    covariance = np.linalg.inv(design.T @ design / 1e-12 + np.diag([1, 1e-4]))
    mean = torch.from_numpy(covariance @ design.T @ y / 1e-12)
    root = laplace(target, mean[None], target.problems)[1][0]
    np.testing.assert_allclose(root @ root.T, covariance, rtol=1e-4)


@pytest.mark.parametrize("accelerate", [True, False])
def test_map_is_the_mode_on_the_natural_scale(accelerate):
    fit = pyrossm.fit(autoregression(), series(), method="map", accelerate=accelerate, tol=1e-7)
    best = optimize.minimize(
        lambda p: -log_posterior(*p, series()), [0.5] * 3, bounds=[(0.01, 0.99)] * 3, tol=1e-12
    )
    found = [fit.params[name].item() for name in "AQR"]
    assert fit.converged
    assert found == pytest.approx(best.x, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(fit.model.log_likelihood(series()).item())


def test_map_takes_em_steps_only_for_conjugate_priors():
    conjugate = autoregression(Q={"prior": "InverseGamma(3, 2)"})
    fits = [pyrossm.fit(model, series(), method="map") for model in (conjugate, autoregression())]
    assert [fit.steps["em"] > 0 for fit in fits] == [True, False]


def test_map_stays_in_the_priors_support_and_leaves_a_start_without_density():
    model = autoregression(A={"prior": "Uniform(0.1, 0.2)"}, R={"prior": "Gamma(2, 2)", "init": 0})
    fit = pyrossm.fit(model, series(), method="map", starts=1)
    assert (fit.converged, fit.boundary) == (True, ["A[0][0]"])
    assert fit.params["A"].item() == 0.2


@pytest.mark.parametrize("method", ["map", "svi"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_default_priors_have_no_unit_of_measure(method, scale, shift):
    model = StateSpaceModel(1, 2, 0, 1, C=[1, 1], drift="free", offset=[0, "free"])
    v = np.random.default_rng(0).normal(size=(60, 1))
    y = model.simulate(v=v, seed=0).y
    plain, other = (pyrossm.fit(model, x, v=v, method=method) for x in (y, scale * y + shift))
    for name, power in {"drift": 1, "offset": 1, "D": 1, "Q": 2, "R": 2}.items():
        found = other.params[name] / scale**power
        torch.testing.assert_close(found, plain.params[name], rtol=0.01, atol=0.005)
    assert f"Q[0][0] ~ {plain.priors['Q[0][0]']}" in repr(plain)


def test_a_series_has_the_same_default_priors_alone_and_in_a_batch():
    model, y = StateSpaceModel(1, 1, drift="free"), np.stack([series(), 1e3 * series(seed=1)])
    batch = pyrossm.fit(model, y[..., None], method="map")
    alone = pyrossm.fit(model, y[1], method="map")
    torch.testing.assert_close(batch.params["Q"][1], alone.params["Q"], rtol=1e-4, atol=0)


def test_map_warns_of_a_prior_that_is_infinite_at_a_bound():
    fit = pyrossm.fit(autoregression(Q={"prior": "Gamma(0.5, 1)"}), series(), method="map")
    assert ["`Q[0][0]` is infinite" in warning for warning in fit.warnings] == [True]
