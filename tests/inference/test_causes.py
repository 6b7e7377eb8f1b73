"""A message names the one cause that was found, and speaks of the fit that was returned."""

import numpy as np
import pytest

import pyrossm
from pyrossm import StateSpaceModel, fit

T = 40
_rng = np.random.default_rng(0)
WALKS, V = _rng.normal(size=(T, 2)).cumsum(0) + _rng.normal(size=(T, 2)), _rng.normal(size=(T, 1))
DIFFUSE = {"P0": "diffuse", "initial_time": 1}
FULL = DIFFUSE | {"Q": "free", "R": "free"}
CAUSES = {
    "column 1 is constant": (DIFFUSE, np.c_[WALKS[:, 0], np.ones(T)]),
    "column 2 repeats column 0": (FULL, np.c_[WALKS, WALKS[:, 0]]),
    "linear function of column 0 and column 1": (FULL, np.c_[WALKS, WALKS.sum(1) + 3]),
    "linear function of the inputs": (DIFFUSE | {"obs_inputs": 1}, 2 * V + 1),
    "follows from its own past": (DIFFUSE | {"drift": "free"}, np.arange(T)[:, None] / 3),
    "delayed": ({"A": "free", "P0": 1}, np.c_[WALKS[1:, 0], WALKS[:-1, 0]]),
    "only 3 observed rows": (FULL, np.c_[WALKS, V][:3]),
    "estimated first state": (FULL | {"m0": "free", "P0": "free"}, WALKS),
    "`initial_time` 1": ({"m0": WALKS[0, 0], "P0": 0, "initial_time": 1}, WALKS[:, :1]),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_an_unbounded_likelihood_names_its_one_cause(cause, tmp_path):
    declaration, y = CAUSES[cause]
    model = StateSpaceModel(y.shape[1], y.shape[1], **declaration)
    result = fit(model, y, v=V if model.obs_inputs else None, starts=8)
    words = " ".join([result.message, *result.warnings])
    assert [one for one in CAUSES if one in words] == [cause]
    assert result.status == "unbounded" or "first state" in words
    assert ("highest true maximum is reported" in words) == result.converged
    pyrossm.save(result, tmp_path / "fit")
    assert pyrossm.load(tmp_path / "fit").message == result.message


def test_each_series_of_a_batch_has_its_own_cause():
    y = np.stack([np.ones(T), WALKS[:, 0], np.arange(T)])[..., None]
    result = fit(StateSpaceModel(1, 1, drift="free", initial_time=1), y)
    assert result.status.tolist() == ["unbounded", "converged", "unbounded"]
    assert "is constant" in result.message[0]
    assert "its own past" in result.message[2]
    assert result.warnings[0].startswith("In series 1: ")


def test_a_cause_in_transformed_data_says_so():
    result = fit(StateSpaceModel(1, 1, **DIFFUSE), np.arange(20.0), transform="difference")
    assert "is constant" in result.message
    assert "after its transform" in result.message


def test_an_unfinished_fit_is_not_called_the_highest_maximum():
    model = StateSpaceModel(1, 1, initial_time=1)
    for cap in range(4, 12):
        result = fit(model, WALKS[:, 0], max_iter=cap)
        assert ("true maximum" in " ".join(result.warnings)) <= result.converged


def test_an_estimate_that_runs_off_is_named():
    """A decay from m0 to the offset is a straight line only in the limit."""
    y = np.arange(T) + np.resize([1, -1, -1, 1], T)
    result = fit(StateSpaceModel(1, 1, A="free", offset="free", Q=0), y, starts=2, max_iter=300)
    assert result.status == "max_iter"
    assert "has run off to" in result.message
    assert "Raise `max_iter`" not in result.message


def test_a_fit_that_only_needs_more_iterations_says_so():
    model = StateSpaceModel(1, 1, **DIFFUSE)
    assert "Raise `max_iter`" in fit(model, WALKS[:, 0], max_iter=2).message
    assert "Textbook EM" in fit(model, V, max_iter=20, accelerate=False).message


def test_a_mode_is_preferred_to_the_pole_of_a_prior():
    model = StateSpaceModel(1, 1, Q={"prior": "Gamma(0.3, 1)"}, **DIFFUSE)
    result = fit(model, WALKS[:, 0], method="map")
    assert result.converged
    assert result.params["Q"].item() > 0.01
    result = fit(model, np.diff(V[:, 0]), method="map")
    assert result.status == "unbounded"
    assert "a prior is infinite" in result.message
