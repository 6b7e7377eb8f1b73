import numpy as np
import pytest
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose

import pyrossm
from pyrossm.analysis.prediction.whiteness import jarque_bera, ljung_box
from tests.analysis.prediction.cases import local_level, walk


@pytest.fixture(scope="module")
def nile():
    flow = sm.datasets.nile.load_pandas().data
    return flow.set_index(flow["year"].astype(int))["volume"]


def test_tests_and_residuals_equal_statsmodels(nile):
    fit = pyrossm.fit(local_level(R=15099.0, Q=1469.1), nile)
    peer = sm.tsa.UnobservedComponents(nile.to_numpy(), "llevel", use_exact_diffuse=True)
    peer = peer.smooth([15099.0, 1469.1])
    expected = [
        peer.test_serial_correlation("ljungbox", lags=9)[0, :, -1],
        peer.test_normality("jarquebera")[0, :2],
        peer.test_heteroskedasticity("breakvar")[0],
    ]
    assert_allclose(fit.diagnostics(lags=9).tests[["statistic", "p_value"]], expected)
    found = fit.residuals()
    assert np.isnan([found.innovations.iloc[0], found.errors.iloc[0], found.state.iloc[0]]).all()
    shift = peer.smoothed_state_disturbance[0, :-1]
    sd = np.sqrt(1469.1 - peer.smoothed_state_disturbance_cov[0, 0, :-1])
    assert_allclose(found.state["x"].iloc[1:], shift / sd)


def test_the_niles_known_outlier_and_break_stand_out(nile):
    """Durbin and Koopman, section 2.12.3: an outlier in 1913, and the level falls into 1899."""
    flags = pyrossm.fit(local_level(), nile).diagnostics().flags
    assert flags[["time", "kind"]].values.tolist() == [[1899, "break"], [1913, "outlier"]]


def test_a_break_is_flagged_once_even_where_the_state_has_no_noise():
    y = np.random.default_rng(0).normal(size=(2, 200, 1))
    y[1, 120:] += 2
    y[0, 50] += 7
    y[:, 80:90] = np.nan
    found = pyrossm.fit(local_level(Q=0.0, R=1.0), y).diagnostics()
    strongest = found.flags.drop_duplicates("series")[["series", "time", "kind"]]
    assert strongest.values.tolist() == [[1, 120, "break"], [0, 50, "outlier"]]
    assert (found.flags["kind"] == "break").sum() == 1
    assert "autocorrelated in `y` of series 1" in found.messages[0]


def test_a_right_model_with_gaps_is_rejected_at_the_stated_rate():
    model = local_level(Q=0.3, R=1.0)
    y = model.simulate(150, draws=1500, seed=0).y
    y[torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.3] = np.nan
    found = pyrossm.fit(model, y).diagnostics()
    rates = (found.tests["p_value"] < 0.05).groupby("test").mean()
    assert_allclose(rates, 0.05, atol=0.02)
    assert found.flags["kind"].value_counts().sum() <= 3


def test_a_short_series_is_said_to_be_untested():
    found = pyrossm.fit(local_level(Q=1.0, R=1.0), walk(4)).diagnostics()
    assert found.tests["p_value"].isna().all()
    assert "too few to test" in found.messages[-1]


@pytest.mark.parametrize("rows", [20, 60, 200])
def test_the_far_tails_hold_in_a_large_panel_of_short_series(rows):
    z = np.random.default_rng(rows).normal(size=(30_000, rows))
    for p in (jarque_bera(z)[1], ljung_box(z, np.full(len(z), min(rows // 5, 10)))[1]):
        assert 0.003 < (p < 0.01).mean() < 0.017
        assert (p < 0.001).mean() < 0.002
        assert p.min() > 0.01 / len(z)


def test_heavy_tails_are_still_found():
    z = np.random.default_rng(0).standard_t(3, size=(500, 200))
    assert (jarque_bera(z)[1] < 0.01).mean() > 0.9


def test_a_member_without_an_estimate_gets_no_numbers_and_spoils_no_other():
    y = np.stack([walk(seed=k) for k in range(4)]).reshape(4, -1, 1)
    y[1], y[2], y[3, :-8] = np.nan, 1.0, np.nan
    fit = pyrossm.fit(local_level(), y)
    assert fit.status.tolist() == ["converged", "empty_column", "unbounded", "converged"]
    found = fit.diagnostics()
    assert found.tests.loc[[1, 2], "p_value"].isna().all()
    assert "want of an estimate: 2 of" in found.messages[-1]
    bands = fit.forecast(2), fit.forecast(2, draws=fit.bootstrap(5)), fit.impute()
    for band in (*bands, fit.smooth().states, fit.impulse_response(2).signal):
        assert band.mean.isnan().flatten(1).all(1).tolist() == [False, True, False, False]
    together = pyrossm.fit(local_level(), y[[0, 3]]).backtest(start=-8)
    alone = pyrossm.fit(local_level(), y[0]).backtest(start=-8)
    assert_allclose(together.scores(), alone.scores(), rtol=1e-3)
    assert "no forecast for 8 of" in together.warnings[-1]
