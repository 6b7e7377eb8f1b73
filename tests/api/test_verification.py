"""A corrupted engine, guide or search must fail the cross-check, and a sound fit must pass it."""

import numpy as np
import pyro
import pytest
import torch

import pyrossm
from pyrossm import StateSpaceModel, families
from pyrossm.api.crosscheck.verification import verify
from pyrossm.inference.options import Options
from pyrossm.kalman import compiled
from pyrossm.model.program.distributions import PathPosterior
from tests.analysis.evidence.cases import autoregression, log_likelihood, scalar, series
from tests.structures import BANDED, WITH_MAXIMUM, declared, sample

Y = series(100)
WALK, NOISE = (x := np.random.default_rng(0).normal(size=(60, 4)))[:, :1].cumsum(0), x[:, 1:]


def check(**options):
    model = scalar(A="free", Q="diagonal", R="diagonal")
    return pyrossm.crosscheck(model, Y, methods=["em", "mle"], starts=1, **options)


def corrupt(monkeypatch, before=lambda system: system, after=lambda sums: sums):
    real = compiled.statistics
    monkeypatch.setattr(compiled, "statistics", lambda s, data: after(real(before(s), data)))


def with_state(sums, **changes):
    return sums._replace(state=sums.state._replace(**changes))


def shifted(sums):
    return sums._replace(log_likelihood=sums.log_likelihood + 0.01)


def test_a_sound_fit_has_the_dense_likelihood_by_every_route():
    found = check()
    a, q, r = found.columns["em"]
    (expected,) = log_likelihood(Y, autoregression(Y, a, q), r)
    assert found.agree
    assert found.verification["verified"] == [True, True]
    for route in ("log_likelihood", "trace", "elbo"):
        assert found.verification[route][0] == pytest.approx(expected, abs=1e-8)
    assert "gradient_error" in str(found)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"after": shifted}, "The log-likelihood at the estimate"),
        ({"before": lambda s: s._replace(R=1.01 * s.R)}, "The log-likelihood at the estimate"),
        ({"after": lambda s: with_state(s, score=s.state.score + 0.02)}, "in A[0][0] at the"),
        ({"after": lambda s: with_state(s, outer=s.state.outer * 1.001)}, "in Q[0][0] at the"),
    ],
    ids=["likelihood", "R", "score", "sums"],
)
def test_a_corrupted_kernel_fails_and_is_named(monkeypatch, fault, words):
    corrupt(monkeypatch, **fault)
    found = check()
    assert not found.agree
    assert found.verification["verified"] == [False, False]
    assert words in found.findings[0]
    assert "the `compiled` engine" in found.findings[0]


def test_a_gradient_that_is_wrong_by_a_factor_fails_though_the_maximum_is_right(monkeypatch):
    fit = pyrossm.fit(scalar(offset="free"), Y + 5, tol=1e-14)

    def doubled(s):
        return s._replace(observation=s.observation._replace(score=2 * s.observation.score))

    corrupt(monkeypatch, after=doubled)
    assert "in offset[0] near the estimate" in verify(fit, Options()).fault


def test_a_wrong_gradient_shows_at_a_variance_of_zero(monkeypatch):
    corrupt(monkeypatch, after=lambda s: with_state(s, precision=1.1 * s.state.precision))
    fit = pyrossm.fit(scalar(Q="diagonal", R="diagonal"), np.diff(NOISE[:, 0]))
    assert fit.params["Q"] == 0
    assert "in Q[0][0] at the estimate" in verify(fit, Options()).fault


def test_the_program_never_asks_the_kernel(monkeypatch):
    """Pooled series wrap the distribution of y, which must still get the other engine."""
    fit = pyrossm.fit(scalar(R="diagonal"), np.stack([Y, -Y]), pool=True, dtype="float32")
    for name in ("statistics", "log_likelihood", "smooth"):
        monkeypatch.delattr(compiled, name)
    assert verify(fit, Options(engine="sequential")).fault is None


def test_a_posterior_is_verified_too(monkeypatch):
    corrupt(monkeypatch, after=shifted)
    found = pyrossm.crosscheck(scalar(offset="free"), Y, methods=["map", "svi"])
    assert found.verification["verified"] == [False, False]


def test_a_corrupted_guide_fails(monkeypatch):
    real = PathPosterior.log_prob
    monkeypatch.setattr(PathPosterior, "log_prob", lambda *given: 1.001 * real(*given))
    assert "The ELBO of the model with EMGuide" in check().findings[0]


def test_a_search_that_wrongly_says_converged_fails():
    fit = pyrossm.fit(scalar(R="diagonal", offset="free"), Y, max_iter=0, starts=1)
    fit.status = "converged"
    assert "stopped short of a maximum" in verify(fit, Options()).fault


def test_a_verification_that_cannot_run_is_no_agreement(monkeypatch):
    monkeypatch.setattr(PathPosterior, "log_prob", lambda *_: 1 / 0)
    found = check()
    assert (found.agree, found.verification["trace"]) == (False, [None, None])
    assert "could not be run" in found.findings[0]


def walks(**matrices):
    return StateSpaceModel(3, 3, P0="diffuse", **matrices)


SOUND = {
    **{
        name: (declared(**WITH_MAXIMUM[name]), sample(), {})
        for name in ("stationary", "radius at most", "known first state", "row without noise")
    },
    "singular Q": (walks(Q="free"), [WALK + NOISE], {}),
    "singular Q in float32": (walks(Q="free"), [WALK + NOISE], {"dtype": "float32"}),
    "nearly singular Q": (walks(Q=BANDED), [WALK + NOISE], {}),
    "tiny known Q": (StateSpaceModel(1, 1, Q=1e-22, drift="free"), [100 + Y], {}),
    "state without effect": (StateSpaceModel(2, 1, C=[1, 0], A="diagonal"), [Y], {}),
    "small units": (StateSpaceModel(1, 1), [1e-6 * Y], {}),
    "large units": (StateSpaceModel(1, 1), [1e6 * Y], {"dtype": "float32"}),
    "high level": (StateSpaceModel(1, 1, A="free", drift="free"), [1e6 + Y], {}),
    "pooled": (scalar(R="diagonal"), [[Y[:30], Y[30:], Y]], {"pool": True, "memory_gb": 1e-4}),
    "family": (families.PopulationGrowth(), [np.exp(Y)], {"transform": "log"}),
    "prior": (scalar(Q={"prior": "LogNormal(0, 1)"}, name="a.b"), [Y], {"method": "map"}),
}


@pytest.mark.parametrize("name", SOUND)
def test_no_false_alarm(name):
    model, data, options = SOUND[name]
    fit = pyrossm.fit(model, *data, starts=1, **options)
    assert verify(fit, Options(memory_gb=options.get("memory_gb"))).fault is None


def test_verifying_leaves_the_generator_the_store_and_the_callers_trace_alone():
    state, names = torch.get_rng_state(), set(pyro.get_param_store())
    model = scalar(R="diagonal")
    with pyro.poutine.trace() as outer, torch.inference_mode():
        assert pyrossm.crosscheck(model, Y, methods=["em", "mle"]).agree
    assert torch.get_rng_state().equal(state)
    assert set(pyro.get_param_store()) <= names
    assert not outer.trace.nodes


@pytest.mark.parametrize("members", [slice(None), slice(7, 8)], ids=["all", "one lane"])
def test_a_kernel_that_is_wrong_only_in_a_batch_fails(monkeypatch, members):
    """Batches run in vector lanes, which is other machine code than a single point's."""

    def noisier(system):
        R = system.R.clone()
        R[members] *= 1.01 if len(R) > 2 else 1
        return system._replace(R=R)

    corrupt(monkeypatch, before=noisier)
    assert check().verification["verified"] == [False, False]


def test_the_likelihood_that_a_sampler_saw_is_verified(monkeypatch):
    with monkeypatch.context() as during:
        corrupt(during, after=lambda s: shifted(s) if len(s.log_likelihood) > 2 else s)
        fit = pyrossm.fit(scalar(offset="free"), Y, method="svi", draws=50)
    assert "The log-likelihood near the estimate" in verify(fit, Options()).fault


def test_a_model_declared_in_inference_mode_is_verified():
    with torch.inference_mode():
        assert check().agree
