import numpy as np

import pyrossm
from pyrossm import families


def test_exponential_smoothing_starts_at_the_truth_on_a_long_series():
    Q, R = np.array([[1, 0.5], [0.5, 2]]), np.array([[1.5, -0.4], [-0.4, 1]])
    rng = np.random.default_rng(0)
    shocks, noise = (rng.multivariate_normal([0, 0], cov, 20_000) for cov in (Q, R))
    model = families.ExponentialSmoothing(observed=2)
    start = pyrossm.fit(model, shocks.cumsum(0) + noise, starts=1, max_iter=0).params
    np.testing.assert_allclose(start["Q"], Q, atol=0.15)
    np.testing.assert_allclose(start["R"], R, atol=0.15)
