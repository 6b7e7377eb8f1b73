"""The route for many columns against the whole Hessian, which other tests hold to autograd's."""

import numpy as np
import pytest
import torch

import pyrossm
from pyrossm import StateSpaceModel
from pyrossm.analysis.uncertainty import information, many_columns
from pyrossm.analysis.uncertainty.information import covariance_of
from pyrossm.families import DynamicFactors, exponential_smoothing
from pyrossm.study.execution import results
from pyrossm.study.tables import write_csv

N, T = 120, 80


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(many_columns, "FEWEST_PARAMETERS", 100)


def data(seed=0, A=(0.9, 0.5), strength=1.0, exact=()):
    random = np.random.default_rng(seed)
    x = random.normal(size=(T, 2))
    for t in range(1, T):
        x[t] += np.multiply(A, x[t - 1])
    C = np.tril(random.normal(size=(N, 2)))
    np.fill_diagonal(C, 1.5)
    sd = random.uniform(0.5, 1.5, N)
    sd[list(exact)] = 0
    y = x @ (C * strength).T + sd * random.normal(size=(T, N))
    return np.where(random.random(y.shape) < 0.1, np.nan, y)


def fitted(y, v=None, pool=False, **matrices):
    declared = {"A": "diagonal", "Q": "identity", "C": "lower", "R": "diagonal", "P0": "stationary"}
    model = StateSpaceModel(2, N, 0, 0 if v is None else v.shape[1], **declared | matrices)
    return pyrossm.fit(model, y, v=v, starts=1, pool=pool)


def ragged():
    y = data()
    y[42:, : N // 2] = y[:38, N // 2 :] = y[6:, 9] = np.nan
    return fitted(y, offset="free")


def random_walks():
    model = DynamicFactors(observed=N, states=2, C="free", Q="free")
    return pyrossm.fit(model, data(A=1) + 1000, starts=1)


def computed():
    C = [[f"c{i}", f"d{i}" if i else 0] for i in range(N)]
    C[5], C[6] = ["2*c5", "d6"], ["c6 + c7", "d6"]
    return fitted(
        data(), C=C, A=[["tanh(a)", 0], [0, "b"]], offset=[f"exp(o{i}) - 5" for i in range(N)]
    )


# Each with the number of its flat directions: rotations, and changes of the factors' basis.
CASES = {
    "weak factors": (lambda: fitted(data(strength=np.array([0.5, 0.25]))), 0),
    "a variance at zero": (lambda: fitted(data(exact=(0, 7))), 0),
    "a free rotation": (lambda: fitted(data(), A="free", C="free"), 1),
    "a free basis": (random_walks, 4),
    "columns that hardly overlap": (ragged, 0),
    "inputs and one variance": (
        lambda: fitted(data(), np.linspace(0, 1, T)[:, None], D="free", R="scalar"),
        0,
    ),
    "an exact radius": (
        lambda: fitted(data(), A={"structure": "diagonal", "spectral_radius": {"exactly": 0.8}}),
        1,
    ),
    "computed entries": (computed, 0),
    "a batch": (lambda: fitted(np.stack([data(), data(1, exact=(3,))])), 0),
    "pooled series": (lambda: fitted(np.stack([data(), data()[::-1]]), pool=True), 0),
}


@pytest.mark.parametrize("case", CASES)
def test_errors_are_those_of_the_whole_hessian_to_within_what_is_said(case):
    make, lost = CASES[case]
    fit = make()
    found, exact = (covariance_of(fit, kind) for kind in ("observed", "exact"))
    assert found.factor.shape[2] < fit.n_params == exact.factor.shape[2]
    said = float(found.remainder.inaccuracy.max())
    torch.testing.assert_close(found.errors, exact.errors, rtol=2 * said, atol=0, equal_nan=True)
    assert 0 < said < 0.015
    assert found.unidentified.equal(exact.unidentified)
    assert (np.asarray(fit.criteria()["n_identified"]) == fit.n_params - lost).all()
    assert found.boundary.any() or case != "a variance at zero"
    expected = fit.standard_errors("exact")
    for name, errors in fit.standard_errors().items():
        torch.testing.assert_close(errors, expected[name], rtol=2 * said, atol=0, equal_nan=True)


def test_functions_get_their_errors_unless_they_turn_with_the_factors():
    fit = fitted(data(), A="free", C="free")

    def function(p):
        C, R = p["C"], p["R"].diagonal()
        return [C[3] @ C[90], C[50].square().sum() / R[50], R.sum(), R[1] - R[2], C[4, 0]]

    found, exact = (
        fit.interval(function, information=kind, intervals="wald").standard_error
        for kind in ("observed", "exact")
    )
    assert found.isnan().tolist() == [False] * 4 + [True]
    torch.testing.assert_close(found, exact, rtol=0.01, atol=0, equal_nan=True)


def test_the_summary_says_when_errors_are_approximated(monkeypatch):
    fit = fitted(data())
    assert "approximated, to about 0." in fit.summary().method
    assert "approximated" not in fit.summary(information="exact").method
    monkeypatch.setattr(information, "TOLERANCE", 1e-9)
    assert "approximated" not in fit.summary().method
    assert fit.standard_errors()["C"].equal(fit.standard_errors("exact")["C"])


def test_the_check_finds_blocks_that_are_wrong(monkeypatch):
    right = many_columns._given_the_states

    def wrong(*arguments):
        blocks, *rest = right(*arguments)
        return 1.1 * blocks, *rest

    monkeypatch.setattr(many_columns, "_given_the_states", wrong)
    assert "not within 2%" in information.why_exact(fitted(data()), "observed")


def test_collinear_inputs_in_every_column_are_left_to_the_whole_hessian():
    fit = fitted(data(), np.ones((T, 1)), D="free", offset="free")
    assert fit.criteria()["n_identified"] == fit.n_params - N


def test_a_run_says_what_it_leaves_out_and_how_to_ask_for_it(tmp_path, monkeypatch):
    write_csv(tmp_path / "y.csv", {f"y{k}": own for k, own in enumerate(data(A=1).T)})
    monkeypatch.setattr(results, "_MANY_PARAMETERS", 100)
    monkeypatch.setattr(exponential_smoothing, "_MOST_COLUMNS", 100)

    def run(name, errors="observed"):
        config = {
            "data": {"path": str(tmp_path / "y.csv")},
            "model": {"family": "dynamic_factors", "states": 2},
            "fit": {"starts": 1},
            "analysis": {"standard_errors": errors},
        }
        result = pyrossm.run(config, out=tmp_path / name, quiet=True)
        assert not result["incomplete"]
        return result, {"standard_errors", "criteria", "scorecard"} - result.keys()

    result, missing = run("approximated")
    assert not missing
    assert any("smoothing matrix is left out" in line for line in result["warnings"])
    assert "approximated" in (tmp_path / "approximated" / "summary.txt").read_text()

    monkeypatch.setattr(information, "TOLERANCE", 1e-9)
    result, missing = run("inaccurate")
    assert missing == {"standard_errors"}
    assert "standard_errors: exact" in result["notes"][-1]
    assert "errors are left out" in (tmp_path / "inaccurate" / "report.html").read_text()

    monkeypatch.setattr(many_columns, "_MOST_DIRECTIONS", 0)
    result, missing = run("unsuited")
    assert len(missing) == 3
    assert "and the criteria are left out" in result["notes"][-1]
    assert not run("asked", "exact")[1]
