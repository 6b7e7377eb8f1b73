"""CSV files of results."""

import re
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, TextIO

import numpy as np
import pandas as pd

_ROWS_AT_ONCE = 50_000
_NUMBER = re.compile(r"-(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?")


def write_csv(target: str | PathLike[str] | TextIO, columns: Mapping[str, Any]) -> None:
    """Write columns of equal length as UTF-8.

    Floats are written to round trip. NaN and None are empty cells. Text that a spreadsheet would
    run as a formula gets a leading apostrophe.
    """
    if isinstance(target, str | PathLike):
        with open(target, "w", encoding="utf-8", newline="") as file:
            write_csv(file, columns)
        return
    arrays = [
        np.asarray(column, dtype=None if hasattr(column, "dtype") else object)
        for column in columns.values()
    ]
    target.write(",".join(map(_cell, columns)) + "\n")
    for start in range(0, max(map(len, arrays), default=0), _ROWS_AT_ONCE):
        cells = [_cells(array[start : start + _ROWS_AT_ONCE]) for array in arrays]
        target.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def joined(*parts: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Columns in order. A name that is taken, as a user's may be, gets underscores after it."""
    columns: dict[str, Any] = {}
    for part in parts:
        for name, values in part:
            while name in columns:
                name += "_"
            columns[name] = values
    return columns


def records(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind in "fiu":
        cells = list(map(repr, values.tolist()))
        for row in np.flatnonzero(np.isnan(values)).tolist():
            cells[row] = ""
        return cells
    if pd.api.types.infer_dtype(values, skipna=False) != "string":
        return list(map(_cell, values))
    spelled = {text: _cell(text) for text in set(values.tolist())}
    return list(map(spelled.__getitem__, values.tolist()))


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return ""
    text = str(value)
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    if formula and isinstance(value, str) and not _NUMBER.fullmatch(text):
        text = "'" + text
    if re.search(r'[",;\t\r\n]', text):
        return '"' + text.replace('"', '""') + '"'
    return text
