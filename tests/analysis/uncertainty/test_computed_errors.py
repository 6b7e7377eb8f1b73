"""Errors and intervals for expressions, covariates, factors, modules and continuous time."""

import copy
import io
from functools import cache

import numpy as np
import pytest
import torch
from scipy.linalg import null_space
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import pyrossm
from pyrossm import StateSpaceModel
from tests.analysis.uncertainty.cases import close
from tests.computed import CASES, PRICE, TIMES
from tests.quadrature import scalar_log_likelihood

SERIES = 300


@cache
def pooled(name):
    case = CASES[name]
    y = case.model().simulate(len(TIMES), draws=SERIES, seed=0, **case.rows).y
    return pyrossm.fit(case.model(), y, pool=True, starts=1, **case.rows)


def estimates(fit, names):
    return np.array([float(fit.params[name]) for name in names])


def errors_from(function, at):
    return np.sqrt(np.diag(np.linalg.inv(-approx_hess3(at, function, 2e-4 * abs(at)))))


def moments(case, values, states=()):
    """Of some states, then all of y; and y's loadings on the diffuse states."""
    joint = case.joint(dict(zip(case.values, values, strict=True)))
    parts = [joint.states[t] for t in states] + joint.observations
    mean, loading = (np.concatenate(x) for x in zip(*parts, strict=True))
    return mean, loading @ joint.noise_cov @ loading.T, loading[:, joint.diffuse]


def expected_log_density(cov, squares):
    return -SERIES * (np.linalg.slogdet(cov)[1] + np.trace(np.linalg.solve(cov, squares))) / 2


@pytest.mark.parametrize("name", [name for name in CASES if name != "functions"])
def test_errors_by_name_are_those_of_the_dense_gaussian(name):
    case, fit = CASES[name], pooled(name)
    y = fit.data.y.flatten(1).numpy()

    def log_likelihood(values):
        mean, cov, diffuse = moments(case, values)
        contrasts = null_space(diffuse.T) if diffuse.size else np.eye(len(mean))
        misses = (y - mean) @ contrasts
        return expected_log_density(contrasts.T @ cov @ contrasts, misses.T @ misses / SERIES)

    errors, at = (
        np.array([fit.standard_errors()[key] for key in case.values]),
        estimates(fit, case.values),
    )
    free = abs(at) > 1e-3  # the module's `floor` ends at zero, and is held there
    expected = errors_from(lambda x: log_likelihood(x @ np.eye(len(at))[free]), at[free])
    close(errors[free], expected, 2e-3)
    assert np.isnan(errors[~free]).all()
    assert fit.criteria()["n_identified"] == len(case.values)


@pytest.mark.parametrize(
    ("name", "states"),
    [("cycle", range(10)), ("covariates", range(10)), ("continuous", (1, 2, 4, 5, 6, 7, 9))],
)
def test_the_complete_information_is_that_of_the_dense_expectation(name, states):
    case, fit = CASES[name], pooled(name)
    y, at = fit.data.y.flatten(1).numpy(), estimates(fit, case.values)
    mean, cov, _ = moments(case, at, states)
    gain = cov[:, -y.shape[1] :] @ np.linalg.inv(cov[-y.shape[1] :, -y.shape[1] :])
    means, left = mean + (y - mean[-y.shape[1] :]) @ gain.T, cov - gain @ cov[-y.shape[1] :]

    def q_function(values):
        mean, cov, _ = moments(case, values, states)
        return expected_log_density(cov, left + (means - mean).T @ (means - mean) / SERIES)

    errors = fit.standard_errors("complete")
    close([errors[key] for key in case.values], errors_from(q_function, at), 2e-3)


def test_a_factor_of_low_rank_has_infinite_complete_information():
    notes = pooled("factors").summary(information="complete").table["note"]
    assert notes.to_dict() == {"a": "no noise", "b": "no noise", "c": "", "d": ""}


@cache
def visits():
    """Series of unequal length, each with its own times, some repeated, and covariate."""
    rng, truth, out = np.random.default_rng(0), pulled(), []
    truth.set_parameters({"tau": 3, "q": 1, "r": 0.3, "b": 0.8})
    for k, rows in enumerate((150, 110, 130)):
        times = np.cumsum(rng.exponential(size=rows) * (rng.uniform(size=rows) > 0.1))
        x = rng.normal(size=rows)
        y = truth.simulate(rows, times=times, covariates={"x": x}, seed=k).y[:, 0].numpy()
        out.append((y, times, x))
    return out


def pulled():
    entries = {"A": "-1/tau", "Q": ["q"], "R": "r*exp(b*x)", "P0": "stationary"}
    options = {"time": "continuous", "parameters": {"tau": {"bounds": [0, None]}}}
    return StateSpaceModel(1, 1, covariates=["x"], **entries, **options)


def fit_visits(pool, size=1.0, tick=1.0, unit=1.0):
    y, times, x = zip(*visits(), strict=True)
    rows = {"times": [tick * t for t in times], "covariates": [{"x": unit * z} for z in x]}
    return pyrossm.fit(pulled(), [size * z for z in y], pool=pool, starts=2, **rows)


def visits_log_likelihood(values, series):
    (tau, q, r, b), total = values, 0
    for y, times, x in series:
        A = np.exp(-np.diff(times, prepend=0) / tau)
        steps = (z.__getitem__ for z in (A, q * tau / 2 * (1 - A**2), r * np.exp(b * x)))
        total += scalar_log_likelihood(y, *steps, q * tau / 2)
    return total


NAMES = ("tau", "q", "r", "b")


def test_pooled_series_with_their_own_rows_have_errors_for_each_row_in_any_units():
    fit = fit_visits(True)
    at, errors = estimates(fit, NAMES), fit.standard_errors()
    cov = np.linalg.inv(-approx_hess3(at, lambda x: visits_log_likelihood(x, visits())))
    close([errors[name] for name in NAMES], np.sqrt(np.diag(cov)), 1e-4)
    x = visits()[1][2]
    slopes = approx_fprime(at, lambda p: p[2] * np.exp(p[3] * x), centered=True)
    close(errors["R"][1, : len(x)], np.sqrt((slopes @ cov * slopes).sum(1)), 1e-4)
    close(fit.interval(lambda p: 1 / p["tau"], intervals="wald")[1], errors["A"][0], 1e-5)

    other = fit_visits(True, 1e6, 1e-4, 1e5).standard_errors()
    scaled = [other[name] / x for name, x in zip(NAMES, (1e-4, 1e16, 1e12, 1e-5), strict=True)]
    close(scaled, np.sqrt(np.diag(cov)), 1e-3)


def test_each_series_of_a_ragged_batch_has_its_own_errors():
    fit = fit_visits(False)
    for k, series in enumerate(visits()):
        at = np.array([fit.params[name][k] for name in NAMES])
        expected = errors_from(lambda x, series=series: visits_log_likelihood(x, [series]), at)
        close([fit.standard_errors()[name][k] for name in NAMES], expected, 1e-4)


def test_times_by_series_add_no_dimension_to_the_matrices_that_a_function_gets():
    y, times, _ = zip(*visits(), strict=True)
    model = StateSpaceModel(1, 1, A=["a"], P0="stationary", time="continuous")
    fit = pyrossm.fit(model, list(y), times=list(times), pool=True, starts=1)
    found = fit.interval(lambda p: p["A"], intervals="wald")
    assert found.estimate.shape == (1, 1)
    close(found.standard_error, fit.standard_errors()["a"], 1e-5)
    assert fit.bootstrap(2).params["A"].shape == (2, 1, 1)


@cache
def level(noise):
    return StateSpaceModel(1, 1, Q=1, R=noise, P0=1).simulate(80, seed=2).y


@pytest.mark.parametrize(("late", "identified"), [(1, 3), (0, 2)])
def test_a_dummy_is_identified_if_it_is_ever_on(late, identified):
    model = StateSpaceModel(1, 1, R="r*exp(b*x)", P0="diffuse", covariates=["x"])
    fit = pyrossm.fit(model, level(2), covariates={"x": late * (np.arange(80.0) > 50)}, starts=2)
    assert fit.criteria()["n_identified"] == identified
    assert fit.standard_errors()["b"].isfinite() == bool(late)
    assert fit.standard_errors()["R"][:50].isfinite().all()


@pytest.mark.parametrize("smooth", [False, True])
def test_a_squared_name_is_treated_as_the_variance_that_it_makes(smooth):
    y = level(0).cumsum(0) if smooth else level(1)
    root, plain = (
        pyrossm.fit(StateSpaceModel(1, 1, R=R, P0="diffuse"), y, starts=2) for R in ("s**2", ["s"])
    )
    tables = [fit.summary(intervals="wald").table for fit in (root, plain)]
    assert (tables[0].loc["s", "note"] == "on boundary") == smooth
    close(*(table.loc["Q[0][0]", "standard_error"] for table in tables), 1e-4)
    assert root.criteria()["n_identified"] == 2
    found, expected = root.profile("s"), plain.profile("s")
    assert found.lower == 0 or not smooth
    close([found.lower**2, found.upper**2], [expected.lower, expected.upper], 1e-2)


def test_the_reference_intervals_of_a_rate_respect_its_bound_in_any_units():
    y, times, _ = (x[:40] for x in visits()[0])
    model = StateSpaceModel(1, 1, A=["a"], P0="stationary", time="continuous")
    one, other = (
        pyrossm.fit(model, size * y, times=tick * times, starts=2).summary()
        for size, tick in ((1, 1), (1e3, 50))
    )
    assert "reference prior" in one.method
    ends = [x.table.loc["a", ["lower", "upper"]].to_numpy(float, copy=True) for x in (one, other)]
    assert ends[0][0] < -1 / 3 < ends[0][1] <= 0
    close(50 * ends[1], ends[0], 0.02)


def test_a_name_is_a_key_but_only_the_matrices_are_listed():
    fit = pooled("cycle")
    replicates = fit.bootstrap(3)
    for found in (
        fit.params,
        fit.standard_errors(),
        replicates.params,
        replicates.standard_errors(),
    ):
        assert list(found) == list(fit.model.matrices())
        assert "r" in found
        assert "other" not in found
        assert found.get("other", 1) == 1
        close(found.get("r"), found["R"], 1e-6)
        with pytest.raises(KeyError):
            found["other"]
    period = fit.interval(lambda p: 6.283 / p["angle"])
    close(period[1], 6.283 * fit.standard_errors()["angle"] / fit.params["angle"] ** 2, 1e-5)


def test_the_estimates_still_pass_for_a_plain_dict():
    params, file = pooled("cycle").params, io.BytesIO()
    torch.save(params, file)
    file.seek(0)
    for again in (torch.load(file, weights_only=True), copy.deepcopy(params)):
        assert again["rho"] == params["rho"]
        assert again["A"].equal(params["A"])
    assert torch.func.grad(lambda p: p["Q"].sum())(params)["Q"].sum() == 4


def test_a_matrix_takes_precedence_over_a_parameter_of_its_name():
    model = StateSpaceModel(1, 1, Q="exp(Q + x)", P0="diffuse", covariates=["x"])
    fit = pyrossm.fit(model, level(2)[: len(PRICE)], covariates={"x": PRICE}, starts=1)
    assert fit.params["Q"].shape == (len(PRICE), 1, 1)
