import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyrossm
from pyrossm import DataError
from tests.analysis.prediction.cases import (
    assert_band,
    dense,
    future_matrices,
    known_fit,
    local_level,
    monthly,
    problem,
    walk,
)
from tests.dense import CASES, dense_log_likelihood


@pytest.mark.parametrize("case", ["plain", "at_one", "varying", "partly_diffuse"])
def test_new_rows_give_the_moments_of_the_whole_series(case):
    system, data = problem(**CASES[case] | {"T": 9})
    fit, rest = known_fit(system, data, 6), slice(6, None)
    longer = fit.update(*(x[:, rest] for x in data[:3]), matrices=future_matrices(system, rest))
    assert fit.data.steps == 6
    assert_allclose(longer.log_likelihood, dense_log_likelihood(system, data))
    assert longer.n_obs.tolist() == (~data.y.isnan()).sum((1, 2)).tolist()
    assert_band(longer.smooth().states, 1, dense(system, data, 1, 9, lambda j: j.states[1:]))


def test_the_estimates_and_what_the_transform_learnt_are_kept():
    y = monthly(walk())
    fit = pyrossm.fit(local_level(), y[:40], transform=["log", "difference", "standardise"])
    longer = fit.update(y[40:59]).update(y.iloc[59])
    growth = np.log(y).diff().iloc[1:]
    assert_allclose(longer.data.y[:, 0], (growth - growth[:39].mean()) / growth[:39].std())
    assert longer.params["R"] == fit.params["R"]
    assert longer.impute().mean["sales"].equals(y)
    assert longer.forecast(1).mean.index[0] == y.index[-1] + 1


def test_series_of_a_panel_grow_by_different_amounts():
    a, b = monthly(walk(30)), monthly(walk(30, 1))
    model = local_level(R=1.0, Q=0.3)
    longer = pyrossm.fit(model, [a[:20], b[:10]], pool=True).update([a[20:22], b[10:]])
    whole = pyrossm.fit(model, [a[:22], b], pool=True)
    assert longer.log_likelihood == pytest.approx(whole.log_likelihood)
    pd.testing.assert_frame_equal(longer.forecast(2).upper, whole.forecast(2).upper)


def test_columns_are_matched_by_name_and_times_must_follow_on():
    y = pd.concat([monthly(walk(12), "a"), monthly(walk(12, 1), "b")], axis=1)
    fit = pyrossm.fit(pyrossm.StateSpaceModel(2, 2, Q=1.0, R=1.0, P0="diffuse"), y[:10])
    for rows in (y[10:11][["b", "a"]], y.iloc[10], y.iloc[10].tolist(), y.to_numpy()[10]):
        assert fit.update(rows).impute().mean.equals(y[:11])
    for rows in (y[11:], y[9:]):
        with pytest.raises(DataError, match="where 2001-11 should follow"):
            fit.update(rows)
    with pytest.raises(DataError, match="the fit has"):
        fit.update(y[10:].rename(columns={"a": "c"}))


def test_a_family_makes_its_own_calendar_and_loadings_for_new_rows():
    days = pd.date_range("2024-01-01", periods=45)
    x = np.random.default_rng(1).normal(size=45)
    y = pd.Series(walk(45) + 2 * x, days)
    dated = pyrossm.families.ExponentialSmoothing(observed=1, calendar="weekend")
    fit = pyrossm.fit(dated, y[:38]).update(y[38:40])
    mean = fit.forecast(7).mean["y"]
    weekend = mean.index.day_of_week >= 5
    assert_allclose(mean - mean[~weekend].iloc[0], weekend * fit.params["D"].item(), atol=1e-12)

    drifting = pyrossm.families.Structural(obs_inputs=1, regression="drifting")
    fit = pyrossm.fit(drifting, y[:38], v=x[:38]).update(y[38:40], v=x[38:40])
    C = pyrossm.TimeVarying(np.stack([np.ones(45), x], 1)[:, None])
    known = {name: fit.params[name] for name in ("Q", "R")}
    plain = pyrossm.StateSpaceModel(2, 1, C=C, P0="diffuse", **known)
    expected = pyrossm.fit(plain, y.where(days < days[40])).impute().upper[40:]
    assert_allclose(fit.forecast(5, v=x[40:]).upper, expected)


def test_one_new_row_may_come_flat_and_inputs_must_carry_the_next_years():
    model = pyrossm.StateSpaceModel(1, 1, 1, A=0.5, B=1.0, Q=1.0, R=1.0, P0=1.0)
    y = pd.Series(np.arange(5.0), [2001, 2002, 2003, 2004, 2005])
    fit = pyrossm.fit(model, y[:4], y[:4])
    assert fit.update(4.0, u=4.0).log_likelihood == pytest.approx(model.log_likelihood(y, y).item())
    assert fit.forecast(1, u=y[4:]).mean.index.tolist() == [2005]
    with pytest.raises(pyrossm.DataError, match="2004 where 2005 should follow"):
        fit.forecast(1, u=y[3:4])
