"""Textbook EM beside matrices that follow covariates."""

import numpy as np
import pytest

import pyrossm

_rng = np.random.default_rng(0)
X = _rng.normal(size=(3, 60))
Y = 0.3 * _rng.normal(size=(3, 60, 3)).cumsum(1) + _rng.normal(size=(3, 60, 3))


@pytest.mark.parametrize(
    ("size", "entries"),
    [
        (1, {"drift": ["3*x"], "A": "free", "R": 1, "P0": "stationary"}),
        (2, {"R": ["r", "s*exp(b*x)"], "Q": 0.1, "P0": 1}),
        (3, {"R": [["r", 0, 0], [0, 1, "0.9*tanh(x)"], [0, "0.9*tanh(x)", 1]], "Q": 0.1, "P0": 1}),
    ],
)
def test_pooled_series_with_their_own_covariates_climb_to_the_maximum(size, entries):
    model = pyrossm.StateSpaceModel(size, size, covariates=["x"], **entries)
    options = {"covariates": {"x": X}, "pool": True, "starts": 1}
    textbook = pyrossm.fit(model, Y[..., :size], accelerate=False, max_iter=40, **options)
    direct = pyrossm.fit(model, Y[..., :size], method="mle", **options)
    assert textbook.status != "descended"
    assert textbook.log_likelihood == pytest.approx(direct.log_likelihood, abs=1e-4)
