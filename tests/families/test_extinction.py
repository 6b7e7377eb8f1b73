import numpy as np
from scipy import stats

import pyrossm
from pyrossm import families


def test_an_interval_carries_the_uncertainty_of_the_present_size():
    """With drift and Q known, the mean time is uncertain only through the last state."""
    drift, Q, R, steps = -0.05, 0.02, 0.1, np.arange(40)
    y = 8 + drift * steps
    model = pyrossm.StateSpaceModel(1, 1, drift=drift, Q=Q, R=R, m0="free", P0=1, initial_time=1)
    risk = families.extinction_risk(pyrossm.fit(model, y), threshold=np.exp(4), level=0.8)
    steady_variance = (np.sqrt(Q * Q + 4 * Q * R) - Q) / 2
    time = stats.norm((y[-1] - 4) / -drift, steady_variance**0.5 / -drift)
    np.testing.assert_allclose(risk.loc["mean time"], time.ppf([0.5, 0.1, 0.9]), atol=0.6)
