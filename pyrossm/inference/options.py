"""The options of a maximisation, checked and with their defaults filled in."""

import math
from dataclasses import dataclass, fields
from numbers import Real

import torch

from pyrossm.errors import ConfigError
from pyrossm.inference.optimise.checkpoint import Checkpoint
from pyrossm.inference.starts.points import default_starts, is_autoregression
from pyrossm.model.data.observations import Observations
from pyrossm.model.memory import Resources
from pyrossm.model.options import whole_number
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.search import Guess, Search

MAX_ITER = 2000
TOLERANCES = {torch.float64: 1e-9, torch.float32: 1e-4}
BY_SVI, BY_NUTS = ("svi", "pyro_svi"), ("nuts", "pyro_nuts")
"""The methods that give a posterior: the package's own, and Pyro's."""


@dataclass(frozen=True)
class Options:
    """What a user asked of `fit`, which documents each. None asks for the default."""

    method: str = "em"
    max_iter: int | None = None
    tol: float | None = None
    accelerate: bool = True
    starts: int | None = None
    seed: int | None = 0
    engine: str = "auto"
    pool: bool = False
    memory_gb: float | None = None
    progress: bool | None = None
    checkpoint: Checkpoint | None = None
    draws: int | None = None
    warmup: int | None = None
    chains: int | None = None
    guide: str | None = None

    @property
    def resources(self) -> Resources:
        return Resources(self.engine, self.memory_gb)


FIT_OPTIONS = (*(f.name for f in fields(Options) if f.name != "checkpoint"), "device", "dtype")
"""The keywords of `fit` that a refit may be given."""


@dataclass(frozen=True)
class Settings:
    """The options of a maximisation after `resolve`."""

    method: str  # "em" or "mle": whether a start opens with EM steps
    textbook: bool
    max_iter: int
    tol: float
    starts: int
    seed: int
    budget: float
    guess: Guess | None = None
    own_starts: bool = False  # whether their number was left to the default


def _number(name: str, value: object, positive: bool) -> float:
    real = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if real else math.nan  # type: ignore[arg-type]
    if not 0 <= number < math.inf or (positive and number == 0):
        kind = "above zero" if positive else "that is not negative"
        raise ConfigError(f"`{name}` is {value!r:.40}: it must be a number {kind}.")
    return number


def resolve(
    options: Options,
    parameterisation: Parameterisation,
    data: Observations,
    search: Search = Search(),  # noqa: B008 (immutable)
) -> Settings:
    """Check the options, and fill in the defaults for this model and these data."""
    for name in ("accelerate", "pool"):
        if getattr(options, name) not in (True, False):
            raise ConfigError(f"`{name}` is {getattr(options, name)!r:.40}: give True or False.")
    textbook = not options.accelerate
    if textbook and options.method != "em":
        raise ConfigError(
            f"`accelerate=False` is textbook EM, but the method is `{options.method}`."
        )
    series = data.batch_shape.numel()
    steps, problems = (data.steps * series, 1) if options.pool else (data.steps, series)
    alone = textbook or is_autoregression(parameterisation, data.y)
    starts = 1 if alone else default_starts(parameterisation, steps, problems, search.starts)
    tol = TOLERANCES[data.y.dtype]
    if options.memory_gb is not None:
        _number("memory_gb", options.memory_gb, True)
    return Settings(
        options.method if search.guess is None else "mle",
        textbook,
        whole_number("max_iter", MAX_ITER if options.max_iter is None else options.max_iter, 0),
        tol if options.tol is None else _number("tol", options.tol, False),
        whole_number("starts", starts if options.starts is None else options.starts, 1),
        whole_number("seed", 0 if options.seed is None else options.seed, 0),
        options.resources.budget(data.y.device),
        search.guess,
        options.starts is None,
    )
