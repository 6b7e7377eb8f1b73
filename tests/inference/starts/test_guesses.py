"""The starts must reach the corners in which rival maxima lie."""

import numpy as np
import pytest
import torch

from experiments.arma import hamilton
from pyrossm import StateSpaceModel, fit
from pyrossm.inference.objective import Likelihood
from pyrossm.inference.starts.data_summary import summarise
from pyrossm.inference.starts.guesses import guess_values

COLUMNS = 12


def starting_noise(states, **matrices):
    """R's diagonal (starts, columns) for 32 starts, as the declaration lets it be."""
    model = StateSpaceModel(states, COLUMNS, **matrices)
    parameterisation, y = (
        model._parameterisation,
        np.random.default_rng(0).normal(size=(200, COLUMNS)),
    )
    summary = summarise(Likelihood(parameterisation, model._observe(y)), torch.tensor([0]))
    values = guess_values(parameterisation, summary, model._values().detach()[None], 32, 0)
    return parameterisation.matrix("R", values[0])[:, 0]


def test_a_variance_shared_by_many_columns_is_spread_widely():
    noise = starting_noise(COLUMNS, R="scalar")
    assert noise.max() / noise.min() > 100


def test_some_start_has_little_noise_in_every_column():
    assert starting_noise(COLUMNS, R="diagonal").amax(1).min() < 0.05


def test_each_column_is_nearly_copied_by_a_factor_in_some_start():
    assert (starting_noise(2, C="lower", Q=1, P0=5).amin(0) < 0.01).all()


def test_a_large_batch_finds_the_maxima_without_process_noise():
    """With Q = 0 the model is a straight line, whose maximum least squares gives."""
    rng, steps = np.random.default_rng(0), 30
    y = (0.3 * rng.normal(size=(150, steps))).cumsum(1) + rng.normal(size=(150, steps))
    squares = np.polyfit(np.arange(steps), y.T, 1, full=True)[1]
    line = -steps / 2 * (np.log(2 * np.pi * squares / steps) + 1)
    found = fit(StateSpaceModel(1, 1, drift="free"), y[..., None])
    assert (found.log_likelihood.numpy() > line - 1e-6).all()


def starting(model, name, scale=1):
    """The matrix (starts, rows, columns) at 32 starts."""
    parameterisation = model._parameterisation
    y = scale * np.random.default_rng(0).normal(size=(200, model.observed))
    summary = summarise(Likelihood(parameterisation, model._observe(y)), torch.tensor([0]))
    values = guess_values(parameterisation, summary, model._values().detach()[None], 32, 0)
    return parameterisation.matrix(name, values[0])[:, 0].numpy()


@pytest.mark.parametrize(
    "A", [[["a", "b"], [1, 0]], [["a", 1], ["b", 0]], [["a", "b"], ["-b", "a"]], "free"]
)
def test_the_starts_have_stable_complex_roots_at_high_and_low_frequencies(A):
    roots = np.linalg.eigvals(starting(StateSpaceModel(2, 1, A=A, C=[1, 0], Q=["q", 0]), "A"))
    angles = np.angle(roots[(roots.imag > 0) & (np.abs(roots) > 0.55) & (np.abs(roots) < 1)])
    assert angles.min() < 0.8
    assert angles.max() > 2.2


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_moving_averages_start_invertible_and_widely_spread_in_any_units(scale):
    weights = starting(hamilton(1, 2), "C", scale)[:, 0]
    assert max(np.abs(np.roots(row)).max() for row in weights) < 1
    assert weights[:, 1].min() < -1
    assert weights[:, 1].max() > 1


def test_correlations_of_both_signs_are_tried_beside_fixed_variances():
    correlations = starting(StateSpaceModel(2, 2, Q=[[4, "c"], ["c", 9]]), "Q")[:, 0, 1] / 6
    assert -1 < correlations.min() < -0.2
    assert 0.2 < correlations.max() < 1


def test_a_bounded_entry_is_spread_over_a_range_that_the_guesses_miss():
    A = starting(StateSpaceModel(1, 1, A={"structure": "free", "bounds": [1.1, 1.5]}), "A")
    assert np.histogram(A[1:], 4, (1.1, 1.5))[0].min() > 4


def test_a_short_cycle_beside_a_long_one_is_found():
    """The cycle of period 2.6 has the larger amplitude, so it is the higher maximum."""
    t, noise = np.arange(150), np.random.default_rng(0).normal(size=150)
    y = 2 * np.sin(2.4 * t + noise.cumsum() / 10) + np.sin(0.2 * t) + noise[::-1]
    model = StateSpaceModel(2, 1, A=[["a", "b"], ["-b", "a"]], Q="scalar", C=[1, 0], P0=1)
    root = np.linalg.eigvals(fit(model, y).params["A"])[0]
    assert abs(np.angle(root)) == pytest.approx(2.4, abs=0.05)
