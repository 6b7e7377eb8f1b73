"""The components of a structural series, each as its block of the matrices."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from pyrossm.errors import ModelError, suggest
from pyrossm.families.base import flag
from pyrossm.model.options import whole_number

_KINDS = ("drifting", "fixed")
_SEASON_KEYS = ("period", "harmonics", "drifting")


class Block(NamedTuple):
    """Entries are numbers or the names of parameters. Those of A are keyed by (row, column)."""

    name: str
    A: dict[tuple[int, int], float | str]
    Q: list[float | str]  # the diagonal
    C: list[float]
    share: float  # the starting variance, as a share of the variance of y's changes
    start: str = "diffuse"
    input: int | None = None  # the column of v that is this block's C
    harmonic: bool = False

    def state_name(self, k: int) -> str:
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


def season_size(season: dict[str, Any]) -> int:
    whole = math.ceil(season["period"]) - 1
    return min(2 * season["harmonics"], whole) if season["harmonics"] else whole


def _variance(name: str, drifting: bool) -> float | str:
    return f"{name}_variance" if drifting else 0


def walk(
    name: str, drifting: bool, share: float, loading: float, input: int | None = None
) -> Block:
    return Block(name, {(0, 0): 1}, [_variance(name, drifting)], [loading], share, input=input)


def seasonal(name: str, season: dict[str, Any]) -> Block:
    """Effects that sum to a shock over one period, or a pair of states for each harmonic."""
    size, variance = season_size(season), _variance(name, season["drifting"])
    A: dict[tuple[int, int], float | str] = {}
    if season["harmonics"] is None:
        A |= {(0, k): -1 for k in range(size)} | {(k + 1, k): 1 for k in range(size - 1)}
        return Block(name, A, [variance, *[0] * (size - 1)], [1, *[0] * (size - 1)], 0.03)
    for k in range(0, size, 2):
        angle = math.pi * (k + 2) / season["period"]
        cos, sin = math.cos(angle), math.sin(angle)
        A[k, k] = cos
        # The harmonic of two steps only changes sign, and has no second state.
        if k + 1 < size:
            A |= {(k, k + 1): sin, (k + 1, k): -sin, (k + 1, k + 1): cos}
    C: list[float] = [1 - k % 2 for k in range(size)]
    return Block(name, A, [variance] * size, C, 0.01 / size, harmonic=True)


def autoregressive(order: int) -> Block:
    A: dict[tuple[int, int], float | str] = {(0, k): f"ar{k + 1}" for k in range(order)}
    A |= {(k + 1, k): 1 for k in range(order - 1)}
    rest = [0] * (order - 1)
    return Block("autoregression", A, ["ar_variance", *rest], [1, *rest], 0.3, "stationary")
