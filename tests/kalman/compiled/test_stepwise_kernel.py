"""The stepwise job under each shortcut of the compiled engine."""

import math

import pytest
import torch

from pyrossm.kalman import compiled
from pyrossm.kalman.compiled.runtime import buffers
from pyrossm.kalman.compiled.runtime.launch import Shortcuts
from pyrossm.kalman.torch.engine import SCAN
from pyrossm.kalman.types import EQUATIONS
from tests.dense import EVERY_MATRIX, assert_same, dense_statistics, random_problem

EAGER = Shortcuts(specialise_from=0)
NARROW, WIDE = {"n": 2, "R": "diagonal"}, {"n": 2, "N": 11, "R": "diagonal"}


@pytest.fixture(autouse=True)
def _outputs_start_as_nan(monkeypatch):
    """A row that the kernel leaves unwritten must not pass for zero."""
    real = buffers.output
    monkeypatch.setattr(buffers, "output", lambda shape: real(shape).fill_(math.nan))


@pytest.mark.parametrize(
    "settings",
    [
        NARROW | {"varying": EVERY_MATRIX},
        NARROW | {"varying": EVERY_MATRIX, "diffuse": (0,)},
        {"n": 2, "varying": EVERY_MATRIX},
        WIDE | {"varying": ("A", "Q", "offset")},
    ],
    ids=["cells", "augmented", "block", "collapsed"],
)
@pytest.mark.parametrize("initial_time", [0, 1])
def test_lanes_segments_and_threads_equal_dense(settings, initial_time, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    series = {"batch": 9, "T": 11, "lengths": [9, 4, 11], "index": [0, 1] * 4 + [2]}
    given = random_problem(1, initial_time=initial_time, **series, **settings)
    for equations in (EQUATIONS, ("state",), ("observation",)):
        expected = dense_statistics(*given, equations)
        for shortcuts in (EAGER, EAGER._replace(tape_words=1, thread_from=1e-12)):
            found = compiled.stepwise(*given, equations, shortcuts)
            assert_same(found, expected)
            for sums in (getattr(found, name) for name in equations):
                assert not any(field[sums.count == 0].any() for field in sums)


@pytest.mark.parametrize("settings", [NARROW, WIDE], ids=["cells", "collapsed"])
def test_settled_covariances_are_written_at_every_step(settings):
    system, data = random_problem(4, batch=3, T=200, missing=0, **settings)
    data.y[1, 100, 0] = math.nan
    found = compiled.stepwise(system, data, EQUATIONS, EAGER)
    assert_same(found, SCAN.statistics(system, data, EQUATIONS))


@pytest.mark.parametrize("settings", [NARROW, WIDE], ids=["cells", "collapsed"])
def test_failed_and_refused_members_spoil_no_other(settings):
    system, data = random_problem(9, batch=7, lengths=[6, 4, 5, 3, 6, 2, 6], **settings)
    system.P0[[1, 3, 4]] *= 1e5
    expected, good = dense_statistics(system, data, EQUATIONS), [1, 3, 4, 5, 6]
    system.A[0], system.R[2] = math.nan, -50
    found = compiled.stepwise(system, data, EQUATIONS, EAGER)
    assert found.log_likelihood[[0, 2]].tolist() == [-math.inf] * 2
    for a, b in zip(
        found.state + found.observation, expected.state + expected.observation, strict=True
    ):
        assert_same(a[good], b[good], 1e-6)
