"""The torch engines: devices, operation counts, growth and single precision."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pyrossm import kalman
from pyrossm.errors import ConfigError
from tests.dense import CASES, assert_same, dense_moments, dense_statistics, random_problem
from tests.kalman.problems import convert, problem

torch_engines = pytest.mark.parametrize("engine", ["sequential", "scan"])


def moved(system, data, device):
    system, data = convert(system, data, lambda x: x.to(device))
    return system, kalman.Data(*(x if x is None else x.to(device) for x in data))


class Count(TorchDispatchMode):
    """Tensor operations, and the entries that they write."""

    operations = entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.operations += 1
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.entries += result.numel()
        return result


def counted(engine, **shape):
    problem = random_problem(**{"batch": 1, "n": 2, "R": "diagonal"} | shape)
    with Count() as count:
        kalman.smooth(*problem, engine)
        kalman.statistics(*problem, engine)
    return count


@pytest.mark.parametrize(("engine", "case"), [("sequential", "index"), ("scan", "partly_diffuse")])
def test_a_pass_never_reads_a_value_on_the_host(engine, case):
    """A meta tensor has no values, and cannot be mixed with one on the CPU."""
    system, data = moved(*random_problem(**CASES[case]), "meta")
    system.A.requires_grad_()
    value = kalman.log_likelihood(system, data, engine)
    results = [
        *torch.autograd.grad(value.sum(), system.A),
        *kalman.statistics(system, data, engine).observation,
        *kalman.draw_states(system, data, engine),
        *kalman.innovations(system, data),
        *kalman.disturbances(system, data),
        kalman.lyapunov(system.A, system.Q),
    ]
    assert all(x.is_meta for x in results)


def test_off_the_cpu_auto_is_a_torch_engine_and_compiled_is_refused():
    problem = moved(*random_problem(T=2), "meta")
    assert kalman.log_likelihood(*problem).is_meta
    with pytest.raises(ConfigError, match="CPU only"):
        kalman.log_likelihood(*problem, "compiled")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@torch_engines
@pytest.mark.parametrize("case", ["plain", "partly_diffuse", "index"])
def test_cuda_equals_dense(case, engine):
    problem = random_problem(**CASES[case])
    assert_same(kalman.smooth(*moved(*problem, "cuda"), engine), dense_moments(*problem))
    assert_same(kalman.statistics(*moved(*problem, "cuda"), engine), dense_statistics(*problem))


def test_scan_issues_the_same_number_of_operations_for_each_doubling_of_T():
    short, middle, long = (counted("scan", T=T).operations for T in (16, 256, 4096))
    assert long - middle == middle - short
    assert long < 4 * short


@torch_engines
@pytest.mark.parametrize("name", ["T", "N", "batch"])
def test_work_and_memory_grow_linearly(name, engine):
    small = {"T": 10, "N": 4, "batch": 3}
    before, after = counted(engine, **small), counted(engine, **small | {name: 10 * small[name]})
    assert after.entries <= 12 * before.entries
    assert after.operations <= 12 * before.operations


def long_series(T):
    """A slowly moving level, a fixed slope and a damped cycle, with a tenth of the cells gone."""
    A = [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 0.8, 0.5], [0, 0, -0.5, 0.8]]
    model = {"A": A, "Q": np.diag([1e-3, 0, 1, 0.5]), "C": [[1, 0, 1, 0], [0.5, 0, 0.3, 1]]}
    start = {"P0": np.diag([0, 0, 1, 1]), "m0": [3, 1e-4, 0, 0], "diffuse": (0, 1)}
    system, data = problem(torch.zeros(T, 2), **model, **start, R=[0.5, 0.01])
    generator = torch.Generator().manual_seed(0)
    y = kalman.simulate(system, data.u, data.v, generator)[2]
    y[torch.rand(y.shape, generator=generator) < 0.1] = torch.nan
    return system, data._replace(y=y)


@pytest.mark.parametrize(("engine", "T"), [("scan", 100_000), ("sequential", 10_000)])
def test_single_precision_is_usable_on_a_long_series(engine, T):
    double = long_series(T)
    single = convert(*double, torch.Tensor.float)
    moments = kalman.smooth(*single, engine)
    for cov in (moments.cov, moments.filtered_cov[:, 10:]):
        assert cov.dtype == torch.float32
        assert torch.equal(cov, cov.mT)
        broadcast = cov.double().diagonal(dim1=-2, dim2=-1).sqrt()
        assert (
            torch.linalg.eigvalsh(cov / broadcast[..., None] / broadcast[..., None, :]).min()
            > -1e-5
        )

    # A gradient that is off by this share of its own standard deviation moves an estimate by
    # about that share of a standard error.
    found, expected = kalman.statistics(*single, engine), kalman.statistics(*double, "scan")
    for a, b in zip(found[2:4], expected[2:4], strict=True):
        errors, precision = (a.outer - a.precision) - (b.outer - b.precision), b.precision
        if errors.dim() == 3:
            errors, precision = (x.diagonal(dim1=1, dim2=2) for x in (errors, precision))
        assert (errors.abs() < 0.1 * precision * (2 / T) ** 0.5).all()
    a, b = found.observation, expected.observation
    broadcast = (b.precision[..., None] * b.gram.diagonal(dim1=1, dim2=2)[:, None] / T).sqrt()
    assert ((a.score - b.score).abs() < 0.1 * broadcast).all()
