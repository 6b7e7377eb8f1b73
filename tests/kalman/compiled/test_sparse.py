"""The kernel that skips zeros, against the dense Gaussian and the recursions in 400 digits."""

import math

import numpy as np
import pytest
import torch

from pyrossm import kalman
from pyrossm.kalman import compiled
from pyrossm.kalman.compiled.runtime import launch
from pyrossm.kalman.compiled.runtime.launch import Shortcuts
from pyrossm.kalman.types import EQUATIONS, Wanted
from tests.dense import CASES, assert_same, dense_moments, dense_statistics, random_problem
from tests.kalman import test_high_precision as hard
from tests.kalman.problems import noise
from tests.kalman.sparse_problems import thinned
from tests.precise import precise

ALWAYS = Shortcuts(sparse_from=0, densest=1, collapse=False)
PLAIN = Shortcuts(sparse_from=math.inf, settle=False)


@pytest.fixture
def used(monkeypatch):
    """The variants that ran."""
    variants, real = [], launch._call
    monkeypatch.setattr(launch, "_call", lambda v, x: variants.append(v) or real(v, x))
    return variants


def assert_dense(system, data, shortcuts):
    assert_same(compiled.statistics(system, data, shortcuts), dense_statistics(system, data))
    expected = dense_moments(system, data)
    assert_same(compiled.smooth(system, data, shortcuts), expected)
    assert_same(compiled.log_likelihood(system, data, shortcuts), expected.log_likelihood)


@pytest.mark.parametrize("case", [k for k in CASES if CASES[k].get("R") in ("diagonal", "zero")])
def test_matrices_without_zeros_equal_dense(case, used):
    assert_dense(*random_problem(1, **CASES[case]), ALWAYS)
    assert all(variant.sparse for variant in used)


SETTINGS = {
    "known start": {"Q": "holed"},
    "diffuse": {"diffuse": tuple(range(11)), "initial_time": 1},
    "partly diffuse, exact cells": {"diffuse": (0, 4, 9), "R": "zero", "Q": "diagonal"},
    "varying": {"diffuse": (1, 2), "varying": ("A", "Q", "C", "drift"), "T": 16},
    "ragged": {"diffuse": (1, 2, 3), "lengths": [24, 17]},
    "several tiles": {"n": 37, "T": 6, "N": 3, "batch": 1},
    "many cells": {"N": 27, "T": 4, "batch": 1, "R": "holed", "missing": 0.1},
}


@pytest.mark.parametrize("case", SETTINGS)
def test_sparse_matrices_equal_dense_whole_and_in_segments(case, used):
    given = thinned(2, **SETTINGS[case])
    sums, moments = dense_statistics(*given), dense_moments(*given)
    for shortcuts in (Shortcuts(), Shortcuts(tape_words=1), Shortcuts(fold=False)):
        assert_same(compiled.statistics(*given, shortcuts), sums)
        assert_same(compiled.smooth(*given, shortcuts), moments)
        assert_same(compiled.log_likelihood(*given, shortcuts), moments.log_likelihood)
    assert [variant.sparse for variant in used] == [True] * 9


@pytest.mark.parametrize("transposed", [False, True])
def test_long_rows_and_columns_equal_dense(transposed):
    system, data = thinned(9, n=19, T=8, batch=1, diffuse=(0, 1))
    A = 0.9 * torch.eye(19).roll(1, 0).double()
    A[3], A[17], A[:, 8] = 0.2 * noise(3, 19)
    assert_dense(system._replace(A=(A.T if transposed else A)[None, None]), data, Shortcuts())


def test_a_full_noise_covariance_and_stepwise_sums_equal_dense():
    given = thinned(3, T=20, R="full", diffuse=(0, 5, 6), batch=1)
    assert_same(compiled.stepwise(*given, EQUATIONS), dense_statistics(*given, EQUATIONS))


@pytest.mark.parametrize("wanted", [Wanted((), ()), Wanted((1, 4, 10), (0, 3, 4))])
def test_the_wanted_sums_equal_dense(wanted):
    system, data = thinned(4, diffuse=(0, 1, 2, 7), batch=1)
    expected = dense_statistics(system, data)
    skipped = [[k for k in range(11) if k not in states] for states in wanted]
    for sums in (expected.state, expected.observation):
        sums.score[..., skipped[0]] = sums.gram[..., skipped[0]] = math.nan
        sums.gram[:, skipped[0]] = math.nan
    for square in (expected.state.outer, expected.state.precision):
        diagonal = square.diagonal(0, 1, 2).clone()
        square[:, skipped[1]] = square[..., skipped[1]] = math.nan
        square.diagonal(0, 1, 2).copy_(diagonal)
    found = compiled.statistics(system._replace(wanted=wanted), data)
    assert_same(found, expected)
    assert all(x.isfinite().all() for x in (*found.state, *found.observation))


@pytest.mark.parametrize("tape_words", [1, 1 << 23])
def test_settled_covariances_move_again_at_a_gap_and_at_a_fold(tape_words):
    system, data = thinned(5, T=1500, missing=0, diffuse=(0, 2), batch=1)
    data.y[0, 700:703, 0] = math.nan
    for job in (compiled.statistics, compiled.smooth):
        found = job(system, data, Shortcuts(tape_words=tape_words))
        assert_same(found, job(system, data, PLAIN), 1e-9)


@pytest.mark.parametrize("case", hard.CASES)
def test_smoothed_moments_keep_their_digits(case):
    given, expected = hard.solved(case)
    found, sd = compiled.smooth(*given, ALWAYS), np.sqrt(np.einsum("tii->ti", expected.cov))
    assert found.log_likelihood.item() == pytest.approx(expected.log_likelihood, abs=1e-4)
    assert np.abs((found.mean[0].numpy() - expected.mean) / sd).max() < 1e-5
    assert np.abs((found.cov[0].numpy() - expected.cov) / sd[:, None] / sd[..., None]).max() < 1e-4


def test_a_fold_that_the_later_data_swamp_is_done_again_without(used):
    given, expected = hard.solved("long season")
    found = compiled.smooth(*given, ALWAYS)
    sd = np.sqrt(np.einsum("tii->ti", expected.cov))
    assert np.abs((found.cov[0].numpy() - expected.cov) / sd[:, None] / sd[..., None]).max() < 1e-10
    assert len(used) == 2


@pytest.mark.parametrize("case", hard.UNDETERMINED)
def test_an_undetermined_start_gives_the_limit(case):
    system, data = hard.UNDETERMINED[case]()
    expected = precise(system._replace(A=system.A.round(decimals=12)), data)
    found = compiled.smooth(system, data, ALWAYS)
    assert found.log_likelihood.item() == pytest.approx(expected.log_likelihood, abs=1e-8)
    np.testing.assert_allclose(found.mean[0], expected.mean, atol=1e-7)


def test_a_lag_of_an_exact_cell_stays_degenerate_through_a_fold():
    """Column 1 repeats column 0 three rows later, so only its first three cells have a density."""
    system, data = thinned(
        6, n=12, T=30, batch=1, missing=0, state_inputs=0, obs_inputs=0, R="zero"
    )
    A = torch.diag(torch.ones(11), -1).double()
    A[0, 0], A[0, 11] = 0.3, 0.7
    y, unit = noise(33), torch.eye(12).double()
    system = system._replace(
        **{name: 0 * getattr(system, name) for name in ("drift", "offset", "P0")},
        A=A[None, None],
        Q=unit[0].diag()[None, None],
        C=unit[None, None, [0, 3]] * 0.7,
        diffuse=tuple(range(12)),
        initial_time=1,
    )
    data = data._replace(y=torch.stack([y[3:], y[:-3]], 1)[None])
    found = kalman.statistics(system, data)
    assert found.degenerate == 27
    assert found.log_likelihood.item() == pytest.approx(precise(system, data).log_likelihood)


@pytest.mark.parametrize("names", [("Q", "R"), ("A", "drift")])
def test_a_deferred_gradient_equals_dense_where_entries_are_zero_too(names, used, monkeypatch):
    monkeypatch.setattr(compiled, "MANY_STATES", 0)
    system, data = thinned(8, T=16, batch=1, diffuse=(2, 3), Q="holed")
    state, observation = dense_statistics(system, data)[2:4]
    expected = {
        "A": state.score[..., :11],
        "drift": state.score[..., -1],
        "Q": (state.outer - state.precision) / 2,
        "R": (observation.outer - observation.precision) / 2,
    }
    inputs = [getattr(system, name).requires_grad_() for name in names]
    value = kalman.log_likelihood(system, data)
    assert [variant.job for variant in used] == ["log_likelihood"]
    for name, found in zip(names, torch.autograd.grad(value, inputs), strict=True):
        assert_same(found[:, 0], expected[name])


@pytest.mark.parametrize("through", [torch.Tensor.numpy, torch.Tensor.detach])
def test_a_deferred_gradient_is_that_of_arrays_refilled_before_backward(through, monkeypatch):
    monkeypatch.setattr(compiled, "MANY_STATES", 0)
    system, data = thinned(8, T=16, batch=1, diffuse=(2, 3))
    expected = dense_statistics(system, data).state.score[..., -1]
    value = kalman.log_likelihood(system._replace(drift=system.drift.requires_grad_()), data)
    for x in (data.y, system.C):
        through(x)[:] = 1.0
    assert_same(torch.autograd.grad(value, system.drift)[0][:, 0], expected)


def test_a_bad_member_spoils_no_other():
    system, data = thinned(7, batch=4, diffuse=(0, 1))
    expected = dense_statistics(system, data)
    system.A[1, 0, 3, 3], system.Q[2] = math.nan, math.inf
    found = compiled.statistics(system, data)
    assert found.log_likelihood[1:3].tolist() == [-math.inf] * 2
    assert_same(found.state.score[::3], expected.state.score[::3])
