"""Priors, posteriors and the Pyro program for declarations that are not linear."""

from functools import cache

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import stats

import pyrossm
from pyrossm import ModelError, StateSpaceModel
from pyrossm.api.crosscheck.verification import verify
from pyrossm.inference.options import Options
from pyrossm.inference.rotation import Symmetry
from pyrossm.model.interface import bind, parameterisation_of, priors_of
from pyrossm.model.parameterisation.signs import sign_symmetries
from tests.computed import CASES
from tests.quadrature import on_grid, scalar_log_likelihood

_rng = np.random.default_rng(0)
X, NOISE = _rng.normal(size=60), _rng.normal(size=60)
Y = 0.5 * _rng.normal(size=60).cumsum() + NOISE
TIMES = np.cumsum(_rng.exponential(size=60) * (np.arange(60) % 7 > 0))


def quartiles(declaration, size=1.0, unit=1.0, shift=0.0):
    """Of each default prior. The data have the unit `size`, and the covariate or time `unit`."""
    timed = "time" in declaration
    model = StateSpaceModel(1, 1, P0="stationary", **{"A": 0.5} | declaration)
    rows = {"times": unit * TIMES} if timed else {"covariates": {"x": unit * (X + shift)}}
    model = pyrossm.with_priors(model, size * Y, **rows)
    names = parameterisation_of(model).names
    shares = torch.tensor([[0.25], [0.75]]).double().expand(-1, len(names))
    found = priors_of(model).scalars(range(len(names))).quantile(shares)
    return dict(zip(names, found.T.numpy(), strict=True))


WITH_X = {"covariates": ["x"]}
POSITIVE = {"bounds": [0, None]}


@pytest.mark.parametrize(
    ("declaration", "powers"),
    [
        (WITH_X | {"Q": "q*exp(b*x)", "R": "s**2"}, {"q": (2, 0), "b": (0, -1), "s": (1, 0)}),
        (WITH_X | {"A": "tanh(a + b*x)"}, {"a": (0, 0), "b": (0, -1), "Q[0][0]": (2, 0)}),
        (
            WITH_X | {"offset": ["c + h*logistic(k*(x - x0))"]},
            {"c": (1, 0), "h": (1, 0), "k": (0, -1), "x0": (0, 1)},
        ),
        (
            {"time": "continuous", "A": "-1/tau", "Q": "2*s**2/tau", "drift": "free"}
            | {"parameters": {"tau": POSITIVE}},
            {"tau": (0, 1), "s": (1, 0), "drift[0]": (1, -1)},
        ),
    ],
)
def test_default_priors_follow_the_units_of_the_data_the_covariates_and_time(declaration, powers):
    plain = quartiles(declaration)
    for size, unit in ((1e6, 1e-6), (1e-6, 1e6)):
        found = quartiles(declaration, size, unit)
        for name, (of_size, of_unit) in powers.items():
            assert found[name] / size**of_size / unit**of_unit == pytest.approx(plain[name], 0.02)


def test_a_slope_is_sized_by_its_covariates_spread_and_its_intercept_can_offset_it():
    near, far = (quartiles(WITH_X | {"Q": "q*exp(b*x)"}, shift=x) for x in (0, 50))
    assert 0.5 < near["b"][1] * X.std() < 3
    assert near["b"][0] == pytest.approx(-near["b"][1])
    assert far["b"] == pytest.approx(near["b"], 0.02)
    assert np.ptp(np.log(far["q"])) == pytest.approx(50 * np.ptp(far["b"]), 0.2)


def test_bounds_give_flat_priors_and_a_sign_without_effect_a_half_prior():
    bounds = {"rho": {"bounds": [0, 1]}, "k": {"bounds": [1e-3, 1e3]}}
    entries = {"A": "rho**2", "Q": {"factor": [["a"], ["b"]]}, "R": "2*k**2", "P0": 1}
    model = StateSpaceModel(2, 2, parameters=bounds, **entries)
    priors = pyrossm.with_priors(model, np.c_[Y, X]).priors
    assert priors["rho"] == "Uniform(0, 1)"
    assert priors["k"].startswith("LogNormal(0, ")
    assert priors["a"].startswith("HalfStudentT")
    assert priors["b"].startswith("StudentT(4, 0, ")


def test_signs_that_cancel_in_a_product_are_found():
    Q = [["s**2", "rho*s*t"], ["rho*s*t", "t**2"]]
    p = parameterisation_of(StateSpaceModel(2, 2, Q=Q, offset=["a*b", "a + b"]))
    assert [[p.names[k] for k in own] for own in sign_symmetries(p)] == [["s", "rho"], ["t", "rho"]]


@cache
def mirrored(method):
    priors = {"s": {"prior": "Normal(0, 1)"}, "b": {"prior": "Normal(0, 1)"}}
    entries = {"Q": "s**2*exp(b*x)", "R": 1, "P0": 4, "initial_time": 1}
    model = StateSpaceModel(1, 1, covariates=["x"], parameters=priors, **entries)
    lengths = {"chains": 16, "warmup": 80, "draws": 200} if method == "nuts" else {}
    model.set_parameters({"s": -0.5})
    return pyrossm.fit(model, Y, covariates={"x": X}, method=method, starts=1, **lengths)


def test_nuts_and_the_evidence_match_quadrature_where_a_sign_makes_no_difference():
    def log_posterior(s, b):
        steps = lambda t: 1, lambda t: s**2 * np.exp(b * X[t]), lambda t: 1
        prior = stats.halfnorm.logpdf(s) + stats.norm.logpdf(b)
        return prior + scalar_log_likelihood(Y, *steps, 4)

    middles = (np.arange(150) + 0.5) / 150
    fit, exact = mirrored("nuts"), on_grid(log_posterior, 2 * middles, 10 * middles - 5)
    assert fit.converged
    for name, mean, sd in zip("sb", exact.mean, exact.sd, strict=True):
        assert abs(fit.posterior.mean[name] - mean) < 0.08 * sd
        assert fit.posterior.sd[name] == pytest.approx(sd, 0.08)
    assert fit.log_evidence().value == pytest.approx(exact.log_evidence, abs=0.05)
    assert mirrored("map").params["s"] > 0


def test_the_export_has_the_names_and_the_covariates():
    posterior = mirrored("nuts").posterior
    found = posterior.to_arviz()
    assert set(found.posterior.data_vars) == {"s", "b"}
    assert (found.posterior["b"].values == posterior.draws["b"].numpy()).all()
    assert (found.constant_data["covariates"].sel(covariate="x").values == X).all()
    assert posterior.draws["Q"].shape[2:] == posterior.sd["Q"].shape == (len(Y), 1, 1)


@pytest.mark.parametrize("name", ["covariates", "factors", "continuous"])
def test_conditioning_on_the_declared_matrices_gives_the_dense_density(name):
    case = CASES[name]
    other = case.model(name="m")
    other.set_parameters({key: 0.7 * x for key, x in case.values.items()})
    other.view = "marginal"
    matrices = bind(case.model(), case.y(), **case.rows)[0].matrices()
    given = {f"m.{key}": matrices[key].detach() for key in parameterisation_of(other).estimated}
    trace = poutine.trace(poutine.condition(other, given)).get_trace(case.y(), **case.rows)
    assert trace.log_prob_sum().item() == pytest.approx(case.log_likelihood(), 1e-10)


def test_unstable_rates_have_no_density_and_leave_the_other_gradients_finite():
    case = CASES["continuous"]
    model = case.model()
    A = torch.tensor([[[0, 1], [-1.44, -0.7]], [[0, 1], [1, 0.5]]], dtype=torch.float64)
    found = model.marginal(case.y(), **case.rows, A=A).log_prob(torch.tensor(case.y()))
    assert found.tolist() == [pytest.approx(case.log_likelihood()), -np.inf]
    gradients = torch.autograd.grad(found[0], list(model.parameters()))
    assert all(x.isfinite().all() for x in gradients)


def test_a_prior_draw_that_breaks_a_row_is_not_simulated_in_silence():
    model = StateSpaceModel(1, 1, R="r + c*x", P0=1, covariates=["x"])
    drawn = pyrossm.with_priors(model, Y, covariates={"x": X}).sample_prior(20, seed=0)
    with pytest.raises(ModelError, match=r"^R\b"):
        drawn.simulate(covariates={"x": X})


def test_a_crosscheck_takes_covariates_and_times_and_verifies_pooled_series_in_pieces():
    entries = {"A": ["a"], "R": "r*exp(b*x)", "P0": "stationary"}
    model = StateSpaceModel(1, 1, time="continuous", covariates=["x"], **entries)
    y = np.stack([Y, Y[::-1]])[..., None]
    options = {"methods": ["em", "mle"], "pool": True, "starts": 1}
    found = pyrossm.crosscheck(model, y, covariates={"x": X}, times=TIMES, **options)
    assert found.agree
    assert found.verification["verified"] == [True, True]
    assert verify(found.fits["em"], Options(memory_gb=1e-3)).fault is None


def test_factors_are_aligned_beside_a_computed_matrix():
    model = StateSpaceModel(1, 2, A="tanh(a)", Q=1, C=["c", "d"], R="exp(r)", P0="stationary")
    p = parameterisation_of(model)
    mode = torch.tensor([[0.5, 1, 2, 0.3]], dtype=torch.float64)
    draw = mode * torch.tensor([-1 if name in "cd" else 1 for name in p.names])
    assert Symmetry(p).align(draw[None], mode, torch.zeros(1).long())[0].equal(mode)
