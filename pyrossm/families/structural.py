"""Structural time series: a sum of components with a diffuse start."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.analysis.prediction.over_draws import OverDraws, projected_variances
from pyrossm.api.result import Fit
from pyrossm.errors import ModelError
from pyrossm.families import blocks, moments
from pyrossm.families.base import Family, Overrides, flag, in_float64
from pyrossm.families.tables import column_names, require_fit
from pyrossm.kalman import Data, System
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.kalman.diffuse_rank import flat_direction
from pyrossm.kalman.torch.filtering import times
from pyrossm.model import memory
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import for_reading
from pyrossm.model.options import whole_number
from pyrossm.model.spec.literals import TimeVarying


class Structural(Family):
    """y_t = level + seasons + autoregression + regression + noise. Models add with `+`.

    Every state starts diffuse, except that the autoregression is stationary. Several observed
    columns each get their own components, and state inputs push the first component.

    Args:
        level, trend: `"drifting"`, `"fixed"` or False. The trend is the level's slope, and
            brings a fixed level with it if there is none.
        season: a period, `{"period": 365.25, "harmonics": 3, "drifting": False}`, or a list.
        autoregression: the order.
        regression: `"fixed"` for coefficients in D or `"drifting"` for coefficients that are
            random walks; one word for all columns of v, or a list with a word for each.
    """

    family = "structural"

    def __init__(
        self,
        *,
        observed: int = 1,
        state_inputs: int = 0,
        obs_inputs: int = 0,
        level: str | bool = "drifting",
        trend: str | bool = False,
        season: Any = None,
        autoregression: int = 0,
        regression: str | list[str] = "fixed",
        **matrices: Unpack[Overrides],
    ) -> None:
        options: dict[str, Any] = {
            "observed": whole_number("observed", observed, 1, ModelError),
            "state_inputs": whole_number("state_inputs", state_inputs, 0, ModelError),
            "obs_inputs": whole_number("obs_inputs", obs_inputs, 0, ModelError),
            "level": blocks.kind("level", level),
            "trend": blocks.kind("trend", trend),
            "season": blocks.read_seasons(season),
            "autoregression": whole_number("autoregression", autoregression, 0, ModelError),
            "regression": _regression_kinds(regression, obs_inputs),
        }
        parts = _blocks(options)
        super().__init__(options, _declare(parts, options), matrices)
        self._blocks = parts
        self._drifting = [(at, part.input) for at, part in _placed(parts) if part.input is not None]
        if self._drifting and "C" in self._replaced:
            raise ModelError("Drifting coefficients make C from the inputs: it cannot be declared.")
        self._state_names = [
            _suffixed(part.state_name(k), column, observed)
            for column in range(observed)
            for part in parts
            for k in range(len(part.Q))
        ]

    def __add__(self, other: "Structural") -> "Structural":
        if not isinstance(other, Structural):
            return NotImplemented
        first, second = self._options, other._options
        if self.observed != other.observed:
            raise ModelError(
                f"Components for {self.observed} and {other.observed} columns cannot be added."
            )
        twice = [key for key in ("level", "trend", "autoregression") if first[key] and second[key]]
        for key in [*twice, *(self._overrides.keys() & other._overrides.keys())]:
            raise ModelError(f"Both sides of `+` declare `{key}`: leave it out of one.")
        joined = ("state_inputs", "obs_inputs", "season", "regression")
        options = {k: x + second[k] if k in joined else x or second[k] for k, x in first.items()}
        return Structural(**options, **self._overrides, **other._overrides)

    def _reader(self) -> "Structural":
        timed = [name for name, d in self._parameterisation.declared.items() if d.time_varying]
        return for_reading(self, steps=None) if self._drifting and timed == ["C"] else self

    def _from_inputs(self, data: Observations) -> dict[str, Any]:
        if not self._drifting:
            return {}
        v = data.v.double().cpu()
        row = v.new_tensor([x for part in self._blocks for x in part.C]).repeat(*v.shape[:-1], 1)
        for state, column in self._drifting:
            row[..., state] = v[..., column]
        C = torch.eye(self.observed).to(v)[..., None] * row[..., None, None, :]
        return {"C": TimeVarying(C.flatten(-2))}

    def _guess(self, data: Observations) -> dict[str, Tensor]:
        """Shares of the variance of the changes that seasons and inputs leave."""
        data = in_float64(data)
        lags = [1, *(round(season["period"]) for season in self._options["season"])]
        left = [
            moments.residuals(*(moments.lagged_change(x, lag) for x in (data.y, data.v)))
            for lag in lags
        ]
        sizes = torch.stack([moments.variance(x) for x in left]).nan_to_num(torch.inf)
        size = sizes.masked_fill(sizes <= 0, torch.inf).amin(0).nan_to_num(posinf=torch.nan)
        shares = size.new_tensor([part.share for part in self._blocks for _ in part.Q])
        shares = shares.repeat(*data.batch_shape, 1)
        for state, column in self._drifting:
            shares[..., state] /= data.v[..., column].square().mean(-1)
        Q = (size[..., None] * shares[..., None, :]).flatten(-2).nan_to_num(torch.nan, torch.nan)
        guess = {"Q": Q.diag_embed(), "R": (0.3 * size).diag_embed()}
        if "A" not in self._replaced:
            guess["A"] = 0.5 * torch.eye(self.states).to(size)
        return guess


def _regression_kinds(given: Any, inputs: int) -> list[str | bool]:
    if not isinstance(given, list | tuple):
        if blocks.kind("regression", given, False) == "drifting" and not inputs:
            raise ModelError("`regression` is `drifting`, but the model has no `obs_inputs`.")
        given = [given] * inputs
    if len(given) != inputs:
        raise ModelError(f"`regression` has {len(given)} words, but `obs_inputs` is {inputs}.")
    return [blocks.kind("regression", word, False) for word in given]


def _blocks(options: dict[str, Any]) -> list[blocks.Block]:
    level, trend, seasons = options["level"], options["trend"], options["season"]
    size = options["observed"] * (sum(map(blocks.season_size, seasons)) + options["autoregression"])
    advice = "Give a long season a few `harmonics`."
    memory.require(2000.0 * size**2, torch.device("cpu"), "This model", advice)
    parts = [blocks.walk("level", level == "drifting", 0.3, 1)] if level or trend else []
    if trend:
        parts[0].A[0, 1] = 1
        parts.append(blocks.walk("trend", trend == "drifting", 0.003, 0))
    for season in seasons:
        name = f"season_{season['period']:.10g}" if len(seasons) > 1 else "season"
        parts.append(blocks.seasonal(name, season))
    if options["autoregression"]:
        parts.append(blocks.autoregressive(options["autoregression"]))
    for k, word in enumerate(options["regression"]):
        if word == "drifting":
            parts.append(blocks.walk(f"coefficient_{k}", True, 0.03, 0, k))
    if not parts and not options["regression"]:
        raise ModelError("A structural model needs a level, a season or another component.")
    # A regression with fixed coefficients has no state, and a model needs one.
    return parts or [blocks.Block("none", {}, [0], [0], 0, "zero")]


def _placed(parts: list[blocks.Block]) -> list[tuple[int, blocks.Block]]:
    """Each block with the position of its first state."""
    return list(zip(np.cumsum([0, *(len(p.Q) for p in parts)]).tolist(), parts, strict=False))


def _suffixed(entry: Any, column: int, observed: int) -> Any:
    return f"{entry}.{column}" if isinstance(entry, str) and observed > 1 else entry


def _declare(parts: list[blocks.Block], options: dict[str, Any]) -> dict[str, Any]:
    N, each = options["observed"], sum(len(part.Q) for part in parts)
    A = np.zeros((N * each, N * each), object)
    for column in range(N):
        for first, part in _placed(parts):
            at = column * each + first
            for (i, j), entry in part.A.items():
                A[at + i, at + j] = _suffixed(entry, column, N)
    declared = {
        "states": N * each,
        "A": A.tolist(),
        "Q": [_suffixed(x, column, N) for column in range(N) for part in parts for x in part.Q],
        "C": np.kron(np.eye(N), [x for part in parts for x in part.C]).tolist(),
        "R": "diagonal",
        "P0": [part.start for part in parts for _ in part.Q] * N,
        "initial_time": 1,
    }
    if inputs := options["state_inputs"]:
        declared["B"] = [["free" if k % each == 0 else 0] * inputs for k in range(N * each)]
    if options["regression"]:
        declared["D"] = [["free" if word == "fixed" else 0 for word in options["regression"]]] * N
    return declared


def _word(drifting: bool) -> str:
    return "drifting" if flag("drifting", drifting) else "fixed"


def level(drifting: bool = True, **options: Any) -> Structural:
    """A random-walk level. Here and in the other components, `options` go to `Structural`."""
    return Structural(level=_word(drifting), **options)


def trend(drifting: bool = True, **options: Any) -> Structural:
    """The slope of the level. Without `level()` this is the smooth trend."""
    return Structural(level=False, trend=_word(drifting), **options)


def season(
    period: float, harmonics: int | None = None, drifting: bool = True, **options: Any
) -> Structural:
    """A seasonal pattern: an effect for each step of the period, or a few harmonics."""
    given = {"period": period, "harmonics": harmonics, "drifting": drifting}
    return Structural(level=False, season=given, **options)


def autoregression(order: int = 1, **options: Any) -> Structural:
    """A stationary autoregression."""
    return Structural(level=False, autoregression=order, **options)


def regression(inputs: int = 1, drifting: bool = True, **options: Any) -> Structural:
    """A regression on the next `inputs` columns of v."""
    return Structural(level=False, obs_inputs=inputs, regression=_word(drifting), **options)


@cpu_by_default
def components(fit: Fit) -> DataFrame:
    """Each component of a structural fit given all the data, and beside it its standard deviation.

    The trend is the slope, and a drifting regression gives its coefficient.
    """
    require_fit(fit, "components", Structural)
    model: Any = fit.model
    parts = model._blocks
    rows = [part.C if any(part.C) else [1.0] for part in parts]
    over_draws = OverDraws(fit)
    pick = torch.block_diag(*map(over_draws.values.new_tensor, rows * model.observed))[None, None]

    def compute(system: System, data: Data, _: Tensor) -> list[Tensor]:
        found = over_draws.smoothed(system, data)
        sd = projected_variances(pick, found.cov).sqrt()
        if (flat := flat_direction(system, data, found, over_draws.engine)) is not None:
            sd = sd.masked_fill(flat.signals(pick), torch.inf)
        return [torch.stack([times(pick, found.mean), sd], -1).flatten(-2)]

    prefixes = [f"{name} " for name in column_names(fit)] if model.observed > 1 else [""]
    names = [f"{x}{part.name}{end}" for x in prefixes for part in parts for end in ("", "_sd")]
    [cells] = over_draws.map(compute, "Smoothing")
    return replace(over_draws.labels, names=tuple(names)).frame(cells[0])
