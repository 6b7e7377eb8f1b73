"""Pandas indexes as plain values and arrays, and back."""

from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from pyrossm.errors import StorageError


def encode(index: Any) -> dict[str, Any] | None:
    """One index, a list with one for each series, or None."""
    if index is None:
        return None
    if isinstance(index, list):
        distinct = {id(item): item for item in index}
        position = {key: at for at, key in enumerate(distinct)}
        which = np.array([position[id(item)] for item in index])
        return {"kind": "each", "which": which, "items": list(map(encode, distinct.values()))}
    if isinstance(index, pd.MultiIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        return {"kind": "levels", "items": list(map(encode, levels))}
    name = index.name if isinstance(index.name, str | int | None) else str(index.name)
    return {"name": name} | _values(index)


def _values(index: Any) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "periods", "values": index.asi8, "frequency": index.freqstr}
    if isinstance(index, pd.TimedeltaIndex):
        return {"kind": "durations", "values": index.asi8, "unit": index.unit}
    if isinstance(index, pd.DatetimeIndex):
        clock = {"unit": index.unit, "zone": _zone(index), "frequency": _frequency(index.freq)}
        return {"kind": "times", "values": index.asi8} | clock
    values = index.to_numpy()
    if values.dtype.kind in "fiub":
        return {"kind": "values", "values": values}
    if all(type(value) is date for value in values):
        return {"kind": "dates", "values": values.astype("datetime64[D]").astype(np.int64)}
    return {"kind": "values", "values": [str(value) for value in values]}


def _zone(index: pd.DatetimeIndex) -> str | None:
    if index.tz is None:
        return None
    with suppress(KeyError, ValueError, TypeError, OSError):
        index[:0].tz_convert(str(index.tz))
        return str(index.tz)
    raise StorageError(
        f"The time zone {index.tz!r} has no name to store. Convert the data to one such as "
        "Europe/Oslo with `tz_convert`."
    )


def _frequency(offset: Any) -> Any:
    """Its name, or a calendar of working days. An offset with neither is inferred again."""
    if isinstance(offset, pd.offsets.CustomBusinessDay):
        holidays = [str(day) for day in offset.holidays]
        return {"n": offset.n, "weekmask": offset.weekmask, "holidays": holidays}
    with suppress(ValueError, AttributeError):
        return offset.freqstr if to_offset(offset.freqstr) == offset else None
    return None


def decode(stored: dict[str, Any] | None) -> Any:
    if stored is None:
        return None
    kind = stored["kind"]
    if kind in ("each", "levels"):
        items = list(map(decode, stored["items"]))
        if kind == "levels":
            return pd.MultiIndex.from_arrays(items)
        return [items[at] for at in stored["which"]]
    values = stored["values"]
    index: Any
    if kind == "range":
        index = pd.RangeIndex(*values)
    elif kind == "periods":
        index = pd.PeriodIndex.from_ordinals(values, freq=stored["frequency"])
    elif kind == "durations":
        index = pd.TimedeltaIndex(values.astype(f"timedelta64[{stored['unit']}]"))
    elif kind == "times":
        index = pd.DatetimeIndex(values.astype(f"datetime64[{stored['unit']}]"))
        if stored["zone"] is not None:
            index = index.tz_localize("UTC").tz_convert(stored["zone"])
        step = stored["frequency"]
        step = pd.offsets.CustomBusinessDay(**step) if isinstance(step, dict) else step
        index = pd.DatetimeIndex(index, freq=step)
    else:
        index = pd.Index(values.astype("datetime64[D]").tolist() if kind == "dates" else values)
    return index.rename(stored["name"])
