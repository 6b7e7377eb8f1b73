"""From a config's `model:` section and a table to a model and its data."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pyrossm.errors import ModelError
from pyrossm.model.declaration import fit_shape
from pyrossm.model.layout import matrix_shapes
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.observations import Observations
from pyrossm.study.config import Config, FamilySection
from pyrossm.study.tables import Table


def build(config: Config, table: Table, places: dict[str, str]) -> StateSpaceModel:
    """`places` has the file and line of each key of the section, and of the section at ""."""
    options = config.model.model_dump(exclude_none=True)
    sizes = len(table.observed), len(table.state_inputs), len(table.obs_inputs)
    try:
        if isinstance(config.model, FamilySection):
            from pyrossm import families

            return families.build(options.pop("family"), options, *sizes)
        states = options.pop("states")
        for name, shape in matrix_shapes(states, *sizes).items():
            if name in options:
                options[name] = _from_columns(name, options[name], shape, table)
        return StateSpaceModel(states, *sizes, **options)
    except ModelError as error:
        words = re.findall(r"^\w+|(?<=`)\w+(?=`)", str(error))
        key = next((word for word in words if word in places), "")
        raise ModelError(f"{places[key]}: {error}") from None


def observations(model: StateSpaceModel, table: Table) -> Observations:
    """The table's arrays, with the times and names that messages and calendars need."""
    y, u, v = (torch.from_numpy(np.require(x, float, "CW")) for x in (table.y, table.u, table.v))
    data = Observations(y, u, v, columns=table.observed)
    if table.lengths is None:
        return replace(data, index=table.index)
    if getattr(model, "_own_inputs", 0):
        data = replace(data, index=[table.timeline.index(g) for g in range(len(y))])
    ragged = table.lengths.min() < table.lengths.max()
    return replace(data, lengths=torch.tensor(table.lengths)) if ragged else data


def _from_columns(name: str, literal: Any, shape: tuple[int, ...], table: Table) -> Any:
    """`{time_varying: entries}` with a value for each row, if its entries name any columns."""
    if not isinstance(literal, dict):
        return literal
    if "structure" in literal:
        return literal | {"structure": _from_columns(name, literal["structure"], shape, table)}
    entries = np.array(literal.get("time_varying", []), dtype=object, ndmin=1)
    if not any(isinstance(entry, str) for entry in entries.flat):
        return literal
    rows = table.y.shape[:-1]
    columns = [np.zeros(rows)]
    for entry in entries.flat:
        if isinstance(entry, bool) or not isinstance(entry, str | int | float):
            raise ModelError(
                f"{name} has the entry {entry!r:.40}: give numbers and names of columns, in rows "
                "of equal length."
            )
        columns.append(table.extra[entry] if isinstance(entry, str) else np.full(rows, entry))
    positions = fit_shape(name, torch.arange(entries.size).reshape(entries.shape) + 1, shape)
    return literal | {"time_varying": np.stack(columns, -1)[..., positions.numpy()]}
