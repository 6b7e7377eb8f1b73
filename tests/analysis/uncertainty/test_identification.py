import math

import pytest
import torch

import pyrossm
from pyrossm import StateSpaceModel
from pyrossm.analysis.uncertainty import criteria, interval, standard_errors, summary
from tests.analysis.uncertainty.cases import close, factor_data, level_data, noise, normal_fit


def test_criteria_follow_their_formulas():
    fit = normal_fit()
    found, deviance = criteria(fit), -2 * fit.log_likelihood
    assert found == pytest.approx(
        {
            "aic": deviance + 4,
            "aicc": deviance + 4 + 12 / 37,
            "bic": deviance + 2 * math.log(40),
            "n_identified": 2,
            "n_diffuse": 0,
        }
    )


def test_diffuse_states_count_once_for_each_series():
    fit = pyrossm.fit(StateSpaceModel(1, 1, P0="diffuse"), level_data(draws=3), pool=True)
    assert criteria(fit)["aic"] == pytest.approx(-2 * fit.log_likelihood + 2 * (2 + 3))


def test_aicc_is_infinite_without_enough_cells():
    model = StateSpaceModel(1, 1, A=0, Q=0, P0=0, offset="free")
    assert criteria(pyrossm.fit(model, noise(3, 1)))["aicc"] == math.inf


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_rotation_is_named_and_what_it_leaves_alone_keeps_its_error(dtype):
    shared = {"A": "scalar", "Q": 1, "P0": 1, "dtype": dtype}
    free, lower = (
        pyrossm.fit(StateSpaceModel(2, 4, C=C, **shared), factor_data(), starts=2)
        for C in ("free", "lower")
    )
    assert criteria(free)["n_identified"] == lower.n_params == free.n_params - 1
    errors, rtol = standard_errors(free), 1e-3 if dtype == "float64" else 3e-2
    assert errors["C"].isnan().all()
    close(errors["R"], standard_errors(lower)["R"], rtol)
    assert any(w.startswith("Not identified: C[0][0], C[0][1]") for w in summary(free).warnings)
    products = (interval(fit, lambda p: p["C"] @ p["C"].T) for fit in (free, lower))
    close(*(found.standard_error for found in products), rtol)
    assert interval(free, lambda p: p["C"].sum()).lower.isnan()


def test_only_the_product_of_free_loadings_and_noise_counts():
    model = StateSpaceModel(2, 4, C="free", Q="free", m0="zero", P0=0)
    fit = pyrossm.fit(model, factor_data(), starts=1, max_iter=5)
    # A 4 x 4 covariance of rank 2 has 7 free numbers, and R has 4.
    assert criteria(fit)["n_identified"] == 7 + 4


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1, 1e6)])
def test_a_level_and_an_offset_are_one_parameter(scale, shift):
    y = level_data() * scale + shift
    both = pyrossm.fit(StateSpaceModel(1, 1, offset="free"), y)
    one = standard_errors(pyrossm.fit(StateSpaceModel(1, 1), y))
    errors = standard_errors(both)
    assert criteria(both)["n_identified"] == 3
    assert torch.cat([errors["m0"], errors["offset"]]).isnan().all()
    close(errors["Q"], one["Q"], 1e-3)
    close(interval(both, lambda p: p["m0"] + p["offset"]).standard_error, one["m0"], 1e-3)


def test_an_offset_beside_a_diffuse_level_has_no_effect():
    fit = pyrossm.fit(StateSpaceModel(1, 1, offset="free", P0="diffuse"), level_data())
    assert criteria(fit)["n_identified"] == 2
    assert summary(fit).table["note"].to_dict() == {
        "Q[0][0]": "",
        "offset[0]": "not identified",
        "R[0][0]": "",
    }


def test_white_noise_cannot_be_split_between_q_and_r():
    fit = pyrossm.fit(StateSpaceModel(1, 1, A=0, P0=0), noise(50, 1))
    assert criteria(fit)["n_identified"] == 1
    total = interval(fit, lambda p: p["Q"] + p["R"])
    close(total.standard_error, total.estimate * math.sqrt(2 / 50), 1e-4)


def test_inputs_that_start_late_are_identified_and_collinear_ones_are_not():
    pulses = torch.eye(100).double()[:, 70:90]
    v = torch.cat([pulses, pulses[:, :1] + pulses[:, 1:2]], 1)
    fit = pyrossm.fit(StateSpaceModel(1, 1, obs_inputs=21), level_data(), v=v)
    assert criteria(fit)["n_identified"] == 3 + 20
    assert standard_errors(fit)["D"].isnan().nonzero()[:, 1].tolist() == [0, 1, 20]


def test_an_exact_spectral_radius_costs_a_parameter():
    A = {"structure": "free", "spectral_radius": {"exactly": 1}}
    fit = pyrossm.fit(StateSpaceModel(2, 2, A=A, P0=1), factor_data()[:, :2].cumsum(0), starts=1)
    assert criteria(fit)["n_identified"] == fit.n_params - 1


def test_each_member_of_a_batch_has_its_own_count():
    v = torch.stack([noise(100, 1), torch.zeros(100, 1)])
    fit = pyrossm.fit(StateSpaceModel(1, 1, obs_inputs=1), level_data(draws=2), v=v)
    assert criteria(fit)["n_identified"].tolist() == [4, 3]
    assert any("D[0][0] (in 1 of 2 fits)" in w for w in summary(fit).warnings)
