"""The engines behind one signature.

Every call passes through `restart`, which moves a diffuse start past empty rows, and is tried again
without `inert` states if it overflows. `auto` takes the compiled engine on a CPU, and elsewhere
the fused one for a large batch of small models.
"""

import math
from functools import cached_property, partial
from importlib import import_module
from typing import Any, Protocol

import torch
from torch import Tensor

from pyrossm.errors import ConfigError, ResourceError, suggest
from pyrossm.kalman import restart
from pyrossm.kalman.devices import has_values, readable
from pyrossm.kalman.gradients import WithGradients, is_recorded
from pyrossm.kalman.inert import without_inert_states
from pyrossm.kalman.linalg import under_torch_func
from pyrossm.kalman.torch.engine import SCAN, SEQUENTIAL, by_shape
from pyrossm.kalman.torch.fused import FUSED
from pyrossm.kalman.types import EQUATIONS, MANY_STATES, Data, Moments, Statistics, System
from pyrossm.warning import warn


class Engine(Protocol):
    def smooth(self, system: System, data: Data) -> Moments: ...
    def log_likelihood(self, system: System, data: Data) -> Tensor: ...
    def statistics(self, system: System, data: Data, stepwise: tuple[str, ...]) -> Statistics: ...


_COMPILED = WithGradients("pyrossm.kalman.compiled")
_REGISTRY: dict[str, Engine] = {
    "sequential": SEQUENTIAL,
    "scan": SCAN,
    "fused": FUSED,
    "compiled": _COMPILED,
}

ENGINES = ("auto", *_REGISTRY)


class _Compiler:
    """What this process has found out about llvmlite."""

    warned = False

    @cached_property
    def failure(self) -> str | None:
        """Why kernels cannot run here, or None. A kernel that fails later sets it too."""
        try:
            import_module("pyrossm.kalman.compiled.runtime.jit").check()
        except (ImportError, OSError, RuntimeError) as error:
            return f"llvmlite could not be loaded: {error}"
        except ResourceError as error:
            return str(error)
        return None

    def explain(self) -> str:
        return f"The `compiled` engine cannot run here ({self.failure})."


_compiler = _Compiler()


def uses_compiled(engine: str, device: torch.device) -> bool:
    """Whether `engine` means the compiled engine for data on `device`, and not a torch one."""
    if engine == "auto":
        return device.type == "cpu" and _compiler.failure is None
    return engine == "compiled"


def choose(engine: str, system: System, data: Data) -> Engine:
    """The engine with this name, or for `auto` the fastest that can run on these data."""
    on_cpu = data.y.is_cpu
    if engine == "auto":
        if on_cpu and _compiler.failure is None:
            return _COMPILED
        if on_cpu and not _compiler.warned:
            _compiler.warned = True
            advice = "A torch engine takes its place: as exact, but slower and in more memory."
            warn(f"{_compiler.explain()} {advice}", RuntimeWarning)
        return FUSED if not on_cpu and FUSED.repays(system, data) else by_shape(system, data)
    if engine not in ENGINES:
        raise ConfigError(f"There is no engine `{engine}`. {suggest(engine, ENGINES)}")
    if engine == "compiled" and not on_cpu:
        raise ConfigError(
            f"The `compiled` engine runs on the CPU only, but the data are on `{data.y.device}`. "
            "Use `auto`, `scan` or `sequential`."
        )
    if engine == "compiled" and _compiler.failure is not None:
        raise ResourceError(f"{_compiler.explain()} Use `auto`, `scan` or `sequential`.")
    return _REGISTRY[engine]


def _run(job: str, engine: str, system: System, data: Data, **options: Any) -> Any:
    chosen = choose(engine, system, data)
    try:
        return getattr(chosen, job)(system, data, **options)
    except ResourceError as error:
        if chosen is not _COMPILED:
            raise
        _compiler.failure = str(error)  # a kernel could not be compiled or loaded
    return getattr(choose(engine, system, data), job)(system, data, **options)


def _after_overflow(result: Tensor, system: System) -> System | None:
    """A system to try instead, if a result is not finite and inert states may be why."""
    if not readable(result) or math.isfinite(result.sum().item()) or not has_values(system.A):
        return None
    return without_inert_states(system)


def has_lean_jobs(engine: str, device: torch.device, states: int) -> bool:
    """Whether the functions of `lean.py` keep no n x n matrix for each row, outside autograd."""
    return states >= MANY_STATES and device.type == "cpu" and uses_compiled(engine, device)


def run_lean(job: str, engine: str, system: System, data: Data, *more: Tensor) -> Any:
    """The results of that function of the compiled engine, or None where another must serve."""
    if (
        not has_lean_jobs(engine, data.y.device, system.A.shape[2])
        or under_torch_func()
        or is_recorded(system, data, *more)
        or restart.restarted(system, data) is not system
    ):
        return None
    try:
        found = _COMPILED.bare(job, system, data, *more)
        if (tamed := _after_overflow(found[0] + found[1].flatten(1).sum(1), system)) is not None:
            return _COMPILED.bare(job, tamed, data, *more)
        return found
    except ResourceError as error:
        _compiler.failure = str(error)
        return None


def smooth(system: System, data: Data, engine: str = "auto") -> Moments:
    """Filtered, smoothed and lag-one moments and the log-likelihood, all differentiable."""
    run = partial(_run, "smooth", engine)
    moments = restart.smooth(run, system, data)
    if (tamed := _after_overflow(moments.initial_mean, system)) is not None:
        return restart.smooth(run, tamed, data)
    return moments


def log_likelihood(system: System, data: Data, engine: str = "auto") -> Tensor:
    """The log density (batch,) of the observed cells. A member at -inf has a zero gradient."""
    run = partial(_run, "log_likelihood", engine)
    value = restart.log_likelihood(run, system, data)
    if (tamed := _after_overflow(value, system)) is not None:
        return restart.log_likelihood(run, tamed, data)
    return value


def statistics(
    system: System, data: Data, engine: str = "auto", stepwise: tuple[str, ...] = ()
) -> Statistics:
    """The sums that EM and the gradient need, outside autograd.

    The equations named in `stepwise`, "state" or "observation", are not summed over time, and so
    give the gradient in matrices that vary in time; see `Sums`.
    """
    if any(name not in EQUATIONS for name in stepwise):
        raise ConfigError(f"`stepwise` is {stepwise!r}: give a tuple of names from {EQUATIONS}.")
    return restart.statistics(partial(_run, "statistics", engine, stepwise=stepwise), system, data)
