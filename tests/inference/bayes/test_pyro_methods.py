"""Pyro's own SVI and NUTS as methods of `fit`, against quadrature."""

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import pyrossm
from pyrossm import StateSpaceModel
from pyrossm.errors import ConfigError
from pyrossm.inference.bayes import convergence, sampling
from pyrossm.kalman import compiled
from tests.inference.test_devices import FAR, Accelerator
from tests.quadrature import autoregression, exact, series

Y = 1e6 * np.random.default_rng(0).normal(size=12)


def white_noise():
    R = {"prior": "InverseGamma(3, 1e12)"}
    return StateSpaceModel(1, 1, C=0, Q=1, m0=0, R=R)


@pytest.fixture(scope="module")
def by_nuts():
    """Its first 75 draws are too few, so it draws on up to `max_iter`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_DRAWS", 75)
        patch.setattr(convergence, "_HOPELESS_R_HAT", np.inf)
        return pyrossm.fit(white_noise(), Y, method="pyro_nuts", chains=2, warmup=40, max_iter=190)


def test_nuts_draws_from_the_conjugate_posterior_in_any_units(by_nuts):
    draws = by_nuts.posterior.values.log()
    logs = np.log(stats.invgamma.ppf(np.arange(0.5, 2000) / 2000, 9, scale=1e12 + Y @ Y / 2))
    assert draws.shape == (2, 150, 1)
    assert draws.mean() == pytest.approx(logs.mean(), abs=0.35 * logs.std())
    assert draws.std() == pytest.approx(logs.std(), rel=0.25)
    assert (by_nuts.status, by_nuts.posterior.divergences) == ("max_iter", 0)
    assert by_nuts.history.shape == (190,)


def test_a_fit_by_pyros_nuts_answers_as_any_posterior_does(by_nuts, tmp_path):
    evidence = stats.multivariate_t.logpdf(Y, shape=np.eye(12) * 1e12 / 3, df=6)
    found = by_nuts.log_evidence()
    assert (found.method, found.value) == ("bridge", pytest.approx(evidence, abs=0.05))
    pyrossm.save(by_nuts, tmp_path / "fit")
    again = pyrossm.load(tmp_path / "fit")
    assert again.method == "pyro_nuts"
    assert again.posterior.values.equal(by_nuts.posterior.values)
    assert again.loo().pareto_k is not None
    assert again.forecast(1).sd.item() ** 2 == pytest.approx(by_nuts.params["R"].item(), rel=0.1)


def test_svi_is_near_quadrature():
    fit = pyrossm.fit(autoregression(), series(), method="pyro_svi")
    draws = fit.posterior.values[0].numpy()
    assert fit.converged
    assert (np.abs(draws.mean(0) - exact().mean) < 0.1 * exact().sd).all()
    np.testing.assert_allclose(draws.std(0), exact().sd, rtol=0.15)
    assert -0.15 < fit.posterior.elbo - exact().log_evidence < 0


def test_svi_on_a_pool_with_default_priors_and_a_stationary_matrix_agrees_with_the_other_svi():
    """Here Pyro's unconstrained scale is not the package's, so the ELBO needs their Jacobian."""
    model = StateSpaceModel(
        2, 1, A=[["a", "b"], [1, 0]], Q=["q", 0], C=[1, 0], R=0, P0="stationary"
    )
    y = [series(60, seed) for seed in (0, 1)]
    ours, pyros = (pyrossm.fit(model, y, pool=True, method=name) for name in ("svi", "pyro_svi"))
    assert pyros.priors == ours.priors
    assert pyros.posterior.elbo == pytest.approx(ours.posterior.elbo, abs=0.1)
    torch.testing.assert_close(pyros.params["A"], ours.params["A"], atol=0.02, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "pyro_svi", "max_iter": 2, "draws": 10},
        {"method": "pyro_nuts", "chains": 1, "warmup": 0, "draws": 2},
    ],
    ids=["svi", "nuts"],
)
def test_draws_follow_the_seed_and_the_engine_and_leave_no_trace(options, monkeypatch):
    monkeypatch.delattr(compiled, "statistics")
    state, names = torch.get_rng_state(), set(pyro.get_param_store())
    fits = [
        pyrossm.fit(white_noise(), Y, seed=seed, engine="scan", starts=1, **options)
        for seed in (0, 0, 1)
    ]
    assert [fit.posterior.values.equal(fits[0].posterior.values) for fit in fits[1:]] == [1, 0]
    assert torch.get_rng_state().equal(state)
    assert set(pyro.get_param_store()) <= names


@pytest.mark.parametrize(
    ("method", "option"), [("pyro_svi", {"chains": 2}), ("pyro_nuts", {"guide": "mean_field"})]
)
def test_a_batch_and_the_other_methods_options_are_refused(method, option):
    with pytest.raises(ConfigError, match="one fit at a time, but this is a batch of 2"):
        pyrossm.fit(white_noise(), [Y, Y], method=method)
    with pytest.raises(ConfigError, match=f"but the method is `{method}`"):
        pyrossm.fit(white_noise(), Y, method=method, **option)


def test_pyro_nuts_keeps_its_momenta_with_its_points_when_the_data_are_on_a_device(monkeypatch):
    """Pyro draws them on the device of the potential."""
    devices = []

    def run(mcmc):
        devices.append(mcmc.kernel.potential_fn({"x": torch.zeros(3).double()}).device)
        raise KeyboardInterrupt

    monkeypatch.setattr(pyro.infer.MCMC, "run", run)
    model = pyrossm.StateSpaceModel(1, 1, A="free", P0=1.0)
    with Accelerator(), pytest.raises(KeyboardInterrupt):
        pyrossm.fit(model, [0.3, 1.2, 0.7, -0.4], method="pyro_nuts", device=FAR, starts=1)
    assert devices == [torch.device("cpu")]
