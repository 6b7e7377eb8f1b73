"""Held-out densities against the dense joint Gaussian, and against quadrature over the prior."""

import numpy as np
import pandas as pd
import pytest

import pyrossm
from pyrossm.analysis.evidence import loo
from pyrossm.analysis.evidence.cross_validation import held_out
from pyrossm.errors import ConfigError, DataError
from tests.analysis.evidence.cases import (
    QUICK,
    autoregression,
    log_likelihood,
    scalar,
    series,
    variances_evidence,
    variances_model,
)
from tests.dense import CASES, Joint, batch_size, random_problem


@pytest.mark.parametrize("case", CASES)
def test_leave_one_out_densities_equal_those_of_the_dense_gaussian(case):
    system, data = random_problem(1, **CASES[case])
    expected = []
    for joint in (Joint(system, data, k) for k in range(batch_size(system, data))):
        rows = set(range(joint.T))
        without = np.array([joint.given(rows - {t}).log_likelihood for t in sorted(rows)])
        expected.append(joint.given(rows).log_likelihood - without)
    expected = np.where(np.isinf(expected), np.nan, expected)
    np.testing.assert_allclose(held_out(system, data), expected, rtol=1e-8, atol=1e-8)


def without(y, rows):
    y = y.copy()
    y[rows] = np.nan
    return y


def dense(y, q=1.0, r=0.5):
    return log_likelihood(y, autoregression(y, 0.7, q), r)[0]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_point_fit_gives_the_densities_at_its_estimates(short, scale):
    fit = pyrossm.fit(scalar(Q="diagonal", R="diagonal"), y := short * scale)
    at = fit.params["Q"].item(), fit.params["R"].item()
    expected = [dense(y, *at) - dense(without(y, t), *at) for t in range(len(y))]
    found = loo(fit)
    np.testing.assert_allclose(found.pointwise, np.where(np.isnan(y[:, 0]), np.nan, expected))
    assert found.value == pytest.approx(sum(expected))
    assert "favours larger models" in str(found)


@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_psis_matches_leaving_each_row_out_of_the_posterior(sampled, short, method):
    fit = sampled if method == "nuts" else pyrossm.fit(variances_model(), short, method="svi")
    rows, whole = [0, 3, 9, 12, 22, 29], variances_evidence(short)
    expected = [whole - variances_evidence(without(short, t)) for t in rows]
    np.testing.assert_allclose(loo(fit).pointwise[rows], expected, atol=0.05)


def test_an_outlier_shows_in_pareto_k(short):
    y = pd.Series(short[:, 0].copy(), pd.period_range("2000", periods=30, freq="Y"))
    y["2010"] = 25
    found = loo(pyrossm.fit(scalar(R="diagonal"), y, method="svi"))
    assert str(found.to_frame()["pareto_k"].idxmax()) == "2010"
    assert "Pareto k is above 0.7" in str(found)


def test_a_row_that_alone_determines_a_diffuse_state_is_not_scored():
    y = np.random.default_rng(0).normal(size=(12, 2))
    y[np.arange(12) != 5, 1] = np.nan
    known = {"A": "identity", "Q": 0.3, "C": "identity", "R": 0.7, "m0": "zero"}
    model = pyrossm.StateSpaceModel(states=2, observed=2, P0="diffuse", **known)
    found = loo(pyrossm.fit(model, y))
    assert found.pointwise.isnan().nonzero().tolist() == [[5]]
    assert "1 of the rows" in found.warnings[0]
    with pytest.raises(DataError, match="No row can be scored"):
        loo(pyrossm.fit(model, y[5:6]))


def test_leave_future_out_matches_ratios_of_evidences(sampled, short):
    evidences = [variances_evidence(short[:rows]) for rows in range(24, 31)]
    found = sampled.lfo(**QUICK)
    assert found.pointwise[:24].isnan().all()
    np.testing.assert_allclose(found.pointwise[24:], np.diff(evidences), atol=0.05)


def test_a_posterior_is_refitted_after_a_shock():
    y = series(30)
    y[22:] *= 6
    found = pyrossm.fit(variances_model(), y, method="svi").lfo(start=20)
    exact = variances_evidence(y) - variances_evidence(y[:26])
    assert found.pointwise[26:].sum() == pytest.approx(exact, abs=0.15)


@pytest.mark.parametrize("pool", [False, True])
def test_point_estimates_see_only_the_rows_before_their_refit(pool):
    y, model = np.stack([series(20, seed) for seed in range(2)]), scalar(R="diagonal")
    found = pyrossm.fit(model, y, pool=pool).lfo(start=-4, refit=2).pointwise
    for row in range(16, 20):
        past = pyrossm.fit(model, y[:, : row - row % 2], pool=pool)
        for k, r in enumerate(past.params["R"].flatten().expand(2).tolist()):
            expected = dense(y[k, : row + 1], r=r) - dense(y[k, :row], r=r)
            assert found[k, row] == pytest.approx(expected, abs=1e-4)


def test_bad_options_are_named(sampled):
    with pytest.raises(ConfigError, match="`refit` is 0"):
        sampled.lfo(refit=0)
    with pytest.raises(ConfigError, match="takes `pool` from the fit"):
        sampled.lfo(pool=True)
    with pytest.raises(ConfigError, match="no option `strats`.*starts"):
        sampled.lfo(strats=2)
    with pytest.raises(ConfigError, match="no option `checkpoint`"):
        sampled.lfo(checkpoint=None)
    with pytest.raises(ConfigError, match="`draws` is -1"):
        loo(sampled, draws=-1)
