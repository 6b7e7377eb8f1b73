"""Structural time series: a sum of components with a diffuse start."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from pandas import DataFrame, Index
from torch import Tensor

from pyrossm.analysis.prediction.over_draws import OverDraws
from pyrossm.analysis.prediction.smoothing import smooth
from pyrossm.analysis.uncertainty.intervals import Interval
from pyrossm.api.result import Fit
from pyrossm.errors import ModelError
from pyrossm.families import blocks
from pyrossm.families.base import Family, Overrides, _qualifies, flag
from pyrossm.families.structural_matrices import Stack, read_ties
from pyrossm.families.structural_starts import first_start
from pyrossm.families.tables import column_names, require_fit, table
from pyrossm.inference.result import Estimate
from pyrossm.kalman import Data, System
from pyrossm.kalman.devices import cpu_by_default
from pyrossm.kalman.diffuse_rank import flat_direction
from pyrossm.kalman.torch.filtering import times
from pyrossm.model import memory
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import for_reading, parameterisation_of
from pyrossm.model.options import whole_number
from pyrossm.model.spec.literals import TimeVarying
from pyrossm.model.spec.named import read_parameters


class Structural(Family):
    """y_t = level + seasons + cycles + autoregression + regression + noise. Models add with `+`.

    Cycles and the autoregression start stationary, and every other state diffuse. Several observed
    columns each get their own components, and state inputs push the first component.

    Args:
        level, trend: `"drifting"`, `"fixed"` or False. The trend is the level's slope, and
            brings a fixed level with it if there is none.
        season: a period, `{"period": 365.25, "harmonics": 3, "drifting": False}`, or a list.
        cycle: a damped stochastic cycle: True, its period in steps, `{"period": [6, 48]}` for a
            period estimated in that range, or a list of such mappings.
        autoregression: the order.
        regression: `"fixed"` for coefficients in D, `"diffuse"` for constant ones that are states,
            or `"drifting"` for random walks; one word for all columns of v, or one for each.
        correlated: the components whose shocks have a full covariance across the columns of y, such
            as `["level", "noise"]`. True names all that have shocks, and the noise.
        common: the components whose columns share one shock, each with its own loading, or a
            mapping such as `{"level": 2}` to the number of shocks. True names all that have any.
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
        cycle: Any = None,
        autoregression: int = 0,
        regression: str | list[str] = "fixed",
        correlated: bool | str | Sequence[str] = False,
        common: bool | str | Sequence[str] | Mapping[str, int] = False,
        **matrices: Unpack[Overrides],
    ) -> None:
        options: dict[str, Any] = {
            "observed": whole_number("observed", observed, 1, ModelError),
            "state_inputs": whole_number("state_inputs", state_inputs, 0, ModelError),
            "obs_inputs": whole_number("obs_inputs", obs_inputs, 0, ModelError),
            "level": blocks.kind("level", level),
            "trend": blocks.kind("trend", trend),
            "season": blocks.read_seasons(season),
            "cycle": blocks.read_cycles(cycle),
            "autoregression": whole_number("autoregression", autoregression, 0, ModelError),
            "regression": blocks.read_regression(regression, obs_inputs),
        }
        parts = _blocks(options)
        options |= read_ties(parts, options["observed"], correlated, common)
        stack = Stack(parts, options["observed"], options["correlated"], options["common"])
        declared = stack.declaration(options["state_inputs"], options["regression"])
        if matrices.get("A") is not None and not _qualifies(matrices["A"]):
            del declared["parameters"]
        super().__init__(options, declared, matrices)
        self._stack, self._state_names = stack, stack.state_names()
        if stack.on_inputs and "C" in self._replaced:
            raise ModelError(
                "Coefficients that are states make C from the inputs: it cannot be declared."
            )

    def __add__(self, other: "Structural") -> "Structural":
        if not isinstance(other, Structural):
            return NotImplemented
        first, second = self._options, other._options
        if self.observed != other.observed:
            raise ModelError(
                f"Components for {self.observed} and {other.observed} columns cannot be added."
            )
        twice = [key for key in ("level", "trend", "autoregression") if first[key] and second[key]]
        twice += (self._overrides.keys() & other._overrides.keys()) - {"parameters", "covariates"}
        named, more = self._named_options(), other._named_options()
        twice += [name for name in named if more.get(name, named[name]) != named[name]]
        ranks = first["common"]
        twice += ["common" for key in ranks if second["common"].get(key, ranks[key]) != ranks[key]]
        for key in twice:
            raise ModelError(f"Both sides of `+` declare `{key}`: leave it out of one.")
        joined = ("state_inputs", "obs_inputs", "season", "cycle", "regression", "correlated")
        options = {k: x + second[k] if k in joined else x or second[k] for k, x in first.items()}
        options |= self._overrides | other._overrides
        covariates = [
            x for side in (self, other) for x in parameterisation_of(side).context.covariates
        ]
        options |= {
            "common": ranks | second["common"],
            "parameters": named | more or None,
            "covariates": list(dict.fromkeys(covariates)) or None,
        }
        return Structural(**options)

    def _named_options(self) -> dict[str, Any]:
        """The options under `parameters` that are not the family's own. A loaded model has them
        only in its declaration."""
        own = read_parameters(self._stack.bounds())
        given = self._parameterisation.context.parameters
        return {name: x for name, x in given.items() if x != own.get(name)}

    def _reader(self) -> "Structural":
        timed = [name for name, d in self._parameterisation.declared.items() if d.known_by_row]
        return for_reading(self, steps=None) if self._stack.on_inputs and timed == ["C"] else self

    def _from_inputs(self, data: Observations) -> dict[str, Any]:
        if not self._stack.on_inputs:
            return {}
        v = data.v.double().cpu()
        row = v.new_tensor(self._stack.loadings).repeat(*v.shape[:-1], 1)
        for state, part in self._stack.on_inputs:
            row[..., state] = v[..., part.input]
        C = torch.eye(self.observed).to(v)[..., None] * row[..., None, None, :]
        return {"C": TimeVarying(C.flatten(-2))}

    def _guess(self, data: Observations) -> dict[str, Tensor]:
        seasons = [season["period"] for season in self._options["season"]]
        return first_start(self._stack, seasons, self._parameterisation, self._replaced, data)

    def _quantities(self, fit: Estimate, level: float, intervals: str) -> dict[str, DataFrame]:
        if "diffuse" not in self._options["regression"]:
            return {}
        return {"Regression coefficients": coefficients(fit, level)}


def _blocks(options: dict[str, Any]) -> list[blocks.Block]:
    level, trend, seasons, cycles = (options[key] for key in ("level", "trend", "season", "cycle"))
    size = sum(map(blocks.season_size, seasons)) + 2 * len(cycles) + options["autoregression"]
    advice = "Give a long season a few `harmonics`."
    numbers = (options["observed"] * size) ** 2
    memory.require(2000.0 * numbers, torch.device("cpu"), "This model", advice)
    parts = [blocks.walk("level", level == "drifting", 0.3, 1)] if level or trend else []
    if trend:
        parts[0].A[0, 1] = 1
        parts.append(blocks.walk("trend", trend == "drifting", 0.003, 0))
    for season in seasons:
        name = f"season_{season['period']:.10g}" if len(seasons) > 1 else "season"
        parts.append(blocks.seasonal(name, season))
    for k, cycle in enumerate(cycles):
        parts.append(blocks.cyclical(f"cycle_{k}" if len(cycles) > 1 else "cycle", cycle["period"]))
    if options["autoregression"]:
        parts.append(blocks.autoregressive(options["autoregression"]))
    for k, word in enumerate(options["regression"]):
        if word != "fixed":
            parts.append(blocks.walk(f"coefficient_{k}", word == "drifting", 0.03, 0, k))
    if not parts and not options["regression"]:
        raise ModelError("A structural model needs a level, a season or another component.")
    # A regression with fixed coefficients has no state, and a model needs one.
    return parts or [blocks.Block("none", "none", {}, [0], [0], 0, "zero")]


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


def cycle(period: float | Sequence[float | None] | None = None, **options: Any) -> Structural:
    """A damped stochastic cycle with a stationary start.

    Its parameters are `cycle_damping`, `cycle_period` and `cycle_variance`, that of its shocks.

    Args:
        period: in steps. A pair (shortest, longest) is the range in which it is estimated, a number
            fixes it, and None allows 2 to 1,000.
        options: for `Structural`.
    """
    return Structural(level=False, cycle={"period": period}, **options)


def autoregression(order: int = 1, **options: Any) -> Structural:
    """A stationary autoregression."""
    return Structural(level=False, autoregression=order, **options)


def regression(
    inputs: int = 1, drifting: bool | None = None, *, diffuse: bool = False, **options: Any
) -> Structural:
    """A regression on the next `inputs` columns of v.

    Args:
        inputs: how many columns.
        drifting: whether the coefficients are random walks, as they are unless `diffuse` is given.
        diffuse: makes constant coefficients diffuse states. Otherwise they are parameters, in D.
        options: for `Structural`.
    """
    constant = "diffuse" if flag("diffuse", diffuse) else "fixed"
    walks = not diffuse if drifting is None else flag("drifting", drifting)
    word = "drifting" if walks else constant
    return Structural(level=False, obs_inputs=inputs, regression=word, **options)


@cpu_by_default
def components(fit: Fit) -> DataFrame:
    """Each component of a structural fit given all the data, and beside it its standard deviation.

    The trend is the slope, and a regression that is a state gives its coefficient.
    """
    require_fit(fit, "components", Structural)
    model: Any = fit.model
    parts = model._stack.parts
    rows = [part.C if any(part.C) else [1.0] for part in parts]
    over_draws = OverDraws(fit)
    pick = torch.block_diag(*map(over_draws.values.new_tensor, rows * model.observed))[None, None]

    def compute(system: System, data: Data, _: Tensor) -> list[Tensor]:
        found = over_draws.smoothed(system, data, pick)
        sd = found.combined.sqrt()
        if (flat := flat_direction(system, data, found, over_draws.engine)) is not None:
            sd = sd.masked_fill(flat.signals(pick), torch.inf)
        return [torch.stack([times(pick, found.mean), sd], -1).flatten(-2)]

    names = [f"{x}{p.name}{end}" for x in _prefixes(fit) for p in parts for end in ("", "_sd")]
    [cells] = over_draws.map(compute, "Smoothing")
    return replace(over_draws.labels, names=tuple(names)).frame(cells[0])


@cpu_by_default
def coefficients(fit: Estimate, level: float = 0.95) -> DataFrame:
    """The `diffuse` regression coefficients of a structural fit, given all the data.

    Args:
        fit: its estimated variances are taken as known, unless it has a posterior to average over.
        level: the probability of the intervals.

    Returns:
        A row for each coefficient, with its `estimate`, `standard_error`, `lower` and `upper`. One
        that the data do not determine is NaN, with an infinite error.

    Raises:
        ModelError: if the model has no such coefficient.
    """
    require_fit(fit, "coefficients", Structural)
    model: Any = fit.model
    constant = [(at, part) for at, part in model._stack.on_inputs if not part.drifts]
    if not constant:
        raise ModelError(
            "`coefficients` needs a `diffuse` regression. `fixed` coefficients are in the fit's "
            "summary, as D, and `drifting` ones in `components`."
        )
    inputs = fit.data.v_columns
    own = [inputs[part.input] if inputs else part.name for _, part in constant]
    names = Index([f"{x}{name}" for x in _prefixes(fit) for name in own], name="coefficient")
    at = [k * model._stack.each + state for k in range(model.observed) for state, _ in constant]
    states = smooth(fit, level=level).states
    fields = [states._tensor(key)[..., -1, at] for key in ("mean", "sd", "lower", "upper")]
    fields[0] = fields[0].masked_fill(fields[1].isinf(), torch.nan)
    return table(fit, torch.stack(fields, -1), names, Interval._fields)


def _prefixes(fit: Estimate) -> list[str]:
    return [f"{name} " for name in column_names(fit)] if fit.model.observed > 1 else [""]
