"""Turn a kernel into machine code with llvmlite, numba's compiler, and keep it on disk.

The LLVM text from `codegen` is parsed, tidied by a few passes, emitted as object code and loaded by
MCJIT. A cached file is named by a hash of the variant, the processor and the engine's source.
"""

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from pyrossm.atomic import write_atomically
from pyrossm.errors import ConfigError, PyroSSMError, ResourceError, StorageError, suggest
from pyrossm.kalman.compiled.codegen import ir
from pyrossm.kalman.compiled.kernel import define_kernel
from pyrossm.kalman.compiled.problem import Variant
from pyrossm.kalman.compiled.runtime.symbols import undefined

# ctypes releases the GIL for the length of the call.
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p, ctypes.c_void_p, ctypes.c_int64)
_DIGEST_BYTES = 32
_ENGINE = Path(__file__).parents[1]
_LIMIT = "PYROSSM_CPU_CAPABILITY"
_OLDER = {"avx2": ("haswell", "+avx512f"), "sse2": ("x86-64", "+sse2")}
"""For each limit, the processor to compile for, and the feature of those that it restricts."""

_loaded: dict[Variant, tuple[Callable[..., int], Any]] = {}  # each with the engine that owns it
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a half-written kernel
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class Target(NamedTuple):
    """A machine to compile for, in LLVM's words."""

    triple: str
    processor: str
    features: str = ""

    @property
    def vector_width(self) -> int:
        """The doubles in a kernel's vectors. LLVM splits them for narrower registers."""
        return 8 if "+avx512f" in self.features else 4


def kernel(variant: Variant) -> Callable[..., int]:
    """The machine code of a variant: from memory, from disk, or compiled now."""
    if variant not in _loaded:
        with _lock, _as_resource_error():
            if variant not in _loaded:
                _loaded[variant] = load(_object_code(variant))
    return _loaded[variant][0]


def check() -> None:
    """Compile and run an empty kernel. Raises a ResourceError if this process cannot."""

    def define() -> None:
        with ir.function("kernel", ir.POINTER, ir.POINTER, ir.INT, exported=True):
            pass

    with _lock, _as_resource_error():
        function, _owner = load(compile_function(define))
        function(None, None, 0)


@contextmanager
def _as_resource_error() -> Iterator[None]:
    try:
        yield
    except PyroSSMError:
        raise
    except Exception as error:
        raise ResourceError(f"llvmlite failed with {type(error).__name__}: {error}") from error


def load(code: bytes) -> tuple[Callable[..., int], Any]:
    """The function `kernel` of some object code, and the engine that owns its memory.

    MCJIT reports neither memory that may not be executed nor a symbol that it cannot find. The
    process would crash in the call, so both are checked first.
    """
    llvm.check_jit_execution()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(host()))
    if missing := sorted(name for name in undefined(code) if not llvm.address_of_symbol(name)):
        raise ResourceError(f"a kernel needs `{missing[0]}`, which this process does not have")
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address("kernel")):
        raise ResourceError("llvmlite did not load a kernel")
    return _SIGNATURE(address), engine


def host() -> Target:
    return Target(llvm.get_process_triple(), *_processor())


@cache
def _processor() -> tuple[str, str]:
    """This processor's name and features, or an older one's if the environment sets a limit."""
    name, features = llvm.get_host_cpu_name(), ""
    with suppress(RuntimeError):  # LLVM cannot list the features on every platform
        features = llvm.get_host_cpu_features().flatten()
    limit = os.environ.get(_LIMIT, "").lower()
    if limit not in ("", *_OLDER):
        raise ConfigError(f"{_LIMIT} is `{limit}`. {suggest(limit, _OLDER)}")
    if limit and _OLDER[limit][1] in features.split(","):
        return _OLDER[limit][0], ""
    return name, features


@cache
def vector_width() -> int:
    """The doubles in a kernel's vectors on this processor."""
    return host().vector_width


def _target_machine(target: Target) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    relocation = "static" if target.triple.startswith("x86") else "default"
    return llvm.Target.from_triple(target.triple).create_target_machine(
        target.processor, target.features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def compile_function(
    define: Callable[[], None], lanes: int = 1, target: Target | None = None
) -> bytes:
    """The object code of the functions that `define` writes, by default for this machine."""
    target = target or host()
    machine = _target_machine(target)
    code = llvm.parse_assembly(ir.write(define, target.triple, target.vector_width, lanes))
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
        with suppress(StorageError):
            write_atomically(folder / name, hashlib.sha256(code).digest() + code)
            break
    return code


def cache_folders() -> list[Path]:
    """Where kernels are looked for. A new one goes to the first that can be written, if any."""
    if chosen := os.environ.get("PYROSSM_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "pyrossm-kernels"]
    folders = [_ENGINE / "__pycache__"]
    with suppress(RuntimeError):  # no home folder
        user = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folders.append(Path(user) / "pyrossm-kernels")
    return folders


@cache
def _fingerprint() -> bytes:
    """All that the machine code depends on, apart from the variant."""
    target = (llvmlite.__version__, host())
    sources = sorted([*_ENGINE.rglob("*.py"), _ENGINE.parent / "types.py"])
    return hashlib.sha256(
        b"".join([repr(target).encode(), *map(Path.read_bytes, sources)])
    ).digest()


@cache
def _announce() -> None:
    print("pyrossm: compiling the smoother for this machine (first use only)", file=sys.stderr)
