"""With many states the analyses keep no matrix for each row. The torch engine is the check."""

import math

import numpy as np
import pytest

import pyrossm
from pyrossm.families import Structural, components
from tests.kalman.problems import noise


def answers(y, engine):
    model = Structural(season=32)
    model.set_parameters({"level_variance": 0.3, "season_variance": 0.1})
    fit = pyrossm.fit(model, y, engine=engine, max_iter=0, starts=1)
    path, ahead, residuals = fit.smooth(), fit.forecast(70), fit.residuals()
    bands = (path.states, path.signal, fit.impute(), ahead, ahead.states)
    fields = (residuals.innovations, residuals.errors, residuals.observation, residuals.state_noise)
    return [*(x for band in bands for x in (band.mean, band.sd)), *fields, components(fit)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("gaps", [[3, 50, 51], slice(7, None, 32)], ids=["some", "one season"])
def test_every_analysis_has_the_answers_of_the_full_moments(gaps, monkeypatch):
    y = noise(110).cumsum(0)
    y[gaps] = math.nan
    expected = answers(y, "scan")
    for name in ("smooth", "innovations", "disturbances"):
        monkeypatch.setattr(f"pyrossm.kalman.lean.{name}", None)
    for ours, theirs in zip(answers(y, "auto"), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)
