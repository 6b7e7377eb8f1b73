import numpy as np
import pytest
from statsmodels.multivariate.factor_rotation import rotate_factors

import pyrossm
from pyrossm import families

C = np.random.default_rng(0).normal(size=(6, 3))


def known(C, Q):
    model = families.DynamicFactors(observed=6, states=len(Q), C=C, Q=Q, R=1, offset=0)
    return pyrossm.fit(model, model.simulate(150, seed=0).y)


@pytest.mark.parametrize("rotation", ["principal", "varimax"])
def test_loadings_depend_only_on_what_is_identified(rotation):
    turn = np.random.default_rng(1).normal(size=(3, 3))
    found = families.loadings(known(C, np.eye(3)), rotation).to_numpy()
    other = families.loadings(known(C @ np.linalg.inv(turn), turn @ turn.T), rotation)
    np.testing.assert_allclose(found, other, atol=1e-8)
    np.testing.assert_allclose(found @ found.T, C @ C.T, atol=1e-10)


def test_varimax_agrees_with_statsmodels():
    expected = rotate_factors(C, "varimax", tol=1e-7, max_tries=5000)[0]
    expected = (expected * np.sign(expected.sum(0)))[:, np.argsort(-(expected**2).sum(0))]
    found = families.loadings(known(C, np.eye(3)), "varimax")
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_free_c_and_q_reach_the_same_maximum_and_count():
    y = known(C[:, :2], np.eye(2)).data.y
    lower, free = (
        pyrossm.fit(families.DynamicFactors(observed=6, states=2, **matrices), y, starts=1)
        for matrices in ({}, {"C": "free", "Q": "free"})
    )
    assert free.log_likelihood == pytest.approx(lower.log_likelihood, abs=1e-5)
    assert free.criteria()["n_identified"] == lower.n_params == 11 + 6 + 6


def test_bic_finds_the_number_of_factors():
    y = known(C[:, :2], np.eye(2)).data.y
    model = families.DynamicFactors(observed=6, R="scalar")
    choice = families.choose_factors(model, y, states=[1, 2, 3], starts=1)
    assert choice.fit.model.states == 2
    assert choice.table["n_identified"][2] == 11 + 6 + 1
