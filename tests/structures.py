"""One declaration for each kind of constraint, and data for them all."""

import numpy as np

import pyrossm

T = 60
_rng = np.random.default_rng(7)
TRUTH = {
    "A": [[0.8, 0.15], [-0.2, 0.6]],
    "B": [[0.5], [-0.3]],
    "drift": [0.3, -0.2],
    "Q": [[0.7, 0.2], [0.2, 0.5]],
    "C": [[1.0, 0.0], [0.4, 1.0], [0.7, -0.5]],
    "D": [[0.2], [0.0], [-0.4]],
    "offset": [0.5, -1.0, 2.0],
    "R": [[0.4, 0.1, 0.05], [0.1, 0.3, -0.08], [0.05, -0.08, 0.5]],
    "m0": [1.0, -0.5],
    "P0": [[1.0, 0.3], [0.3, 0.8]],
}
VARYING_C = np.array(TRUTH["C"]) + 0.1 * _rng.normal(size=(T, 3, 2))
VARYING_R = np.array(TRUTH["R"]) * _rng.uniform(0.5, 2, (T, 1, 1))
BANDED = [["free", "free", 0], ["free", "free", "free"], [0, "free", "free"]]
LOADINGS = [[1, 0], ["free", 1], ["free", "free"]]

CLOSED_FORM = {
    "free": {"A": "free", "B": "free", "drift": "free", "Q": "free"},
    "free observation": {"C": LOADINGS, "D": "free", "offset": "free", "R": "free"},
    "diagonal": {"A": "diagonal", "Q": "diagonal", "R": "diagonal"},
    "diagonal under a free covariance": {"A": "diagonal", "Q": "free"},
    "scalar": {"A": "scalar", "Q": "scalar", "R": "scalar"},
    "equal": {"drift": "equal", "D": "equal", "Q": "diagonal", "R": "diagonal"},
    "equal covariance": {"R": "equal"},
    "lower": {"C": "lower", "R": "diagonal"},
    "equicorrelated": {"Q": "equicorrelated", "R": "equicorrelated", "offset": "free"},
    "shared across matrices": {
        "A": [["a", 0], [0, "free"]],
        "D": ["a", 0, "free"],
        "R": "diagonal",
    },
    "linear": {"A": [["p", "1 - p"], ["2*a + p", "a"]], "Q": "diagonal"},
    "shared variance": {"Q": ["q", "2*q"], "R": ["q", "free", 0.5]},
    "variance of a fixed shape": {"Q": [["q/3", "q/2"], ["q/2", "q"]]},
    "free block": {"R": [["free", "free", 0], ["free", "free", 0], [0, 0, "free"]]},
    "bounded coefficients": {"A": {"bounds": [-0.1, 0.55]}, "drift": "free", "Q": "free"},
    "bounded variances": {"R": {"structure": "diagonal", "bounds": [0.38, 0.42]}},
    "initial mean": {"m0": "free"},
    "initial time 1": {"A": "free", "m0": "equal", "Q": "diagonal", "initial_time": 1},
    "time-varying loadings": {"C": {"time_varying": VARYING_C}, "D": "free", "R": "scalar"},
}
NUMERICAL = {
    "stationary": {"A": "free", "Q": "free", "P0": "stationary"},
    "stationary block": {"A": "diagonal", "Q": "diagonal", "P0": [2, "stationary"]},
    "banded": {"R": BANDED},
    "correlation": {"Q": [[1, "c"], ["c", 1]]},
    "variances that sum to one": {"Q": ["q", "1 - q"]},
    "coefficient and variance": {"A": [["a", 0], [0, 0.5]], "Q": ["a", "free"]},
    "bounded sum": {"A": {"structure": [["a + b", 0], ["b", "a"]], "bounds": [-0.5, 0.5]}},
    "radius at most": {"A": {"spectral_radius": 0.5}},
    "radius exactly": {"A": {"spectral_radius": {"exactly": 1}}},
}
WITH_MAXIMUM = CLOSED_FORM | NUMERICAL | {
    "time-varying noise": {"R": {"time_varying": VARYING_R}, "C": LOADINGS},
    "known first state": {"m0": "free", "P0": "zero", "Q": "diagonal"},
    "diffuse": {"P0": "diffuse", "m0": "zero", "initial_time": 1, "Q": "free", "R": "diagonal"},
    "row without noise": {"Q": ["free", 0], "drift": "free", "R": "diagonal"},
}  # fmt: skip


def declared(**changes):
    return pyrossm.StateSpaceModel(2, 3, 1, 1, **(TRUTH | changes))


def sample(steps=T, seed=0):
    """y with a fifth of its cells missing and an empty first row, u and v."""
    rng = np.random.default_rng(seed)
    u, v = rng.normal(size=(2, steps, 1))
    y = declared().simulate(steps, u, v, seed=seed).y.numpy()
    y[rng.random(y.shape) < 0.2] = y[0] = np.nan
    return y, u, v
