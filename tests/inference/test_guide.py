import copy

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO

import pyrossm
from tests.dense import dense_log_likelihood, dense_moments
from tests.structures import WITH_MAXIMUM, declared, sample

SINGULAR = {"R": [0.3, 0, 0.2], "Q": ["free", 0], "P0": "zero"}
CASES = [
    "free",
    "initial time 1",
    "time-varying noise",
    "diffuse",
    "stationary",
    "row without noise",
]


def problem(model, y, u, v):
    with torch.no_grad():
        return model._layout.system(model._values()), model._observe(y, u, v).flat(())


@pytest.mark.parametrize("changes", [*(WITH_MAXIMUM[name] for name in CASES), SINGULAR])
def test_elbo_is_the_log_likelihood_on_every_draw(changes):
    model, (y, u, v) = declared(**changes), sample()
    expected = float(dense_log_likelihood(*problem(model, y, u, v)))
    guide = pyrossm.EMGuide(model)
    for _ in range(3):
        assert -Trace_ELBO().loss(model, guide, y, u=u, v=v) == pytest.approx(expected, abs=1e-7)


def test_elbo_counts_a_batch_once_with_vectorised_particles():
    model, (y, u, v) = declared(Q="diagonal"), sample(10)
    batch = np.stack([y, y + 1])
    elbo = Trace_ELBO(num_particles=3, vectorize_particles=True, max_plate_nesting=0)
    loss = elbo.loss(model, pyrossm.EMGuide(model), batch, u=u, v=v)
    assert -loss == pytest.approx(
        sum(float(dense_log_likelihood(*problem(model, x, u, v))) for x in batch)
    )


def test_guide_draws_from_the_posterior_and_knows_its_density():
    model, (y, u, v) = declared(initial_time=1), sample(2)
    moments = dense_moments(*problem(model, y, u, v))
    (first, second), lag = moments.cov[0], moments.lag_cov[0, 0]
    cov = torch.cat([torch.cat([first, lag.T], 1), torch.cat([lag, second], 1)])
    posterior = torch.distributions.MultivariateNormal(moments.mean.flatten(), cov)
    with poutine.seed(rng_seed=0), pyro.plate("draws", 20_000):
        site = poutine.trace(pyrossm.EMGuide(model)).get_trace(y, u, v).nodes["states"]
    draws = site["value"].detach().flatten(1)
    torch.testing.assert_close(draws.mean(0), posterior.mean, atol=0.03, rtol=0)
    torch.testing.assert_close(draws.T.cov(), cov, atol=0.03, rtol=0)
    torch.testing.assert_close(site["fn"].log_prob(site["value"]), posterior.log_prob(draws))


def test_svi_with_the_guide_follows_the_exact_gradient():
    model, (y, u, v) = declared(Q="diagonal", A={"bounds": [-1, 1]}), sample()
    twin = copy.deepcopy(model)
    twin.log_likelihood(y, u, v).backward()
    SVI(model, pyrossm.EMGuide(model), pyro.optim.SGD({"lr": 1e-3}), Trace_ELBO()).step(y, u, v)
    for moved, start in zip(model.parameters(), twin.parameters(), strict=True):
        torch.testing.assert_close(moved, start + 1e-3 * start.grad)


def test_models_and_copies_share_no_state():
    first, (y, u, v) = declared(Q="diagonal"), sample()
    Trace_ELBO().loss(first, pyrossm.EMGuide(first), y, u, v)
    others = [declared(Q="diagonal"), copy.deepcopy(first)]
    pyrossm.EMGuide(first).step(y, u, v)
    stepped = first.Q.detach().clone()
    for other in others:
        Trace_ELBO().loss(other, pyrossm.EMGuide(other), y, u, v)
        assert other.Q.equal(torch.eye(2).double())
        pyrossm.EMGuide(other).step(2 * y, u, v)
    assert first.Q.equal(stepped)


def test_textbook_fit_repeats_the_guides_step():
    changes = {"A": {"init": 0.3}, "R": {"structure": "diagonal", "init": 2}}
    model, data = declared(**changes), sample()
    fit = pyrossm.fit(model, *data, accelerate=False, max_iter=3)
    guide = pyrossm.EMGuide(model)
    heights = [guide.step(*data) for _ in range(3)] + [model.log_likelihood(*data)]
    torch.testing.assert_close(fit.history, torch.stack(heights[1:]))
    torch.testing.assert_close(fit.params["A"], model.A)
    assert fit.steps == {"em": 3, "direct": 0, "quasi_newton": 0, "boundary": 0}
