"""ARIMA and VARMA against the dense Gaussian, quadrature and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acovf

import pyrossm
from experiments import arima
from pyrossm import families
from pyrossm.families import ARIMA, VARMA, registry

NOISE = np.random.default_rng(0).normal(size=100)
VALUES = {"ar1": 0.5, "ar2": -0.3, "sar1": 0.4, "ma1": -0.6, "sma1": 0.3, "sigma2": 1.7}


def airline(**options):
    return ARIMA((0, 1, 1), (0, 1, 1, 4), **options)


def series(seed=0, steps=60):
    model = airline()
    model.set_parameters({"ma1": -0.4, "sma1": -0.5, "sigma2": 1.0})
    return model.simulate(steps, seed=seed).y[:, 0].numpy()


def estimates(fit):
    return {name: x.item() for name, x in fit.model.parameter_values().items()}


def largest_zero(*coefficients):
    return np.abs(np.roots([1, *coefficients])).max()


@pytest.mark.parametrize("period", [2, 4])
@pytest.mark.parametrize(("d", "D"), [(0, 0), (1, 0), (2, 1)])
@pytest.mark.parametrize("gaps", [[], [0, 1, 7, 20, 21, 39]])
def test_the_likelihood_is_that_of_the_differenced_series(period, d, D, gaps):
    model = ARIMA((2, d, 1), (1, D, 1, period), constant=True, obs_inputs=1)
    model.set_parameters(VALUES | {"mean": 0.2, "D[0][0]": 1.5})
    y, v, lost, between = NOISE[:40].copy(), NOISE[60:], d + D * period, [0] * (period - 1)
    y[gaps] = np.nan
    ar = np.convolve([1, -0.5, 0.3], [1, *between, -0.4])
    cov = linalg.toeplitz(
        arma_acovf(ar, np.convolve([1, -0.6], [1, *between, 0.3]), 40 - lost, 1.7)
    )
    operator = np.diff(np.eye(40), d, 0)
    operator = operator[period:] - operator[:-period] if D else operator
    # The density of the differences, integrated over the missing cells.
    w, X = operator @ np.nan_to_num(y - 1.5 * v) - 0.2, operator[:, gaps]
    information = X.T @ np.linalg.solve(cov, X)
    w = w - X @ np.linalg.solve(information, X.T @ np.linalg.solve(cov, w))
    volume = np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    expected = stats.multivariate_normal(cov=cov).logpdf(w) - volume
    assert model.log_likelihood(y, v=v).item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Estimation of VARMA")
def test_varma_has_statsmodels_likelihood_by_its_names():
    y = NOISE.reshape(50, 2).copy()
    y[[0, 3, 3, 9], [0, 0, 1, 1]] = np.nan
    peer = sm.tsa.VARMAX(y - [1, 2], order=(2, 1), trend="n")
    ar, ma = (
        np.array([[0.5, 0.2, -0.1, 0], [-0.3, 0.1, 0.2, 0.3]]),
        np.array([[0.4, -0.2], [0.1, 0]]),
    )
    values = {f"ar{k // 2 + 1}_{i}_{k % 2}": ar[i, k] for i, k in np.ndindex(2, 4)}
    values |= {f"ma1_{i}_{j}": ma[i, j] for i, j in np.ndindex(2, 2)}
    values |= {"mean_0": 1, "mean_1": 2, "sigma2_0_0": 1, "sigma2_1_0": 0.5, "sigma2_1_1": 4.25}
    model = VARMA(observed=2, order=(2, 1), constant=True)
    model.set_parameters(values)
    expected = peer.loglike([*ar.flat, *ma.flat, 1, 0.5, 2])
    assert model.log_likelihood(y).item() == pytest.approx(expected, abs=1e-6)


SAMPLE = list(arima.cases(1, {}, 1))


@pytest.mark.parametrize("case", SAMPLE[::2], ids=lambda c: f"{c.group} {c.order} {c.seasonal}")
def test_a_default_fit_reaches_statsmodels_maximum_forecasts_and_errors(case):
    row = arima.measure(case, arima.peer(case))
    assert row["status"] == "converged"
    assert row["lead"] > -1e-4
    assert not row["forecast"] > 0.005
    assert not row["error"] > 0.005


@pytest.mark.parametrize("gaps", [[], [0, 1], [0, 30]])
def test_a_fit_is_the_full_models_in_any_units(gaps):
    y, v = series() + 2 * NOISE[:60], NOISE[:60]
    y[gaps] = np.nan
    model = airline(constant=True, obs_inputs=1)
    fit = pyrossm.fit(model, y, v=v)
    assert fit.n_obs == 60 - len(gaps)
    assert fit.log_likelihood == pytest.approx(fit.model.log_likelihood(y, v=v).item())
    assert list(estimates(fit)) == ["ma1", "sma1", "mean", "D[0][0]", "sigma2"]
    for scale, shift in [(1e-6, 0), (1e6, 0), (1, 1e6)]:
        found = np.array([*estimates(pyrossm.fit(model, y * scale + shift, v=v)).values()])
        units = scale ** np.array([0, 0, 1, 1, 2.0])
        np.testing.assert_allclose(found / units, [*estimates(fit).values()], atol=1e-4)


def test_a_random_walk_and_white_noise_have_their_closed_forms():
    walk = estimates(pyrossm.fit(ARIMA((0, 1, 0), constant=True), NOISE.cumsum()))
    assert walk == pytest.approx({"mean": NOISE[1:].mean(), "sigma2": NOISE[1:].var()}, rel=1e-4)
    white = estimates(pyrossm.fit(ARIMA((0, 0, 0)), NOISE))
    assert white == pytest.approx({"sigma2": np.mean(NOISE**2)}, rel=1e-4)


def test_a_start_outside_the_circle_ends_at_the_invertible_image():
    outside = airline(parameters={"ma1": {"init": -3}, "sma1": {"init": -2}})
    found = estimates(pyrossm.fit(outside, series(), starts=1))
    assert found == pytest.approx(estimates(pyrossm.fit(airline(), series())), abs=1e-4)
    y = NOISE.reshape(50, 2)[1:] + NOISE.reshape(50, 2)[:-1] @ [[0.5, 0.3], [0, -0.4]]
    starts = {"ma1_0_0": {"init": 2}, "ma1_0_1": {"init": 1}}
    outside, plain = (VARMA(observed=2, order=(0, 1), parameters=x) for x in (starts, None))
    found = estimates(pyrossm.fit(outside, y, starts=1))
    assert found == pytest.approx(estimates(pyrossm.fit(plain, y)), abs=1e-3)


def test_bounds_and_priors_by_name_reach_the_search_on_the_differences():
    named = {"ma1": {"bounds": [-0.1, 0]}, "mean": {"prior": "Normal(0.3, 0.0001)"}}
    model = airline(constant=True, obs_inputs=1, parameters=named)
    assert estimates(pyrossm.fit(model, series(), v=NOISE[:60]))["ma1"] == -0.1
    mode = estimates(pyrossm.fit(model, series(), v=NOISE[:60], method="map"))
    assert mode["mean"] == pytest.approx(0.3, abs=1e-4)


def test_after_one_difference_too_many_everything_stays_invertible():
    fit = pyrossm.fit(ARIMA((0, 1, 1)), NOISE)
    assert "zero on the unit circle" in fit.warnings[0]
    assert fit.criteria()["n_identified"] == 2
    assert fit.bootstrap(20).values[:, 0].min() > -1 - 1e-7
    assert fit.profile("ma1").lower == pytest.approx(-1, abs=1e-4)
    assert fit.summary(intervals="posterior").table["lower"]["ma1"] > -1 - 1e-7


def test_a_prior_that_prefers_the_mirror_image_is_cut_to_the_invertible_region():
    model = ARIMA((0, 1, 2), parameters={"ma1": {"prior": "Normal(-1.5, 0.2)"}})
    mode = estimates(pyrossm.fit(model, NOISE, method="map"))
    assert largest_zero(mode["ma1"], mode["ma2"]) == pytest.approx(1 - 1e-6, abs=5e-7)
    draws = pyrossm.with_priors(model, NOISE).sample_prior(50, seed=0).parameter_values()
    assert max(map(largest_zero, draws["ma1"].tolist(), draws["ma2"].tolist())) <= 1


def test_nuts_matches_quadrature_over_the_invertible_region():
    named = {"ma1": {"prior": "Normal(0, 1)"}, "sigma2": {"prior": "InverseGamma(2, 1)"}}
    fit = pyrossm.fit(ARIMA((0, 1, 1), parameters=named), NOISE[:30], method="nuts", draws=250)
    w, grid, logs = np.diff(NOISE[:30]), np.linspace(-0.9975, 0.9975, 400), []
    for ma in grid:  # with sigma2 integrated out
        V = linalg.toeplitz([1 + ma**2, ma, *[0] * 27])
        squares = w @ np.linalg.solve(V, w)
        logs.append(-(ma**2 + np.linalg.slogdet(V)[1]) / 2 - 16.5 * np.log(1 + squares / 2))
    weights, found = np.exp(logs - np.max(logs)), fit.summary().table.loc["ma1"]
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert found["estimate"] == pytest.approx(mean, abs=0.2 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.15)


def test_a_long_season_has_a_few_entries_in_each_row():
    model = ARIMA((1, 1, 1), (1, 1, 1, 168))
    A, C, Q = (model._parameterisation.declared[name].support().sum() for name in "ACQ")
    assert (model.states, A, C, Q) == (339, 347, 7, 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"order": (1, 1)}, r"3 whole numbers, \[p, d, q\]"),
        ({"order": (1, -1, 0)}, r"order\[1\]"),
        ({"order": (0, 0, 0), "seasonal": (1, 0, 0, 1)}, "at least 2 rows"),
        ({"seasonal": (0, 1, 1, 12)}, "the period alone"),
        ({"order": (1, 0, 0), "observed": 2}, "Use `varma`"),
        ({"order": (1, 0, 0), "state_inputs": 1}, "`obs_inputs`"),
        ({"order": (1, 0, 0), "P0": "diffuse"}, "makes P0 from its options"),
        ({"order": (1, 0, 0), "constant": "yes"}, "true or false"),
        (
            {"order": (0, 0, 0), "seasonal": (1, 0, 0, 4), "parameters": {"sar1": {"init": 1}}},
            "`sar1` is not stationary",
        ),
    ],
)
def test_a_wrong_option_is_named(options, words):
    with pytest.raises(pyrossm.ModelError, match=words):
        ARIMA(**options)


def test_data_that_cannot_identify_the_model_are_refused():
    with pytest.raises(pyrossm.DataError, match="7 observed rows, but this model needs 8"):
        pyrossm.fit(airline(), series()[:7])
    v = pd.DataFrame({"price": NOISE[:60], "time": 0.1 * np.arange(60)})
    with pytest.raises(pyrossm.DataError, match="`time` of v has no effect beside the differences"):
        pyrossm.fit(airline(obs_inputs=2), series(), v=v)
    with pytest.raises(pyrossm.DataError, match="`time` of v has no effect beside `mean`"):
        pyrossm.fit(ARIMA((0, 1, 1), constant=True, obs_inputs=2), series(), v=v)


@pytest.mark.filterwarnings("ignore:Estimation of VARMA")
@pytest.mark.parametrize("order", [(2, 0), (0, 2), (1, 2), (3, 1)])
def test_varma_responds_to_a_shock_as_statsmodels_does(order):
    (p, q), y = order, NOISE.reshape(50, 2)
    ar, ma = np.split(0.2 * NOISE[: 4 * (p + q)].reshape(2, -1), [2 * p], 1)
    values = {"sigma2_0_0": 1, "sigma2_1_0": 0.5, "sigma2_1_1": 4.25}
    for name, own in (("ar", ar), ("ma", ma)):
        values |= {f"{name}{k // 2 + 1}_{i}_{k % 2}": own[i, k] for i, k in np.ndindex(own.shape)}
    model = VARMA(observed=2, order=order)
    model.set_parameters(values)
    peer, theirs = sm.tsa.VARMAX(y, order=order, trend="n"), [*ar.flat, *ma.flat, 1, 0.5, 2]
    assert model.log_likelihood(y).item() == pytest.approx(peer.loglike(theirs), abs=1e-6)
    fit = pyrossm.fit(model, y, starts=1, max_iter=1)
    fitted = {name: x.item() for name, x in fit.model.parameter_values().items()}
    S = [[fitted[f"sigma2_{max(i, j)}_{min(i, j)}"] for j in range(2)] for i in range(2)]
    theirs = [fitted[name] for name in list(values)[3:]]
    theirs += [*np.linalg.cholesky(S)[np.tril_indices(2)]]
    for orthogonal in (False, True):
        found = fit.impulse_response(5, shock=1, orthogonal=orthogonal).signal.mean
        assert found.numpy() == pytest.approx(peer.impulse_responses(theirs, 5, 1, orthogonal))
    assert list(fit.summary(intervals="wald").correlations.index) == ["corr(Q[1][0])"]
    tables = registry.quantities(fit)
    assert len(tables) == p + q + 1
    last = f"Moving average at lag {q}" if q else f"Autoregression at lag {p}"
    assert tables[last].iloc[0, 1] == fitted[f"ma{q}_0_1" if q else f"ar{p}_0_1"]


def test_the_criteria_are_those_of_the_differenced_series():
    y = series()
    fit = pyrossm.fit(airline(), y)
    w = np.diff(y[4:] - y[:-4])
    peer = sm.tsa.SARIMAX(w, order=(0, 0, 1), seasonal_order=(0, 0, 1, 4)).fit(disp=0)
    expected = pytest.approx([peer.aic, peer.aicc, peer.bic], abs=1e-3)
    assert [fit.criteria()[name] for name in ("aic", "aicc", "bic")] == expected
    table = pyrossm.compare({"a": fit, "b": pyrossm.fit(ARIMA((0, 1, 0), (0, 1, 0, 4)), y)}).table
    assert table.loc["a", ["aic", "aicc", "bic"]].tolist() == expected
    boot = fit.bootstrap(5, seed=0)
    replicates = np.transpose([boot.params[name].numpy() for name in ("ma1", "sma1", "sigma2")])
    loss = 2 * (peer.llf - np.mean([peer.model.loglike(x) for x in replicates]))
    assert boot.aic() == pytest.approx(-2 * peer.llf + 2 * loss, abs=1e-3)


def test_a_local_level_ties_with_the_arima_that_it_is():
    y = NOISE.cumsum() + 2 * NOISE[::-1]
    fits = {"arima": pyrossm.fit(ARIMA((0, 1, 1)), y), "level": pyrossm.fit(families.level(), y)}
    ranking = pyrossm.compare(fits)
    assert ranking.table[["aic", "aicc", "bic"]].diff().iloc[1].abs().max() < 1e-5
    assert any("differences as parameters" in text for text in ranking.warnings)


def test_a_model_prints_its_coefficients_and_not_its_matrices():
    model = airline()
    model.set_parameters({"ma1": -0.4, "sma1": -0.5, "sigma2": 2.0})
    title, _, values = repr(model).splitlines()
    assert title.startswith("ARIMA(0, 1, 1)(0, 1, 1)[4]: ")
    assert values.strip() == "ma1 = -0.4, sma1 = -0.5, sigma2 = 2"
