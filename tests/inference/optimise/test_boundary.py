"""A root on the unit circle is a boundary like any other."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from pyrossm import ModelError, StateSpaceModel, fit

T = 100
NOISE, V = (
    np.random.default_rng(0).normal(size=(T, 2)),
    np.random.default_rng(1).normal(size=(T, 1)),
)
WAVE = 3 * np.sin(0.7 * np.arange(T) + 1) + NOISE[:, 0]
AR2 = {"A": [["a", "b"], [1, 0]], "Q": ["q", 0]}


def fixed_cycle(y, regressors):
    """The maximum for a sinusoid with a random amplitude and phase, plus a regression and noise."""
    lags = np.subtract.outer(np.arange(T), np.arange(T))

    def loss(p):
        cov = np.exp(p[1]) * np.cos(p[0] * lags / 100) + np.exp(p[2]) * np.eye(T)
        return -multivariate_normal(regressors @ p[3:], cov).logpdf(y)

    return -minimize(loss, [70, 1.5, 0, *np.linalg.lstsq(regressors, y)[0]]).fun


@pytest.mark.parametrize(
    ("declaration", "level", "held"),
    [
        (AR2, 0, ["b"]),
        (AR2 | {"drift": ["d", 0]}, 10, ["b"]),
        ({"A": [["a", "b"], ["-b", "a"]], "Q": "scalar"}, 0, ["a", "b"]),
    ],
)
def test_a_complex_pair_ends_on_the_circle_and_says_so(declaration, level, held):
    model = StateSpaceModel(2, 1, obs_inputs=1, C=[1, 0], P0="stationary", **declaration)
    y = WAVE + level + V[:, 0]
    result = fit(model, y, v=V, starts=8)
    expected = fixed_cycle(y, np.c_[V, np.ones(T)] if level else V)
    assert (result.status, result.boundary) == ("converged", held)
    assert result.log_likelihood == pytest.approx(expected, abs=2e-3)
    assert 1 - np.abs(np.linalg.eigvals(result.params["A"])).max() == pytest.approx(1e-6, rel=1e-3)
    assert "unit circle" in result.warnings[0]
    assert "`b`" in result.warnings[0]
    # Least squares, as the sinusoid is all but known.
    error = (result.params["R"].item() / (V**2).sum()) ** 0.5
    assert result.standard_errors()["D"].item() == pytest.approx(error, rel=0.05)


def test_a_lone_root_on_its_bound_is_said_in_the_same_words():
    model = StateSpaceModel(1, 1, obs_inputs=1, A="free", P0="stationary")
    y = 5 + np.diff(NOISE[:, 0], prepend=0) + V[:, 0]
    result = fit(model, np.stack([NOISE[:, 1].cumsum(), y])[..., None], v=V)
    assert result.boundary[1] == ["A[0][0]"]
    assert result.warnings[0].startswith("In series 1: The fit ends with a root")
    assert result.standard_errors()["D"].isfinite().all()


def test_a_root_near_the_circle_is_no_boundary():
    y = np.random.default_rng(2).normal(size=3000).cumsum()
    result = fit(StateSpaceModel(2, 1, **AR2, C=[1, 0], R=0, P0="stationary"), y, starts=2)
    assert np.abs(np.linalg.eigvals(result.params["A"])).max() > 0.999
    assert (result.status, result.boundary, result.warnings) == ("converged", [], [])


def started_at(A, Q):
    return {"A": {"structure": AR2["A"], "init": A}, "Q": {"structure": AR2["Q"], "init": Q}}


def test_a_repeated_root_on_the_circle_costs_the_noise_no_standard_error():
    y = np.arange(T) / 2 + np.random.default_rng(5).normal(size=(T, 4))[:, 0]
    start = started_at([[1.99999, -0.999997], [1, 0]], 5e-7)
    result = fit(StateSpaceModel(2, 1, **start, C=[1, 0], P0="stationary"), y, starts=1)
    # As for the residuals about a straight line.
    error = result.params["R"].item() * (2 / (T - 2)) ** 0.5
    assert result.standard_errors()["R"].item() == pytest.approx(error, rel=0.05)


def test_the_summary_puts_no_root_on_the_boundary_that_the_fit_does_not():
    roots = np.array([1 - 2e-5, 0.98])
    start = started_at([[roots.sum(), -roots.prod()], [1, 0]], 1e-5)
    model = StateSpaceModel(2, 1, **start, C=[1, 0], P0="stationary")
    result = fit(model, 5 + NOISE[:, 0], starts=1, max_iter=0)
    assert result.boundary == []
    assert "on boundary" not in set(result.summary(intervals="wald").table["note"])


@pytest.mark.parametrize("init", [[[1.1, 0.2], [0.2, 0.9]], 1.1, 1])
@pytest.mark.parametrize("structure", ["free", "scalar"])
def test_an_explosive_init_is_named(structure, init):
    A = {"structure": structure, "init": np.max(init) if structure == "scalar" else init}
    with pytest.raises(ModelError, match="the `init` of A has an eigenvalue of modulus 1"):
        StateSpaceModel(2, 2, A=A, P0="stationary")


@pytest.mark.parametrize(
    "A",
    [
        [[1.5, "b"], [1, 0]],
        [[1.95, "b"], [1, 0]],
        [[1.999, "b"], [1, 0]],
        [[2.5, "b", "c"], [1, 0, 0], [0, 1, 0]],
        [[1.3, "b"], ["c", "d"]],
        [["2 + a", 0], [0, "3 - b"]],
        {"structure": [["a", "b"], [1, 0]], "bounds": [-0.9, -0.6]},
    ],
)
def test_a_declaration_that_can_be_stationary_is_accepted_and_fitted(A):
    n = 2 if isinstance(A, dict) else len(A)
    model = StateSpaceModel(n, 1, A=A, Q="scalar", C=np.ones(n), P0="stationary")
    start = fit(model, WAVE, starts=4, max_iter=1)
    for one in (model, start.model):
        assert np.abs(np.linalg.eigvals(one.A.detach())).max() < 1


@pytest.mark.parametrize(
    "A", [[[2.5, "b"], [1, 0]], [["a", "1 - a"], [1, 0]], [["a", "1 - a"], ["1 - b", "b"]]]
)
def test_a_declaration_that_cannot_be_stationary_is_refused(A):
    with pytest.raises(ModelError, match="fixed entries and bounds leave it an eigenvalue"):
        StateSpaceModel(2, 2, A=A, P0="stationary")
