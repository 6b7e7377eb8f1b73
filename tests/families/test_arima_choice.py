"""The choice of ARIMA orders, and the tests for differences behind it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import pyrossm
from pyrossm.families import ARIMA, choose_arima
from pyrossm.families.differences import kpss, seasonal_strength

NOISE = np.random.default_rng(1).normal(size=240)
WALK = lfilter([1], [1, -0.6], NOISE + 0.5).cumsum()
SEASON = np.resize([3.0, -1, 0, -2], 240)


@pytest.mark.filterwarnings("ignore:The test statistic")
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("y", [NOISE, WALK])
def test_kpss_is_statsmodels(y):
    assert kpss(y) == pytest.approx(sm.tsa.kpss(y, nlags=3)[0])


@pytest.mark.parametrize("size", [0, 0.5, 2])
def test_the_seasonal_strength_is_close_to_that_of_stl(size):
    y = NOISE + size * np.sin(np.arange(240) * np.pi / 6) + 0.05 * np.arange(240)
    parts = sm.tsa.STL(y, 12, seasonal=11, seasonal_deg=0).fit()
    expected = 1 - parts.resid.var() / (parts.resid + parts.seasonal).var()
    assert seasonal_strength(y, 12) == pytest.approx(expected, abs=0.05)


def test_the_stepwise_search_finds_statsmodels_best_orders_and_criteria():
    choice = choose_arima(np.exp(WALK / 100), transform="log", criterion="bic")
    model, best = choice.fit.model, choice.table.iloc[0]
    peers = [sm.tsa.ARIMA(np.diff(WALK), order=(p, 0, q)).fit() for p, q in np.ndindex(2, 2)]
    peer = min(peers, key=lambda peer: peer.bic)
    assert (model.order, model.constant) == ((peer.model.order[0], 1, peer.model.order[2]), True)
    shift = 2 * 239 * np.log(100)
    assert [best.aicc + shift, best.bic + shift] == pytest.approx([peer.aicc, peer.bic], abs=1e-3)


def test_the_exhaustive_search_tries_all_and_passes_over_unit_roots():
    table = choose_arima(NOISE, d=1, constant=False, max_order=(1, 1), stepwise=False).table
    assert sorted(zip(table.p, table.q, strict=True)) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert table.aicc.idxmin() > 0
    assert (table.p[0], table.q[0]) == (1, 0)


def test_a_season_is_differenced_unless_a_regressor_explains_it():
    y, options = NOISE + SEASON, {"period": 4, "max_order": (0, 0), "max_seasonal": (0, 0)}
    assert choose_arima(y, **options).fit.model.seasonal == (0, 1, 0, 4)
    assert choose_arima(y, SEASON, **options).fit.model.seasonal == (0, 0, 0, 4)
    assert choose_arima([y, y[:99]], pool=True, **options).fit.model.seasonal == (0, 1, 0, 4)


def test_a_config_with_automatic_orders_stores_those_chosen(tmp_path):
    pd.DataFrame({"t": range(80), "y": WALK[:80]}).to_csv(tmp_path / "y.csv", index=False)
    config = "data: {path: y.csv, time: t, observed: [y]}\nmodel: {family: arima, order: auto}"
    (tmp_path / "auto.yaml").write_text(config)
    result = pyrossm.run(tmp_path / "auto.yaml", out=tmp_path / "run", quiet=True)
    chosen = choose_arima(WALK[:80]).fit
    assert result["log_likelihood"] == pytest.approx(chosen.log_likelihood)
    assert result["quantities"]["Orders"][0]["d"] == 1
    assert pyrossm.load(tmp_path / "run").model.order == chosen.model.order


def test_what_cannot_be_chosen_is_explained():
    with pytest.raises(pyrossm.DataError, match="pool=True"):
        choose_arima([NOISE, WALK])
    with pytest.raises(pyrossm.DataError, match="one series"):
        pyrossm.fit(ARIMA("auto"), [NOISE, WALK])
    with pytest.raises(pyrossm.DataError, match="no noise"):
        choose_arima(np.ones(20), max_order=(0, 0))
    with pytest.raises(pyrossm.DataError, match="too few"):
        choose_arima(NOISE[:2])
    with pytest.raises(pyrossm.ConfigError, match="needs a `period`"):
        choose_arima(NOISE, D=1)
    with pytest.raises(pyrossm.ModelError, match="chosen by `fit`"):
        ARIMA("auto").simulate(5)


@pytest.mark.parametrize("refit", ["once", 15])
def test_a_backtest_chooses_automatic_orders_from_the_earlier_rows(refit):
    y = np.r_[NOISE[:40], 5 * NOISE[40:70].cumsum()] + 20
    fit, early = (pyrossm.fit(ARIMA(), rows) for rows in (y, y[:40]))
    assert fit.model.order != early.model.order
    first = fit.backtest(1, start=40, refit=refit).to_frame().iloc[0]
    ahead = early.forecast(1)
    assert [first["mean"], first["sd"]] == pytest.approx([ahead.mean.item(), ahead.sd.item()])
    if refit == "once":
        expected = -np.log(2 * np.pi * first["sd"] ** 2) / 2
        expected -= ((y[40] - first["mean"]) / first["sd"]) ** 2 / 2
        assert fit.lfo(start=40, refit=30).pointwise.flatten()[-30].item() == pytest.approx(
            expected
        )
