"""Calendar regressors, and the families that make them from the dates of y."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from pandas import DataFrame
from torch import Tensor

from pyrossm.errors import DataError, ModelError, suggest
from pyrossm.families.base import Family, width
from pyrossm.model.data.arrays import is_pandas
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import for_reading, with_names
from pyrossm.model.labels.names import names_of
from pyrossm.model.labels.times import as_times
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.options import whole_number

_DAYS = ["tue", "wed", "thu", "fri", "sat", "sun"]
_MONTHS = ["feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

# The attribute of the dates, and the values of it that each dummy marks.
EFFECTS: dict[str, tuple[str, dict[str, list[int]]]] = {
    "weekday": ("day_of_week", {day: [k] for k, day in enumerate(_DAYS, 1)}),
    "workday": ("day_of_week", {day: [k] for k, day in enumerate(_DAYS[:4], 1)}),
    "weekend": ("day_of_week", {"weekend": [5, 6]}),
    "month": ("month", {month: [k] for k, month in enumerate(_MONTHS, 2)}),
    "quarter": ("quarter", {f"q{k}": [k] for k in range(2, 5)}),
    "hour": ("hour", {f"hour{k}": [k] for k in range(1, 24)}),
}


def calendar(dates: Any, effects: str | list[str]) -> DataFrame:
    """Dummy regressors for a pandas index of dates, relative to Monday, January or midnight.

    Args:
        effects: one or more of `weekday`, `workday` (for data without weekends), `weekend`,
            `month`, `quarter` and `hour`.
    """
    times = as_times(dates) if isinstance(dates, pd.Index) else None
    # Text or objects with offsets are read in UTC, whose days and hours are not the local ones.
    local = times is dates or str(getattr(times, "tz", None)) != "UTC"
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) or times.hasnans or not local:
        raise DataError(
            "Calendar effects need a date for every row of y: give y a DatetimeIndex or a "
            "PeriodIndex, or in a config a `time` column of dates."
        )
    columns = {
        name: np.isin(getattr(times, EFFECTS[effect][0]), marked).astype(float)
        for effect in _effects(effects)
        for name, marked in EFFECTS[effect][1].items()
    }
    return DataFrame(columns, dates)


def _effects(given: Any) -> list[str]:
    effects = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    for effect in effects:
        if not isinstance(effect, str) or effect not in EFFECTS:
            raise ModelError(
                f"There is no calendar effect `{effect!s:.40}`. {suggest(effect, EFFECTS)}"
            )
    fields = [EFFECTS[effect][0].replace("quarter", "month") for effect in effects]
    if len(set(fields)) < len(fields):
        raise ModelError(f"The calendar effects {', '.join(effects)} overlap: leave one out.")
    return effects


def effects_of(model: StateSpaceModel) -> Sequence[str]:
    """The calendar effects whose regressors a model adds to v."""
    return model._options["calendar"] if isinstance(model, Dated) else ()


class Dated(Family):
    """A family with the option `calendar`, whose regressors follow the user's columns of v."""

    def __init__(
        self, options: dict[str, Any], declared: dict[str, Any], overrides: Mapping[str, Any]
    ) -> None:
        effects = _effects(options["calendar"])
        own = sum(len(EFFECTS[effect][1]) for effect in effects)
        inputs = own + whole_number("obs_inputs", options["obs_inputs"], 0, ModelError)
        super().__init__(
            options | {"calendar": effects}, declared | {"obs_inputs": inputs}, overrides
        )
        self._own_inputs = own

    def _observe(self, y: Any, u: Any = None, v: Any = None) -> Observations:
        given = y.v if isinstance(y, Observations) else v
        if not self._own_inputs:
            return super()._observe(y, u, v)
        if width(given) == self.obs_inputs:
            return self._without_own_names(StateSpaceModel._observe(self._for_all_of(v), y, u, v))
        reader = for_reading(self, obs_inputs=self.obs_inputs - self._own_inputs)
        data = StateSpaceModel._observe(reader, y, u, v)
        dummies = self._dummies(data.index, data)
        batch = torch.broadcast_shapes(data.v.shape[:-2], dummies.shape[:-2])
        parts = [x.expand(*batch, *x.shape[-2:]) for x in (data.v, dummies)]
        return replace(data, v=torch.cat(parts, -1))

    def _unobserved(self, steps: int | None, u: Any, v: Any) -> Observations:
        return StateSpaceModel._unobserved(self._for_all_of(v), steps, u, v)

    def _for_all_of(self, v: Any) -> StateSpaceModel:
        """The model to read a v that has the calendar's columns too, by name if they have it."""
        frame = v[0] if isinstance(v, list | tuple) and v else v
        if not (self._own_inputs and is_pandas(frame) and frame.shape[1:] == (self.obs_inputs,)):
            return self
        found = names_of(frame.columns)
        own = tuple(name for x in self._options["calendar"] for name in EFFECTS[x][1])
        own = own if set(own) <= set(found) else found[-self._own_inputs :]
        first = self._names.v or tuple(name for name in found if name not in own)
        return with_names(self, self._names._replace(v=(*first, *own)))

    def _without_own_names(self, data: Observations) -> Observations:
        return replace(
            data, v_columns=(data.v_columns or ())[: self.obs_inputs - self._own_inputs] or None
        )

    def _prepare(self, y: Any, u: Any, v: Any) -> tuple[Self, Observations]:
        model, data = super()._prepare(y, u, v)
        effects = self._options["calendar"]
        widths = [self.obs_inputs - self._own_inputs, *(len(EFFECTS[x][1]) for x in effects)]
        for effect, dummies in zip(effects, data.v.split(widths, -1)[1:], strict=True):
            if (dummies == dummies[..., :1, :]).all():
                raise DataError(
                    f"All rows of y have the same {effect}, so that calendar effect cannot be "
                    "estimated. Leave it out."
                )
        return model, data

    def _dummies(self, index: Any, data: Observations) -> Tensor:
        """(T, own inputs) for one index, or (series, T, own inputs) for a list of them."""
        listed = isinstance(index, list | tuple)
        out = np.zeros((len(index) if listed else 1, data.steps, self._own_inputs))
        for rows, dates in zip(out, index if listed else [index], strict=True):
            found = calendar(dates, self._options["calendar"]).to_numpy()[: data.steps]
            rows[: len(found)] = found
        dummies = torch.from_numpy(out if listed else out[0]).to(data.y)
        if data.lengths is None:
            return dummies
        real = torch.arange(data.steps, device=dummies.device) < data.lengths[..., None]
        return dummies * real[..., None]
