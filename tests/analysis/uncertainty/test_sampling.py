"""Intervals from the reference posterior, against closed forms and quadrature."""

import math
from functools import cache, partial

import numpy as np
import pytest
import torch
from scipy import stats

import pyrossm
from pyrossm import ConfigError, StateSpaceModel, families
from pyrossm.analysis.uncertainty import sampling
from tests.analysis.uncertainty.cases import BRAND, brand_data, close, noise
from tests.quadrature import series

TAILS = [0.025, 0.975]


def has_right_tails(probabilities):
    """1,000 draws give a tail of 0.025 with a standard error of 0.005."""
    np.testing.assert_allclose(probabilities, TAILS, atol=0.015)


def ends(fit, name):
    return fit.summary().table.loc[name, ["lower", "upper"]].to_numpy(float)


def counts(*batch, steps=30):
    walk = (0.1 * noise(*batch, steps, 1) - 0.02).cumsum(-2)
    return 5 + walk + 0.15 * noise(*batch, steps, 1, seed=1)


@cache
def without_process_noise():
    y = 5 - 0.02 * torch.arange(30.0)[:, None] + 0.15 * noise(30, 1, seed=2)
    fit = pyrossm.fit(families.PopulationGrowth(), y)
    assert fit.boundary == ["Q[0][0]"]
    return fit


@cache
def walk_fit():
    """Its 11 changes are independent normal cells."""
    y = (0.1 * noise(12, 1) - 0.02).cumsum(0)
    return pyrossm.fit(StateSpaceModel(1, 1, drift="free", R=0, P0="diffuse"), y), np.diff(y[:, 0])


def test_a_normal_sample_has_its_t_and_chi_squared_intervals():
    fit, changes = walk_fit()
    has_right_tails(stats.t(10, changes.mean(), stats.sem(changes)).cdf(ends(fit, "drift[0]")))
    has_right_tails(stats.chi2(10).sf(11 * changes.var() / ends(fit, "Q[0][0]")))
    assert "posterior draws under a reference prior" in str(fit.summary())


def test_a_forecast_with_draws_has_the_t_prediction_interval():
    fit, changes = walk_fit()
    scale = changes.std(ddof=1) * math.sqrt(8 * (1 + 8 / 11))
    exact = stats.t(10, fit.data.y[-1].item() + 8 * changes.mean(), scale)
    band = fit.forecast(8, draws="posterior")
    np.testing.assert_allclose(exact.cdf([band.lower[-1, 0], band.upper[-1, 0]]), TAILS, atol=0.005)
    assert not band.warnings


def test_a_forecast_says_when_the_estimates_uncertainty_matters():
    assert "`draws` to `posterior`" in repr(walk_fit()[0].forecast(1))
    assert not walk_fit()[0].forecast(1, draws=0).warnings
    long = pyrossm.fit(families.PopulationGrowth(), counts(steps=1000), starts=1)
    assert not long.forecast(10).warnings
    assert long.forecast(500).warnings


@pytest.mark.parametrize("pool", [False, True])
def test_a_backtest_draws_from_the_rows_before_each_origin(pool):
    fit, changes = walk_fit()
    y = fit.data.y
    fit = pyrossm.fit(fit.model, y[None], pool=True) if pool else fit
    band = fit.backtest(1, start=9, refit="always", draws="posterior").forecasts
    for row, *found in zip((9, 10, 11), band.lower.ravel(), band.upper.ravel(), strict=True):
        past = changes[: row - 1]
        scale = past.std(ddof=1) * math.sqrt(1 + 1 / len(past))
        exact = stats.t(len(past) - 1, y[row - 1].item() + past.mean(), scale)
        np.testing.assert_allclose(exact.cdf(found), TAILS, atol=0.005)


def test_a_noisy_autoregression_agrees_with_quadrature():
    y, R, cells = series(40), 0.36, (np.arange(300) + 0.5) / 300
    angle, sd = np.meshgrid(np.pi * (cells - 0.5), 2.5 * cells, indexing="ij")
    a, q = np.sin(angle), sd**2
    mean, variance = 0.0, q / (1 - a * a)
    total = np.log(variance / (variance + R)) / 2
    for cell in y:
        if not np.isnan(cell):
            covariance_of, miss = variance + R, cell - mean
            total = total - (np.log(covariance_of) + miss**2 / covariance_of) / 2
            mean, variance = mean + variance / covariance_of * miss, variance * R / covariance_of
        mean, variance = a * mean, a * a * variance + q
    weights = np.exp(total) / np.exp(total).sum()
    fit = pyrossm.fit(StateSpaceModel(1, 1, A="free", R=R, P0="stationary"), y)
    has_right_tails([weights[a < end].sum() for end in ends(fit, "A[0][0]")])
    has_right_tails([weights[q < end].sum() for end in ends(fit, "Q[0][0]")])
    has_right_tails(
        [weights[q / (1 - a * a) < x.item()].sum() for x in fit.interval(lambda p: p["P0"])[2:]]
    )


def test_the_risk_of_extinction_agrees_with_the_exact_posterior():
    fit, changes = walk_fit()
    rng = np.random.default_rng(0)
    Q = 11 * changes.var() / rng.chisquare(10, 100_000)
    drift, sd = rng.normal(changes.mean(), np.sqrt(Q / 11)), np.sqrt(20 * Q)
    d, cdf = math.log(2), stats.norm.cdf
    risk = cdf((-d - 20 * drift) / sd) + np.exp(-2 * drift * d / Q) * cdf((20 * drift - d) / sd)
    row = families.extinction_risk(fit, [20], decline=0.5).iloc[0]
    has_right_tails([(risk < row[end]).mean() for end in ("lower", "upper")])


def test_a_variance_estimated_as_zero_has_an_interval_but_no_standard_error():
    fit = without_process_noise()
    found, wald = fit.summary().table, fit.summary(intervals="wald").table
    row = found.loc["Q[0][0]"]
    assert row.lower == 0 < row.upper
    assert (row.note, math.isnan(row.standard_error)) == ("on boundary", True)
    assert math.isnan(wald.loc["Q[0][0]", "upper"])
    assert found["standard_error"].equals(wald["standard_error"])
    assert (found.upper - found.lower)["drift[0]"] > 1.5 * (wald.upper - wald.lower)["drift[0]"]
    close(fit.interval(lambda p: p["Q"].sqrt()).upper, row.upper**0.5, 1e-3)


def test_a_variance_that_is_truly_zero_is_covered():
    y = (0.1 * noise(100, 30, 1)).cumsum(1)
    table = pyrossm.fit(families.PopulationGrowth(), y).summary().table.xs("R[0][0]", level=1)
    assert (table.estimate == 0).mean() < 0.8 < 0.9 < (table.lower == 0).mean()


def test_a_series_has_the_same_intervals_alone_in_a_batch_and_in_other_units():
    y, u = brand_data(30, draws=4)
    state, model = torch.get_rng_state(), StateSpaceModel(1, 1, 1, **BRAND)
    batch = pyrossm.fit(model, y, u).summary().table.loc[2]
    alone = pyrossm.fit(model, 1e6 * y[2], u).summary().table
    units = np.array([1, 1e6, 1e12, 1e12, 1e6])
    for end in ("lower", "upper"):
        assert ((alone[end] / units - batch[end]).abs() < 0.02 * (batch.upper - batch.lower)).all()
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize(("most", "draws"), [(2000, "1,000"), (1, "250")])
def test_a_large_batch_spends_less_on_much_the_same_intervals(monkeypatch, most, draws):
    full = pyrossm.fit(families.PopulationGrowth(), counts(10)).summary().table
    monkeypatch.setattr(sampling, "_FULL_WORK", 0)
    monkeypatch.setattr(sampling, "_MEDIUM_PROBLEMS", most)
    found = pyrossm.fit(families.PopulationGrowth(), counts(10)).summary()
    assert f"from {draws} posterior draws" in found.method
    assert 0 < ((found.table.upper - full.upper).abs() / (full.upper - full.lower)).mean() < 0.1


def test_declared_priors_are_ignored_and_bounds_are_kept():
    def table(**drift):
        model = StateSpaceModel(1, 1, drift={"structure": "free", **drift}, P0="diffuse")
        return pyrossm.fit(model, counts()).summary().table

    assert table(prior="Normal(3, 0.01)").equals(table())
    row = table(bounds=(-0.03, 0)).loc["drift[0]"]
    assert -0.03 <= row.lower < row.upper <= 0


def test_draws_keep_a_spectral_radius_and_the_sign_of_a_factor():
    A = {"structure": [["a", "b"], [1, 0]], "spectral_radius": {"at_most": 0.9}}
    model = StateSpaceModel(2, 1, A=A, Q=[["q", 0], [0, 0]], C=[[1, 0]], R=0, P0="stationary")
    fit = pyrossm.fit(model, noise(30, 1).cumsum(0))
    assert 0.85 < fit.interval(lambda p: torch.linalg.eigvals(p["A"]).abs().max()).upper <= 0.9
    model = StateSpaceModel(1, 2, A=0.8, C="free", Q=1, R="scalar", P0="stationary")
    y = StateSpaceModel(1, 2, A=0.8, C=[[1], [1]], Q=1, R=1, P0="stationary").simulate(12, seed=0).y
    assert pyrossm.fit(model, y).interval(lambda p: p["C"].sum()).lower > 0


def test_an_exact_spectral_radius_is_not_drawn_from():
    A = {"structure": "free", "spectral_radius": {"exactly": 1}}
    found = pyrossm.fit(StateSpaceModel(1, 1, A=A, P0=1), counts()).summary()
    assert "exact spectral radius" in found.warnings[-1]


def test_a_first_variance_gets_an_interval_from_one_series():
    found = pyrossm.fit(StateSpaceModel(1, 1, m0=5, P0="free"), counts()).summary()
    assert "posterior" in found.method
    assert 0 < found.table.loc["P0[0][0]", "upper"] < math.inf


def test_a_function_that_some_draws_leave_undefined_says_so():
    fit, changes = walk_fit()
    least = changes.mean() - stats.sem(changes)
    with pytest.warns(UserWarning, match="not defined at 1[5-9]%"):
        found = fit.interval(lambda p: math.sqrt(p["drift"].item() - least))
    assert 0 < found.lower < found.estimate < found.upper


def test_a_long_series_keeps_walds_intervals_unless_draws_are_asked_for():
    fit = pyrossm.fit(families.PopulationGrowth(), counts(steps=2000), starts=1)
    found, drawn = fit.summary(), fit.summary(intervals="posterior")
    assert found.table.equals(fit.summary(intervals="wald").table)
    assert ("Wald" in found.method, "Wald" in drawn.method, found.warnings) == (True, False, [])
    width = found.table.upper - found.table.lower
    for end in ("lower", "upper"):
        assert ((drawn.table[end] - found.table[end]).abs() < 0.08 * width).all()


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("MOST_PARAMETERS", 2, "parameters"),
        ("_LIGHT_WORK", 10, "much longer"),
        ("FULL", sampling.FULL._replace(sizes=(64,)), "too uneven"),
    ],
)
def test_without_draws_the_intervals_are_walds_and_say_why(monkeypatch, name, value, reason):
    monkeypatch.setattr(sampling, name, value)
    fit = pyrossm.fit(families.PopulationGrowth(), counts())
    found = fit.summary()
    assert found.table.equals(fit.summary(intervals="wald").table)
    assert reason in found.warnings[-1]
    with pytest.warns(UserWarning, match=reason) as caught:
        fit.interval("drift[0]")
    assert caught[0].filename == __file__


def test_a_level_beyond_the_draws_says_so():
    fit = walk_fit()[0]
    assert not fit.summary(level=0.995).warnings
    assert "about 99.8% and not 99.99%" in fit.summary(level=0.9999).warnings[-1]
    for map in (partial(fit.interval, "drift[0]"), partial(families.extinction_risk, fit)):
        with pytest.warns(UserWarning, match="span all 1,000 draws"):
            map(level=0.9999)


def test_white_noise_leaves_an_autoregression_open():
    y = noise(40, 30, 1)
    fit = pyrossm.fit(StateSpaceModel(1, 1, A="free", P0="stationary"), y)
    found = fit.summary()
    assert (fit.params["Q"] < 1e-6).any()
    assert "Wald" not in found.method
    A = found.table.xs("A[0][0]", level=1)
    assert ((A.lower < 0) & (A.upper > 0)).mean() >= 0.9


def test_an_unidentified_model_is_bootstrapped_and_says_so():
    model = StateSpaceModel(1, 1, drift="free", offset="free", m0="free", P0=1)
    fit = pyrossm.fit(model, counts())
    assert "not identified" in fit.summary().warnings[-1]
    with pytest.warns(UserWarning, match="the bootstrap's"):
        risk = families.extinction_risk(fit, replicates=20)
    old = families.extinction_risk(fit, replicates=20, intervals="bootstrap")
    np.testing.assert_allclose(risk.upper, np.maximum(old.upper, old.estimate))
    assert "the bootstrap's" in fit.forecast(2, draws="posterior").warnings[0]


def test_a_stationary_mean_has_a_standard_error():
    y = StateSpaceModel(1, 1, A=0.5, drift=2, Q=1, R=0, P0="stationary").simulate(400, seed=0).y
    fit = pyrossm.fit(StateSpaceModel(1, 1, A="free", drift="free", R=0, P0="stationary"), y)
    expected = (fit.params["Q"] / 400).sqrt() / (1 - fit.params["A"])
    close(fit.standard_errors()["m0"], expected, 0.01)
    close(fit.bootstrap(200).standard_errors()["m0"], expected, 0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intervals": "Wald"}, "Did you mean `wald`"),
        ({"intervals": "posterior", "information": "complete"}, "leave `intervals` out"),
    ],
)
def test_a_kind_of_interval_that_cannot_be_had_is_refused(options, message):
    with pytest.raises(ConfigError, match=message):
        walk_fit()[0].summary(**options)
