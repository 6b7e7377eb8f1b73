"""Whole fits, and all that they offer, on the pretend device of `tests/accelerator.py`."""

import ast
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from pyro import poutine

import pyrossm
from pyrossm import families, kalman
from pyrossm.kalman import engines
from pyrossm.kalman.torch.fused import FusedEngine
from tests import computed
from tests.accelerator import FAR, HOST, ONE_AT_A_TIME, Accelerator, quick_accelerator
from tests.dense import assert_same, dense_statistics, random_problem
from tests.families.test_registry import case, every_family
from tests.kalman.problems import uncompiled
from tests.structures import WITH_MAXIMUM, declared, sample


def test_a_matrix_may_be_declared_on_the_device():
    with Accelerator():
        A = torch.tensor([[0.5]], device=FAR)
        model = pyrossm.StateSpaceModel(1, 1, A=A, P0="stationary", device=FAR)
        assert model.smooth(np.arange(4.0)).mean.device == FAR


def test_the_accelerator_refuses_to_mix():
    with Accelerator(), pytest.raises(AssertionError, match="mixes"):
        torch.ones(2, device=FAR).sin() + torch.from_numpy(np.ones(2))


@pytest.mark.parametrize(
    "names",
    [
        ("free observation", "linear", "variance of a fixed shape", "known first state"),
        ("stationary", "bounded variances"),
        ("radius exactly", "equicorrelated", "banded"),
        ("bounded sum", "time-varying noise", "row without noise", "diffuse"),
        ("bounded coefficients", "row without noise", "time-varying noise"),
    ],
)
def test_a_fit_stays_on_its_device(names):
    changes = {key: x for name in names for key, x in WITH_MAXIMUM[name].items()}
    model, data = declared(**changes), sample()
    options = {"starts": 2, "max_iter": 2}
    expected = pyrossm.fit(model, *data, **options)
    with Accelerator():
        found = pyrossm.fit(model, *data, device=FAR, **options)
        assert found.params["A"].device == found.history.device == FAR
        assert found.boundary == expected.boundary
        repr(found)
        pyrossm.fit(found.model, *data, accelerate=False, max_iter=1)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)


def test_a_program_runs_on_the_default_device():
    y, priors = sample(6)[0][:, :2], {"A": {"prior": "Normal(0, 0.3)"}, "Q": {"prior": "LKJ(2)"}}

    def density(**place):
        model = pyrossm.StateSpaceModel(2, 2, P0="stationary", **priors, **place)
        return poutine.trace(poutine.seed(model, 0)).get_trace(y).log_prob_sum()

    with torch.random.fork_rng():
        expected = density()
        with Accelerator(default=True):
            found = density(device=FAR)
            assert found.device == FAR
    assert found.item() == pytest.approx(expected.item())


@pytest.mark.parametrize("default", ["device", "dtype"])
def test_torchs_defaults_change_no_result(default, tmp_path):
    """With the real `meta` as the default device, any tensor that went there would raise."""
    y, options = np.nan_to_num(sample(20)[0][:, 0]), {"starts": 2, "max_iter": 3}

    def results():
        model = families.Structural(season=2)
        fit = pyrossm.fit(model, y, **options)
        pyrossm.save(fit, tmp_path / "fit.safetensors")
        bayesian = pyrossm.with_priors(pyrossm.StateSpaceModel(1, 1, P0=1.0), y)
        posterior = pyrossm.fit(bayesian, y, method="svi", draws=100, **options).posterior
        return [
            pyrossm.load(tmp_path / "fit.safetensors").forecast(2).mean,
            fit.criteria()["aic"],
            families.components(fit).to_numpy(copy=True),
            pyrossm.EMGuide(model).step(y),
            bayesian.sample_prior(2, seed=0).simulate(3, seed=0).y,
            posterior.states(2, seed=0),
        ]

    expected = results()
    torch.set_default_device(FAR) if default == "device" else torch.set_default_dtype(torch.float64)
    try:
        found = results()
    finally:
        torch.set_default_device(None)
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected)


def test_no_decomposition_is_called_but_through_on_host():
    with Accelerator(), pytest.raises(AssertionError, match="on a device"):
        torch.linalg.eigh(torch.eye(2, device=FAR))
    calls = [
        f"{path.name}:{node.lineno}"
        for path in Path(pyrossm.__file__).parent.rglob("*.py")
        if "linalg" in (text := path.read_text("utf-8"))
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in ONE_AT_A_TIME
        if not ast.unparse(node.func).startswith(("np.", "scipy.", "linalg."))
    ]
    assert not calls


def test_auto_fuses_a_large_batch_on_a_device(monkeypatch):
    engine = FusedEngine(uncompiled)
    monkeypatch.setattr(engines, "FUSED", engine)
    shape = {"n": 1, "N": 1, "varying": ("C",), "diffuse": (0,), "lengths": [4, 6]}
    system, data = random_problem(**shape)
    with Accelerator():
        far = system.map(lambda x: x.to(FAR)), kalman.Data(*(x.to(FAR) for x in data[:4]))
        assert engines.choose("auto", *far) is engines.SCAN
        monkeypatch.setattr("pyrossm.kalman.torch.fused.WORTH_COMPILING", 12)
        found = kalman.statistics(*far)
        assert found.initial.score.device == FAR
    assert engine.ready
    assert_same(found, dense_statistics(system, data))


Y = np.random.default_rng(0).normal(size=(2, 24, 1))
Y = Y + 0.7 * np.random.default_rng(1).normal(size=Y.shape).cumsum(1)
Y[:, 5] = np.nan


def numbers(result):
    """The numbers in a result and in its fields, once it has been shown in every way."""
    repr(result)
    if hasattr(result, "to_frame"):
        result.to_frame()
    if isinstance(result, torch.Tensor):
        return [result.detach().cpu().double()]
    if isinstance(result, tuple | list):
        return [x for part in result for x in numbers(part)]
    fields = result if isinstance(result, dict) else getattr(result, "__dict__", {"": result})
    kinds = torch.Tensor | float
    return [torch.as_tensor(x).detach().cpu() for x in fields.values() if isinstance(x, kinds)]


def assert_as_on_the_host(answer):
    """`answer(device)` gives the same numbers on both."""
    expected = numbers(answer(HOST))
    with quick_accelerator():
        found = numbers(answer(FAR))
    assert expected
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5, equal_nan=True)


def with_plot(name, result):
    getattr(pyrossm.plot, name)(result, Figure())
    return result


QUESTIONS = {
    "summary": lambda fit: fit.summary(),
    "interval": lambda fit: fit.interval(lambda p: p["Q"][..., 0, 0] / p["R"][..., 0, 0]),
    "smooth": lambda fit: fit.smooth(),
    "impute": lambda fit: fit.impute(),
    "forecast": lambda fit: (x := with_plot("forecast", fit.forecast(2)), x.paths(2)),
    "update": lambda fit: fit.update(np.ones((*fit.batch_shape, 1, 1))).forecast(1),
    "backtest": lambda fit: fit.backtest(start=20, refit="never"),
    "impulse_response": lambda fit: fit.impulse_response(2),
    "residuals": lambda fit: ((x := fit.residuals()).innovations, x.observation, x.state),
    "diagnostics": lambda fit: torch.tensor(fit.diagnostics().tests["statistic"].tolist()),
    "loo": lambda fit: fit.loo(),
    "predictive_check": lambda fit: fit.predictive_check(draws=5),
}
OF_A_MAXIMUM = {
    "criteria": lambda fit: (fit.criteria(), fit.standard_errors("complete")),
    "profile": lambda fit: with_plot("profile", fit.profile("R[0][0]")),
    "bootstrap": lambda fit: (x := fit.bootstrap(3), x.summary(), x.states()),
    "resampling": lambda fit: fit.forecast(1, draws=fit.bootstrap(3, "innovations")),
    "refits": lambda fit: (fit.backtest(start=22, starts=1), fit.lfo(start=22, starts=1)),
    "evidence": lambda fit: fit.log_evidence(),
}
OF_A_POSTERIOR = {
    "draws": lambda fit: (fit.posterior.mean, fit.posterior.states(2)),
    "evidence": lambda fit: fit.log_evidence(),
}
METHODS = {
    "em": {},
    "map": {},
    "svi": {"draws": 100},
    "nuts": {"draws": 30, "warmup": 20, "chains": 2},
}


@cache
def fitted(method, device):
    y = Y if method == "em" else Y[0]
    model = pyrossm.StateSpaceModel(1, 1, P0="diffuse", initial_time=1)
    fit = pyrossm.fit(model, y, method=method, starts=1, device=device, **METHODS[method])
    assert fit.data.y.device == device
    return fit


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("method", "question"),
    [
        pytest.param(method, question, id=f"{method} {name}")
        for method, questions in {
            "em": QUESTIONS | OF_A_MAXIMUM,
            "map": {"summary": QUESTIONS["summary"]},
            "svi": QUESTIONS | OF_A_POSTERIOR,
            "nuts": {"summary": QUESTIONS["summary"], "draws": OF_A_POSTERIOR["draws"]},
        }.items()
        for name, question in questions.items()
    ],
)
def test_a_fit_answers_on_its_device(method, question):
    assert_as_on_the_host(lambda device: question(fitted(method, device)))


@pytest.mark.parametrize("method", ["em", "svi"])
def test_a_fit_is_saved_on_one_device_and_loaded_on_another(method, tmp_path):
    def forecast(device):
        pyrossm.save(fitted(method, device), tmp_path / "fit.safetensors")
        fits = [pyrossm.load(tmp_path / "fit.safetensors", device=x) for x in (HOST, device)]
        assert [fit.params["Q"].device for fit in fits] == [HOST, device]
        return [fit.forecast(1) for fit in fits]

    assert_as_on_the_host(forecast)


@every_family
def test_a_family_starts_and_steps_on_a_device(name):
    def answers(device):
        model, data = case(name)
        fit = pyrossm.fit(model, *data, starts=2, max_iter=2, device=device)
        return fit.log_likelihood, fit.smooth()

    assert_as_on_the_host(answers)


@pytest.mark.parametrize("name", computed.CASES)
def test_a_computed_model_starts_and_steps_on_a_device(name):
    own = computed.CASES[name]

    def answers(device):
        value = own.model(device=device).log_likelihood(own.y(), **own.rows)
        assert value.item() == pytest.approx(own.log_likelihood())
        fit = pyrossm.fit(own.model(), own.y(), **own.rows, starts=1, max_iter=1, device=device)
        return fit.log_likelihood, fit.impute(), fit.loo()

    assert_as_on_the_host(answers)
