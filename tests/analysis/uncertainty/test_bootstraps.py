import math

import pytest
import torch

import pyrossm
from pyrossm import ConfigError, StateSpaceModel, kalman
from pyrossm.analysis.uncertainty import bootstrap, criteria, standard_errors
from pyrossm.analysis.uncertainty.resampling import InnovationsForm, resample
from pyrossm.kalman.torch.filtering import gathered
from tests.analysis.uncertainty.cases import brand_fit, close, level_data, noise, normal_fit
from tests.dense import CASES, random_problem

KINDS = ["parametric", "innovations"]


@pytest.mark.parametrize("case", CASES)
def test_rebuilt_data_have_the_innovations_asked_for(case):
    system, data = random_problem(0, **CASES[case])
    data = gathered(data)
    form = InnovationsForm(
        system, data._replace(y=data.y.expand(len(kalman.log_likelihood(system, data)), -1, -1))
    )
    wanted = noise(1, *form.standardised.shape) + 0 * form.standardised
    y = form.data(wanted)[0]
    found = kalman.innovations(system, data._replace(y=y)).standardised
    torch.testing.assert_close(found, wanted[0], rtol=1e-7, atol=1e-7, equal_nan=True)
    assert torch.equal(y.isnan(), data.y.isnan().expand_as(y))
    assert kalman.log_likelihood(system, data._replace(y=y)).isfinite().all()


def test_resampling_keeps_rows_together_and_gaps_in_place():
    pool = torch.arange(7.0).double()[None, :, None] * torch.tensor([1, -1])
    pool[0, 3, 1] = torch.nan
    drawn = resample(pool, 50, torch.Generator().manual_seed(0))
    assert torch.equal(drawn.isnan(), pool.isnan().expand_as(drawn))
    first, second = drawn[:, 0, :3].unbind(-1)
    assert torch.equal(first[first != 0], -second[first != 0])
    assert first.unique().tolist() == [-3, -2, -1, 0, 1, 2, 3]


def test_a_parametric_bootstrap_of_independent_cells_has_the_exact_distribution():
    fit = normal_fit()
    found, variance = bootstrap(fit, 4000), fit.params["R"]
    close(found.standard_errors()["offset"], (variance / 40).sqrt(), 0.04)
    ends = found.interval("R")
    # The 2.5% and 97.5% points of chi-square with 39 degrees of freedom.
    close(
        torch.stack([ends.lower, ends.upper]), variance * torch.tensor([23.654, 58.120]) / 40, 0.04
    )
    # The mean of n (log(s*/s) + (s + (m* - m)^2) / s* - 1), with s* = s chi-square(39) / n.
    loss = 40 * (torch.digamma(torch.tensor(19.5)) + math.log(2 / 40) + 41 / 37 - 1)
    close(found.aic() + 2 * fit.log_likelihood, 2 * loss, 0.08)


def test_the_innovations_bootstrap_keeps_heavy_tails():
    y = noise(400, 1) ** 3
    fit = pyrossm.fit(StateSpaceModel(1, 1, A=0, Q=0, P0=0, offset="free"), y)
    expected = ((y - y.mean()).square().var() / 400).sqrt()
    close(bootstrap(fit, 1000, "innovations").standard_errors()["R"], expected, 0.1)
    assert expected > 2 * standard_errors(fit)["R"]


@pytest.mark.parametrize("kind", KINDS)
def test_bootstraps_agree_with_the_information_given_gaps_and_inputs(kind):
    found = bootstrap(brand_fit(), 400, kind)
    for name, error in standard_errors(brand_fit()).items():
        close(found.standard_errors()[name], error, 0.25)
    assert found.params["A"].shape == (400, 1, 1)
    assert f"400 {kind} bootstrap replicates" in str(found)


@pytest.mark.parametrize("kind", KINDS)
def test_pooled_series_of_unequal_lengths_with_diffuse_starts(kind):
    series = [y[: 60 + 10 * k] + 1e4 * k for k, y in enumerate(level_data(draws=5))]
    fit = pyrossm.fit(StateSpaceModel(1, 1, P0="diffuse"), series, pool=True)
    found = bootstrap(fit, 200, kind)
    close(found.standard_errors()["Q"], standard_errors(fit)["Q"], 0.25)
    close(found.aic(), criteria(fit)["aic"], 0, 2)
    assert found.states().mse.shape == (5, 100, 1, 1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_counts_its_failures(kind):
    y = level_data(draws=3) * torch.tensor([1, 1e3, 0]).view(3, 1, 1)
    fit = pyrossm.fit(StateSpaceModel(1, 1, P0="diffuse"), y, dtype="float32")
    found = bootstrap(fit, 100, kind)
    assert found.failures.tolist() == [0, 0, 100]
    assert found.values[:, 2].isnan().all()
    assert "100 of 300 replicates failed (100 unbounded)" in found.summary().warnings[-2]
    close(found.standard_errors()["R"][:2], standard_errors(fit)["R"][:2], 0.3)


def test_the_states_error_adds_that_of_an_estimated_mean():
    model = StateSpaceModel(1, 1, A=0, Q=1, R=1, P0=0, drift="free")
    found = bootstrap(pyrossm.fit(model, noise(10, 1)), 4000).states()
    # The smoothed state is (drift + y) / 2, and the drift's estimate has variance 2 / 10.
    close(found.cov, torch.full((10,), 0.5))
    close(found.mse - found.cov, torch.full((10,), 0.05), 0.07)


def test_a_weak_factor_keeps_its_sign():
    y = StateSpaceModel(1, 1, A=0.5, Q=1, C=0.7, R=1, P0=1).simulate(25, seed=1).y
    fit = pyrossm.fit(StateSpaceModel(1, 1, A=0.5, Q=1, C="free", R=1, P0=1), y)
    assert (bootstrap(fit, 300).params["C"] * fit.params["C"] >= 0).all()


def test_what_is_not_identified_gets_no_number():
    found = bootstrap(pyrossm.fit(StateSpaceModel(1, 1, offset="free"), level_data()), 50)
    table = found.summary().table
    assert list(table.index[table.standard_error.isna()]) == ["offset[0]", "m0[0]"]
    assert found.interval(lambda p: p["m0"] + p["offset"]).standard_error > 0


def test_a_seed_decides_the_replicates_and_the_global_generator_is_untouched():
    before = torch.get_rng_state()
    first, again, other = (bootstrap(normal_fit(), 5, seed=seed).values for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("arguments", [{"replicates": 1}, {"kind": "blocks"}, {"seed": -1}])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(ConfigError):
        bootstrap(normal_fit(), **arguments)
