import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import norm

import pyrossm
from tests.analysis.prediction.cases import (
    NAMES,
    assert_band,
    dense,
    known_fit,
    local_level,
    monthly,
    problem,
    walk,
)
from tests.dense import CASES


@pytest.mark.parametrize("case", NAMES)
def test_states_signal_and_gaps_equal_dense(case):
    system, data = problem(**CASES[case])
    fit, T = known_fit(system, data), data.y.shape[1]
    path, filled = fit.smooth(level=0.8), fit.impute()

    def signals(joint):
        return [(m, loading - e) for (m, loading), e in zip(joint.observations, joint.e)]  # noqa: B905

    for k in range(len(data.y)):
        states = dense(system, data, k, T, lambda joint: joint.states[1:])
        assert_band(path.states, k, states)
        assert_allclose(path.states.upper[k], states[0] + norm.ppf(0.9) * states[1], atol=1e-6)
        assert_band(path.signal, k, dense(system, data, k, T, signals))
        assert_band(filled, k, dense(system, data, k, T, lambda joint: joint.observations))
    seen = ~data.y.isnan()
    assert torch.equal(filled.lower[seen], data.y[seen])


def test_a_gap_is_filled_alike_in_any_units():
    system, data = problem(N=3)
    units = torch.tensor([1e-6, 1.0, 1e6], dtype=torch.float64)
    scaled = system._replace(
        C=system.C * units[:, None],
        D=system.D * units[:, None],
        offset=system.offset * units,
        R=system.R * units * units[:, None],
    )
    plain, other = known_fit(system, data), known_fit(scaled, data._replace(y=data.y * units))
    assert_allclose(other.impute().upper / units, plain.impute().upper, rtol=1e-7)


def test_pandas_in_gives_pandas_out():
    y = monthly(walk())
    y.iloc[10] = np.nan
    fit = pyrossm.fit(local_level(), y)
    filled = fit.impute()
    assert filled.mean.index.equals(y.index)
    assert list(filled.sd.columns) == ["sales"]
    assert filled.sd["sales"].gt(0).tolist() == y.isna().tolist()
    table = fit.smooth().states.to_frame()
    assert list(table) == ["month", "name", "mean", "sd", "median", "lower", "upper"]


def test_a_panel_of_unequal_lengths_has_no_padding_in_its_tables():
    panel = [monthly(walk(30)), monthly(walk(50, 1)).iloc[5:]]
    fit = pyrossm.fit(local_level(), panel, pool=True)
    mean = fit.smooth().signal.mean
    assert isinstance(mean.index, pd.MultiIndex)
    for k, y in enumerate(panel):
        assert mean.loc[k].index.equals(y.index)
        assert_allclose(mean.loc[k], fit.model.smooth(y).mean.detach())


def test_a_member_without_a_density_is_nan_and_spoils_no_other():
    y = torch.tensor([[1.0, 1.0, 1.0], [1.0, 2.0, 3.0]], dtype=torch.float64)[..., None]
    fit = pyrossm.fit(local_level(Q=0.0, R=0.0), y)
    mean = fit.forecast(2).mean
    assert_allclose(mean[0], 1)
    assert mean[1].isnan().all()
