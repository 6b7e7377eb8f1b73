"""What every family shares: overriding its matrices, and a declaration that follows the data."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from pandas import DataFrame
from torch.distributions import Distribution

from pyrossm.errors import ModelError, suggest
from pyrossm.inference.result import Estimate
from pyrossm.kalman.types import MATRICES
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import read_data, redeclared, unobserved_data
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.spec.literals import Matrices, as_matrix
from pyrossm.model.spec.named import read_parameters

SIZES = ("observed", "state_inputs", "obs_inputs")
_SETTINGS = ("covariates", "dtype", "device", "name")
_QUALIFIERS = {"bounds", "init", "prior", "spectral_radius"}


class Overrides(Matrices, total=False):
    """What every family takes beside its own options; see `StateSpaceModel`."""

    parameters: Mapping[str, Mapping[str, Any] | None]
    covariates: Sequence[str]
    initial_time: int
    dtype: torch.dtype | str
    device: torch.device | str
    name: str


class Family(StateSpaceModel):
    """A model that declares itself from a few options.

    Args:
        options: the family's own arguments, sizes included, as plain values.
        declared: its arguments for `StateSpaceModel`, which `overrides` take precedence over.
    """

    family: ClassVar[str]
    _state_suffix: str | None = None
    """Where each column has one state, what follows the column's name in that of its state."""

    def __init__(
        self, options: dict[str, Any], declared: dict[str, Any], overrides: Mapping[str, Any]
    ) -> None:
        overrides = {key: value for key, value in overrides.items() if value is not None}
        self._check_keys(overrides, (*self._option_names(), *SIZES, *_SETTINGS))
        merged = {key: _merged(declared.get(key), value) for key, value in overrides.items()}
        if isinstance(given := overrides.get("parameters"), Mapping):
            own = read_parameters(declared.get("parameters"))
            added = read_parameters(given).items()
            merged["parameters"] = own | {k: x.over(own.get(k, x)) for k, x in added}
        super().__init__(**({key: options[key] for key in SIZES} | declared | merged))
        self._options, self._overrides = options, overrides
        self._replaced = {
            name for name in MATRICES if name in overrides and not _qualifies(overrides[name])
        }

    @classmethod
    def _option_names(cls) -> list[str]:
        own = inspect.signature(cls.__init__).parameters.values()
        named = [p.name for p in own if p.kind != p.VAR_KEYWORD and p.name not in ("self", *SIZES)]
        return [*named, *MATRICES, "parameters", "initial_time"]

    @classmethod
    def _check_keys(cls, given: Mapping[Any, Any], valid: tuple[str, ...]) -> None:
        for key in given:
            if key not in valid:
                raise ModelError(
                    f"The family `{cls.family}` has no option `{key!s:.60}`. {suggest(key, valid)}"
                )

    # ---- what a family overrides, beside `_guess`

    def _from_inputs(self, data: Observations) -> dict[str, Any]:
        """Known matrices that follow the inputs, row by row."""
        return {}

    def _from_series(self, data: Observations) -> dict[str, Any]:
        """Known matrices that are worked out once for a series, and kept when it is continued."""
        return {}

    def _quantities(self, fit: Estimate, level: float, intervals: str) -> dict[str, DataFrame]:
        """The tables that a report shows for this family, by title."""
        return {}

    def _reader(self) -> StateSpaceModel:
        """The model that data are checked against, before the declaration has followed them."""
        return self

    # ---- the hooks of the core

    def _prepare(self, y: Any, u: Any, v: Any) -> tuple[Self, Observations]:
        return self._following(read_data(self._reader(), y, u, v), anew=True)

    def _extend(self, data: Observations) -> tuple[Self, Observations]:
        return self._following(read_data(self._reader(), data), anew=False)

    def _bind(
        self, y: Any, u: Any = None, v: Any = None, steps: int | None = None
    ) -> tuple[Self, Observations]:
        if y is None:
            return self._following(unobserved_data(self._reader(), steps, u, v), anew=False)
        # The package's own layers pass Observations, and mean the series that was fitted.
        return self._following(read_data(self._reader(), y, u, v), not isinstance(y, Observations))

    def _declares_series(self) -> bool:
        # The family's own matrices are made again for each set of series.
        return any(self._parameterisation.declared[name].batch_shape for name in self._replaced)

    def _following(self, data: Observations, anew: bool) -> tuple[Self, Observations]:
        own = self._from_series(data) if anew else {}
        return redeclared(self, self._from_inputs(data) | own), data


def _qualifies(literal: Any) -> bool:
    """Whether a literal only adds a prior, bounds or the like to the family's own structure."""
    if isinstance(literal, Mapping):
        return set(literal) <= _QUALIFIERS
    return isinstance(literal, Distribution)


def _merged(default: Any, given: Any) -> Any:
    if default is None or not _qualifies(given):
        return given
    base = default if isinstance(default, Mapping) else {"structure": default}
    return {**base, **({"prior": given} if isinstance(given, Distribution) else given)}


def says(overrides: Mapping[str, Any], name: str, *words: str) -> bool:
    """Whether the user declared the matrix `name` by one of these words."""
    given = overrides.get(name)
    structure = None if _qualifies(given) else as_matrix(name, given).structure
    return isinstance(structure, str) and structure in words


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ModelError(f"`{name}` is {value!r:.40}: give true or false.")
    return value


def width(v: Any) -> int:
    """The number of columns in a user's inputs, which may be None or a list of series."""
    if isinstance(v, list | tuple) and v and np.ndim(v[0]) > 1:
        v = v[0]
    shape: Any = np.shape(v) if isinstance(v, list | tuple) else getattr(v, "shape", ())
    return shape[-1] if len(shape) > 1 else len(shape)


def in_float64(data: Observations) -> Observations:
    """The data in float64 with one batch shape, outside any autograd graph."""
    batch = data.batch_shape
    y, u, v = (x.detach().double().expand(*batch, *x.shape[-2:]) for x in (data.y, data.u, data.v))
    return replace(data, y=y, u=u, v=v)
