"""Each cause of disagreement is built into a problem, and must be the one that is named."""

import io
import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import pyrossm
from experiments import agreement
from pyrossm.api.crosscheck.disagreements import Draws, between_posteriors
from pyrossm.api.crosscheck.methods import crosscheck
from pyrossm.errors import ConfigError, DataError
from tests.analysis.evidence.cases import QUICK, free, scalar, series

FAST = ("em", "svi")


def test_on_a_long_series_all_four_methods_agree():
    found = agreement.check(2000, chains=16, warmup=60, draws=300)
    table = found.table
    assert found.agree, str(found)
    assert found.runs["method"] == ["em", "mle", "svi", "nuts"]
    np.testing.assert_allclose(table["em"], table["mle"], rtol=1e-4)
    for column in ("em", "svi_mean"):
        assert ((table[column] - table["nuts_mean"]).abs() < 0.25 * table["nuts_sd"]).all()
    for column in ("standard_error", "svi_sd"):
        np.testing.assert_allclose(table[column], table["nuts_sd"], rtol=0.1)
    assert ((table["em"] - agreement.TRUTH).abs() < 3 * table["nuts_sd"]).all()
    json.dumps([found.columns, found.runs], allow_nan=False)


def test_a_boundary():
    y = np.diff(series(61, A=0.0, Q=0.0), axis=0)
    found = crosscheck(scalar(Q="diagonal", R="diagonal"), y, methods=FAST)
    assert found.table.loc["Q[0][0]", ["em", "cause"]].tolist() == [0, "boundary"]
    assert not found.agree


@pytest.mark.parametrize("methods", [FAST, ("mle", "map")])
def test_a_prior(methods):
    found = crosscheck(scalar(offset=free("Normal(3, 0.3)")), series(60), methods=methods)
    assert found.columns["cause"] == ["prior"]
    assert "The likely cause is the prior" in str(found)


def test_skew():
    model = scalar(A=0.0, Q=0.0, R=free("Uniform(0, 100)", "diagonal"))
    assert crosscheck(model, series(10), methods=FAST).columns["cause"] == ["skew"]


def test_several_modes():
    y = series(200, A=0.9)
    y[1::2] = np.nan
    model = scalar(A=free("Uniform(-1, 0)", init=0.5))
    assert crosscheck(model, y, methods=FAST, starts=1).columns["cause"] == ["several modes"]


def test_parameters_that_only_the_prior_identifies():
    R, Q = (free(f"LogNormal({mean}, 0.1)", "diagonal") for mean in (1, -2))
    found = crosscheck(scalar(A=0.0, Q=Q, R=R), series(60), methods=FAST)
    assert set(found.columns["cause"]) == {"not identified"}


def test_the_narrow_spread_of_a_mean_field_guide_and_the_picture():
    rng = np.random.default_rng(0)
    known = {"A": 0.0, "Q": 0.0, "R": 1.0, "P0": "zero", "m0": "zero"}
    D = [["slope"]]
    model = pyrossm.StateSpaceModel(1, 1, obs_inputs=1, D=D, offset="free", **known)
    y, v = rng.normal(size=(2, 50, 1))
    methods = "em", "svi", "nuts"
    found = crosscheck(model, y, v=v + 3, methods=methods, guide="mean_field", **QUICK)
    assert found.columns["cause"] == ["narrow SVI"] * 2
    axes = found.plot(figure := Figure())
    figure.savefig(io.BytesIO())
    assert [ax.get_title() for ax in axes] == found.columns["parameter"]
    assert [ax.lines[0].get_xdata()[0] for ax in axes] == found.columns["em"]
    assert len(axes[0].patches) == 2


def test_a_factor_of_the_other_sign_is_no_disagreement():
    model = scalar(C=free("Normal(1, 1)", init=-1.0, bounds=(-5, 5)))
    y = series(300)
    found = crosscheck(model, y, methods=FAST)
    assert found.agree
    assert found.columns["em"][0] == pytest.approx(found.columns["svi_mean"][0], abs=0.03)


def test_a_method_that_fails_does_not_sink_the_rest():
    A = {"structure": "free", "spectral_radius": {"exactly": 1}}
    found = crosscheck(scalar(A=A, R="diagonal", P0=1.0), series(40))
    assert found.runs["status"] == ["converged", "converged", "failed", "failed"]
    assert set(found.failures) == {"svi", "nuts"}
    assert "NUTS failed. A's spectral radius" in str(found)
    assert not found.agree
    assert len(found.plot(Figure())) == 2


def test_pyros_methods_are_set_against_the_most_trusted_posterior():
    model, methods = scalar(offset="free"), ("pyro_nuts", "pyro_svi", "svi", "em")
    found = crosscheck(model, series(40), methods=methods, chains=1, warmup=10, draws=20)
    assert found.runs["method"] == ["em", "svi", "pyro_svi", "pyro_nuts"]
    assert [x is None for x in found.runs["r_hat"]] == [True, True, True, False]
    assert found.columns["r_hat"] == found.runs["r_hat"][-1:]
    assert all(found.verification["verified"])
    assert len(found.plot(Figure()).patches) == 3


@pytest.mark.parametrize(
    ("one", "best", "cause"),
    [
        ("pyro_svi", "pyro_nuts", "narrow SVI"),
        ("pyro_nuts", "nuts", "sampling error"),
        ("pyro_svi", "svi", "guides differ"),
    ],
)
def test_two_posteriors_differ_for_a_reason_that_suits_their_methods(one, best, cause):
    draws = np.random.default_rng(0).normal(size=(500, 1))
    posteriors = Draws(one, draws / 2, np.ones(1), 0), Draws(best, draws, np.ones(1), 0)
    assert between_posteriors(*posteriors).causes.tolist() == [cause]


def test_bad_arguments_are_refused_before_any_fit():
    model, y = scalar(R="diagonal"), series(20)
    with pytest.raises(DataError, match="2 independent series"):
        crosscheck(model, np.stack([y, y]))
    with pytest.raises(ConfigError, match="Did you mean `chains`"):
        crosscheck(model, y, chain=2)
    with pytest.raises(ConfigError, match="`chains` is for nuts"):
        crosscheck(model, y, methods=FAST, chains=2)
    with pytest.raises(ConfigError, match="at least two"):
        crosscheck(model, y, methods="em")
