"""The components of a structural series, each as its block of the matrices."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from pyrossm.errors import ModelError, suggest
from pyrossm.families.base import flag
from pyrossm.model.options import whole_number
from pyrossm.model.spec.expressions import as_number

_KINDS = ("drifting", "fixed")
_REGRESSIONS = (*_KINDS, "diffuse")
_SEASON_KEYS = ("period", "harmonics", "drifting")
_LONGEST = 1000
"""A cycle's longest period by default. The likelihood levels off as the period grows, so without a
bound a fit that finds no cycle would end at an arbitrary one."""


class Block(NamedTuple):
    """One component of one column. An entry of Q is zero or the name of a variance.

    Those of A are keyed by (row, column), and are numbers or expressions. In these `{column}`
    stands for what sets one column's parameters apart from another's.
    """

    kind: str  # the option of `Structural` that declares it
    name: str
    A: dict[tuple[int, int], float | str]
    Q: list[float | str]  # the diagonal
    C: list[float]
    share: float  # the starting variance, as a share of the variance of y's changes
    start: str = "diffuse"
    input: int | None = None  # the column of v that is this block's C
    harmonic: bool = False
    periods: tuple[float, float] | None = None  # the least and the most that a cycle's can be

    @property
    def drifts(self) -> bool:
        return any(self.Q)

    def state_name(self, k: int) -> str:
        if self.periods:
            return f"{self.name} auxiliary" if k else self.name
        if self.harmonic:
            return f"{self.name} {('cos', 'sin')[k % 2]} {k // 2 + 1}"
        return f"{self.name} lag {k}" if k else self.name


def kind(name: str, value: Any, optional: bool = True) -> str | bool:
    """`drifting`, `fixed`, or False for a component that is left out."""
    if optional and (value is None or isinstance(value, bool)):
        return "drifting" if value else False
    if not isinstance(value, str) or value not in _KINDS:
        choices = (*_KINDS, "false") if optional else _KINDS
        raise ModelError(f"`{name}` cannot be `{value!s:.40}`. {suggest(value, choices)}")
    return value


def read_seasons(given: Any) -> list[dict[str, Any]]:
    """One or more periods or mappings, as mappings with all their keys."""
    listed = given if isinstance(given, list | tuple) else [] if given in (None, False) else [given]
    seasons = [_season(x if isinstance(x, Mapping) else {"period": x}) for x in listed]
    taken: dict[float, float] = {}
    for season in seasons:
        period = season["period"]
        for j in range(1, min(season["harmonics"] or int(period // 2), 10_000) + 1):
            if (frequency := round(j / period, 12)) in taken:
                raise ModelError(
                    f"The seasons {taken[frequency]:g} and {period:g} both hold a cycle of "
                    f"{period / j:g} steps, so the data cannot tell them apart. Give the longer "
                    "one fewer `harmonics`."
                )
            taken[frequency] = period
    return seasons


def _season(given: Mapping[Any, Any]) -> dict[str, Any]:
    for key in given:
        if key not in _SEASON_KEYS:
            raise ModelError(f"A season has no option `{key}`. {suggest(key, _SEASON_KEYS)}")
    period: Any = given.get("period")
    if (
        isinstance(period, bool)
        or not isinstance(period, Real)
        or not 2 <= float(period) < math.inf
    ):
        raise ModelError(f"A season's `period` is {period!r:.40}: give a number, at least 2.")
    period, harmonics = float(period), given.get("harmonics")
    if harmonics is None and period % 1:
        raise ModelError(f"The period {period:g} is not whole, so the season needs `harmonics`.")
    if harmonics is not None:
        harmonics = whole_number("harmonics", harmonics, 1, ModelError)
        if harmonics > period / 2:
            raise ModelError(f"A period of {period:g} has at most {period // 2:g} `harmonics`.")
    drifting = flag("drifting", given.get("drifting", True))
    return {"period": period, "harmonics": harmonics, "drifting": drifting}


def read_regression(given: Any, inputs: int) -> list[str]:
    """A word for each column of v, from one for all or a list."""
    listed = isinstance(given, list | tuple)
    words = list(given) if listed else [given]
    for word in words:
        if not isinstance(word, str) or word not in _REGRESSIONS:
            raise ModelError(
                f"`regression` cannot be `{word!s:.40}`. {suggest(word, _REGRESSIONS)}"
            )
    if listed and len(words) != inputs:
        raise ModelError(f"`regression` has {len(words)} words, but `obs_inputs` is {inputs}.")
    if not listed and not inputs and given != "fixed":
        raise ModelError(f"`regression` is `{given}`, but the model has no `obs_inputs`.")
    return words if listed else words * inputs


def read_cycles(given: Any) -> list[dict[str, Any]]:
    """True, a fixed period, a mapping or a list of mappings, as mappings with a `period`."""
    if given is None or isinstance(given, bool):
        return [_cycle({})] if given else []
    if not isinstance(given, list | tuple):
        return [_cycle(given if isinstance(given, Mapping) else {"period": given})]
    if not all(isinstance(x, Mapping) for x in given):
        raise ModelError(
            f"`cycle` is {given!r:.40}. For one cycle with its period in a range, write "
            "{period: [6, 48]}; for several, a list of such mappings."
        )
    return [_cycle(x) for x in given]


def _cycle(given: Mapping[Any, Any]) -> dict[str, Any]:
    for key in (key for key in given if key != "period"):
        raise ModelError(
            f"A cycle has no option `{key!s:.40}`, only `period`. Bounds, starts and priors go "
            "under `parameters`, as in {cycle_damping: {bounds: [0.5, 1]}}."
        )
    period = [None, None] if given.get("period") is None else given["period"]
    if isinstance(period, list | tuple) and len(period) == 2:
        least = 2 if period[0] is None else as_number(period[0])
        most = _LONGEST if period[1] is None else as_number(period[1])
        if least is not None and most is not None and 2 <= least < most < math.inf:
            return {"period": [least, most]}
    elif (number := as_number(period)) is not None and 2 <= number < math.inf:
        return {"period": number}
    raise ModelError(
        f"A cycle's `period` is {period!r:.40}: give a number of steps, or a finite range such "
        "as [6, 48] with the shorter first. No period is below 2."
    )


def season_size(season: dict[str, Any]) -> int:
    whole = math.ceil(season["period"]) - 1
    return min(2 * season["harmonics"], whole) if season["harmonics"] else whole


def _variance(name: str, drifting: bool) -> float | str:
    return f"{name}_variance" if drifting else 0


def walk(
    name: str, drifting: bool, share: float, loading: float, input: int | None = None
) -> Block:
    option, Q = name if input is None else "regression", [_variance(name, drifting)]
    return Block(option, name, {(0, 0): 1}, Q, [loading], share, input=input)


def seasonal(name: str, season: dict[str, Any]) -> Block:
    """Effects that sum to a shock over one period, or a pair of states for each harmonic."""
    size, variance = season_size(season), _variance(name, season["drifting"])
    A: dict[tuple[int, int], float | str] = {}
    if season["harmonics"] is None:
        A |= {(0, k): -1 for k in range(size)} | {(k + 1, k): 1 for k in range(size - 1)}
        rest = [0] * (size - 1)
        return Block("season", name, A, [variance, *rest], [1, *rest], 0.03)
    for k in range(0, size, 2):
        angle = math.pi * (k + 2) / season["period"]
        cos, sin = math.cos(angle), math.sin(angle)
        A[k, k] = cos
        # The harmonic of two steps only changes sign, and has no second state.
        if k + 1 < size:
            A |= {(k, k + 1): sin, (k + 1, k): -sin, (k + 1, k + 1): cos}
    C: list[float] = [1 - k % 2 for k in range(size)]
    return Block("season", name, A, [variance] * size, C, 0.01 / size, harmonic=True)


def cyclical(name: str, period: float | list[Any]) -> Block:
    """A pair of states that turns once in a period and shrinks by the damping at each step
    (Harvey 1989). `period` is a number, or the range of an estimated one."""
    if isinstance(period, list):
        periods = period[0], period[1]
        angle = f"{math.tau!r}/{name}_period{{column}}"
    else:
        periods, angle = (period, period), repr(math.tau / period)
    cos, sin = (f"{name}_damping{{column}}*{wave}({angle})" for wave in ("cos", "sin"))
    A: dict[tuple[int, int], float | str] = {(0, 0): cos, (0, 1): sin}
    A |= {(1, 0): f"-{sin}", (1, 1): cos}
    Q = [_variance(name, True)] * 2
    return Block("cycle", name, A, Q, [1, 0], 0.1, "stationary", periods=periods)


def autoregressive(order: int) -> Block:
    A: dict[tuple[int, int], float | str] = {(0, k): f"ar{k + 1}{{column}}" for k in range(order)}
    A |= {(k + 1, k): 1 for k in range(order - 1)}
    name, rest = "autoregression", [0] * (order - 1)
    return Block(name, name, A, ["ar_variance", *rest], [1, *rest], 0.3, "stationary")
