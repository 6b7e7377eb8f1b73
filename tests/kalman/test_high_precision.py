"""Problems on which float64 cancels, against the same recursions in 400 digits."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.stats import norm

from pyrossm import kalman
from pyrossm.kalman import compiled
from tests.kalman.problems import convert, noise, problem
from tests.precise import precise

ENGINES = ["compiled", "scan", "sequential"]
TREND = np.array([[1.0, 1], [0, 1]])


def rotation(period):
    c, s = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return np.array([[c, s], [-s, c]])


def series(T, A, Q, C, *, R=1.0, P0=None, gap=slice(0), full=False):
    y, n = 20 + noise(T), len(A)
    y[gap] = torch.nan
    start = {"P0": (P0 or 0) * np.eye(n), "diffuse": () if P0 else tuple(range(n))}
    Q = np.diag(np.broadcast_to(Q, n))
    return problem(y, A=A, Q=Q, C=[C], R=[[R]] if full else [R], initial_time=1, **start)


def long_season(Q=0.0, **keys):
    return series(1500, block_diag(1, rotation(8766), rotation(1500)), Q, [1, 1, 0, 1, 0], **keys)


CASES = {
    "long season": long_season,
    "long season, full R": lambda: long_season(full=True),
    "long season, huge P0": lambda: long_season(P0=1e6),
    "long season, slow drift": lambda: long_season([1e-3, *[1e-9] * 4]),
    "a hundredth of a season": lambda: series(
        100, block_diag(1, rotation(8766), rotation(4383)), [0.5, 0, 0, 0, 0], [1, 1, 0, 1, 0]
    ),
    "fixed trend, large P0": lambda: series(3000, TREND, 0.0, [1, 0], P0=100),
    "trend over a long gap": lambda: series(600, TREND, [0, 1.0], [1, 0], gap=slice(50, 550)),
    "trend after empty rows": lambda: series(550, TREND, [0, 1.0], [1, 0], gap=slice(500)),
    "decay after empty rows": lambda: series(130, [[0.7]], 1.0, [1], gap=slice(100)),
}


@cache
def solved(case):
    return CASES[case](), precise(*CASES[case]())


@pytest.mark.parametrize("engine", ["compiled", "scan"])
@pytest.mark.parametrize("case", CASES)
def test_smoothed_moments_keep_their_digits(case, engine):
    given, expected = solved(case)
    found, sd = kalman.smooth(*given, engine), np.sqrt(np.einsum("tii->ti", expected.cov))
    assert found.log_likelihood.item() == pytest.approx(expected.log_likelihood, abs=1e-4)
    assert np.abs((found.mean[0].numpy() - expected.mean) / sd).max() < 1e-5
    assert np.abs((found.cov[0].numpy() - expected.cov) / sd[:, None] / sd[..., None]).max() < 1e-4


def stochastically_singular(seed):
    """Data drawn from a model with fewer shocks than cells. Every product of entries is exact."""
    rng = np.random.default_rng(seed)
    (n, N), T, first = rng.integers(2, 6, 2), rng.integers(3, 9), int(rng.integers(2))

    def grid(x):
        return np.round(x * 2**12) / 2**12

    shocks = rng.integers(1, min(n, N))
    sizes = (n, n), (N, n), (n, shocks), (n, n), (N, rng.integers(N - shocks))
    A, C, LQ, LP, LR = (grid(rng.normal(size=size)) for size in sizes)
    A, x, y = grid(0.9 * A / np.abs(np.linalg.eigvals(A)).max()), LP @ rng.normal(size=n), []
    for t in range(T):
        x = x if t < first else A @ x + LQ @ rng.normal(size=shocks)
        y.append(C @ x + LR @ rng.normal(size=LR.shape[1]))
    y = np.where(rng.random((T, N)) < 0.15, np.nan, y)
    R = LR @ LR.T if LR.any() else np.zeros(N)
    return problem(y, A=A, Q=LQ @ LQ.T, C=C, R=R, P0=LP @ LP.T, initial_time=first)


@pytest.mark.parametrize("engine", ENGINES)
def test_exactly_predicted_cells_are_found_when_noise_is_short(engine):
    for seed in range(60):
        given = stochastically_singular(seed)
        found, expected = kalman.statistics(*given, engine), precise(*given)
        assert found.degenerate == expected.degenerate, seed
        assert found.log_likelihood.item() == pytest.approx(expected.log_likelihood, abs=1e-3), seed


@pytest.mark.parametrize("engine", ENGINES)
def test_a_known_start_stays_known_under_a_moving_average_that_is_not_invertible(engine):
    model = {"A": [[0, 0], [1, 0]], "Q": np.diag([1, 0]), "C": [[1, 3]], "P0": np.zeros((2, 2))}
    shocks = noise(14)
    y = shocks + 3 * torch.cat([shocks[:1] * 0, shocks[:-1]])
    expected = torch.distributions.Normal(0, 1).log_prob(shocks).sum().item()
    found = kalman.log_likelihood(*problem(y, **model, R=[0]), engine)
    assert found.item() == pytest.approx(expected, abs=1e-5)


def never_on_sundays():
    A = block_diag(1, np.vstack([-np.ones(6), np.eye(5, 6)]))
    return series(30, A, [0.3, 0.1, *[0] * 5], [1, 1, *[0] * 5], gap=slice(6, None, 7))


UNDETERMINED = {
    "never on Sundays": never_on_sundays,
    "twins": lambda: series(9, np.eye(3), [1.0, 0, 2], [0.3, 70, 0]),
    "one cell for a trend": lambda: series(3, TREND, 1.0, [1, 0], gap=slice(0, None, 2)),
    "every other row of a season": lambda: series(
        40, rotation(4), 0.1, [1, 0], gap=slice(1, None, 2)
    ),
}


@pytest.mark.parametrize("engine", [*ENGINES, "specialised"])
@pytest.mark.parametrize("case", UNDETERMINED)
def test_a_diffuse_direction_that_no_cell_shows_gives_the_limit(case, engine):
    system, data = UNDETERMINED[case]()
    exact = system._replace(A=system.A.round(decimals=12))
    expected = precise(exact, data)
    if engine == "specialised":
        four = data._replace(y=data.y.expand(4, -1, -1))
        found = compiled.smooth(system, four, compiled.Shortcuts(specialise_from=0))
    else:
        found = kalman.smooth(system, data, engine)
    assert found.log_likelihood[0].item() == pytest.approx(expected.log_likelihood, abs=1e-8)
    np.testing.assert_allclose(found.mean[0], expected.mean, atol=1e-7)
    infinite = expected.cov[0].diagonal() > 1e50
    assert found.initial_cov[0].diagonal().isinf().tolist() == infinite.tolist()


@pytest.mark.parametrize("engine", ENGINES)
def test_the_gradient_follows_an_undetermined_direction_that_moves_with_the_loadings(engine):
    system, data = UNDETERMINED["twins"]()
    C = torch.tensor([[[[0.3, 0.7, 0.2]]]], dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(kalman.log_likelihood(system._replace(C=C), data, engine), C)
    ends = [
        [precise(system._replace(C=C.detach() + sign * step), data)[0] for sign in (1, -1)]
        for step in 1e-5 * torch.eye(3)
    ]
    np.testing.assert_allclose(found.flatten(), -np.diff(ends)[:, 0] / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("engine", ["compiled", "scan"])
def test_an_explosive_state_that_is_always_zero_overflows_nothing(engine):
    y, known = noise(2000), np.diag([0, 1])
    both = problem(y, A=[[1.5, 0], [0.3, 0.5]], Q=known, C=[[1, 1]], R=[1], P0=known)
    expected = precise(*problem(y, A=[[0.5]], Q=[[1]], C=[[1]], R=[1], P0=[[1]]))
    assert kalman.log_likelihood(*both, engine).item() == pytest.approx(expected.log_likelihood)
    np.testing.assert_allclose(
        kalman.smooth(*both, engine).mean[0, :, 1:], expected.mean, atol=1e-9
    )


@pytest.mark.parametrize("engine", ["compiled", "scan"])
def test_single_precision_holds_a_highly_integrated_model(engine):
    """(1 - B)² (1 - B²⁶) y is white noise, and its first 28 values are diffuse."""
    polynomial, shocks = np.convolve([1, -2, 1], [1, *[0] * 25, -1]), noise(90).round()
    y, n = lfilter([1], polynomial, shocks), len(polynomial) - 1
    A, Q = np.vstack([-polynomial[1:], np.eye(n - 1, n)]), np.diag(np.eye(n)[0])
    given = problem(y, A=A, Q=Q, C=np.eye(1, n), R=[0], P0=0 * Q, diffuse=tuple(range(n)))
    found = kalman.log_likelihood(*convert(*given, torch.Tensor.float), engine)
    assert found.dtype == torch.float32
    assert found.item() == pytest.approx(norm.logpdf(shocks[n:]).sum(), abs=1e-2)
