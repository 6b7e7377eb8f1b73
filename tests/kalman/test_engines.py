"""Every engine against the dense joint Gaussian and against statsmodels."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from pyrossm import kalman
from pyrossm.errors import ConfigError
from tests.dense import CASES, assert_same, dense_moments, dense_statistics, random_problem

every_engine = pytest.mark.parametrize("engine", ["sequential", "scan", "compiled"])


@cache
def solved(case):
    problem = random_problem(list(CASES).index(case), **CASES[case])
    return problem, dense_moments(*problem), dense_statistics(*problem)


@every_engine
@pytest.mark.parametrize("case", CASES)
def test_equals_the_dense_joint_gaussian(case, engine):
    problem, moments, statistics = solved(case)
    assert_same(kalman.smooth(*problem, engine), moments)
    assert_same(kalman.statistics(*problem, engine), statistics)
    assert_same(kalman.log_likelihood(*problem, engine), moments.log_likelihood)


@pytest.mark.parametrize("T", [2, 3, 4, 5, 8, 9, 15, 16, 17])
def test_scan_is_right_at_lengths_around_powers_of_two(T):
    problem = random_problem(T, T=T, batch=1, varying=("A", "R"))
    assert_same(kalman.smooth(*problem, "scan"), dense_moments(*problem))


@every_engine
def test_sums_are_the_expected_products_of_fishers_identity(engine):
    system, data = random_problem(5, batch=1, Q="singular")
    moments = dense_moments(system, data)
    sums = kalman.statistics(system, data, engine).state
    before = torch.cat([moments.initial_mean, moments.mean[0, :-1]])
    A, Q = system.A[0, 0], system.Q[0, 0]
    noise = moments.mean[0] - before @ A.T - data.u[0] @ system.B[0, 0].T - system.drift[0]
    assert_same(Q @ sums.score[0, :, 3:-1], noise.T @ data.u[0])

    system = system._replace(initial_time=1)
    moments, sums = dense_moments(system, data), kalman.statistics(system, data, engine).state
    mean, cov, lag = moments.mean[0], moments.cov[0], moments.lag_cov[0].sum(0)
    noise = mean[1:] - mean[:-1] @ A.T - data.u[0, 1:] @ system.B[0, 0].T - system.drift[0]
    broadcast = cov[1:].sum(0) - lag @ A.T - A @ lag.T + A @ cov[:-1].sum(0) @ A.T
    assert_same(Q @ sums.score[0, :, :3], noise.T @ mean[:-1] + lag - A @ cov[:-1].sum(0))
    second = sums.count[0] * Q + Q @ (sums.outer - sums.precision)[0] @ Q
    assert_same(second, noise.T @ noise + broadcast)


@every_engine
@pytest.mark.parametrize("diffuse", [(), (0, 1, 2)])
def test_agrees_with_statsmodels(diffuse, engine):
    system, data = random_problem(1, batch=1, T=150, initial_time=1, diffuse=diffuse, R="diagonal")
    A, B, drift, Q, C, D, offset, R = (x[0, 0].numpy() for x in system[:8])
    y, u, v = (x[0].numpy() for x in data[:3])
    peer = KalmanSmoother(2, 3, tolerance=0)
    peer.bind(y.copy())
    peer["transition"], peer["selection"], peer["state_cov"] = A, np.eye(3), Q
    peer["design"], peer["obs_cov"], peer["obs_intercept"] = C, np.diag(R), (v @ D.T + offset).T
    # Its intercept at t drives the step out of x_t.
    peer["state_intercept"] = (np.roll(u, -1, 0) @ B.T + drift).T
    known = {"constant": system.m0[0].numpy(), "stationary_cov": system.P0[0].numpy()}
    peer.initialize(
        Initialization(3, "diffuse") if diffuse else Initialization(3, "known", **known)
    )
    expected, found = peer.smooth(), kalman.smooth(system, data, engine)

    # It counts log(2 pi) / 2 for the cells that the diffuse states absorb, and KFAS does not.
    value = expected.llf_obs.sum() + len(diffuse) * math.log(2 * math.pi) / 2
    assert found.log_likelihood.item() == pytest.approx(value, rel=1e-10)
    assert_same(found.mean[0], torch.tensor(expected.smoothed_state.T))
    assert_same(found.cov[0], torch.tensor(expected.smoothed_state_cov.T))
    assert_same(found.filtered_mean[0, 5:], torch.tensor(expected.filtered_state.T[5:]))
    lag = np.moveaxis(expected.smoothed_state_autocov, -1, 0)
    assert_same(found.lag_cov[0, 5:], torch.tensor(lag[5:-1]))


@every_engine
@pytest.mark.parametrize("R", ["full", "diagonal"])
@pytest.mark.parametrize(
    ("name", "factor"),
    [("A", math.nan), ("A", 1e200), ("Q", -50), ("R", -50), ("R", math.inf), ("P0", math.inf)],
)
def test_a_bad_member_spoils_no_other(name, factor, R, engine):
    system, data = random_problem(2, batch=3, R=R)
    spoilt = getattr(system, name).clone()
    spoilt[1] *= factor
    for method in (kalman.smooth, kalman.statistics):
        found = method(system._replace(**{name: spoilt}), data, engine)
        assert found.log_likelihood[1] == -math.inf
        assert_same(others(found), others(method(system, data, engine)), 1e-12)


def others(result):
    return type(result)(*map(others, result)) if isinstance(result, tuple) else result[::2]


def test_a_wrong_engine_is_named():
    with pytest.raises(ConfigError, match="no engine `scna`. Did you mean `scan`"):
        kalman.smooth(*random_problem(), "scna")
