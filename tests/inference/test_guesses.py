"""The starts must reach the corners in which rival maxima lie."""

import numpy as np
import torch

from pyrossm import StateSpaceModel, fit
from pyrossm.inference.guesses import guess_matrices
from pyrossm.inference.objective import Likelihood
from pyrossm.inference.summaries import summarise

COLUMNS = 12


def starting_noise(states, **matrices):
    """R's diagonal (starts, columns) for 32 starts, as the declaration lets it be."""
    model = StateSpaceModel(states, COLUMNS, **matrices)
    layout, y = model._master, np.random.default_rng(0).normal(size=(200, COLUMNS))
    summary = summarise(Likelihood(layout, model._observe(y)), torch.tensor([0]))
    values = layout.project(guess_matrices(layout, summary, 32, 0), model._values().detach())[0]
    return layout.matrix("R", values[0])[:, 0]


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
