import copy

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from scipy import optimize, stats

import pyrossm
from pyrossm.inference.em import step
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
        return model._local_parameterisation.system(model._values()), model._observe(y, u, v).flat(
            ()
        )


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


def assert_same_iterations(model, data, pool=False, steps=3):
    model._restart(model._values().detach(), torch.ones_like(model._given()))
    fit = pyrossm.fit(model, *data, accelerate=False, max_iter=steps, pool=pool, tol=0)
    # A new guide for the last step shows that nothing rests on what a guide remembers.
    guides = [pyrossm.EMGuide(model)] * (steps - 1) + [pyrossm.EMGuide(model)]
    objective_values = [guide.step(*data) for guide in guides]
    torch.testing.assert_close(fit.history[..., :-1], torch.stack(objective_values[1:], -1))
    torch.testing.assert_close(fit.params, model.matrices(), rtol=1e-6, atol=1e-8)
    return fit


@pytest.mark.parametrize(
    ("name", "direct"),
    [
        ("free", 0),
        ("bounded coefficients", 0),
        ("radius at most", 0),
        ("stationary", 0),
        ("known first state", 3),
        ("row without noise", 3),
    ],
)
def test_textbook_fit_repeats_the_guides_step(name, direct):
    fit = assert_same_iterations(declared(**WITH_MAXIMUM[name]), sample())
    assert fit.steps == {"em": 3, "direct": direct, "quasi_newton": 0, "boundary": 0}


@pytest.mark.parametrize("pool", [False, True])
def test_textbook_fit_repeats_the_guides_step_on_a_batch(pool):
    model = declared(m0={"bounds": [-0.2, 5]}, P0="zero", Q="diagonal")
    data = [np.stack(x) for x in zip(sample(), sample(seed=1), strict=True)]
    if not pool:
        model = pyrossm.fit(model, *data, max_iter=0, starts=1).model
    assert_same_iterations(model, data, pool)


def test_steps_reach_the_maximum_of_the_default_model_whose_first_state_has_no_variance():
    rng = np.random.default_rng(1)
    y = 50 + rng.normal(size=40).cumsum() + rng.normal(size=40)
    shared = np.minimum.outer(*[np.arange(1, 41)] * 2)

    def loss(x):
        cov = np.exp(x[1]) * shared + np.exp(x[2]) * np.eye(40)
        return -stats.multivariate_normal.logpdf(y, np.full(40, x[0]), cov)

    best = optimize.minimize(loss, [50, 0, 0])
    guide = pyrossm.EMGuide(model := pyrossm.StateSpaceModel(1, 1))
    objective_values = [guide.step(y) for _ in range(100)]
    assert objective_values[-1] == pytest.approx(-best.fun, abs=1e-3)
    assert model.m0.item() == pytest.approx(best.x[0], abs=0.02)


def test_a_step_sees_data_and_parameters_that_changed_since_the_last():
    model, (y, u, v) = declared(Q="diagonal"), sample()
    guide, y = pyrossm.EMGuide(model), torch.from_numpy(y)
    guide.step(y, u, v)
    for change in (lambda: y.mul_(2), lambda: setattr(model, "Q", np.eye(2)), lambda: None):
        change()
        expected = float(dense_log_likelihood(*problem(model, y, u, v)))
        assert guide.step(y, u, v) == pytest.approx(expected)


def test_a_step_that_would_descend_is_not_taken_in_silence(monkeypatch):
    monkeypatch.setattr(step, "m_step", lambda _, point, **__: 100 * point.values)
    model = declared(Q="diagonal")
    with pytest.warns(RuntimeWarning, match="would lower the likelihood"):
        pyrossm.EMGuide(model).step(*sample())
    assert model.Q.equal(torch.eye(2).double())
