"""Each shortcut of the compiled engine, against the dense oracle or against the plain path."""

import math

import pytest
import torch

from pyrossm.errors import DataError, ModelError
from pyrossm.kalman import compiled
from pyrossm.kalman.compiled.runtime import buffers, launch
from pyrossm.kalman.compiled.runtime.launch import Shortcuts
from tests.dense import CASES, assert_same, dense_moments, dense_statistics, random_problem
from tests.kalman.problems import convert, noise, problem

PLAIN = Shortcuts(specialise_from=math.inf, collapse=False, settle=False, thread_from=math.inf)
EAGER = Shortcuts(specialise_from=0)
WIDE = {"n": 2, "N": 11, "R": "diagonal"}


@pytest.fixture
def used(monkeypatch):
    """The variants that ran."""
    variants, real = [], launch.kernel
    monkeypatch.setattr(launch, "kernel", lambda v: variants.append(v) or real(v))
    return variants


def assert_dense(system, data, shortcuts):
    assert_same(compiled.statistics(system, data, shortcuts), dense_statistics(system, data))
    assert_same(compiled.smooth(system, data, shortcuts), dense_moments(system, data))


def assert_plain(system, data, shortcuts):
    for job in (compiled.statistics, compiled.smooth):
        assert_same(job(system, data, shortcuts), job(system, data, PLAIN), 1e-10)


@pytest.mark.parametrize("batch", [2, 9])
@pytest.mark.parametrize(
    "case",
    ["plain", "diagonal", "wide", "scalar", "one_step", "at_one", "varying", "partly_diffuse"],
)
def test_unrolled_kernels_equal_dense_alone_and_in_lanes(case, batch, used):
    assert_dense(*random_problem(1, **CASES[case] | {"batch": batch}), EAGER)
    assert all(v.states and (v.lanes > 1) == (batch > 2) for v in used)


@pytest.mark.parametrize(
    "case", ["plain", "diagonal", "wide", "varying", "partly_diffuse", "index"]
)
@pytest.mark.parametrize("shortcuts", [PLAIN, EAGER], ids=["plain", "unrolled"])
def test_checkpoints_equal_dense(case, shortcuts):
    assert_dense(*random_problem(2, **CASES[case] | {"T": 11}), shortcuts._replace(tape_words=1))


@pytest.mark.parametrize("R", ["full", "diagonal"])
def test_matrices_wider_than_a_vector_equal_dense(R):
    assert_dense(*random_problem(3, batch=1, n=15, N=9, T=4, R=R, diffuse=(1, 12)), PLAIN)


def test_small_problems_of_any_shape_share_one_kernel(used):
    for n, N, batch in [(1, 1, 1), (3, 2, 8), (2, 12, 2), (9, 4, 1)]:
        compiled.statistics(*random_problem(n=n, N=N, batch=batch, R="diagonal"))
    assert len(set(used)) == 1


@pytest.mark.parametrize("settings", [{}, WIDE, {"R": "diagonal", "diffuse": (0, 2)}])
@pytest.mark.parametrize("tape_words", [1, 1 << 23])
def test_settled_covariances_move_again_at_a_gap(settings, tape_words):
    system, data = random_problem(4, batch=3, T=400, missing=0, **settings)
    data.y[0, 150:153], data.y[1, 200:, 0], data.y[2, -1] = math.nan, math.nan, math.nan
    assert_plain(system, data, EAGER._replace(tape_words=tape_words))
    assert_plain(system, data, PLAIN._replace(settle=True, tape_words=tape_words))


def test_a_state_in_small_units_must_settle_too():
    model = {"A": [[0.1, 0], [0, 1]], "Q": [[1, 0], [0, 1e-24]], "C": [[1, 0], [0, 1e10]]}
    system, data = problem(noise(600, 2), **model, R=[1, 1], P0=[[1, 0], [0, 1e-20]])
    found, expected = (compiled.smooth(system, data, s).cov for s in (Shortcuts(), PLAIN))
    assert_same(found[..., 1, 1] * 1e22, expected[..., 1, 1] * 1e22, 1e-10)


@pytest.mark.parametrize("batch", [1, 5])
def test_rows_with_fewer_cells_than_states_collapse(batch, used):
    assert_dense(*random_problem(5, batch=batch, T=12, missing=0.85, **WIDE), EAGER)
    assert {v.form for v in used} == {"collapsed"}


def test_many_states_with_nearly_equal_loadings_collapse(used):
    system, data = random_problem(6, batch=1, T=4, n=9, N=21, R="diagonal")
    system.C[..., 1] = system.C[..., 0] + 1e-7 * system.C[..., 1]
    assert_dense(system, data, EAGER)
    assert {v.form for v in used} == {"collapsed"}


@pytest.mark.parametrize("variance", [1e-2, 1e-6, 1e-20, 0])
@pytest.mark.parametrize("batch", [2, 5])
def test_cells_with_a_vanishing_variance_are_taken_singly(batch, variance, used):
    system, data = random_problem(7, batch=batch, **WIDE)
    system.R[0, 0, 4] = system.R[1, 0, 0] = system.R[1, 0, 10] = variance
    assert_dense(system, data, EAGER)
    assert_dense(system, data, EAGER._replace(tape_words=1))
    assert variance == 1e-2 or {v.form for v in used} == {"collapsed"}


def test_sharp_cells_among_many_states_settle_and_move_again(used):
    system, data = random_problem(7, batch=1, T=200, n=7, N=18, R="diagonal", missing=0)
    system.R[0, 0, 3], system.R[0, 0, 17], data.y[0, 120:123, 3] = 0, 1e-9, math.nan
    assert_plain(system, data, EAGER)
    assert [v.form for v in used if v.job == "smooth"][-2:] == ["collapsed", "cells"]


def test_a_repeated_exact_cell_in_a_collapsed_row_is_degenerate(used):
    system, data = random_problem(7, batch=1, T=9, missing=0, **WIDE)
    system.R[..., 2] = 0
    for x in (system.C, system.D, system.offset, system.R, data.y):
        x[:, :, 7] = x[:, :, 2]
    assert compiled.statistics(system, data, EAGER).degenerate == 9
    assert {v.form for v in used} == {"collapsed"}
    assert_plain(system, data, EAGER)
    data.y[0, 4, 7] += 1e-3
    assert compiled.log_likelihood(system, data, EAGER) == -math.inf


def test_collapsing_gives_way_to_many_sharp_cells(used):
    system, data = random_problem(7, batch=5, **WIDE)
    system.R[3] *= 1e-4
    assert_plain(system, data, EAGER)
    assert [v.form for v in used[:2]] == ["collapsed", "cells"]


def test_an_infinite_start_is_not_tried_again(used):
    system, data = random_problem(7, batch=5, **WIDE)
    expected = dense_statistics(system, data).log_likelihood
    system.P0[3], expected[3] = math.inf, -math.inf
    assert compiled.statistics(system, data, EAGER).log_likelihood.allclose(expected, 1e-10)
    assert len(used) == 1


@pytest.mark.parametrize("settings", [{"R": "diagonal"}, WIDE])
def test_only_members_with_a_huge_start_are_augmented(settings, used):
    system, data = random_problem(8, batch=5, **settings)
    system.P0[[1, 4]] *= 1e12
    found = compiled.statistics(system, data, EAGER)
    assert (used[0].augmented, used[-1].augmented, used[-1].lanes) == (False, True, 1)
    assert_same(found, compiled.statistics(system, data, PLAIN), 1e-9)


@pytest.mark.parametrize("shortcuts", [PLAIN, EAGER], ids=["plain", "lanes"])
@pytest.mark.parametrize("settings", [{}, WIDE])
def test_a_bad_member_spoils_no_other(settings, shortcuts):
    system, data = random_problem(9, batch=7, **settings)
    expected = dense_statistics(system, data)
    system.A[0], system.R[2], system.Q[3], system.P0[5] = math.nan, -50, math.inf, math.nan
    found, good = compiled.statistics(system, data, shortcuts), [1, 4, 6]
    assert found.log_likelihood[[0, 2, 3, 5]].tolist() == [-math.inf] * 4
    assert_same(found.log_likelihood[good], expected.log_likelihood[good])
    assert_same(found.observation.score[good], expected.observation.score[good])


def test_an_explosive_lane_does_not_overflow_in_its_padding():
    system, data = random_problem(10, batch=3, T=400, lengths=[400, 3, 400])
    system.A[1] *= 50
    found, expected = (compiled.statistics(system, data, s) for s in (EAGER, PLAIN))
    assert expected.state.gram.isfinite().all()
    assert_same(found, expected)


def test_threads_change_no_digit(monkeypatch):
    system, data = random_problem(11, batch=37, index=[i % 3 for i in range(37)])
    expected = compiled.statistics(system, data, EAGER._replace(thread_from=math.inf))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert_same(compiled.statistics(system, data, EAGER._replace(thread_from=1e-12)), expected, 0)


def test_strided_tensors_and_float32():
    system, data = random_problem(12)
    expected = dense_statistics(system, data)
    strided = convert(system, data, lambda x: torch.stack([x, 0 * x], -1)[..., 0])
    reversed_axes = convert(
        system, data, lambda x: x.transpose(0, -1).contiguous().transpose(0, -1)
    )
    assert_same(compiled.statistics(*strided), expected)
    assert_same(compiled.statistics(*reversed_axes), expected)
    single = compiled.statistics(*convert(system, data, torch.Tensor.float))
    assert single.state.score.dtype == torch.float32
    assert_same(single, expected, 1e-4)


def test_a_long_seasonal_companion_form_has_the_density_of_its_differences():
    """(1 - B)^2 (1 - B^52) y is white noise, and the differencing has unit Jacobian."""
    lags = torch.zeros(54, dtype=torch.float64)
    lags[[0, 1, 51, 52, 53]] = torch.tensor([2, -1, 1, -2, 1.0]).double()
    A, first = torch.diag(torch.ones(53), -1).double(), torch.eye(54)[:1]
    A[0], y = lags, noise(120)
    model = {"A": A, "Q": first.T @ first, "C": first, "R": [0], "P0": 0 * A}
    found = compiled.log_likelihood(*problem(y, **model, diffuse=tuple(range(54))))
    errors = y[54:] - y.unfold(0, 54, 1)[:-1] @ lags.flip(0)
    assert_same(found[0], -(errors**2 + math.log(2 * math.pi)).sum() / 2, 1e-9)


@pytest.mark.parametrize("rank", [0, 3])
def test_cells_beyond_the_rank_of_the_noise_are_all_degenerate(rank):
    for seed in range(40):
        system, data = random_problem(seed, batch=1, n=2, N=9, T=20, missing=0, obs_inputs=0)
        root = noise(9, rank, seed=seed)
        y = noise(20, 2 + rank) @ torch.cat([system.C[0, 0], root], 1).T + system.offset
        R = root @ root.T if rank else torch.zeros(9).double()
        found = compiled.statistics(system._replace(R=R[None, None]), data._replace(y=y))
        assert found.degenerate == 20 * (9 - 2 - rank)
        assert found.log_likelihood.isfinite()


def test_the_floating_point_mode_is_restored():
    compiled.log_likelihood(*random_problem())
    assert 3 * math.ulp(0.0) > 0


def test_a_large_output_equals_its_parts():
    system, data = random_problem(13, batch=1, T=300, R="diagonal")
    many = compiled.smooth(system, data._replace(index=torch.zeros(100, dtype=torch.long)))
    assert many.cov.numel() > buffers.HUGE_PAGE_WORDS
    assert_same(many.cov, compiled.smooth(system, data, PLAIN).cov.expand_as(many.cov), 1e-12)


def test_an_output_is_used_again_only_when_nothing_refers_to_it():
    shape = (3, buffers.LARGE_WORDS)
    first = buffers.output(shape).fill_(1)
    address, part = first.data_ptr(), first.detach()[1].numpy()[5:]
    del first
    second = buffers.output(shape).fill_(2)
    assert (part == 1).all()
    del part
    assert buffers.output(shape).data_ptr() == address != second.data_ptr()


def test_spare_memory_is_bounded_and_freed_before_more_is_taken(monkeypatch):
    words = buffers.LARGE_WORDS + 1
    monkeypatch.setattr(buffers, "MOST_SPARE_WORDS", 2 * words)
    held = [buffers.output((words,)) for _ in range(5)]
    held.clear()
    assert len(buffers._spare) == 2
    held.append(buffers.output((words + 1,)))
    assert not buffers._spare


def test_any_axis_of_the_wrong_size_is_refused(used):
    system, data = random_problem(14, **CASES["varying"] | {"batch": 3})
    for holder, name in [(system, k) for k in system._fields[:10]] + [(data, k) for k in "yuv"]:
        x = getattr(holder, name)
        longer = [torch.cat([x, x], axis) for axis in range(x.dim())]
        for wrong in [*longer, x[..., :0], x[..., None]]:
            changed = holder._replace(**{name: wrong})
            with pytest.raises((DataError, ModelError), match=r"has shape .* but must be"):
                compiled.smooth(*((changed, data) if holder is system else (system, changed)))
    assert not used


@pytest.mark.parametrize(
    ("name", "values"),
    [("index", [0, 3, 1]), ("index", [-1, 0, 0]), ("lengths", [2, 6, 2]), ("lengths", [2, 2])],
)
def test_an_index_or_length_outside_the_data_is_refused(name, values):
    system, data = random_problem(15, batch=3, T=5)
    with pytest.raises(DataError, match=name):
        compiled.statistics(system, data._replace(**{name: torch.tensor(values)}))


def test_a_matrix_on_another_device_is_refused():
    system, data = random_problem(16)
    with pytest.raises(ModelError, match="Q is on `meta`"):
        compiled.smooth(system._replace(Q=system.Q.to("meta")), data)
