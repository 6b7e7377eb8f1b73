"""The figures by which a posterior is judged, where their corrections matter."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import pyrossm
from pyrossm.inference.bayes.diagnostics import split_r_hat


def test_r_hat_sees_chains_that_differ_only_in_spread():
    """Equations 4, 14 and 15 of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""
    draws = np.random.default_rng(0).normal(size=(4, 400)) * [[1], [1], [1], [4]]
    ranks = stats.rankdata(abs(draws - np.median(draws))).reshape(8, 200)
    scores = stats.norm.ppf((ranks - 3 / 8) / (ranks.size + 1 / 4))
    within, between = scores.var(1, ddof=1).mean(), 200 * scores.mean(1).var(ddof=1)
    expected = math.sqrt((199 * within + between) / 200 / within)
    assert expected > 1.1
    assert split_r_hat(draws) == pytest.approx(expected, rel=1e-4)


def test_the_elbo_is_the_evidence_for_a_gaussian_cut_by_a_wall():
    """The two offsets have independent half-normal priors, and the first is near zero."""
    offset = {"structure": ["a + b", "a - b"], "bounds": (0, math.inf), "prior": "Normal(0, 1)"}
    model = pyrossm.StateSpaceModel(1, 2, C="zero", Q=1, R=1, m0=0, P0=1, offset=offset)
    y = np.random.default_rng(0).normal(size=(10, 2))
    y += [0.15, 2] - y.mean(0)

    def joint(mean, column):
        return stats.halfnorm.pdf(mean, scale=2**0.5) * stats.norm.pdf(column, mean).prod()

    evidence = sum(math.log(quad(joint, 0, 6, (column,), epsabs=0)[0]) for column in y.T)
    assert pyrossm.fit(model, y, method="svi").posterior.elbo == pytest.approx(evidence, abs=0.06)
