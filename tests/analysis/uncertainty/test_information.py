import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch

import pyrossm
from pyrossm import ConfigError, PerSeries, StateSpaceModel, TimeVarying
from pyrossm.analysis.uncertainty import interval, standard_errors, summary
from tests.analysis.uncertainty.cases import (
    BRAND,
    autograd_covariance,
    brand_data,
    brand_fit,
    close,
    level_data,
    log_likelihood,
    noise,
    normal_fit,
)


def test_independent_cells_have_the_textbook_errors():
    fit = normal_fit()
    errors, variance = standard_errors(fit), fit.params["R"]
    close(errors["offset"], (variance / 40).sqrt(), 1e-5)
    close(errors["R"], variance * math.sqrt(2 / 40), 1e-5)
    assert {k: x.shape for k, x in errors.items()} == {k: x.shape for k, x in fit.params.items()}
    assert all(not errors[name].any() for name in ("A", "Q", "C", "m0", "P0"))


def test_errors_equal_autograd_with_gaps_inputs_and_a_stationary_start():
    fit, names = brand_fit(), ["A", "B", "Q", "R", "m0"]
    at = torch.cat([fit.params[name].flatten() for name in names])

    def tied(x):
        return x[2] / (1 - x[0] ** 2)

    cov = autograd_covariance(
        lambda x: log_likelihood(fit, **dict(zip(names, x, strict=True)), P0=tied(x)), at
    )
    errors, gradient = standard_errors(fit), torch.func.grad(tied)(at)
    close(torch.cat([errors[name].flatten() for name in names]), cov.diag().sqrt(), 1e-8)
    close(errors["P0"], (gradient @ cov @ gradient).sqrt(), 1e-7)


def test_errors_equal_statsmodels_with_a_diffuse_start():
    y = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    fit = pyrossm.fit(StateSpaceModel(1, 1, P0="diffuse", initial_time=1), y)
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    at = np.array([fit.params["R"].item(), fit.params["Q"].item()])
    hessian = sm.tools.numdiff.approx_hess3(at, peer.loglike, epsilon=1e-3 * at)
    errors = standard_errors(fit)
    close([errors["R"].item(), errors["Q"].item()], np.diag(np.linalg.inv(-hessian)) ** 0.5, 1e-5)


def test_complete_information_gives_the_papers_variances():
    y, u = brand_data(1000)
    fit = pyrossm.fit(StateSpaceModel(1, 1, 1, **BRAND), y, u)
    errors, p = standard_errors(fit, "complete"), fit.params
    deviation = interval(fit, lambda p: p["R"].sqrt(), information="complete").standard_error
    close(deviation**2, p["R"] / 2000, 1e-4)
    close(errors["m0"] ** 2, p["P0"], 1e-4)
    assert errors["R"] < 0.7 * standard_errors(fit)["R"]


def test_complete_information_names_what_acts_without_noise():
    fit = pyrossm.fit(StateSpaceModel(1, 1), level_data())
    errors = standard_errors(fit, "complete")
    close(errors["Q"], fit.params["Q"] * math.sqrt(2 / 100), 1e-4)
    assert errors["m0"].isnan().all()
    assert any("infinite for m0[0]" in w for w in summary(fit, information="complete").warnings)


def test_linear_entries_follow_their_names():
    y = StateSpaceModel(1, 3, A=0.5, C=[[1], [0.3], [1.4]], Q=1, R=0.2).simulate(200, seed=0).y
    model = StateSpaceModel(1, 3, A="free", C=[["a"], ["1 - 2*a"], ["a + b"]], Q=1, P0=1)
    fit = pyrossm.fit(model, y)
    errors = standard_errors(fit)["C"][:, 0]
    close(errors[1], 2 * errors[0])
    close(errors[2], interval(fit, lambda p: p["C"][2, 0]).standard_error)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_errors_have_no_unit_of_measure(scale, shift):
    y = StateSpaceModel(1, 1, A=0.8, Q=1, R=1).simulate(200, seed=0).y
    model = StateSpaceModel(1, 1, A="free", drift="free", m0="free", P0=0)
    plain = pyrossm.fit(model, y)
    moved, A = StateSpaceModel(1, 1, A="free", drift="free", m0="free", P0=0), plain.params["A"]
    moved.A, moved.m0 = A, plain.params["m0"] * scale + shift
    moved.drift = plain.params["drift"] * scale + shift * (1 - A[0])
    moved.Q, moved.R = (plain.params[name] * scale**2 for name in "QR")
    other = pyrossm.fit(moved, y * scale + shift, starts=1, max_iter=0)
    for name, power in (("A", 0), ("Q", 2), ("R", 2), ("m0", 1)):
        close(standard_errors(other)[name], standard_errors(plain)[name] * scale**power, 1e-4)


def test_a_zero_variance_is_named_and_the_rest_keep_their_errors():
    y = noise(120, 1).cumsum(0).cumsum(0)
    fit = pyrossm.fit(StateSpaceModel(1, 1, drift="free", P0="diffuse"), y)
    errors = standard_errors(fit)
    assert errors["R"].isnan().all()
    assert any("On the boundary: R[0][0]" in w for w in summary(fit).warnings)
    close(errors["drift"], (y.diff(dim=0).var(correction=0) / 119).sqrt(), 1e-5)


def test_a_variance_that_textbook_em_leaves_just_above_zero_is_on_the_boundary():
    y = noise(120, 1).cumsum(0).cumsum(0)
    model = StateSpaceModel(1, 1, R={"structure": "diagonal", "init": 1e-5}, P0="diffuse")
    fit = pyrossm.fit(model, y, accelerate=False, max_iter=20)
    assert fit.params["R"] > 0
    assert standard_errors(fit)["R"].isnan().all()
    close(standard_errors(fit)["Q"], fit.params["Q"] * math.sqrt(2 / 119), 1e-3)


def one_trend_in_two_columns():
    return 0.5 * noise(80, 1, seed=3).cumsum(0) * torch.tensor([1, 0.7]) + noise(80, 2, seed=5)


@pytest.mark.parametrize(
    "Q", ["free", {"structure": "free", "bounds": (-100, 100)}], ids=["block", "wall"]
)
def test_errors_next_to_a_singular_block_equal_those_of_its_low_rank_form(Q):
    model = StateSpaceModel(2, 2, Q=Q, drift="free", m0="zero", P0=0)
    fit = pyrossm.fit(model, one_trend_in_two_columns(), tol=1e-13)
    p, errors = fit.params, standard_errors(fit)
    assert errors["Q"].isnan().all()
    at = torch.cat([p["Q"][0] / p["Q"][0, 0].sqrt(), p["R"].diag(), p["drift"]])
    cov = autograd_covariance(
        lambda x: log_likelihood(fit, Q=x[:2].outer(x[:2]), R=x[2:4], drift=x[4:]), at
    )
    close(torch.cat([errors["R"].diag(), errors["drift"]]), cov.diag().sqrt()[2:], 1e-5)


def test_errors_next_to_a_singular_equicorrelated_block():
    y = noise(80, 1, seed=3).cumsum(0) + noise(80, 2, seed=5)
    fit = pyrossm.fit(StateSpaceModel(2, 2, Q="equicorrelated", m0="zero", P0=0), y)
    tied = pyrossm.fit(StateSpaceModel(2, 2, Q="equal", m0="zero", P0=0), y)
    assert standard_errors(fit)["Q"].isnan().all()
    close(standard_errors(fit)["R"], standard_errors(tied)["R"], 1e-4)


@pytest.mark.parametrize("radius", [0.5, {"exactly": 0.5}])
def test_errors_on_a_curved_wall_equal_those_of_its_polar_form(radius):
    y = StateSpaceModel(2, 2, A=[[0.7, -0.4], [0.4, 0.7]], Q=1, R=0).simulate(100, seed=0).y
    A = {"structure": [["a", "-b"], ["b", "a"]], "spectral_radius": radius}
    fit = pyrossm.fit(StateSpaceModel(2, 2, A=A, R=0, P0=0, drift="free"), y, tol=1e-13)
    p, errors = fit.params, standard_errors(fit)

    def polar(x):
        a, b = 0.5 * x[0].cos(), 0.5 * x[0].sin()
        return log_likelihood(fit, A=torch.stack([a, -b, b, a]), Q=x[1:3].diag(), drift=x[3:])

    at = torch.cat([p["A"][1, :1].atan2(p["A"][0, :1]), p["Q"].diag(), p["drift"]])
    expected = autograd_covariance(polar, at).diag().sqrt()
    close(torch.cat([errors["Q"].diag(), errors["drift"]]), expected[1:], 1e-5)
    if radius == 0.5:
        assert errors["A"].isnan().all()
    else:
        close(errors["A"][1, 0], p["A"][0, 0] * expected[0], 1e-5)


def test_a_point_that_is_no_maximum_gets_no_number():
    model = StateSpaceModel(1, 1, A=0, Q=0, P0=0, R={"structure": "diagonal", "init": 50})
    fit = pyrossm.fit(model, noise(40, 1), max_iter=0, starts=1)
    assert standard_errors(fit)["R"].isnan().all()
    assert any("does not curve down" in w and "R[0][0]" in w for w in summary(fit).warnings)


def test_a_batch_equals_its_members_and_a_failed_member_spoils_no_other():
    y, model = level_data(draws=4).view(2, 2, 100, 1), StateSpaceModel(1, 1, P0="diffuse")
    y[1, 1] = 3.0
    fit = pyrossm.fit(model, y)
    errors = standard_errors(fit)["Q"]
    close(errors[1, 0], standard_errors(pyrossm.fit(model, y[1, 0]))["Q"], 1e-4)
    assert errors.isnan().flatten().tolist() == [False, False, False, True]


def test_pooling_copies_divides_the_errors():
    y, model = level_data(), StateSpaceModel(1, 1)
    pooled = pyrossm.fit(model, y.expand(4, -1, -1), pool=True)
    close(2 * standard_errors(pooled)["Q"], standard_errors(pyrossm.fit(model, y))["Q"], 1e-4)


def test_single_precision_gives_the_same_errors():
    y, u = brand_data()
    model = StateSpaceModel(1, 1, 1, **BRAND)
    wide, narrow = (standard_errors(pyrossm.fit(model, y, u, dtype=d)) for d in (None, "float32"))
    for name in wide:
        assert narrow[name].dtype == torch.float32
        close(narrow[name], wide[name], 1e-2)


@pytest.mark.parametrize("pool", [False, True])
def test_known_matrices_may_vary_over_time_and_series(pool):
    weights, sizes = 1 + noise(60, 1, 1).square(), torch.tensor([1.0, 2, 3]).view(3, 1, 1)
    model = StateSpaceModel(
        1, 1, A=0, Q=0, P0=0, drift="free", R=TimeVarying(weights), C=PerSeries(sizes)
    )
    fit = pyrossm.fit(model, noise(3, 60, 1), pool=pool)
    information = sizes.square().flatten() * (1 / weights).sum()
    errors = standard_errors(fit)
    expected = information.sum().expand(3) if pool else information
    close(errors["drift"], expected.rsqrt())
    assert all(errors[name].shape == x.shape for name, x in fit.params.items())
    assert not errors["R"].any()


def test_a_model_without_parameters_has_a_summary():
    fit = pyrossm.fit(StateSpaceModel(1, 1, Q=1, R=1, P0=1), level_data())
    assert not any(x.any() for x in standard_errors(fit).values())
    assert f"AIC {-2 * fit.log_likelihood:.2f}" in str(summary(fit))


def test_an_unknown_information_is_refused():
    with pytest.raises(ConfigError, match="Did you mean `observed`"):
        standard_errors(normal_fit(), "observd")


@pytest.mark.parametrize(
    "Q", ["free", {"structure": "free", "bounds": (-100, 100)}], ids=["block", "wall"]
)
def test_an_empty_member_and_a_singular_block_in_a_single_precision_batch(Q):
    y = torch.stack([one_trend_in_two_columns(), noise(80, 2).cumsum(0), noise(80, 2) * torch.nan])
    model = StateSpaceModel(2, 2, Q=Q, drift="free", m0="zero", P0=0)
    fit = pyrossm.fit(model, y, dtype="float32", starts=2)
    errors = standard_errors(fit)
    assert errors["Q"].isnan().flatten(1).all(1).tolist() == [True, False, True]
    close(errors["drift"][0], standard_errors(pyrossm.fit(model, y[0]))["drift"], 1e-2)
    assert set(summary(fit).table.loc[2, "note"]) == {"no estimate"}
    assert fit.bootstrap(5).failures.tolist()[::2] == [0, 5]


def test_a_model_of_over_a_hundred_parameters_has_the_errors_of_least_squares():
    rng = np.random.default_rng(0)
    v = rng.normal(size=(80, 10)) * np.logspace(-3, 3, 10) + rng.normal(size=(80, 1))
    y = rng.normal(size=(80, 10))
    model = pyrossm.StateSpaceModel(1, 10, 0, 10, A=0.0, Q=0.0, C="zero", P0="zero")
    fit = pyrossm.fit(model, y, v=v, starts=1)
    variances = (np.linalg.lstsq(v, y)[1] / 80)[:, None]
    errors = fit.standard_errors()
    np.testing.assert_allclose(
        errors["D"] ** 2, variances * np.linalg.inv(v.T @ v).diagonal(), 1e-4
    )
    np.testing.assert_allclose(errors["R"].diag(), variances[:, 0] * (2 / 80) ** 0.5, 1e-4)
