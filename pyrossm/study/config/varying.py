"""Time-varying matrices whose entries are numbers and the names of a data file's columns."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from pyrossm.errors import ModelError
from pyrossm.study.config.sections import Config

_MATRICES = ("A", "B", "drift", "Q", "C", "D", "offset", "R")


def entries_of(literal: Any) -> np.ndarray | None:
    """What a literal holds under `time_varying`, if it has that key."""
    if not isinstance(literal, dict):
        return None
    if "time_varying" not in literal:
        return entries_of(literal.get("structure"))
    return np.array(literal["time_varying"], dtype=object, ndmin=1)


def columns_of(literal: Any) -> list[str]:
    entries = entries_of(literal)
    return [] if entries is None else [entry for entry in entries.flat if isinstance(entry, str)]


def named_columns(config: Config) -> list[str]:
    return list(dict.fromkeys(name for _, literal in config.model for name in columns_of(literal)))


def unlisted_covariates(config: Config, columns: Collection[str]) -> dict[str, str]:
    """Each name that is also a column but will be taken for a parameter, with a matrix it is in."""

    def texts(literal: Any, is_entry: bool) -> Iterator[str]:
        if isinstance(literal, dict):
            yield from texts(literal.get("structure", literal.get("factor")), False)
        elif isinstance(literal, list):
            yield from (text for item in literal for text in texts(item, True))
        elif isinstance(literal, str) and (is_entry or not literal.isidentifier()):
            yield literal

    named = getattr(config.model, "parameters", None)
    listed = {*config.data.names("covariates"), *(named if isinstance(named, dict) else ())}
    return {
        name: key
        for key, literal in config.model
        for text in (texts(literal, False) if key in _MATRICES else ())
        for name in re.findall(r"(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*\()", text)
        if name in columns and name not in listed
    }


def from_columns(
    name: str, literal: Any, shape: tuple[int, ...], columns: Mapping[str, np.ndarray]
) -> np.ndarray:
    """A matrix for each row, (..., T, *shape)."""
    import torch

    from pyrossm.model.spec.declaration import fit_shape

    entries: Any = entries_of(literal)
    rows = next(iter(columns.values())).shape
    values = [np.zeros(rows)]
    for entry in entries.flat:
        if isinstance(entry, bool) or not isinstance(entry, str | int | float):
            raise ModelError(
                f"{name} has the entry {entry!r:.40}: give numbers and names of columns, in rows "
                "of equal length."
            )
        values.append(columns[entry] if isinstance(entry, str) else np.full(rows, entry))
    positions = fit_shape(name, torch.arange(entries.size).reshape(entries.shape) + 1, shape)
    return np.stack(values, -1)[..., positions.numpy()]


def with_entries(literal: dict[str, Any], values: np.ndarray) -> dict[str, Any]:
    if "time_varying" in literal:
        return literal | {"time_varying": values}
    return literal | {"structure": with_entries(literal["structure"], values)}
