import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import lognorm, norm

import pyrossm
from pyrossm import ConfigError, DataError
from tests.analysis.prediction.cases import dense, known_fit, local_level, monthly, problem, walk
from tests.dense import CASES


@pytest.mark.parametrize("case", ["plain", "varying", "partly_diffuse", "no_observation_noise"])
@pytest.mark.parametrize("refit", ["never", "always"])
def test_forecasts_and_scores_equal_dense(case, refit):
    system, data = problem(**CASES[case] | {"T": 10})
    found = known_fit(system, data).backtest(2, start=4, step=2, refit=refit, level=0.5)
    assert found.origins.tolist() == [4, 6, 8]
    moments = [
        [dense(system, data, k, t, lambda j, t=t: j.observations[t : t + 2]) for t in (4, 6, 8)]
        for k in range(2)
    ]
    mean, sd = np.moveaxis(moments, 2, 0)
    assert_allclose(found.forecasts.mean, mean, atol=1e-8)
    assert_allclose(found.forecasts.sd, sd, atol=1e-8)
    error = data.y[:, 4:].reshape(mean.shape).numpy() - mean
    inside = np.where(np.isnan(error), np.nan, abs(error) < norm.ppf(0.75) * sd)
    terms = abs(error), error**2, norm.logpdf(error, scale=sd), inside
    expected = np.stack([np.nanmean(x, (0, 1, 3)) for x in terms], 1) ** [1, 0.5, 1, 1]
    assert_allclose(found.scores()[["mae", "rmse", "log_score", "coverage"]], expected)


@pytest.mark.parametrize(
    ("refit", "cuts"), [("once", [40] * 3), ("always", [40, 46, 52]), (2, [40, 40, 52])]
)
def test_refits_equal_separate_fits_to_the_earlier_rows(refit, cuts):
    y, names = monthly(walk()), ["log", "standardise"]
    fit = pyrossm.fit(local_level(), y, transform=names)
    found = fit.backtest(3, start="2004-05", step=6, refit=refit)
    scores = []
    for origin, cut in zip((40, 46, 52), cuts, strict=True):
        alone = pyrossm.fit(local_level(), y[:cut], transform=names)
        expected = (alone.update(y[cut:origin]) if cut < origin else alone).forecast(3)
        assert_allclose(found.forecasts.upper.loc[y.index[origin]], expected.upper, rtol=1e-5)
        sd = np.log(expected.upper / expected.median)["sales"] / norm.ppf(0.975)
        scores += [*lognorm.logpdf(y[origin : origin + 3], sd, scale=expected.median["sales"])]
    assert_allclose(found.scores(None)["log_score"], np.mean(scores), rtol=1e-4)


@pytest.mark.parametrize("transform", [None, ["difference", "standardise"]])
@pytest.mark.parametrize("pool", [False, True])
def test_later_rows_change_nothing(transform, pool):
    y = torch.tensor(np.stack([walk(40), walk(40, 1)]))[..., None]
    other = torch.cat([y[:, :35], 7 * y[:, 35:]], 1)
    fits = (pyrossm.fit(local_level(), x, transform=transform, pool=pool) for x in (y, other))
    a, b = (fit.backtest(start=-8, step=3, refit="always").forecasts.upper for fit in fits)
    assert_allclose(a[:, :2], b[:, :2], rtol=1e-9)
    assert not np.allclose(a[:, 2], b[:, 2])


def test_a_short_series_is_scored_up_to_its_own_end():
    fit = pyrossm.fit(local_level(), [monthly(walk(40)), monthly(walk(33, 1))], pool=True)
    assert fit.backtest(start=30).scores("series")["count"].tolist() == [10, 3]


def test_a_year_is_a_time_and_a_negative_number_counts_back():
    fit = pyrossm.fit(local_level(R=1.0, Q=1.0), pd.Series(walk(20), range(1981, 2001)))
    for start in (1998, -3):
        assert list(fit.backtest(start=start).origins) == [1998, 1999, 2000]


def test_a_backtest_that_cannot_be_run_says_why():
    y = walk(20)
    y[:3] = np.nan
    fit = pyrossm.fit(local_level(R=1.0, Q=1.0), y)
    with pytest.raises(DataError, match="do not determine the diffuse states"):
        fit.backtest(start=3, step=20, refit="never")
    assert "no forecast for 1 of" in " ".join(fit.backtest(start=2, refit="never").warnings)
    with pytest.raises(ConfigError, match="Change `start` or `horizon`"):
        fit.backtest(5, start=18)
    with pytest.raises(ConfigError, match="Did you mean `always`"):
        fit.backtest(refit="alway")
    with pytest.raises(ConfigError, match="Did you mean `starts`"):
        fit.backtest(strats=1)
    with pytest.raises(ConfigError, match="grouped by `series`"):
        fit.backtest().scores("series")


@pytest.mark.parametrize(("own", "other"), [("float64", "float32"), ("float32", "float64")])
def test_refits_take_another_dtype(own, other):
    fit = pyrossm.fit(local_level(), walk(), transform="log", dtype=own)
    found, expected = fit.backtest(start=-3, dtype=other), fit.backtest(start=-3)
    assert_allclose(found.forecasts.mean, expected.forecasts.mean, rtol=1e-2)
    assert fit.lfo(start=-3, dtype=other).value == pytest.approx(fit.lfo(start=-3).value, abs=0.1)
