"""Whole fits: where they end, and what they say about it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy.optimize import minimize

import pyrossm
from pyrossm import StateSpaceModel, fit
from pyrossm.inference.em import step
from tests.structures import WITH_MAXIMUM, declared, sample

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()


def level(**changes):
    return StateSpaceModel(1, 1, **changes)


def walk(steps, seed=0, noise=1.0, columns=1):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(steps, 1)).cumsum(0) + noise * rng.normal(size=(steps, columns))


@pytest.mark.parametrize("name", WITH_MAXIMUM)
def test_em_and_mle_reach_the_same_maximum(name):
    model, data = declared(**WITH_MAXIMUM[name]), sample()
    by_em, by_mle = (fit(model, *data, method=method, starts=4) for method in ("em", "mle"))
    assert (by_em.status, by_mle.status) == ("converged", "converged")
    assert by_em.log_likelihood == pytest.approx(by_mle.log_likelihood, abs=1e-6)
    assert by_em.log_likelihood == pytest.approx(by_em.model.log_likelihood(*data).item(), abs=1e-9)
    assert len(by_em.history) == by_em.iterations == sum(by_em.steps.values())
    assert (by_em.history.diff() > -1e-10).all()
    assert by_mle.steps["em"] == 0


@pytest.mark.parametrize("name", ["scalar", "known first state", "row without noise"])
def test_textbook_em_reaches_the_maximum_too(name):
    model, data = declared(**WITH_MAXIMUM[name]), sample()
    slow, quick = fit(model, *data, accelerate=False, tol=1e-6), fit(model, *data)
    assert slow.converged
    assert slow.log_likelihood == pytest.approx(quick.log_likelihood, abs=1e-5)
    assert (slow.steps["direct"] > 0) == (name != "scalar")


def test_nile_gives_the_published_estimates():
    """Durbin and Koopman (2012), section 2.10; the log-likelihood is the one that KFAS reports."""
    result = fit(level(P0="diffuse", initial_time=1), NILE)
    assert result.log_likelihood == pytest.approx(-632.5456, abs=1e-4)
    assert result.params["R"].item() == pytest.approx(15099, rel=1e-4)
    assert result.params["Q"].item() == pytest.approx(1469.1, rel=2e-4)


def test_arma_equals_statsmodels():
    A, C = [["free", 0], [1, 0]], {"structure": [1, "free"], "bounds": [-1, 1]}
    model = StateSpaceModel(2, 1, A=A, Q=["free", 0], C=C, R=0, offset="free", P0="stationary")
    peer = sm.tsa.ARIMA(NILE / 100, order=(1, 0, 1)).fit()
    assert fit(model, NILE / 100).log_likelihood == pytest.approx(peer.llf, abs=1e-4)


@pytest.mark.parametrize("engine", ["sequential", "scan"])
def test_every_engine_gives_the_same_fit(engine):
    model, y = level(drift="free"), walk(25)
    expected = fit(model, y, starts=2).log_likelihood
    assert fit(model, y, starts=2, engine=engine).log_likelihood == pytest.approx(
        expected, abs=1e-7
    )


def test_the_model_is_left_unchanged_and_the_seed_decides():
    model, data = declared(**WITH_MAXIMUM["lower"]), sample()
    before, state = model._values().clone(), torch.get_rng_state()
    first, second = (fit(model, *data, seed=3) for _ in range(2))
    assert model._values().equal(before)
    assert torch.get_rng_state().equal(state)
    assert first.history.equal(second.history)
    assert first.params["C"].equal(second.params["C"])


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6), (1, 50)])
@pytest.mark.parametrize(
    "declaration",
    [
        {"states": 2, "drift": "equal", "Q": "free", "R": "scalar"},
        {"states": 2, "A": "diagonal", "drift": "free", "R": "scalar"},
        {"states": 1, "Q": 1, "C": "free", "offset": "free", "P0": 0},
        {"states": 1, "A": "free", "C": [1, "free"], "offset": "free", "P0": "stationary"},
    ],
)
def test_units_and_level_do_not_matter(declaration, scale, shift):
    model, y = StateSpaceModel(observed=2, **declaration), walk(80, columns=2) * [1, 2]
    plain, moved = fit(model, y, starts=4), fit(model, scale * y + shift, starts=4)
    assert moved.converged
    assert moved.log_likelihood + y.size * np.log(scale) == pytest.approx(
        plain.log_likelihood, abs=1e-5
    )
    torch.testing.assert_close(moved.params["R"] / scale**2, plain.params["R"], rtol=2e-3, atol=0)


@pytest.mark.parametrize("first", [1, 51])
def test_a_straight_line_is_all_process_noise_wherever_it_starts(first):
    result = fit(level(P0="diffuse", initial_time=1), first + np.arange(8.0))
    assert result.params["Q"].item() == pytest.approx(1, abs=1e-4)
    assert (result.params["R"].item(), result.boundary) == (0, ["R[0][0]"])
    assert result.converged


def test_a_variance_that_starts_at_zero_leaves_it():
    R = {"structure": "diagonal", "init": 0}
    result = fit(level(R=R, P0="diffuse", initial_time=1), NILE, starts=1)
    assert result.params["R"].item() == pytest.approx(15099, rel=1e-4)


def test_a_free_covariance_loses_rank_when_its_maximum_is_there():
    y = walk(100, columns=2)
    common = fit(StateSpaceModel(1, 2, C=[1, "free"], offset=[0, "free"], R="scalar"), y)
    result = fit(StateSpaceModel(2, 2, Q="free", R="scalar"), y)
    assert result.log_likelihood == pytest.approx(common.log_likelihood, abs=1e-6)
    assert result.boundary == ["Q[0][0]", "Q[1][0]", "Q[1][1]"]


def test_rival_maxima_are_found_and_reported():
    """One factor for two unrelated pairs of columns: each pair is a maximum."""
    rng = np.random.default_rng(1)
    y = np.repeat(rng.normal(size=(80, 2)), 2, 1) + rng.normal(size=(80, 4)) * [
        0.5,
        0.5,
        0.52,
        0.52,
    ]
    result = fit(StateSpaceModel(1, 4, A=0, Q=1, C="free", P0=1), y)

    def loss(p):
        cov = np.outer(p[:4], p[:4]) + np.diag(p[4:] ** 2)
        return (
            40 * np.linalg.slogdet(2 * np.pi * cov)[1] + (y * np.linalg.solve(cov, y.T).T).sum() / 2
        )

    tops = [
        -minimize(loss, [*start, 0.7, 0.7, 0.7, 0.7]).fun for start in ([1, 1, 0, 0], [0, 0, 1, 1])
    ]
    assert result.log_likelihood == pytest.approx(max(tops), abs=1e-5)
    assert all((result.maxima - top).abs().min() < 1e-4 for top in tops)


def test_a_double_eigenvalue_on_the_radius_is_a_maximum():
    """An AR(2) whose roots both want to be 1, held to 0.6, is (1 - 0.6 B)²."""
    A = {"structure": [["free", "free"], [1, 0]], "spectral_radius": 0.6}
    model = StateSpaceModel(2, 1, A=A, Q=["free", 0], C=[1, 0], R=0, P0=1)
    result = fit(model, walk(100, noise=0).cumsum(0), starts=4)
    assert result.converged
    np.testing.assert_allclose(result.params["A"][0], [1.2, -0.36], atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "mle"}, {"accelerate": False}])
def test_the_iteration_cap_is_never_convergence(options):
    result = fit(level(), NILE, max_iter=2, **options)
    assert (result.status, result.converged, result.iterations) == ("max_iter", False, 2)


def test_a_drop_in_likelihood_is_never_convergence(monkeypatch):
    monkeypatch.setattr(step, "m_step", lambda objective, point, **_: point.values * 100)
    result = fit(level(P0="diffuse", initial_time=1), NILE, accelerate=False)
    assert (result.status, result.converged, result.iterations) == ("descended", False, 0)


@pytest.mark.parametrize("R", ["diagonal", "free"])
@pytest.mark.parametrize("options", [{}, {"method": "mle"}, {"accelerate": False}])
def test_a_duplicated_column_is_named(R, options):
    y = pd.DataFrame(walk(60, columns=2), columns=["north", "south"]).assign(copy=lambda d: d.north)
    result = fit(StateSpaceModel(1, 3, C="free", Q=1, R=R, P0=1), y, max_iter=500, **options)
    assert (result.status, result.converged) == ("unbounded", False)
    assert "`north`" in result.message
    assert "`copy`" in result.message
    assert all(x.isfinite().all() for x in (*result.params.values(), result.history))


def test_an_unbounded_corner_is_named_and_the_true_maximum_returned():
    """With the first state estimated at time 1, R = 0 fits the first cell exactly."""
    result = fit(level(initial_time=1), walk(40, noise=2))
    assert result.converged
    assert result.params["R"].item() > 0.1
    assert "unbounded" in result.warnings[0]


def test_tiny_declared_noise_is_no_collapse():
    y = walk(50, noise=1e-7, columns=2)
    assert fit(StateSpaceModel(1, 2, C=[1, 1], R=1e-14, P0=1), y).converged


@pytest.mark.parametrize(
    "declaration",
    [
        {
            "observed": 1,
            "A": [["free", "free"], [1, 0]],
            "Q": ["free", 0],
            "C": [1, 0],
            "drift": "free",
        },
        {"observed": 2, "C": [[1, 0], [1, 1]], "R": [0, "free"], "A": "diagonal"},
    ],
)
def test_fits_move_with_zero_variances(declaration):
    model = StateSpaceModel(2, P0=1, **declaration)
    y = walk(60, columns=model.observed) + 5
    start, result = fit(model, y, max_iter=0, starts=1), fit(model, y)
    assert result.converged
    assert result.log_likelihood > start.log_likelihood + 0.1


def test_gaps_everywhere_still_fit():
    y = walk(60, columns=2)
    y[0], y[::2, 0], y[1::2, 1] = np.nan, np.nan, np.nan
    assert fit(StateSpaceModel(1, 2, C="free", Q=1, offset="free", P0=0), y).converged


def test_an_empty_column_is_named():
    y = pd.DataFrame(walk(30, columns=2), columns=["north", "south"]).assign(south=np.nan)
    with pytest.raises(pyrossm.DataError, match=r"`south`, so R\[1\]\[1\]"):
        fit(StateSpaceModel(1, 2, C=[1, 1]), y)
    assert "`south`" in fit(StateSpaceModel(1, 2, C=[1, 1], R="scalar"), y).warnings[0]


def test_one_row_and_no_parameters():
    assert fit(level(Q=1, P0=1), [3.0]).params["R"].item() == pytest.approx(7, abs=1e-3)
    fixed = fit(level(Q=1, R=1, P0=1), [3.0])
    assert (fixed.converged, fixed.n_params) == (True, 0)
    assert fixed.log_likelihood == pytest.approx(-np.log(6 * np.pi) / 2 - 1.5)


def test_impossible_data_are_refused():
    with pytest.raises(pyrossm.DataError, match="no density"):
        fit(StateSpaceModel(1, 2, C=[1, 1], R=0), walk(10, columns=2))


def test_skipped_times_are_pointed_out():
    y = pd.Series(NILE[:20], index=[*range(10), *range(15, 25)])
    assert "unevenly spaced" in fit(level(), y).warnings[0]
    assert not fit(level(), y.reset_index(drop=True)).warnings


@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton"},
        {"max_iter": -1},
        {"tol": float("nan")},
        {"starts": 0},
        {"seed": "a"},
        {"engine": "fast"},
        {"dtype": "int8"},
        {"memory_gb": 0},
        {"method": "mle", "accelerate": False},
    ],
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(pyrossm.ConfigError, match=list(options)[-1]):
        fit(level(), NILE, **options)


def test_progress_shows_only_when_asked(capsys):
    fit(level(), NILE)
    assert "log-likelihood" not in capsys.readouterr().err
    fit(level(), NILE, progress=True)
    assert "log-likelihood" in capsys.readouterr().err


def test_a_stall_against_a_constraint_names_the_corner():
    model = StateSpaceModel(2, 2, A={"spectral_radius": 0.3}, Q=1.0, R=1.0, P0=1.0)
    stalled = replace(fit(model, walk(30, columns=2), starts=1), status="stalled")
    assert "is not zero. It is in a corner of the constraints on `A[0][0]`" in stalled.message
