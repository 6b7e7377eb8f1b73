import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import stats

import pyrossm
from experiments import calibration, hierarchical
from experiments.benchmark import nuts
from pyrossm.inference.bayes.target import Target


def test_ranks_are_uniform_with_a_full_covariance():
    model = pyrossm.StateSpaceModel(**calibration.MODELS["two correlated walks"])
    for found in calibration.ranks(model, 60, seed=0).values():
        assert stats.chisquare(calibration.histogram(found)).pvalue > 0.001


def test_the_benchmark_gives_both_samplers_the_same_posterior():
    model = nuts.declare(4, "cpu")
    y, z = model.simulate(30, seed=0).y, torch.linspace(-1, 1, 24).double().view(2, 12)
    target = Target(model, model._observe(y))
    ours = target.evaluate(z, torch.zeros(2, dtype=torch.long)).density
    theirs = [-nuts.potential(model.C, y, point).item() for point in z]
    assert ours.diff().item() == pytest.approx(np.diff(theirs).item())


def test_each_population_has_the_likelihood_of_its_own_rate():
    with torch.random.fork_rng():
        y = hierarchical.simulate(3, 12)[1]
        trace = poutine.trace(hierarchical.program).get_trace(y)
    trace.compute_log_prob()
    mean, spread, deviation, Q, R = (
        trace.nodes[name]["value"] for name in ("mean", "spread", "deviation", "Q", "R")
    )
    for k, rate in enumerate(mean + spread * deviation):
        alone = pyrossm.StateSpaceModel(1, 1, drift=rate, Q=Q, R=R, P0="diffuse")
        torch.testing.assert_close(trace.nodes["y"]["log_prob"][k], alone.log_likelihood(y[k]))
