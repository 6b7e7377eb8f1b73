import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.analysis.prediction.cases import known_fit, problem
from tests.dense import CASES, Joint


@pytest.mark.parametrize("case", ["plain", "diagonal", "varying", "partly_diffuse"])
def test_residuals_equal_dense(case):
    system, data = problem(**CASES[case])
    found, joint = known_fit(system, data).residuals(), Joint(system, data, 1)
    post, y = joint.given(range(joint.T)), joint.y.copy()
    noise = [post.mean((np.zeros(joint.n), w)) for w in joint.w]
    assert_allclose(found.state_noise[1, 1:], noise[1:], atol=1e-9)
    noise = np.array([post.mean((np.zeros(joint.N), e)) for e in joint.e])
    assert_allclose(found.observation_noise[1], noise + 0 * y, atol=1e-9)
    errors = [y[t] - joint.given(range(t)).mean(joint.observations[t]) for t in range(3, joint.T)]
    assert_allclose(found.errors[1, 3:], errors, atol=1e-9)

    def standardised(t, k, hidden):
        joint.y = np.where(hidden, np.nan, y)
        rest, cell = joint.given(range(joint.T)), joint.observations[t]
        return (y[t, k] - rest.mean(cell)[k]) / np.sqrt(rest.cov(cell, cell)[k, k])

    order = np.arange(y.size).reshape(y.shape)
    for t, k in np.argwhere(order >= 3 * joint.N):
        assert_allclose(found.innovations[1, t, k], standardised(t, k, order >= order[t, k]))
        assert_allclose(found.observation[1, t, k], standardised(t, k, order == order[t, k]))
