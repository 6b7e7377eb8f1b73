"""What every family shares: overriding its matrices, and a declaration that follows the data."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch.distributions import Distribution

from pyrossm.errors import ModelError, suggest
from pyrossm.model.layout import Layout
from pyrossm.model.literals import MATRICES
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.observations import Observations, observe

if TYPE_CHECKING:
    from pandas import DataFrame

    from pyrossm.inference.estimate import Estimate

SIZES = ("observed", "state_inputs", "obs_inputs")
_SETTINGS = ("initial_time", "dtype", "device", "name")
_QUALIFIERS = {"bounds", "init", "prior", "spectral_radius"}


class Family(StateSpaceModel):
    """A model that declares itself from a few options.

    Args:
        options: the family's own arguments, sizes included, as plain values.
        declared: its arguments for `StateSpaceModel`, which `overrides` take precedence over.
    """

    family: ClassVar[str]

    def __init__(
        self, options: dict[str, Any], declared: dict[str, Any], overrides: dict[str, Any]
    ) -> None:
        overrides = {key: value for key, value in overrides.items() if value is not None}
        self._check_keys(overrides, (*self._option_names(), *SIZES, *_SETTINGS))
        merged = {key: _merged(declared.get(key), value) for key, value in overrides.items()}
        super().__init__(**(options_of(options, SIZES) | declared | merged))
        self._options, self._overrides = options, overrides
        self._replaced = {
            name for name in MATRICES if name in overrides and not _qualifies(overrides[name])
        }

    @classmethod
    def _option_names(cls) -> list[str]:
        own = inspect.signature(cls.__init__).parameters.values()
        named = [p.name for p in own if p.kind != p.VAR_KEYWORD and p.name not in ("self", *SIZES)]
        return [*named, *MATRICES, "initial_time"]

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

    def _quantities(self, fit: "Estimate") -> dict[str, "DataFrame"]:
        """The tables that a report shows for this family, by title."""
        return {}

    # ---- the hooks of the core

    def _prepare(self, y: Any, u: Any, v: Any) -> tuple[Self, Observations]:
        data = self._read(y, u, v)
        return self._declaring(self._from_inputs(data) | self._from_series(data)), data

    def _extend(self, data: Observations) -> tuple[Self, Observations]:
        data = self._read(data, None, None)
        return self._declaring(self._from_inputs(data)), data

    def _bind(self, y: Any, u: Any = None, v: Any = None) -> tuple[Self, Observations]:
        # The package's own layers pass Observations, and mean the series that was fitted.
        if isinstance(y, Observations) and u is None and v is None:
            return self._extend(y)
        return self._prepare(y, u, v)

    def _read(self, y: Any, u: Any, v: Any) -> Observations:
        return self._observe(y, u, v)

    def _observe_loosely(self, y: Any, u: Any, v: Any, **changes: Any) -> Observations:
        """Read data as if the layout had another number of `steps` or `obs_inputs`."""
        layout = copy.copy(self._layout)
        vars(layout).update(changes)
        return observe(layout, self._like, y, u, v)

    def _declaring(self, literals: Mapping[str, Any]) -> Self:
        """This model with other known matrices. It shares its parameters with the original."""
        if not literals:
            return self
        current = {name: declared.options for name, declared in self._master.declared.items()}
        other = copy.copy(self)
        other._pyro_name = self._pyro_name
        with torch.device("cpu"):
            other._master = Layout(self._master.shapes, current | literals, self.initial_time)
        return other


def options_of(options: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: options[key] for key in keys}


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


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ModelError(f"`{name}` is {value!r:.40}: give true or false.")
    return value


def plain(data: Observations) -> Observations:
    """The data in float64 with one batch shape, outside any autograd graph."""
    batch = data.batch_shape
    y, u, v = (x.detach().double().expand(*batch, *x.shape[-2:]) for x in (data.y, data.u, data.v))
    return replace(data, y=y, u=u, v=v)
