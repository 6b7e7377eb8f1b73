"""Kernels are compiled here for other systems, and must need nothing that those lack."""

import platform
import sys
from itertools import product
from typing import get_args

import llvmlite.binding as llvm
import pytest

from pyrossm import ConfigError
from pyrossm.kalman import compiled
from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.kernel import define_kernel
from pyrossm.kalman.compiled.problem import Form, Job, Variant
from pyrossm.kalman.compiled.runtime import jit, launch
from pyrossm.kalman.compiled.runtime.jit import Target
from pyrossm.kalman.compiled.runtime.symbols import undefined
from tests.dense import assert_same, dense_log_likelihood, random_problem

WINDOWS = "x86_64-pc-windows-msvc-elf"  # llvmlite asks for ELF there
TARGETS = {
    "windows": Target(WINDOWS, "haswell"),
    "macos": Target("arm64-apple-darwin22.0.0", "apple-m1"),
    "linux-arm": Target("aarch64-unknown-linux-gnu", "neoverse-n1"),
}
EVERYDAY = ("log_likelihood", "statistics", "stepwise", "smooth")  # the rest are never unrolled
KINDS = [
    kind
    for kind in product(EVERYDAY, get_args(Form), (False, True))
    if kind[1:] != ("collapsed", True)  # `launch.choose` never asks for it
]


@pytest.fixture(autouse=True)
def _every_architecture():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


def object_code(variant, target):
    return jit.compile_function(lambda: define_kernel(variant), variant.lanes, target)


def unresolved(variant, target):
    """Windows has the stack probe in ntdll, which every process loads."""
    provided = {"__chkstk"} if target.triple == WINDOWS else set()
    return undefined(object_code(variant, target)) - provided


@pytest.mark.parametrize(("job", "form", "augmented"), KINDS)
@pytest.mark.parametrize("system", TARGETS)
def test_every_kind_of_kernel_is_self_contained(system, job, form, augmented):
    target, kind = TARGETS[system], (job, form, augmented)
    general, unrolled = Variant(*kind), Variant(*kind, states=1, observed=1, inputs=False)
    for variant in (general, unrolled, Variant(*kind, lanes=target.vector_width, states=2)):
        assert not unresolved(variant, target), variant


@pytest.mark.parametrize("job", get_args(Job))
def test_sparse_kernels_are_self_contained(job):
    """Each job is tried on one of the systems, to keep this short."""
    target = [*TARGETS.values()][get_args(Job).index(job) % len(TARGETS)]
    assert not unresolved(Variant(job, "cells", True, sparse=True), target)


@pytest.mark.parametrize(
    "target",
    [*TARGETS.values(), Target(WINDOWS, "x86-64"), Target(WINDOWS, "skylake-avx512", "+avx512f")],
    ids=lambda target: target.processor,
)
def test_the_largest_unrolled_kernel_is_self_contained(target):
    """Long runs of stores are what LLVM turns into calls of memset, bzero and memcpy."""
    sizes = target.vector_width, launch.MOST_UNROLLED_STATES, launch.MOST_UNROLLED_CELLS
    assert not unresolved(Variant("statistics", "cells", False, *sizes), target)


@pytest.mark.parametrize("system", TARGETS)
def test_a_call_that_llvm_introduces_is_noticed(system):
    def define():
        with ir.function("kernel", ir.REAL, exported=True) as (x,):
            ir.leave(ir.call("llvm.log.f64", ir.REAL, 1, x).cast("bitcast", ir.INT))

    assert undefined(jit.compile_function(define, target=TARGETS[system])) == {"log"}


ADAPTER = """
declare win64cc i64 @kernel(ptr, ptr, i64)
define void @__chkstk() { ret void }
define i64 @adapter(ptr %words, ptr %space, i64 %size) {
  %status = call win64cc i64 @kernel(ptr %words, ptr %space, i64 %size)
  ret i64 %status
}
"""


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="runs ELF")
@pytest.mark.parametrize("specialise_from", [0, 10**9])
def test_the_windows_code_is_right_under_its_calling_convention(specialise_from, monkeypatch):
    owners = []

    def kernel(variant):
        machine = jit._target_machine(jit.host())
        owners.append(engine := llvm.create_mcjit_compiler(llvm.parse_assembly(ADAPTER), machine))
        code = object_code(variant, jit.host()._replace(triple=WINDOWS))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return jit._SIGNATURE(engine.get_function_address("adapter"))

    monkeypatch.setattr(launch, "kernel", kernel)
    problem = random_problem(n=2, N=3)
    found = compiled.smooth(*problem, launch.Shortcuts(specialise_from=specialise_from))
    assert owners
    assert_same(found.log_likelihood, dense_log_likelihood(*problem))
    assert sys.float_info.min / 2 > 0, "the kernel left subnormal numbers flushed"


@pytest.mark.parametrize(
    ("features", "limit", "expected"),
    [
        ("+avx2,+avx512f,+sse2", "", "own"),
        ("+avx2,+avx512f,+sse2", "AVX2", "haswell"),
        ("+avx2,-avx512f,+sse2", "sse2", "x86-64"),
        ("-avx2,-avx512f,+sse2", "avx2", "own"),
        ("+neon", "sse2", "own"),
    ],
)
def test_a_limit_on_instructions_never_adds_any(features, limit, expected, monkeypatch):
    monkeypatch.setenv("PYROSSM_CPU_CAPABILITY", limit)
    monkeypatch.setattr(llvm, "get_host_cpu_name", lambda: "own")
    monkeypatch.setattr(llvm.FeatureMap, "flatten", lambda _: features)
    assert jit._processor.__wrapped__() == (expected, features if expected == "own" else "")


def test_an_unknown_limit_is_refused(monkeypatch):
    monkeypatch.setenv("PYROSSM_CPU_CAPABILITY", "avx")
    with pytest.raises(ConfigError, match="Did you mean `avx2`"):
        jit._processor.__wrapped__()
