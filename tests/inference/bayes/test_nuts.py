import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import pyrossm
from pyrossm import ConfigError, DataError, ModelError, ResourceError, StateSpaceModel
from pyrossm.api.fitting import fit_with
from pyrossm.inference.bayes.nuts_trajectory import make_point, transitions
from pyrossm.inference.bayes.target import Target
from pyrossm.inference.options import Options
from tests.quadrature import autoregression, exact, series

SHORT = {"method": "nuts", "warmup": 30, "draws": 20}


def test_default_nuts_matches_quadrature(sampled):
    mean = np.array([sampled.params[name].item() for name in "AQR"])
    sd = np.array([sampled.posterior.sd[name].item() for name in "AQR"])
    assert sampled.converged
    assert (np.abs(mean - exact().mean) < 0.1 * exact().sd).all()
    np.testing.assert_allclose(sd, exact().sd, rtol=0.15)
    assert sampled.log_likelihood == pytest.approx(sampled.model.log_likelihood(series()).item())


def test_transitions_keep_a_skewed_and_a_walled_law_invariant():
    """The log of a Gamma(2) variable, and a wide normal cut at zero."""

    def density(x, chains):
        outside = x[:, 1] < 0
        log = np.where(outside, -np.inf, 2 * x[:, 0] - np.exp(x[:, 0]) - x[:, 1] ** 2 / 18)
        return log, np.c_[2 - np.exp(x[:, 0]), -x[:, 1] / 9], log, outside

    rng, count = np.random.default_rng(0), 20_000
    x = np.c_[np.log(rng.gamma(2, size=count)), 3 * np.abs(rng.normal(size=count))]
    point = make_point(x, x, density(x, None))
    with np.errstate(all="ignore"):
        point = transitions(density, point, np.full(count, 0.8), 12, rng).point[-1]
    assert abs(np.corrcoef(point[:, 0], x[:, 0])[0, 1]) < 0.05
    assert stats.kstest(np.exp(point[:, 0]), stats.gamma(2).cdf).pvalue > 0.01
    assert stats.kstest(point[:, 1], stats.halfnorm(0, 3).cdf).pvalue > 0.01


def test_a_failed_factorisation_is_a_divergence(monkeypatch):
    working = Target.log_likelihood

    def failing(self, values, problem):
        """An indefinite Q wherever A is large."""
        values = values.clone()
        values[values[:, 0] > 0.8, 1] = -5.0
        return working(self, values, problem)

    monkeypatch.setattr(Target, "log_likelihood", failing)
    fit = pyrossm.fit(autoregression(), series(), **SHORT)
    assert (fit.status, fit.converged) == ("divergent", False)
    assert fit.posterior.divergences > 0
    assert fit.posterior.draws["A"].max() <= 0.8


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"method": "nuts", "max_iter": 1}, "max_iter"),
        ({"method": "nuts", "max_iter": 20}, "max_iter"),
        (SHORT | {"chains": 1}, "not_mixed"),
        ({"method": "svi", "max_iter": 0, "draws": 50}, "max_iter"),
        ({"method": "svi", "max_iter": 5, "draws": 50}, "max_iter"),
    ],
)
def test_a_short_run_is_never_converged(options, status):
    fit = pyrossm.fit(autoregression(), series(), **options)
    assert (fit.status, fit.converged) == (status, False)
    assert fit.message in repr(fit)


class Interrupting:
    """A checkpoint that ends the run after so many saves."""

    def __init__(self, saves):
        self.states, self.saves = {}, saves

    def due(self):
        return True

    def save(self, key, state):
        self.states[key] = {name: x.clone() for name, x in state.items()}
        self.saves -= key in ("nuts", "svi")
        if self.saves == 0:
            self.saves = -1
            raise KeyboardInterrupt

    def load(self, key):
        return self.states.get(key)


@pytest.mark.parametrize("options", [SHORT | {"draws": 60}, {"method": "svi", "draws": 50}])
@pytest.mark.parametrize("left", [1, 12])
def test_an_interrupted_run_resumes_to_the_same_draws(options, left):
    arguments, unbroken = (autoregression(), series(), None, None), Interrupting(-1)
    whole = fit_with(*arguments, Options(**options, checkpoint=unbroken))
    checkpoint = Interrupting(-unbroken.saves - 1 - left)
    with pytest.raises(KeyboardInterrupt):
        fit_with(*arguments, Options(**options, checkpoint=checkpoint))
    resumed = fit_with(*arguments, Options(**options, checkpoint=checkpoint))
    assert torch.equal(resumed.posterior.values, whole.posterior.values)
    assert torch.equal(resumed.history, whole.history)
    assert -checkpoint.saves - 1 == left


@pytest.mark.parametrize("options", [SHORT, {"method": "svi", "draws": 50}])
def test_draws_depend_on_the_seed_alone(options):
    state, names = torch.get_rng_state(), set(pyro.get_param_store())
    fits = [pyrossm.fit(autoregression(), series(), seed=seed, **options) for seed in (1, 1, 2)]
    first, again, other = (fit.posterior.values for fit in fits)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert set(pyro.get_param_store()) <= names


@pytest.mark.parametrize("options", [SHORT | {"chains": 4}, {"method": "svi", "draws": 300}])
def test_every_draw_is_stationary_next_to_a_unit_root(options):
    model = StateSpaceModel(
        2, 1, A=[["a", "b"], [1, 0]], Q=["q", 0], C=[[1, 0]], R=0, P0="stationary"
    )
    y = np.random.default_rng(0).normal(size=100).cumsum()
    radius = torch.linalg.eigvals(pyrossm.fit(model, y, **options).posterior.draws["A"]).abs()
    assert 0.99 < radius.max() < 1


def test_a_batch_is_independent_fits_and_a_hopeless_member_spoils_no_other():
    y = np.stack([series(), np.full(80, np.nan), series()])[..., None]
    fit = pyrossm.fit(autoregression(), y, method="nuts", warmup=60, draws=100, chains=4)
    assert fit.status[1] == "empty_column"
    assert fit.posterior.values.shape == (4, 100, 3, 3)
    found = fit.posterior.values.mean((0, 1))[[0, 2]].numpy()
    assert (np.abs(found - exact().mean) < 0.3 * exact().sd).all()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "em", "draws": 10}, ConfigError, "`draws` is for svi and nuts"),
        ({"method": "svi", "chains": 2}, ConfigError, "`chains` is for nuts"),
        ({"method": "nuts", "guide": "full_rank"}, ConfigError, "`guide` is for svi"),
        ({"method": "svi", "guide": "meanfield"}, ConfigError, "Did you mean `mean_field`"),
        ({"method": "nuts", "chains": 0}, ConfigError, "at least 1"),
        ({"method": "nuts", "accelerate": False}, ConfigError, "textbook"),
        (SHORT | {"max_iter": 40}, ConfigError, "more iterations than `max_iter`"),
        ({"method": "nuts", "draws": 10**12}, ResourceError, "GB"),
    ],
)
def test_a_wrong_option_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        pyrossm.fit(autoregression(), series(), **options)


def test_a_model_without_parameters_has_a_map_fit_but_no_posterior():
    model = StateSpaceModel(1, 1, Q=1, R=1, m0=0)
    assert pyrossm.fit(model, series(), method="map").converged
    with pytest.raises(ModelError, match="no estimated entry"):
        pyrossm.fit(model, series(), method="nuts")


def test_a_posterior_that_cannot_be_normalised_is_named():
    model, y = StateSpaceModel(1, 2, C=[1, 1]), np.c_[series(), series()]
    with pytest.raises(DataError, match="no posterior.*column 1 repeats column 0"):
        pyrossm.fit(model, y, method="nuts")
    batch = np.stack([y, np.c_[series(), series(seed=1)]])
    assert pyrossm.fit(model, batch, method="svi").status.tolist() == ["unbounded", "converged"]


@pytest.mark.parametrize("options", [SHORT, {"method": "svi", "draws": 50}])
def test_a_checkpoint_of_another_posterior_is_not_resumed(options):
    """A stationary start once had a mean of zero, whatever the drift."""
    common, y = {"A": "free", "drift": "free", "P0": "stationary"}, series() + 3
    old, new = (StateSpaceModel(1, 1, m0=m0, **common) for m0 in ("zero", None))
    checkpoint = Interrupting(-1)
    fit_with(old, y, None, None, Options(**options, checkpoint=checkpoint))
    resumed, fresh = (
        fit_with(new, y, None, None, Options(**options, checkpoint=x)) for x in (checkpoint, None)
    )
    assert torch.equal(resumed.posterior.values, fresh.posterior.values)
