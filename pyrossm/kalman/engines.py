"""The engines behind one signature."""

from typing import Protocol

from torch import Tensor

from pyrossm.errors import ConfigError, suggest
from pyrossm.kalman.gradients import WithGradients
from pyrossm.kalman.portable import SCAN, SEQUENTIAL, by_shape
from pyrossm.kalman.types import Data, Moments, Statistics, System


class Engine(Protocol):
    def smooth(self, system: System, data: Data) -> Moments: ...
    def log_likelihood(self, system: System, data: Data) -> Tensor: ...
    def statistics(self, system: System, data: Data) -> Statistics: ...


_REGISTRY: dict[str, Engine] = {
    "sequential": SEQUENTIAL,
    "scan": SCAN,
    "compiled": WithGradients("pyrossm.kalman.compiled"),
}

ENGINES = ("auto", *_REGISTRY)


def choose(engine: str, system: System, data: Data) -> Engine:
    on_cpu = data.y.is_cpu
    if engine == "auto":
        return _REGISTRY["compiled"] if on_cpu else by_shape(system, data)
    if engine not in ENGINES:
        raise ConfigError(f"There is no engine `{engine}`. {suggest(engine, ENGINES)}")
    if engine == "compiled" and not on_cpu:
        raise ConfigError(
            f"The `compiled` engine runs on the CPU only, but the data are on `{data.y.device}`. "
            "Use `auto`, `scan` or `sequential`."
        )
    return _REGISTRY[engine]


def smooth(system: System, data: Data, engine: str = "auto") -> Moments:
    """Filtered, smoothed and lag-one moments and the log-likelihood, all differentiable."""
    return choose(engine, system, data).smooth(system, data)


def log_likelihood(system: System, data: Data, engine: str = "auto") -> Tensor:
    """The log density (batch,) of the observed cells. A member at -inf has a zero gradient."""
    return choose(engine, system, data).log_likelihood(system, data)


def statistics(system: System, data: Data, engine: str = "auto") -> Statistics:
    """The sums that EM and the gradient need, outside autograd."""
    return choose(engine, system, data).statistics(system, data)
