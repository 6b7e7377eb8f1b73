"""What a model declares beside its matrices: options for parameters by name, the names of its
covariates, and its kind of time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from pyrossm.errors import ModelError, suggest
from pyrossm.model.spec.expressions import as_number
from pyrossm.model.spec.literals import read_bounds

TIMES = ("discrete", "continuous")

SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "months": 365.25 * 86400 / 12,
    "years": 365.25 * 86400,
}
"""The length of each `time_unit`."""


@dataclass(frozen=True)
class Parameter:
    """The options of one name under `parameters`."""

    bounds: tuple[float, float] | None = None
    init: float | None = None
    prior: Any = None

    @property
    def typical(self) -> float:
        """The `init`, or else a value well inside the bounds."""
        return typical(*self.bounds or (-math.inf, math.inf)) if self.init is None else self.init

    def over(self, other: "Parameter") -> "Parameter":
        """These options, with those of `other` where one is not given."""
        return Parameter(**(vars(other) | {k: x for k, x in vars(self).items() if x is not None}))


def typical(lower: float, upper: float, size: float = 0.5) -> float:
    """A number well inside these bounds: `size` itself, if they leave it room."""
    if math.isfinite(upper - lower):
        wide = 0 < 20 * lower < upper
        return math.sqrt(lower * upper) if wide else lower + (upper - lower) * (1.1 - size)
    if math.isfinite(lower):
        return max(size, lower + size * max(abs(lower), 1))
    return min(size, upper - size * max(abs(upper), 1)) if math.isfinite(upper) else size


Square = tuple[tuple[str, ...], ...]
"""A square matrix of parameters' names."""


class LagPolynomial(NamedTuple):
    """An autoregression I - M_1 L - M_2 L² - ..., or a moving average I + M_1 L + M_2 L² + ...,
    where L is a lag of `period` rows."""

    matrices: tuple[Square, ...]
    period: int = 1
    shocks: Square = ()  # the covariance of a moving average's; none for an autoregression

    @property
    def names(self) -> list[str]:
        """The coefficients, lag by lag and row by row."""
        return [name for matrix in self.matrices for row in matrix for name in row]


@dataclass(frozen=True)
class Context:
    """The arguments of `StateSpaceModel` that say how its matrices are read.

    A family may name its `polynomials`. The roots of its stationary states are then those of the
    autoregressions, and the data cannot tell a moving average from its mirror images.
    """

    initial_time: int = 0
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    covariates: tuple[str, ...] = ()
    time_unit: str | None = None  # None unless time is continuous
    polynomials: tuple[LagPolynomial, ...] = ()

    @property
    def continuous(self) -> bool:
        return self.time_unit is not None

    def arguments(self) -> dict[str, Any]:
        """As plain values that declare it again, without the priors and the defaults."""
        parameters = {
            name: {
                "bounds": own.bounds and [None if math.isinf(x) else x for x in own.bounds],
                "init": own.init,
            }
            for name, own in self.parameters.items()
        }
        given = {"parameters": parameters, "covariates": list(self.covariates)}
        if self.continuous:
            given |= {"time": "continuous", "time_unit": self.time_unit}  # type: ignore[dict-item]
        return {"initial_time": self.initial_time} | {k: x for k, x in given.items() if x}


def read_context(
    initial_time: Any, parameters: Any, covariates: Any, time: Any, time_unit: Any
) -> Context:
    """Check those arguments. `covariates` are names."""
    if not isinstance(time, str) or time not in TIMES:
        raise ModelError(f"`time` cannot be `{time!s:.40}`. {suggest(time, TIMES)}")
    continuous = time == "continuous"
    initial_time = int(continuous) if initial_time is None else initial_time
    if isinstance(initial_time, bool) or initial_time not in (0, 1):
        raise ModelError(f"`initial_time` is {initial_time!r:.40}: it must be 0 or 1.")
    if continuous and initial_time == 0:
        raise ModelError(
            "In continuous time m0 and P0 are for a series' first time: leave out `initial_time`."
        )
    if time_unit is not None and not continuous:
        raise ModelError("`time_unit` is for `time: continuous`. Declare that, or leave it out.")
    unit = _read_unit("days" if time_unit is None else time_unit) if continuous else None
    options, names = read_parameters(parameters), _read_covariates(covariates)
    for name in (name for name in names if name in options):
        raise ModelError(f"`{name}` is both a covariate and listed under `parameters`: keep one.")
    return Context(int(initial_time), options, names, unit)


def _read_unit(given: Any) -> str:
    for unit in SECONDS:
        if isinstance(given, str) and given.lower() in (unit, unit[:-1]):
            return unit
    raise ModelError(f"There is no `time_unit` `{given!s:.40}`. {suggest(given, SECONDS)}")


def _read_covariates(given: Any) -> tuple[str, ...]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"`covariates` is {given!r:.60}: give a list of names.")
    for name in (name for name in names if names.count(name) > 1):
        raise ModelError(f"`covariates` lists `{name}` twice.")
    return tuple(names)


def read_parameters(given: Any) -> dict[str, Parameter]:
    """The argument `parameters`, with each name's options checked."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(
            f"`parameters` is {given!r:.60}: map each name to its options, as in "
            "{rho: {bounds: [0, 1]}}."
        )
    return {str(name): _read_parameter(name, own) for name, own in (given or {}).items()}


def _read_parameter(name: Any, given: Any) -> Parameter:
    if isinstance(given, Parameter):
        return given
    what, keys = f"The parameter `{name!s:.60}`", [option.name for option in fields(Parameter)]
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(
            f"{what} is {given!r:.40}: give its options, as in {{init: 0.9, bounds: [0, 1]}}. "
            "To fix it, write the number in its place."
        )
    given = given or {}
    for key in (key for key in given if key not in keys):
        raise ModelError(f"{what} has no option `{key!s:.40}`. {suggest(key, keys)}")
    bounds, init = read_bounds(what, given.get("bounds")), given.get("init")
    if init is not None:
        number = as_number(init.item() if getattr(init, "ndim", None) == 0 else init)
        if number is None or not math.isfinite(number):
            raise ModelError(f"{what} has the `init` {init!r:.40}: give a finite number.")
        init = number
    return Parameter(bounds, init, given.get("prior"))
