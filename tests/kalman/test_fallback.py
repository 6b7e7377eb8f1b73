"""Where kernels cannot run, `auto` warns once and uses torch, and `compiled` says why not."""

import sys

import llvmlite.binding as llvm
import pytest
import torch

import pyrossm
from pyrossm import ResourceError, kalman
from pyrossm.kalman import engines, threads
from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.runtime import jit
from tests.dense import assert_same, dense_log_likelihood, random_problem

PROBLEM = random_problem(n=2, N=3)
CPU = torch.device("cpu")


def raising(error):
    def function(*_):
        raise error

    return function


def calling_nothing(_):
    with ir.function("kernel", ir.POINTER, ir.POINTER, ir.INT, exported=True):
        ir.leave(ir.call("no_such_function", ir.INT, 1))


FAULTS = {
    "library is blocked": (jit, "check", raising(OSError("library is blocked"))),
    "no executable memory": (llvm, "check_jit_execution", raising(OSError("no executable memory"))),
    "unknown target": (llvm.Target, "from_triple", raising(RuntimeError("unknown target"))),
    "bad instruction": (jit, "define_kernel", raising(RuntimeError("bad instruction"))),
    "no_such_function": (jit, "define_kernel", calling_nothing),
}


@pytest.fixture(autouse=True)
def _as_a_new_process(monkeypatch, tmp_path):
    monkeypatch.setattr(engines, "_compiler", engines._Compiler())
    monkeypatch.setattr(jit, "_loaded", {})
    monkeypatch.setenv("PYROSSM_CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("cause", FAULTS)
def test_auto_warns_once_and_is_exact(cause, monkeypatch):
    monkeypatch.setattr(*FAULTS[cause])
    with pytest.warns(RuntimeWarning, match=cause) as warned:
        found = [job(*PROBLEM).log_likelihood for job in (kalman.smooth, kalman.statistics)]
    assert len(warned) == 1
    for value in (*found, kalman.log_likelihood(*PROBLEM)):
        assert_same(value, dense_log_likelihood(*PROBLEM))
    assert not engines.uses_compiled("auto", CPU)


@pytest.mark.parametrize("cause", FAULTS)
def test_compiled_names_the_cause(cause, monkeypatch):
    monkeypatch.setattr(*FAULTS[cause])
    with pytest.raises(ResourceError, match=f"cannot run here .*{cause}.*Use `auto`"):
        kalman.smooth(*PROBLEM, "compiled")


def test_a_fit_without_llvmlite_reaches_the_maximum(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyrossm.kalman.compiled.runtime.jit", None)
    monkeypatch.setattr(threads, "one_thread", raising(AssertionError("torch needs its threads")))
    model = pyrossm.StateSpaceModel(1, 1, Q="zero", P0="zero", m0=0.0)
    with pytest.warns(RuntimeWarning, match="llvmlite could not be loaded"):
        fit = pyrossm.fit(model, [1.0, -2.0, 2.0], starts=1)
    assert fit.params["R"].item() == pytest.approx(3, rel=1e-4)  # the mean square


def test_memory_is_estimated_for_the_engine_that_runs(monkeypatch):
    monkeypatch.setattr(*FAULTS["library is blocked"])
    monkeypatch.setattr("pyrossm.model.memory.capacity", lambda _: 5e8)
    with pytest.raises(ResourceError, match="This fit needs about"):
        pyrossm.fit(pyrossm.StateSpaceModel(18, 1, C=[[1.0] * 18]), torch.arange(1e4).sin())


def test_only_the_cpu_has_kernels():
    assert engines.uses_compiled("auto", CPU)
    assert not engines.uses_compiled("auto", torch.device("cuda"))
    assert not engines.uses_compiled("scan", CPU)
