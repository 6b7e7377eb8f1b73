"""Disturbances and innovations against conditional moments of the dense joint Gaussian."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from pyrossm import kalman
from tests.dense import CASES, Joint, assert_same, dense_log_likelihood, random_problem
from tests.kalman.problems import problem

NAMES = ["plain", "wide", "wide_holed", "singular", "varying", "at_one", "one_step", "index"]
DIFFUSE = ["diffuse", "partly_diffuse", "diffuse_exact_cells"]


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("case", NAMES + DIFFUSE)
def test_disturbances_give_each_row_given_all_the_others(case):
    system, data = random_problem(**CASES[case])
    joint = Joint(system, data, 1)
    r, N, u, D = (x[1].numpy() for x in kalman.disturbances(system, data))
    everything = joint.given(range(joint.T))
    for t, row in enumerate(joint.observations):
        g, variance, _ = everything.disturbance(joint.w[t], row)
        close(r[t], g)
        close(N[t], variance)
        seen, others = ~np.isnan(joint.y[t]), joint.given(set(range(joint.T)) - {t})
        block = np.ix_(seen, seen)
        close(np.linalg.inv(D[t][block]), others.cov(row, row)[block])
        close(np.linalg.solve(D[t][block], u[t, seen]), (joint.y[t] - others.mean(row))[seen])
        assert not u[t, ~seen].any()
        assert not D[t, ~seen].any()


@pytest.mark.parametrize("case", NAMES + DIFFUSE)
def test_innovations_give_each_row_given_the_earlier_ones(case):
    system, data = random_problem(**CASES[case])
    joint, found = Joint(system, data, 1), kalman.innovations(system, data)
    mean, cov, standardised, log_density = (x[1].numpy() for x in found)
    assert np.isfinite(log_density[-1])
    for t, row in enumerate(joint.observations):
        past, seen = joint.given(range(t)), ~np.isnan(joint.y[t])
        if past.log_likelihood == -np.inf:
            assert np.isinf(np.diag(cov[t])).all()
            assert np.isnan(standardised[t]).all()
            continue
        close(mean[t], past.mean(row))
        close(cov[t], past.cov(row, row))
        error, F = (joint.y[t] - past.mean(row))[seen], past.cov(row, row)[np.ix_(seen, seen)]
        close(standardised[t, seen], np.linalg.solve(np.linalg.cholesky(F), error))
        close(log_density[t], multivariate_normal.logpdf(error, cov=F) if seen.any() else 0)
        assert np.isnan(standardised[t, ~seen]).all()
    if not system.diffuse:
        assert_same(found.log_density.sum(1), dense_log_likelihood(system, data))


def test_a_series_that_loads_on_no_diffuse_state_has_innovations_from_the_start():
    model = {"A": np.eye(2), "Q": np.eye(2), "C": np.eye(2), "R": [1, 1], "P0": np.diag([0, 2])}
    found = kalman.innovations(*problem([[1, 3], [2, 4]], **model, diffuse=(0,)))
    assert found.standardised[0, 0, 0].isnan()
    assert found.standardised[0, 0, 1].item() == pytest.approx(3 / 2)
    assert found.standardised[0, 1, 0].item() == pytest.approx(1 / 3**0.5)


def test_densities_sum_to_the_likelihood_under_a_huge_initial_variance():
    system, data = random_problem(T=10)
    system = system._replace(P0=1e12 * torch.eye(3, dtype=torch.float64)[None])
    total = kalman.innovations(system, data).log_density.sum(1)
    assert_same(total, kalman.log_likelihood(system, data, "scan"))


@pytest.mark.parametrize("case", NAMES + DIFFUSE)
def test_the_diagonals_alone_are_those_of_the_full_matrices(case):
    system, data = random_problem(**CASES[case])
    for function, key in (
        (kalman.innovations, "cov"),
        (kalman.disturbances, "observation_precision"),
    ):
        full, alone = (getattr(function(system, data, whole), key) for whole in (True, False))
        close(alone, full.diagonal(dim1=-2, dim2=-1))
