"""Turn a kernel into machine code with llvmlite, numba's compiler, and keep it on disk."""

import ctypes
import hashlib
import os
import platform
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from . import ir
from .kernel import define_kernel
from .problem import Variant

# ctypes releases the GIL for the length of the call.
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p, ctypes.c_void_p, ctypes.c_int64)
_DIGEST_BYTES = 32

_loaded: dict[Variant, tuple[Callable[..., int], Any]] = {}  # each with the engine that owns it
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a half-written kernel
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def kernel(variant: Variant) -> Callable[..., int]:
    """The machine code of a variant: from memory, from disk, or compiled now."""
    if variant not in _loaded:
        with _lock:
            if variant not in _loaded:
                engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
                engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(variant)))
                engine.finalize_object()
                _loaded[variant] = _SIGNATURE(engine.get_function_address("kernel")), engine
    return _loaded[variant][0]


@cache
def _processor() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform
        return llvm.get_host_cpu_name(), ""


@cache
def vector_width() -> int:
    """The doubles that kernels handle in one instruction on this processor."""
    return 8 if "+avx512f" in _processor()[1] else 4


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def compile_function(define: Callable[[], None], lanes: int = 1) -> bytes:
    """The object code of the functions that `define` writes."""
    machine = _target_machine()
    code = llvm.parse_assembly(ir.write(define, vector_width(), lanes))
    code.triple, code.data_layout = machine.triple, str(machine.target_data)
    code.verify()
    # The kernels are unrolled and vectorised as written, so a few passes do all that is left.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_sroa_pass()
    passes.add_loop_rotate_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(code, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2)))
    return machine.emit_object(code)


def _object_code(variant: Variant) -> bytes:
    name = hashlib.sha256(_fingerprint() + repr(variant).encode()).hexdigest()[:32] + ".kernel"
    folders = cache_folders()
    for folder in folders:
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
                return stored[_DIGEST_BYTES:]
    _announce()
    code = compile_function(lambda: define_kernel(variant), variant.lanes)
    for folder in folders:
        with suppress(OSError):
            _write_atomically(folder / name, hashlib.sha256(code).digest() + code)
            break
    return code


def cache_folders() -> list[Path]:
    """Where kernels are looked for. A new one goes to the first that can be written, if any."""
    if chosen := os.environ.get("PYROSSM_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "pyrossm-kernels"]
    folders = [Path(__file__).parent / "__pycache__"]
    with suppress(RuntimeError):  # no home folder
        user = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folders.append(Path(user) / "pyrossm-kernels")
    return folders


@cache
def _fingerprint() -> bytes:
    """All that the machine code depends on, apart from the variant."""
    target = (llvmlite.__version__, sys.platform, platform.machine(), _processor())
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(
        b"".join([repr(target).encode(), *map(Path.read_bytes, sources)])
    ).digest()


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / path.name
        draft.write_bytes(content)
        draft.replace(path)


@cache
def _announce() -> None:
    print("pyrossm: compiling the smoother for this machine (first use only)", file=sys.stderr)
