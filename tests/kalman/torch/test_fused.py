"""The fused engine against the dense Gaussian: its stages widely as they are, and once compiled."""

import math
import shutil

import numpy as np
import pytest
import torch

import pyrossm
from pyrossm import kalman
from pyrossm.kalman import engines
from pyrossm.kalman.torch import entries, fused
from pyrossm.kalman.torch.engine import SCAN
from tests.dense import CASES, assert_same, dense_statistics, random_problem
from tests.kalman.problems import convert, noise, problem, uncompiled

NAN, EYE, ZERO = math.nan, np.eye(2), np.zeros((2, 2))
LEVEL = {"A": [[1]], "C": [[1]], "P0": [[0]], "diffuse": (0,), "initial_time": 1}
TREND = {"A": [[1, 1], [0, 1]], "C": [[1, 0]], "P0": ZERO, "diffuse": (0, 1)}
SMALLEST = {"n": 1, "N": 1, "state_inputs": 0, "obs_inputs": 0, "R": "diagonal"}


@pytest.fixture(autouse=True)
def handed_over(monkeypatch):
    """Runs the stages uncompiled, and lists the size of each batch that goes to the plain pass."""
    sizes = []

    def plain(system, data):
        sizes.append(fused.batch_size(system, data))
        return SCAN

    monkeypatch.setattr(fused, "by_shape", plain)
    monkeypatch.setitem(engines._REGISTRY, "fused", fused.FusedEngine(uncompiled))
    return sizes


def assert_dense(system, data, tolerance=1e-8):
    expected = dense_statistics(system, data)
    assert_same(kalman.statistics(system, data, "fused"), expected, tolerance)
    assert_same(kalman.log_likelihood(system, data, "fused"), expected.log_likelihood, tolerance)


@pytest.mark.parametrize("case", [name for name in CASES if "wide" not in name])
def test_equals_the_dense_joint_gaussian(case, handed_over):
    changes = {"singular": {"R": "holed", "obs_inputs": 0}, "varying_T_is_N": {"obs_inputs": 0}}
    assert_dense(*random_problem(7, **{"R": "diagonal"} | CASES[case] | changes.get(case, {})))
    assert not handed_over


@pytest.mark.parametrize("T", [1, 15, 16, 17, 33])
@pytest.mark.parametrize("initial_time", [0, 1])
def test_a_series_may_end_anywhere_in_a_block(T, initial_time, handed_over):
    shape = SMALLEST | {"R": "full", "lengths": [T, T // 2 + 1], "varying": ("A", "R")}
    assert_dense(*random_problem(T, T=T, initial_time=initial_time, **shape))
    assert not handed_over


@pytest.mark.parametrize("tiny", [1e-14, 0])
def test_vanishing_variances(tiny, handed_over):
    y = noise(9)
    assert_dense(*problem(y, **LEVEL, Q=[[tiny]], R=[1]))
    assert_dense(*problem(y, **LEVEL, Q=[[1]], R=[tiny]))
    assert_dense(*problem(y, **TREND, Q=np.diag([tiny, 1]), R=[tiny]))
    assert_dense(*problem(y, **TREND, Q=tiny * EYE, R=[1]))
    assert not handed_over


def test_a_stationary_moving_average_that_is_not_invertible(handed_over):
    model = {"A": [[0, 0], [1, 0]], "Q": np.diag([1, 0]), "C": [[1, 4]], "R": [0], "P0": EYE}
    assert_dense(*problem(noise(40), **model))
    assert not handed_over


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_neither_units_nor_a_distant_level_matter(unit, handed_over):
    y = noise(20).cumsum(0)
    expected = dense_statistics(*problem(y, **TREND, Q=0.1 * EYE, R=[1]))
    far = problem(unit * (y + 1e6), **TREND, Q=0.1 * unit**2 * EYE, R=[unit**2])
    found = kalman.statistics(*far, "fused")
    assert_same(found.log_likelihood + 18 * math.log(unit), expected.log_likelihood)
    assert_same(found.state.outer * unit**2, expected.state.outer)
    assert_same(found.state.precision * unit**2, expected.state.precision)
    assert not handed_over


@pytest.mark.parametrize("variance", [1e12, 1e18])
def test_a_huge_initial_variance_nears_the_diffuse_limit(variance, handed_over):
    system, data = problem(noise(12).cumsum(0), **TREND, Q=0.1 * EYE, R=[1])
    expected = dense_statistics(system, data)
    huge = system._replace(P0=variance * torch.tensor(EYE)[None], diffuse=())
    found = kalman.statistics(huge, data, "fused")
    assert_same(found.log_likelihood + math.log(2 * math.pi * variance), expected.log_likelihood)
    assert_same(found.state, expected.state)
    assert_same(found.observation, expected.observation)
    assert_same(variance * found.initial.precision[0], torch.eye(2))
    assert not handed_over


def test_single_precision_loses_only_the_rounding_of_its_inputs():
    single = convert(*random_problem(**CASES["partly_diffuse"]), torch.Tensor.float)
    assert kalman.statistics(*single, "fused").state.gram.dtype == torch.float32
    assert_dense(*single, 2e-7)


@pytest.mark.parametrize(
    ("name", "factor"),
    [("A", NAN), ("A", 1e200), ("Q", -50), ("R", -50), ("R", math.inf), ("P0", math.inf)],
)
def test_a_bad_member_spoils_no_other(name, factor):
    system, data = random_problem(2, n=2, R="diagonal")
    expected = dense_statistics(system, data)
    getattr(system, name)[1] *= factor
    found = kalman.statistics(system, data, "fused")
    assert found.log_likelihood[1] == -math.inf
    assert_same(found.log_likelihood[0], expected.log_likelihood[0])
    assert_same(found.state.score[0], expected.state.score[0])


def test_only_members_that_need_a_rank_go_to_the_plain_pass(handed_over):
    """The second has cells without variance, and the third a level that is never seen."""
    system, data = problem([2, 2, 2], **LEVEL, Q=[[1]], R=[1])
    on = torch.tensor([1.0, 0, 1]).double().view(3, 1, 1)
    system = system._replace(Q=system.Q * on[..., None], R=system.R * on)
    data = data._replace(y=torch.cat([data.y, NAN * data.y]), index=torch.tensor([0, 0, 1]))
    found = kalman.statistics(system, data, "fused")
    assert handed_over == [2]
    assert found.degenerate.tolist() == [0, 2, 0]
    assert_same(found, kalman.statistics(system, data, "sequential"))


def test_a_variance_that_explodes_in_a_gap_goes_to_the_plain_pass(handed_over):
    kalman.statistics(*problem([1, *[NAN] * 9, 2], **LEVEL | {"A": [[3]]}, Q=[[1]], R=[1]), "fused")
    assert handed_over == [1]


def test_what_it_does_not_take_goes_to_the_plain_pass(handed_over):
    assert_dense(*random_problem(R="full"))
    assert_dense(*random_problem(R="diagonal", n=5))
    system, data = random_problem(**SMALLEST)
    expected = dense_statistics(system, data, ("state",))
    assert_same(kalman.statistics(system, data, "fused", ("state",)), expected)
    value = kalman.log_likelihood(system._replace(C=system.C.requires_grad_()), data, "fused")
    assert_same(
        torch.autograd.grad(value.sum(), system.C)[0][:, 0], expected.observation.score[..., :1]
    )
    assert len(handed_over) == 6


def test_a_fit_reaches_the_same_maximum():
    y = noise(2, 16, 1).cumsum(1) + noise(2, 16, 1, seed=1)
    y[1, :2] = NAN
    model = pyrossm.StateSpaceModel(1, 1, P0="diffuse", initial_time=1)
    found, expected = (pyrossm.fit(model, y, starts=1, engine=x) for x in ("fused", "compiled"))
    assert_same(found.log_likelihood, expected.log_likelihood, 1e-6)


def test_it_repays_a_large_batch_and_then_what_is_left_of_it():
    engine, (system, data) = fused.FusedEngine(uncompiled), random_problem(batch=1, **SMALLEST)
    assert not engine.repays(system, data)
    assert engine.repays(system, data._replace(index=torch.zeros(fused.WORTH_COMPILING).long()))
    engine.statistics(system, data)
    assert engine.repays(system, data)
    assert not engine.repays(system, data.map(lambda x: x.repeat(1, 10_000, 1)))


def test_a_failure_to_compile_is_one_warning(monkeypatch):
    def fail(*_):
        raise RuntimeError("No working C++ compiler found\nand much more")

    monkeypatch.setattr(entries, "_compile", fail)
    monkeypatch.setitem(engines._REGISTRY, "fused", fused.FusedEngine(entries.Compiler()))
    with pytest.warns(RuntimeWarning, match=r"No working C\+\+ compiler found\)") as warned:
        assert_dense(*random_problem(**SMALLEST))
    assert len(warned) == 1


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_compiled_once_it_serves_any_batch_and_length(monkeypatch, handed_over):
    compiler = entries.Compiler()
    monkeypatch.setattr(fused, "block_rows", lambda _: 2)
    monkeypatch.setitem(engines._REGISTRY, "fused", fused.FusedEngine(compiler))
    for batch, T in (4, 7), (3, 2), (1, 1):
        system, data = random_problem(
            batch=batch, T=T, missing=0.2 * (T > 2), diffuse=(0,), **SMALLEST
        )
        assert_dense(system, data)
        assert len(compiler.compiled) == 5
    assert not handed_over
    system.Q[0] = NAN
    assert kalman.log_likelihood(system, data, "fused") == -math.inf
