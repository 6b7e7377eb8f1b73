"""A fit's `engine` and `memory_gb` hold for all that is asked of it."""

import numpy as np
import pytest

import pyrossm
from pyrossm import families
from pyrossm.kalman import engines
from pyrossm.kalman.torch.filtering import batch_size

Y = np.random.default_rng(0).normal(size=(40, 12, 1)).cumsum(1)
SHORT = {"draws": 10, "warmup": 10, "chains": 2}

QUESTIONS = {
    "summary": lambda fit: fit.summary(),
    "profile": lambda fit: fit.profile("drift[0]"),
    "bootstrap": lambda fit: fit.bootstrap(3).states(),
    "smooth": lambda fit: fit.smooth(),
    "impute": lambda fit: fit.impute(),
    "forecast": lambda fit: fit.forecast(2).paths(2),
    "update": lambda fit: fit.update([1.5, 2.0]).forecast(1),
    "backtest": lambda fit: fit.backtest(starts=1),
    "diagnostics": lambda fit: fit.diagnostics(),
    "loo": lambda fit: fit.loo(),
    "predictive_check": lambda fit: fit.predictive_check(draws=5),
    "compare": lambda fit: pyrossm.compare({"only": fit}),
    "evidence": lambda fit: fit.log_evidence("laplace"),
    "extinction": lambda fit: families.extinction_risk(fit, [5], threshold=0.1),
}


@pytest.fixture
def passes(monkeypatch):
    """The engine and the number of members of each pass."""
    seen, choose = [], engines.choose

    def spy(engine, system, data):
        seen.append((engine, batch_size(system, data)))
        return choose(engine, system, data)

    monkeypatch.setattr(engines, "choose", spy)
    return seen


def growth(y, **options):
    model = families.PopulationGrowth(P0="diffuse", R=0.1)
    return pyrossm.fit(model, np.exp(y), transform="log", starts=1, **options)


@pytest.fixture(scope="module")
def reloaded(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.safetensors"
    pyrossm.save(growth(Y[0], engine="sequential"), path)
    return path


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_pass_uses_the_fit_s_engine(question, reloaded, passes):
    QUESTIONS[question](pyrossm.load(reloaded))
    assert {engine for engine, _ in passes} == {"sequential"}


def test_so_do_a_posterior_s_paths_and_components(passes):
    fit = pyrossm.fit(families.level(), Y[0], method="nuts", engine="sequential", **SHORT)
    fit.posterior.states(2)
    families.components(fit)
    assert {engine for engine, _ in passes} == {"sequential"}


@pytest.mark.parametrize("question", ["smooth", "forecast", "diagnostics", "loo"])
def test_a_small_budget_cuts_a_batch_into_pieces(question, passes):
    for memory_gb, whole in ((None, True), (2e-5, False)):
        fit = growth(Y, memory_gb=memory_gb)
        passes.clear()
        QUESTIONS[question](fit)
        assert (max(size for _, size in passes) == len(Y)) == whole
