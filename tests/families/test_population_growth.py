import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import pyrossm
from pyrossm import families
from pyrossm.families import registry
from pyrossm.families.extinction import first_passage


def log_counts(seed=0, steps=40, sites=1):
    rng = np.random.default_rng(seed)
    path = 7 + np.cumsum(rng.normal(-0.03, 0.15, (steps, 1)), 0)
    return (path + np.arange(sites) + rng.normal(0, 0.15, (steps, sites))).squeeze()


def holmes_start(y):
    short, long = (np.nanvar(y[k:] - y[:-k], ddof=1) for k in (1, 4))
    Q = max(1e-4, (long - short) / 3)
    return np.nanmean(np.diff(y)), Q, max(1e-4, (short - Q) / 2)


def holmes_log_likelihood(y, drift, Q, R):
    """The appendix's filter, predicting from the previous filtered values."""
    x, V, total = y[0], sum(holmes_start(y)[1:]), 0
    for value in y:
        if not np.isnan(value):
            total -= (np.log(2 * np.pi * (V + R)) + (value - x) ** 2 / (V + R)) / 2
            x, V = x + V / (V + R) * (value - x), V * R / (V + R)
        x, V = x + drift, V + Q
    return total


@pytest.fixture(scope="module")
def y():
    y = log_counts()
    y[[3, 4, 20]] = np.nan
    return y


def test_the_starting_values_and_first_state_are_the_papers(y):
    p = pyrossm.fit(families.PopulationGrowth(), y, max_iter=0, starts=1).params
    drift, Q, R = holmes_start(y)
    found = [p[name].item() for name in ("drift", "Q", "R", "m0", "P0")]
    assert found == pytest.approx([drift, Q, R, y[0], Q + R])


@pytest.mark.parametrize(
    "options", [{"method": "mle"}, {"method": "em"}, {"accelerate": False}], ids=str
)
def test_em_and_direct_maximisation_agree_with_nelder_mead(y, options):
    drift, *variances = holmes_start(y)
    best = optimize.minimize(
        lambda p: -holmes_log_likelihood(y, p[0], *np.exp(p[1:])),
        [drift, *np.log(variances)],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-10},
    )
    fit = pyrossm.fit(families.PopulationGrowth(), y, **options)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    assert fit.params["Q"].item() == pytest.approx(np.exp(best.x[1]), rel=1e-3)


def test_a_census_every_third_year_that_opens_with_a_gap():
    y = np.full(62, np.nan)
    y[2::3] = log_counts(steps=20)
    fit = pyrossm.fit(families.PopulationGrowth(), y)
    assert fit.converged
    slope = (y[-3] - y[2]) / 57
    assert fit.params["m0"].item() == pytest.approx(y[2] - 2 * slope)


def test_a_refit_takes_the_first_state_from_its_own_data_and_an_update_keeps_it(y):
    fit = pyrossm.fit(families.PopulationGrowth(), y)
    again = pyrossm.fit(fit.model, y + 3, starts=1)
    assert again.params["m0"].item() == pytest.approx(y[0] + 3)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood)
    assert torch.equal(fit.update([1.0, 9.0]).params["P0"], fit.params["P0"])


def test_sites_of_one_population_share_a_state_and_differ_by_offsets():
    y = np.c_[log_counts(0, 200, 2), log_counts(1, 200)]
    fit = pyrossm.fit(families.PopulationGrowth(observed=3, populations=["a", "a", "b"]), y)
    assert fit.params["C"].tolist() == [[1, 0], [1, 0], [0, 1]]
    assert fit.params["offset"].tolist() == pytest.approx([0, 1, 0], abs=0.05)
    risk = families.extinction_risk(fit, replicates=20)
    assert list(risk.index.unique("population")) == ["a", "b"]


def passage(distance, drift, Q, horizons):
    numbers = (torch.tensor(x, dtype=torch.float64) for x in (distance, drift, Q))
    return first_passage(*numbers, horizons).tolist()


@pytest.mark.parametrize(("drift", "Q"), [(-0.03, 0.02), (0.01, 0.05), (-0.05, 1e-7), (-1e-5, 1)])
def test_the_time_to_extinction_is_inverse_gaussian(drift, Q):
    shape, mean = 2.3**2 / Q, 2.3 / abs(drift)
    time, ever = stats.invgauss(mean / shape, scale=shape), np.exp(min(0, -2 * drift * 2.3 / Q))
    expected = [*(ever * time.cdf([10, 46, 100])), ever, time.median(), mean]
    assert passage(2.3, drift, Q, [10, 46, 100]) == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_extinction_without_noise_drift_or_distance():
    assert passage(2, -0.1, 0, [19, 21]) == pytest.approx([0, 1, 1, 20, 20])
    assert passage(2, 0.1, 0, [50])[:2] == [0, 0]
    assert passage(-1, 0.1, 0.1, [5]) == [1, 1, 0, 0]
    assert passage(2, 0, 1, [4])[:3] == pytest.approx([0.31731, 1, 4 / 0.45494], rel=1e-4)


def test_a_threshold_is_measured_from_the_last_state(y):
    fit = pyrossm.fit(families.PopulationGrowth(), y)
    size = fit.model.smooth(y).mean[-1].exp().item()
    by_count = families.extinction_risk(fit, threshold=size / 5, replicates=100)
    by_share = families.extinction_risk(fit, decline=0.8, replicates=100)
    np.testing.assert_allclose(by_count["estimate"], by_share["estimate"])
    for table in (by_count, by_share):
        assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
        assert table["lower"]["median time"] < table["upper"]["median time"]


@pytest.mark.parametrize(
    "options",
    [
        {"decline": 90},
        {"threshold": 0},
        {"decline": 0.5, "threshold": 9},
        {"horizons": [0]},
        {"horizons": "soon"},
    ],
    ids=str,
)
def test_a_risk_that_makes_no_sense_is_refused(y, options):
    fit = pyrossm.fit(families.PopulationGrowth(), y, max_iter=0, starts=1)
    with pytest.raises(pyrossm.ConfigError, match=next(iter(options))):
        families.extinction_risk(fit, **options)


def test_a_pooled_fit_has_one_risk_of_decline_and_one_threshold_risk_for_each_series(y):
    fit = pyrossm.fit(families.PopulationGrowth(), [y, y[:30] + 2], pool=True)
    assert families.extinction_risk(fit, [50], replicates=5).shape == (4, 3)
    risk = families.extinction_risk(fit, [50], threshold=50, replicates=5)["estimate"]
    assert risk[0]["probability within 50 steps"] > risk[1]["probability within 50 steps"]


def test_states_are_named_after_their_sites_and_counts_must_be_logged():
    walks = np.random.default_rng(0).normal(0, 0.1, (30, 2)).cumsum(0)
    counts = pd.DataFrame(500 * np.exp(walks), columns=["north", "south"])
    fit = pyrossm.fit(families.PopulationGrowth(observed=2), counts, starts=1)
    assert list(fit.smooth().states.mean) == ["north", "south"]
    with pytest.raises(pyrossm.DataError, match="transform='log'"):
        families.extinction_risk(fit)


def test_a_report_gives_each_series_growth_in_percent_although_one_has_no_counts():
    steps = np.random.default_rng(0).normal(0.05, 0.1, 30)
    panel = [pd.Series(steps.cumsum(), name="seen"), pd.Series(steps * np.nan, name="unseen")]
    fit = pyrossm.fit(families.PopulationGrowth(R="zero"), panel)
    growth, risk = registry.quantities(fit).values()
    assert growth.loc["seen", "estimate"].item() == pytest.approx(
        100 * np.expm1(steps[1:].mean()), 1e-4
    )
    for table in (growth, risk, fit.summary().table):
        assert table.loc["unseen", "estimate"].isna().all()
