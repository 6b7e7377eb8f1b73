import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

import pyrossm
from pyrossm import EMGuide, ModelError, StateSpaceModel, TimeVarying
from tests.quadrature import autoregression, exact, log_posterior, series

Y = torch.from_numpy(series())[:, None]


def latent(model, *args):
    return poutine.trace(model).get_trace(*args).stochastic_nodes


def test_the_joint_density_is_the_prior_times_the_likelihood():
    point = {"A_free": [0.6], "Q_free": [0.7], "R_free": [0.4]}
    given = {name: torch.tensor(x, dtype=torch.float64) for name, x in point.items()}
    trace = poutine.trace(poutine.condition(autoregression(), given)).get_trace(Y)
    assert float(trace.log_prob_sum()) == pytest.approx(log_posterior(0.6, 0.7, 0.4, series()))


def test_the_view_decides_whether_the_states_are_a_site():
    plain, model = StateSpaceModel(1, 1), autoregression()
    assert (latent(plain, Y), latent(model, Y)) == (["states"], ["A_free", "Q_free", "R_free"])
    plain.view, model.view = "marginal", "states"
    assert (latent(plain, Y), latent(model, Y)[-1]) == ([], "states")
    with pytest.raises(ModelError, match="Did you mean `states`"):
        model.view = "state"


@pytest.mark.parametrize("view", ["marginal", "states"])
@pytest.mark.parametrize("particles", [1, 3])
def test_the_em_guide_ignores_priors_even_where_they_are_zero(view, particles):
    model = StateSpaceModel(2, 1, A={"prior": "Uniform(2, 3)"}, C=[[1, 1]], Q={"prior": "LKJ(2)"})
    model.view, y = view, torch.stack([Y, -Y])
    elbo = Trace_ELBO(particles, vectorize_particles=particles > 1, max_plate_nesting=0)
    loss = elbo.differentiable_loss(model, EMGuide(model), y)
    expected = -model.log_likelihood(y).sum()
    torch.testing.assert_close(loss, expected)
    slopes = (torch.autograd.grad(x, list(model.parameters())) for x in (loss, expected))
    torch.testing.assert_close(*slopes)


def test_pyro_nuts_takes_the_object_that_em_fitted():
    model = pyrossm.fit(autoregression(), Y).model
    mcmc = MCMC(NUTS(model, max_tree_depth=4), 150, 60, disable_progbar=True)
    mcmc.run(Y)
    draws = torch.cat([mcmc.get_samples()[f"{name}_free"] for name in "AQR"], 1)
    assert (np.abs(draws.mean(0).numpy() - exact().mean) < 0.5 * exact().sd).all()
    predicted = Predictive(model, mcmc.get_samples(), parallel=True)(steps=7)
    assert predicted["y"].shape == (150, 7, 1)
    torch.testing.assert_close(predicted["A"].flatten(), draws[:, 0])


@pytest.mark.parametrize(
    "guide", ["AutoNormal", "AutoMultivariateNormal", "AutoDelta", "AutoNormalMessenger"]
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_autoguides_step_with_vectorised_particles_and_a_batch(guide, dtype):
    y = torch.randn(4, 30, 2)
    model = StateSpaceModel(2, 2, A="free", Q="free", P0="stationary", dtype=dtype)
    model = pyrossm.with_priors(model, y)
    guide = getattr(autoguide, guide)(model)
    elbo = Trace_ELBO(3, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), elbo)
    losses = [svi.step(y) for _ in range(12)]
    assert np.isfinite(losses).all()
    assert losses[-1] < losses[0]


def test_each_particle_counts_a_batch_once():
    model, y = autoregression(), torch.stack([Y, -Y, 2 * Y])
    guide = autoguide.AutoDelta(model)
    one = Trace_ELBO().loss(model, guide, y)
    assert Trace_ELBO(3, vectorize_particles=True).loss(model, guide, y) == pytest.approx(one)


def test_inside_a_plate_each_series_has_its_own_draw():
    model, y = autoregression(), torch.stack([Y, -Y, 2 * Y])
    with poutine.trace() as tracer, pyro.plate("series", 3):
        model(y)
    nodes = tracer.trace.nodes
    draws = [nodes[name]["value"].flatten().numpy() for name in "AQR"]
    expected = sum(log_posterior(*p, s[:, 0].numpy()) for *p, s in zip(*draws, y, strict=True))
    assert float(tracer.trace.log_prob_sum()) == pytest.approx(expected)


@pytest.mark.parametrize("parallel", [False, True])
def test_prior_predictive_draws_have_the_moments_of_the_priors(parallel):
    model = StateSpaceModel(1, 1, 1, B=dist.Normal(2.0, 0.5), Q=0.01, R=0.01, m0=0)
    y = Predictive(model, num_samples=150, parallel=parallel)(u=torch.ones(4, 1))["y"]
    assert y.shape == (150, 4, 1)
    assert [y[:, -1].mean(), y[:, -1].std()] == pytest.approx([8, 2], abs=0.45)


def test_the_marginal_takes_batches_of_a_programs_own_matrices():
    model, A = autoregression(), torch.tensor([0.2, 0.9], dtype=torch.float64, requires_grad=True)
    Q = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)
    marginal = model.marginal(steps=len(Y), A=A.view(2, 1, 1), Q=Q.view(3, 1, 1, 1), R=0.4)
    assert (marginal.batch_shape, marginal.event_shape) == ((3, 2), (80, 1))
    point = A.detach().numpy(), Q.numpy()[:, None], 0.4
    expected = log_posterior(*point, series()) - log_posterior(*point, [])
    np.testing.assert_allclose(marginal.log_prob(Y).detach(), expected)
    np.testing.assert_allclose(marginal.log_prob(series()).detach(), expected)
    wider = marginal.expand((5, 3, 2))
    assert wider.log_prob(Y).shape == (5, 3, 2)
    draws = wider.rsample((100,))
    stationary = Q[:, None] / (1 - A**2) + 0.4
    torch.testing.assert_close(draws.var((0, 1, 4, 5)), stationary, rtol=0.1, atol=0)
    assert (torch.autograd.grad(draws.square().sum(), A)[0] > 0).all()


def test_the_marginal_takes_a_time_varying_matrix_and_refuses_a_wrong_one():
    model, R = StateSpaceModel(1, 2, C=[1, 1], P0=1), torch.rand(6, 2).double().diag_embed()
    y, declared = torch.randn(6, 2), StateSpaceModel(1, 2, C=[1, 1], P0=1, R=TimeVarying(R))
    found = model.marginal(y, R=TimeVarying(R)).log_prob(y)
    torch.testing.assert_close(found, declared.log_likelihood(y))
    for wrong, words in [
        ({"R": torch.ones(2, 2)}, "declared diagonal"),
        ({"offset": torch.ones(3)}, r"must be \(..., 2\)"),
        ({"drfit": torch.ones(1)}, "Did you mean `drift`"),
    ]:
        with pytest.raises(ModelError, match=words):
            model.marginal(y, **wrong)


def test_a_failed_factorisation_is_a_divergence_for_pyro_nuts():
    model, y = StateSpaceModel(1, 1, R=0.01, m0=0), 0.01 * Y[:10]

    def program():
        Q = pyro.sample("Q", dist.Normal(torch.tensor(0.0, dtype=torch.float64), 1))
        pyro.sample("y", model.marginal(y, Q=Q), obs=y)

    kernel = NUTS(program, step_size=0.5, adapt_step_size=False, max_tree_depth=3)
    mcmc = MCMC(kernel, 20, 0, {"Q": torch.tensor(0.05).double()}, disable_progbar=True)
    mcmc.run()
    assert mcmc.diagnostics()["divergences"]["chain 0"]
    assert mcmc.get_samples()["Q"].isfinite().all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("A", ["diagonal", "free"])
def test_a_traced_potential_equals_the_plain_one_away_from_where_it_was_traced(A):
    y = torch.cat([Y, Y.flip(0)], 1)[:20]
    model = pyrossm.with_priors(StateSpaceModel(2, 2, A=A, Q="free", P0="stationary"), y)
    (start, plain, *_), (_, traced, *_) = (
        initialize_model(model, (y,), jit_compile=jit) for jit in (False, True)
    )
    for size in (0.1, 1.0):
        point = {name: size * torch.randn_like(x) for name, x in start.items()}
        torch.testing.assert_close(potential_grad(traced, point), potential_grad(plain, point))


def test_the_states_view_draws_y_with_the_shape_of_the_data():
    drawn = Predictive(StateSpaceModel(2, 3, C="free"), num_samples=4)(steps=7)
    assert (drawn["y"].shape, drawn["states"].shape) == ((4, 7, 3), (4, 8, 2))


def test_a_guide_may_draw_the_states_in_another_precision():
    model = StateSpaceModel(1, 1, P0=1)
    path = torch.linspace(0, 1, len(Y) + 1)[:, None]
    single, double = (
        poutine.trace(poutine.condition(model, {"states": x})).get_trace(Y).log_prob_sum()
        for x in (path, path.double())
    )
    assert single == double


@pytest.mark.parametrize("states", [1, 2])
def test_an_autoguide_stays_inside_a_bounded_and_stationary_A(states):
    declared = {"A": {"structure": "free", "bounds": (-1, 1)}, "m0": "free", "P0": "stationary"}
    y = torch.randn(30, states, dtype=torch.float64).cumsum(0)
    model = pyrossm.with_priors(StateSpaceModel(states, states, **declared), y)
    guide = autoguide.AutoNormal(model, init_scale=0.5)
    svi = SVI(model, guide, pyro.optim.Adam({}), Trace_ELBO(50, 0, vectorize_particles=True))
    assert np.isfinite([svi.step(y) for _ in range(3)]).all()
