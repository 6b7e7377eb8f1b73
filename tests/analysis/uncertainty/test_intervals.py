import dataclasses
import math

import numpy as np
import pytest
import torch

import pyrossm
from pyrossm import ConfigError, ModelError, StateSpaceModel
from pyrossm.analysis.uncertainty import interval, standard_errors, summary
from pyrossm.analysis.uncertainty.intervals import quantiles
from tests.analysis.uncertainty.cases import (
    BRAND,
    brand_data,
    brand_fit,
    close,
    level_data,
    noise,
    normal_fit,
)

Z = 1.959963984540054


def test_a_variance_has_a_log_interval_and_a_mean_a_symmetric_one():
    table = summary(normal_fit(), intervals="wald").table
    variance, mean = table.loc["R[0][0]"], table.loc["offset[0]"]
    factor = math.exp(Z * math.sqrt(2 / 40))
    close(
        [variance.lower, variance.upper], variance.estimate * np.array([1 / factor, factor]), 1e-5
    )
    close([mean.lower, mean.upper], mean.estimate + Z * mean.standard_error * np.array([-1, 1]))


def test_a_bounded_coefficient_has_an_interval_in_its_inverse_tanh():
    found = interval(brand_fit(), "A", intervals="wald")
    arm = Z * found.standard_error / (1 - found.estimate**2)
    close(found.lower, (found.estimate.atanh() - arm).tanh())
    close(found.upper, (found.estimate.atanh() + arm).tanh())


def test_stationarity_bounds_an_interval():
    model = StateSpaceModel(1, 1, A="free", R=0, P0="stationary")
    row = summary(pyrossm.fit(model, noise(30, 1).cumsum(0) + 9), intervals="wald").table.loc[
        "A[0][0]"
    ]
    assert row.upper < 1 < row.estimate + Z * row.standard_error


def test_a_correlation_has_fishers_interval():
    y = noise(25, 2) @ torch.tensor([[1, 2], [0, 0.7]]).double()
    model = StateSpaceModel(1, 2, A=0, Q=0, C=[[0], [0]], P0=0, R="free", offset="free")
    row = summary(pyrossm.fit(model, y), intervals="wald").correlations.loc["corr(R[1][0])"]
    z = math.atanh(np.corrcoef(y.T)[0, 1])
    close([row.lower, row.upper], np.tanh([z - Z / 5, z + Z / 5]), 1e-5)


def test_a_correlations_default_interval_is_close_to_fishers_for_a_small_sample():
    y = noise(25, 2) @ torch.tensor([[1, 2], [0, 0.7]]).double()
    model = StateSpaceModel(1, 2, A=0, Q=0, C=[[0], [0]], P0=0, R="free", offset="free")
    row = summary(pyrossm.fit(model, y)).correlations.loc["corr(R[1][0])"]
    z = math.atanh(np.corrcoef(y.T)[0, 1])
    close(np.arctanh([row.lower, row.upper]), z + Z / 22**0.5 * np.array([-1, 1]), 0, 0.06)


def test_a_covariance_between_fixed_variances_stays_a_correlation():
    y = noise(3, 2, seed=4) @ torch.tensor([[1, 0.5], [0, 0.9]]).double()
    model = StateSpaceModel(1, 2, A=0, Q=0, C=[[0], [0]], P0=0, R=[[1, "r"], ["r", 1]])
    row = summary(pyrossm.fit(model, y), level=0.9999, intervals="wald").table.loc["r"]
    assert -1 < row.lower < row.upper < 1 < abs(row.estimate) + 3.89 * row.standard_error


def test_the_delta_method_serves_functions_outside_torch():
    fit = brand_fit()
    A, error = fit.params["A"].item(), standard_errors(fit)["A"].item()
    found = interval(
        fit,
        lambda p: math.log(0.5) / math.log(p["A"].item()),
        bounds=(0, math.inf),
        intervals="wald",
    )
    close(found.standard_error, math.log(2) / (A * math.log(A) ** 2) * error)
    close(found.lower * found.upper, found.estimate**2)


def test_only_the_results_that_lean_on_a_boundary_are_withheld():
    fit = pyrossm.fit(StateSpaceModel(1, 1, P0="diffuse"), noise(120, 1).cumsum(0).cumsum(0))
    found = interval(fit, lambda p: [p["Q"][0, 0].sqrt(), p["R"][0, 0].sqrt()], intervals="wald")
    assert found.upper.isnan().tolist() == [False, True]


def test_default_intervals_cover():
    y, u = brand_data(500, draws=600)
    fit = pyrossm.fit(StateSpaceModel(1, 1, 1, **BRAND), y, u, starts=1)
    table = summary(fit).table
    for name, truth in {"A[0][0]": 0.8, "B[0][0]": 1.5, "Q[0][0]": 1.21, "R[0][0]": 0.81}.items():
        rows = table.xs(name, level="parameter")
        assert 0.92 < ((rows.lower < truth) & (truth < rows.upper)).mean() < 0.98


def test_quantiles_equal_numpy_and_skip_gaps():
    draws = noise(31, 3)
    draws[::4, 1] = torch.nan
    close(torch.stack(quantiles(draws, (0.1, 0.5))), np.nanquantile(draws, (0.1, 0.5), axis=0))


def test_a_summary_prints_every_parameter_and_the_criteria():
    found = summary(brand_fit(), level=0.9)
    assert list(found.table.index) == ["A[0][0]", "B[0][0]", "Q[0][0]", "R[0][0]", "m0[0]"]
    for part in (*found.table.index, "90% intervals", f"BIC {found.criteria['bic']:.2f}"):
        assert part in str(found)


def test_a_long_batch_prints_briefly():
    found = summary(pyrossm.fit(StateSpaceModel(1, 1), level_data(30, draws=120), starts=1))
    assert len(found.table) == 360
    assert "330 more rows" in str(found)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"function": "A", "level": 95}, "between 0 and 1"),
        ({"function": "Q[0][1]"}, r"Did you mean `Q\[0\]\[0\]`"),
        ({"function": 3}, "give a parameter's name"),
        ({"function": lambda p: "A"}, "must return a number"),
        ({"function": "A", "bounds": (1, 0)}, "the lower one first"),
        ({"function": "A", "bounds": (2, 3)}, "outside its `bounds`"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ConfigError, match=message):
        interval(brand_fit(), **arguments)


def mean_with_a_prior(prior="Normal(1, 0.5)"):
    return StateSpaceModel(1, 1, A=0, Q=0, P0=0, R=4, offset={"structure": "free", "prior": prior})


def test_a_map_fit_has_the_errors_of_its_posterior():
    fit = pyrossm.fit(mean_with_a_prior(), 3 + 2 * noise(40, 1), method="map")
    close(standard_errors(fit)["offset"], (40 / 4 + 4) ** -0.5)
    with pytest.raises(ModelError, match="needs a fit by `em` or `mle`"):
        fit.bootstrap()


def test_the_edge_of_a_prior_is_a_boundary():
    fit = pyrossm.fit(mean_with_a_prior("Uniform(0, 1)"), 3 + 2 * noise(40, 1), method="map")
    assert summary(fit).table.loc["offset[0]", "note"] == "on boundary"


def test_a_posterior_is_summarised_by_its_draws():
    y = 3 + 2 * noise(40, 1)
    fit = pyrossm.fit(mean_with_a_prior(), y, method="nuts", draws=500, warmup=150)
    mean, sd = (y.sum().item() / 4 + 4) / 14, 14**-0.5
    row = summary(fit).table.loc["offset[0]"]
    expected = [mean, sd, mean - Z * sd, mean + Z * sd, 1]
    close([row.estimate, row.sd, row.lower, row.upper, row.r_hat], expected, 0, 0.06)
    assert "Normal(1, 0.5)" in row.prior
    close(interval(fit, lambda p: p["offset"].exp()).upper, math.exp(row.upper), 1e-3)
    with pytest.raises(ModelError, match="posterior.sd"):
        standard_errors(fit)


def test_a_panel_shows_its_groups():
    model = StateSpaceModel(1, 1)
    data = dataclasses.replace(model._observe(level_data(draws=2)), groups=("north", "south"))
    assert summary(pyrossm.fit(model, data)).table.index[-1] == ("south", "m0[0]")
