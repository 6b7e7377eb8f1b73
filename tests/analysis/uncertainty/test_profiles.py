import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import pyrossm
from pyrossm import ModelError, StateSpaceModel
from pyrossm.analysis.uncertainty import profile
from tests.analysis.uncertainty.cases import close, level_data, noise, normal_fit

CHI_SQUARE = 3.841458820694124


def test_the_profile_of_a_mean_is_students_curve():
    fit = normal_fit()
    found, mean, variance = profile(fit, "offset"), fit.params["offset"], fit.params["R"][0]
    curve = fit.log_likelihood - 20 * torch.log1p((found.values - mean) ** 2 / variance)
    close(found.log_likelihood, curve, 1e-8)
    arm = (variance * math.expm1(CHI_SQUARE / 40)).sqrt()
    close([found.lower, found.upper], torch.cat([mean - arm, mean + arm]), 1e-5)
    assert (found.values.diff() > 0).all()
    assert (found.log_likelihood[[0, -1]] < found.cutoff).all()


def test_the_profile_of_a_variance_has_its_closed_form():
    fit = normal_fit()
    found = profile(fit, "R[0][0]")
    ratios = [
        brentq(lambda r: 40 * (math.log(r) + 1 / r - 1) - CHI_SQUARE, *ends)
        for ends in ((0.1, 1), (1, 10))
    ]
    close([found.lower, found.upper], fit.params["R"].item() * np.array(ratios), 1e-5)


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_a_zero_variance_gets_an_interval_from_zero(scale):
    y = scale * noise(120, 1).cumsum(0).cumsum(0)
    found = profile(pyrossm.fit(StateSpaceModel(1, 1, P0="diffuse"), y), "R")
    assert found.lower == found.estimate == 0
    fixed = pyrossm.fit(StateSpaceModel(1, 1, R=found.upper, P0="diffuse"), y)
    assert fixed.log_likelihood == pytest.approx(found.cutoff, abs=1e-3)


def test_a_covariance_inside_a_free_block_is_profiled():
    y = noise(60, 2).cumsum(0) + 0.5 * noise(60, 2, seed=1)
    found = profile(pyrossm.fit(StateSpaceModel(2, 2, Q="free", R="scalar"), y), "Q[1][0]")
    for end in (found.lower, found.upper):
        fixed = StateSpaceModel(2, 2, Q=[["free", end], [end, "free"]], R="scalar")
        assert pyrossm.fit(fixed, y).log_likelihood == pytest.approx(found.cutoff, abs=1e-3)


def test_an_interval_stops_at_a_bound_and_says_so():
    offset = {"structure": "free", "bounds": (0, 3.2)}
    y = noise(40, 1)
    model = StateSpaceModel(1, 1, A=0, Q=0, P0=0, offset=offset)
    found = profile(pyrossm.fit(model, 3 + 2 * (y - y.mean())), "offset")
    assert found.upper == 3.2
    assert "ends at the parameter's limit" in repr(found)


def test_an_unidentified_parameter_has_an_endless_interval():
    found = profile(pyrossm.fit(StateSpaceModel(1, 1, offset="free"), level_data()), "offset")
    assert (found.lower, found.upper) == (-math.inf, math.inf)


def test_a_batch_equals_its_members():
    y, model = level_data(draws=3), StateSpaceModel(1, 1, P0="diffuse")
    y[2] = 1.0
    batch, single = profile(pyrossm.fit(model, y), "Q"), profile(pyrossm.fit(model, y[1]), "Q")
    close([batch.lower[1], batch.upper[1]], [single.lower, single.upper], 1e-4)
    assert batch.upper.isnan().tolist() == [False, False, True]


def test_a_fit_without_a_maximum_is_refused():
    with pytest.raises(ModelError, match="needs a maximum"):
        profile(pyrossm.fit(StateSpaceModel(1, 1), torch.ones(30, 1)), "Q")
