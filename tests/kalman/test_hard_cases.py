"""Inputs on which filters are known to go wrong, on every engine."""

import math
from functools import cache

import mpmath
import numpy as np
import pytest
import torch

from pyrossm import kalman
from tests.dense import (
    assert_same,
    dense_log_likelihood,
    dense_moments,
    dense_statistics,
    random_problem,
)
from tests.kalman.problems import convert, noise, problem

pytestmark = pytest.mark.parametrize("engine", ["sequential", "scan", "compiled"])

NAN, EYE, ZERO = math.nan, np.eye(2), np.zeros((2, 2))
LEVEL = {"A": [[1]], "Q": [[1]], "C": [[1]], "R": [1], "P0": [[1]]}
PAIR = {"A": [[0.5, 0.3], [1, 0]], "Q": EYE, "C": [[1, 0], [1, 1]], "P0": EYE, "m0": [1, -2]}
TREND = {"A": [[1, 1], [0, 1]], "C": [[1, 0]], "P0": ZERO, "diffuse": (0, 1)}
FULL_R = [[1, 0.6], [0.6, 2]]


def assert_dense(system, data, engine):
    assert_same(kalman.smooth(system, data, engine), dense_moments(system, data))
    assert_same(kalman.statistics(system, data, engine), dense_statistics(system, data))


@pytest.mark.parametrize(
    "y",
    [
        pytest.param([[1, NAN]], id="one missing cell"),
        pytest.param([[1, NAN], [NAN, 2], [3, NAN]], id="no complete row"),
        pytest.param([[NAN, NAN], [1, 2]], id="empty first row"),
        pytest.param([[1, NAN], [2, NAN]], id="empty column"),
        pytest.param([[NAN, NAN], [NAN, NAN]], id="no data"),
    ],
)
def test_gaps(y, engine):
    system, data = problem(y, **PAIR, R=FULL_R, offset=[5, 5])
    assert_dense(system, data, engine)
    system, _ = convert(system, data, lambda x: x.clone().requires_grad_())
    slopes = torch.autograd.grad(
        kalman.log_likelihood(system, data, engine), system[:10], materialize_grads=True
    )
    draws = kalman.draw_states(system, data, engine, torch.Generator().manual_seed(0))
    assert all(x.isfinite().all() for x in (*slopes, *draws))


@pytest.mark.parametrize("initial_time", [0, 1])
def test_an_input_drives_the_step_into_its_own_row(initial_time, engine):
    known = LEVEL | {"Q": [[0]], "P0": [[0]], "B": [[1]], "u": [[0], [1], [0]]}
    system, data = problem([0.3, 0.1, NAN], **known, initial_time=initial_time)
    assert kalman.smooth(system, data, engine).mean.flatten().tolist() == [0, 1, 1]
    assert kalman.simulate(system, data.u, data.v)[1].flatten().tolist() == [0, 1, 1]


def test_a_variance_that_jumps(engine):
    system, data = problem([1, 2, 30], **LEVEL)
    assert_dense(
        system._replace(Q=torch.tensor([1, 1, 100.0]).double().view(1, 3, 1, 1)), data, engine
    )


def test_a_distant_initial_mean(engine):
    assert_dense(*problem([1, 2], **LEVEL, m0=[100]), engine)


@pytest.mark.parametrize("tiny", [1e-8, 1e-14, 1e-20, 0])
@pytest.mark.parametrize("full", [False, True])
def test_vanishing_variances(tiny, full, engine):
    def R(*variances):
        return np.diag(variances) if full else variances

    y = noise(9, 2)
    second_order = PAIR | {"Q": np.diag([1, tiny]), "drift": [0.4, 0]}
    assert_dense(*problem(y, **second_order, R=R(tiny, 1)), engine)
    assert_dense(*problem(y[:, 0], **TREND, Q=np.diag([tiny, 1]), R=R(tiny)), engine)
    assert_dense(*problem(y[:, 0], **TREND, Q=tiny * EYE, R=R(1)), engine)
    assert_dense(*problem(y[:, 0], **LEVEL | {"Q": [[tiny]], "P0": [[0]], "R": R(1)}), engine)


def test_a_moving_average_that_is_not_invertible(engine):
    """Its density is that of the invertible twin, though a filter from P = 0 would explode."""
    y, values = noise(400), []
    for theta, variance in [(4.0, 1.0), (0.25, 16.0)]:
        model = {"A": [[0, 0], [1, 0]], "Q": np.diag([variance, 0]), "C": [[1, theta]], "R": [0]}
        values.append(kalman.log_likelihood(*problem(y, **model, P0=variance * EYE), engine))
    assert_same(*values, 1e-10)


@pytest.mark.parametrize("diffuse", [(), (0, 2)])
@pytest.mark.parametrize("R", ["full", "holed"])
@pytest.mark.parametrize(
    ("states", "series"),
    [([1e-6] * 3, [1e-6] * 2), ([1e6] * 3, [1e6] * 2), ([1e-6, 1, 1e6], [1e6, 1e-6])],
)
def test_units_do_not_matter(states, series, R, diffuse, engine):
    system, data = random_problem(3, batch=1, R=R, diffuse=diffuse)
    expected = dense_moments(system, data)
    s, o = (torch.tensor(x, dtype=torch.float64) for x in (states, series))
    ss, oo = s[:, None] * s, o[:, None] * o if R == "full" else o * o
    factors = s[:, None] / s, s[:, None], s, ss, o[:, None] / s, o[:, None], o, oo, s, ss
    system = kalman.System(*map(torch.mul, system[:10], factors), *system[10:])
    found = kalman.smooth(system, data._replace(y=data.y * o), engine)
    jacobian = (~data.y.isnan() * o.log()).sum() - s[list(diffuse)].log().sum()
    restored = map(torch.div, found[:-1], (s, ss, ss, s, ss, s, ss))
    assert_same(kalman.Moments(*restored, found.log_likelihood + jacobian), expected)


def test_a_diffuse_level_absorbs_a_large_shift(engine):
    system, data = problem(noise(20).cumsum(0), **TREND, Q=0.1 * EYE, R=[1])
    found = kalman.statistics(system, data._replace(y=data.y + 1e6), engine)
    expected = dense_statistics(system, data)
    assert_same(found.log_likelihood, expected.log_likelihood)
    assert_same(found.state.outer, expected.state.outer)


def test_a_diffuse_state_has_infinite_variance_until_it_is_determined(engine):
    system, data = problem([NAN, 1, NAN, 3, 4], **TREND, Q=EYE, R=[1])
    variances = kalman.smooth(system, data, engine).filtered_cov[0].diagonal(dim1=1, dim2=2)
    assert variances.isinf().int().tolist() == [[1, 1], [0, 1], [1, 1], [0, 0], [0, 0]]
    assert variances[1, 0].item() == pytest.approx(1)


@pytest.mark.parametrize("R", [[0, 0], ZERO])
def test_a_duplicated_exact_column_is_skipped_or_impossible(R, engine):
    y = noise(8, 1)
    single = dense_moments(*problem(y, **PAIR | {"C": [[0.3, 0.7]]}, R=[0]))
    system, data = problem(y * torch.tensor([1, 3]), **PAIR | {"C": [[0.3, 0.7], [0.9, 2.1]]}, R=R)
    assert_same(kalman.smooth(system, data, engine), single)
    assert kalman.statistics(system, data, engine).degenerate == 8
    data.y[0, 4, 1] += 1e-3
    assert kalman.log_likelihood(system, data, engine) == -math.inf


def test_a_state_without_noise_is_known_after_n_exact_cells(engine):
    model = PAIR | {"Q": ZERO, "C": [[0.3, 0.7]], "R": [0]}
    system, data = problem(torch.zeros(12), **model)
    _, states, y = kalman.simulate(system, data.u, data.v, torch.Generator().manual_seed(0))
    found = kalman.statistics(system, data._replace(y=y), engine)
    assert found.degenerate == 10
    assert_same(found.log_likelihood, dense_moments(*problem(y[0, :2], **model)).log_likelihood)
    assert_same(kalman.smooth(system, data._replace(y=y), engine).mean, states)


SEASONAL = {
    "A": [[1, 1, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, -1, -1, -1], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]],
    "Q": np.diag([1e-2, 1e-4, 1e-3, 0, 0]),
    "C": [[1, 0, 1, 0, 0]],
    "R": [0.05],
}


@cache
def in_high_precision(variance):
    """The textbook filter and Rauch-Tung-Striebel smoother, with 80 digits."""
    y = noise(12).cumsum(0)
    with mpmath.workdps(80):
        A, Q, C = (mpmath.matrix(np.array(SEASONAL[name]).tolist()) for name in "AQC")
        mean, cov, value = mpmath.zeros(5, 1), variance * mpmath.eye(5), 0
        filtered = [(mean, cov)]
        for cell in y.tolist():
            mean, cov = A * mean, A * cov * A.T + Q
            F, error = (C * cov * C.T)[0] + SEASONAL["R"][0], cell - (C * mean)[0]
            value -= (mpmath.log(2 * mpmath.pi * F) + error**2 / F) / 2
            mean, cov = mean + cov * C.T * error / F, cov - cov * C.T * C * cov / F
            filtered.append((mean, cov))
        smoothed = [filtered[-1]]
        for mean, cov in filtered[-2::-1]:
            predicted, (later_mean, later_cov) = A * cov * A.T + Q, smoothed[0]
            J = cov * A.T * predicted**-1
            smoothed.insert(
                0, (mean + J * (later_mean - A * mean), cov + J * (later_cov - predicted) * J.T)
            )

    def stack(pairs, i):
        return torch.tensor(np.array([pair[i].tolist() for pair in pairs], float)).squeeze(-1)

    return y, float(value), stack(smoothed, 0), stack(smoothed, 1), stack(filtered, 1)


@pytest.mark.parametrize("variance", [1e6, 1e12, 1e18])
def test_a_huge_initial_variance_matches_high_precision(variance, engine):
    y, value, mean, cov, filtered = in_high_precision(variance)
    system, data = problem(y, **SEASONAL, P0=variance * np.eye(5))
    found = kalman.smooth(system, data, engine)
    assert found.log_likelihood.item() == pytest.approx(value, rel=1e-10)
    assert_same(found.mean[0], mean[1:])
    assert_same(found.cov[0], cov[1:])
    spread = filtered[1:].diagonal(dim1=1, dim2=2).sqrt()
    units = spread[:, :, None] * spread[:, None]
    assert_same(found.filtered_cov[0] / units, filtered[1:] / units)
    initial = kalman.statistics(system, data, engine).initial
    assert_same(variance * initial.score[0, :, 0], mean[0])
    assert_same(variance * initial.precision[0], torch.eye(5) - cov[0] / variance)


def test_an_explosive_state_that_is_known_exactly_stays_known(engine):
    y, known = noise(200), np.diag([0, 1])
    both = problem(y, A=np.diag([1.5, 0.5]), Q=known, C=[[1, 1]], R=[1], P0=known)
    expected = dense_log_likelihood(*problem(y, **LEVEL | {"A": [[0.5]]}))
    assert_same(kalman.log_likelihood(*both, engine), expected)
