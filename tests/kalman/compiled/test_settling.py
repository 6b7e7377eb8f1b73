"""Covariances that only seem to have reached their steady state."""

import math

import numpy as np
import pytest

from pyrossm import kalman
from tests.dense import assert_same, dense_moments
from tests.kalman.problems import noise, problem

pytestmark = pytest.mark.parametrize("engine", ["sequential", "scan", "compiled"])


def test_a_covariance_moves_while_the_variances_stand_still(engine):
    """Through the empty rows each variance stays at 0.36 / (1 - 0.8²) = 1."""
    y, Q = noise(10, 1), [[0.36, 0.3], [0.3, 0.36]]
    y[:7] = math.nan
    system, data = problem(y, A=0.8 * np.eye(2), Q=Q, C=[[1, 1]], R=[1], P0=np.eye(2))
    assert_same(kalman.smooth(system, data, engine), dense_moments(system, data))


@pytest.mark.parametrize("name", ["A", "Q", "C", "R"])
def test_one_matrix_changes_after_a_steady_stretch(name, engine):
    system, data = problem(noise(24, 1), A=[[0.2]], Q=[[1]], C=[[1]], R=[0.5], P0=[[1]])
    matrix = getattr(system, name).repeat_interleave(24, 1)
    matrix[:, 20:] *= 3
    system = system._replace(**{name: matrix})
    assert_same(kalman.smooth(system, data, engine), dense_moments(system, data))
