import numpy as np
import pytest
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose

import pyrossm
from pyrossm import ConfigError, ModelError
from tests.analysis.prediction.cases import known_fit, local_level, problem, walk
from tests.dense import EVERY_MATRIX, Joint


@pytest.mark.parametrize("source", ["u", "v"])
def test_a_response_is_the_change_in_the_dense_mean(source):
    system, data = problem(varying=EVERY_MATRIX)
    raised = getattr(data, source).clone()
    raised[:, 2, 0] += 1
    found = known_fit(system, data).impulse_response(3, start=2, **{source: 0})
    joints = (Joint(system, x, 1) for x in (data, data._replace(**{source: raised})))
    before, after = (np.array([mean for mean, _ in joint.observations[2:]]) for joint in joints)
    assert_allclose(found.signal.mean[1], after - before, atol=1e-12)


@pytest.mark.parametrize("orthogonal", [False, True])
@pytest.mark.parametrize("cumulative", [False, True])
def test_shocks_equal_statsmodels(orthogonal, cumulative):
    y, A, root = (
        np.ones((5, 2)),
        np.array([[0.5, 0.2], [-0.3, 0.7]]),
        np.array([[1.5, 0], [0.4, 0.8]]),
    )
    peer = sm.tsa.VARMAX(y, order=(1, 0), trend="n")
    expected = peer.impulse_responses([*A.ravel(), 1.5, 0.4, 0.8], 6, 0, orthogonal, cumulative)
    model = pyrossm.StateSpaceModel(2, 2, A=A, Q=root @ root.T, R=0.0, P0="stationary")
    found = pyrossm.fit(model, y).impulse_response(6, orthogonal=orthogonal, cumulative=cumulative)
    assert_allclose(found.signal.mean, expected, atol=1e-12)


def test_intervals_come_from_draws_of_the_parameters():
    fit = pyrossm.fit(local_level(A="free", Q=1.0, R=1.0), walk())
    draws = fit.bootstrap(2)
    draws.values = torch.linspace(0, 1, 1001, dtype=torch.float64)[:, None]
    found = fit.impulse_response(2, shock=[2.0], draws=draws).states
    assert_allclose(found.upper[:, 0], 2 * 0.975 ** np.arange(3), rtol=1e-6)
    other = pyrossm.fit(local_level(A="free", Q=2.0, R=1.0), walk())
    with pytest.raises(ConfigError, match="not a bootstrap of this fit"):
        other.impulse_response(draws=draws)
    with pytest.raises(ModelError, match="no spread"):
        _ = fit.impulse_response().states.upper


def test_an_impulse_that_does_not_exist_is_refused():
    fit = pyrossm.fit(local_level(Q=1.0, R=1.0), walk())
    with pytest.raises(ModelError, match="no input `u`"):
        fit.impulse_response(u=0)
    for shock in (1, [1.0, 2.0], "level"):
        with pytest.raises(ConfigError, match="`shock`"):
            fit.impulse_response(shock=shock)
