import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pyrossm
from pyrossm.analysis.evidence import predictive_check
from pyrossm.errors import ConfigError
from tests.analysis.evidence.cases import autoregression, free, scalar, series


def test_the_true_model_passes_and_replicates_keep_the_gaps(sampled, short):
    found = predictive_check(sampled)
    assert (found.replicates.isnan().numpy() == np.isnan(short)).all()
    assert found.messages == ["The replicates resemble the data in every statistic."]
    assert found.table.loc[("y", "sd"), "observed"] == pytest.approx(np.nanstd(short))


def test_a_missed_autocorrelation_is_named_and_drawn():
    y = pd.DataFrame({"$a_": series(100)[:, 0], "b": series(100, 2, A=0.0)[:, 0]})
    model = pyrossm.StateSpaceModel(1, 2, A=0.0, Q=0.0, C="zero", m0="zero", P0="zero")
    found = predictive_check(pyrossm.fit(model, y))
    assert "$a_: autocorrelation is too high" in str(found)
    assert "b: autocorrelation is too" not in str(found)
    assert len(found.plot(figure := Figure())) == 16
    figure.savefig(io.BytesIO())


def test_replicates_carry_the_uncertainty_of_the_parameters():
    y = series(20)
    fit = pyrossm.fit(scalar(offset=free("Normal(0, 10)")), y, method="svi")
    cov = autoregression(y, 0.7, 1)[0] + 0.5 * np.eye(20)
    weights = np.linalg.inv(cov).sum(0)
    variance = 1 / (weights.sum() + 0.01)
    scalar_prior = stats.norm(variance * weights @ y[:, 0], (variance + cov.mean()) ** 0.5)
    [row] = predictive_check(fit, {"mean": np.mean}, draws=4000).table.itertuples()
    assert [row.lower, row.upper] == pytest.approx(scalar_prior.interval(0.95), abs=0.15)
    assert row.p_value == pytest.approx(scalar_prior.sf(y.mean()), abs=0.03)


def test_a_diffuse_level_starts_where_each_series_does():
    y = [series(30) + 1000, series(20, 1) - 1000]
    found = predictive_check(pyrossm.fit(scalar(A=1.0, P0="diffuse"), y), draws=50)
    np.testing.assert_allclose(found.replicates[:, :, 0, 0].mean(0), [1000, -1000], atol=3)
    assert found.replicates[:, 1, 20:].isnan().all()
    assert found.table.index.names == ["series", "name", "statistic"]


def test_bad_statistics_are_named(sampled):
    with pytest.raises(ConfigError, match="functions by name"):
        predictive_check(sampled, [np.mean])
    with pytest.raises(ConfigError, match="`all` gave"):
        predictive_check(sampled, {"all": lambda y: y}, draws=5)
    with pytest.raises(ConfigError, match="a gap is NaN"):
        predictive_check(sampled, {"mean": np.mean}, draws=5)
