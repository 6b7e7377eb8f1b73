"""The names and times of y, u and v: read, and matched with each other and with a fit's.

What has no labels goes by position. pandas' default numbering of rows or columns is no label.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyrossm.errors import DataError
from pyrossm.model.data.arrays import is_pandas
from pyrossm.model.labels import times
from pyrossm.model.labels.given import Given, has_labels, if_distinct, name_of, read_given
from pyrossm.model.labels.names import (
    Columns,
    Names,
    check_series,
    column_order,
    listing,
    names_of,
    warn_of_position,
)


class Matched(NamedTuple):
    """y, u and v after `match`, with the labels that they then share."""

    values: dict[str, Any]  # y, u and v, with their series, rows and columns in order
    indexes: dict[str, Any]  # of each: an index, None, or a list of those
    names: Names
    frames: bool  # False if the labels of y came from its inputs, or another library than pandas


def match(
    values: dict[str, Any],
    widths: dict[str, int],
    known: Names,
    continues: bool = False,
    continuous: bool = False,
    beside: Sequence[Given] = (),
) -> Matched:
    """Put the series, columns and rows of y, u and v in one order, or raise a DataError.

    Args:
        values, widths: y, u and v as users give them, and how many columns each must have.
        known: the names of the data that the model was fitted to.
        continues: whether these are further rows of those data, and not data of their own.
        continuous: whether time is. The times are then checked where they are read as numbers.
        beside: covariates and times, which are put in order in place.
    """
    if not beside and not any(map(has_labels, values.values())):
        return Matched(values, dict.fromkeys(values), Names(), True)
    each = y, u, v = [read_given(key, values[key], widths[key]) for key in "yuv"]
    series, v.pointwise = _match_series(y, [u, v, *beside], known, continues), continuous
    columns = [_match_columns(y, known, continues, continues)]
    same = continues or not (series or (columns[0] not in (None, known.y)))
    columns += [_match_columns(given, known, continues, same) for given in (u, v)]
    own = [if_distinct(tuple(map(name_of, given.items))) for given in (u, v)]
    names = Names._make([*columns, series, *own])
    _match_times(y, [u, v, *beside], continuous)
    indexes = {x.key: x.indexes if x.listed else x.indexes[0] for x in (*each, *beside)}
    frames = not y.foreign
    if indexes["y"] is None and not continues and (dates := _dates([u, v], continuous)) is not None:
        indexes["y"], frames = dates, False
    return Matched(
        {x.key: x.items if x.listed else x.items[0] for x in each}, indexes, names, frames
    )


def match_beside(y: Given, beside: list[Given], continuous: bool) -> Any:
    """Put covariates and times in the order of y's series and rows, in place.

    Returns the times that they carry, for a y that has none.
    """
    if not any(x.series or any(map(is_pandas, x.items)) for x in beside):
        return None
    _match_series(y, beside, Names(), False)
    _match_times(y, beside, continuous)
    return _dates(beside, continuous)


def _dates(inputs: list[Given], continuous: bool) -> Any:
    """The first dates of any input. They are kept, so that its future rows can be checked."""
    timed = times.holds_times if continuous else _is_dated
    return next((x.indexes[0] for x in inputs if not x.listed and timed(x.indexes[0])), None)


def _is_dated(index: Any) -> bool:
    """Whether an index holds evenly spaced dates or years."""
    found = times.as_times(index)
    return times.is_calendar(found) and found.is_unique and not times.is_uneven(found)


def series_of(y: Any, width: int) -> Columns:
    """The names of the series in a list y, if they tell them apart."""
    return read_given("y", y, width).distinct if has_labels(y) else None


def kept_names(known: Names, values: dict[str, Any], widths: dict[str, int]) -> Names:
    """The `known` names, without those of each of y, u and v that lacks any of them."""

    def has(key: str) -> bool:
        item = read_given(key, values[key], widths[key]).items[0]
        found = (
            (name_of(item),) if not is_pandas(item) or item.ndim == 1 else names_of(item.columns)
        )
        return set(getattr(known, key)) <= set(found)

    labelled = (key for key in "yuv" if getattr(known, key) and has_labels(values[key]))
    return known._replace(**{key: None for key in labelled if not has(key)})


def _match_series(y: Given, inputs: list[Given], known: Names, continues: bool) -> Columns:
    """Order the inputs' series like y's, and further rows like the fit's. Returns y's names."""
    fitted = known.series
    for given in (x for x in (y, *inputs) if x.key in Names._fields):
        _name_as_fitted(given, known, continues)
    own = y.distinct
    if not (continues and fitted):
        check_series(y.series, fitted, "y")
    elif len(y.series) == 1 and y.series[0] in fitted:
        own, y.listed = y.series, True
    wanted = own or fitted or next((x.distinct for x in inputs if x.distinct), None)
    for given in inputs:
        if (own or continues or not fitted) and wanted and set(wanted) <= {*(given.distinct or ())}:
            _select(given, wanted)
        elif len(given.items) == 1 or len(set(given.series)) > 1:
            check_series(given.series, wanted, given.key)
            if wanted and given.distinct and given.key not in Names._fields:
                found, others = listing(given.series), listing(wanted)
                warn_of_position(f"{given.key} has the series {found}, but y has {others}.")
    if not (continues and fitted) or own == fitted:
        return own
    if own and set(own) <= set(fitted):
        _place(y, inputs, own, fitted)
        return fitted
    if own and set(own) & set(fitted):
        raise DataError(f"y has the series {listing(own)}, but the fit has {listing(fitted)}.")
    check_series(y.series, fitted, "y")
    if own:
        warn_of_position(f"y has the series {listing(own)}, but the fit has {listing(fitted)}.")
    return own


def _name_as_fitted(given: Given, known: Names, continues: bool) -> None:
    """Call each series of an input by the name of the series of y that it was fitted with."""
    name = name_of(given.items[0])
    fitted = known.series if given.key == "y" else getattr(known, f"{given.key}_series")
    if continues and len(given.items) == 1:
        one_of_them = name in (fitted or ()) and (name,) != getattr(known, given.key)
        given.series = (name,) if one_of_them else ()
        if given.key == "y" and fitted and name and not one_of_them and (name,) != known.y:
            raise DataError(f"y is the series `{name}`, but the fit has {listing(fitted)}.")
    if given.key == "y" or fitted is None:
        return
    if known.series is not None and len(known.series) == len(fitted):
        partners = dict(zip(fitted, known.series, strict=True))
        given.series = tuple(partners.get(name, name) for name in given.series)
    elif continues and set(fitted) <= {*(given.distinct or ())}:
        _select(given, fitted)
    else:
        check_series(given.series, fitted, given.key)


def _select(given: Given, series: tuple[str, ...]) -> None:
    position = {name: k for k, name in enumerate(given.series)}
    given.items, given.series = [given.items[position[name]] for name in series], series


def _place(y: Given, inputs: list[Given], own: Sequence[str], fitted: tuple[str, ...]) -> None:
    """Move y's series, with their inputs, to their places in a fit. The others get no rows."""
    position, lengths = {name: k for k, name in enumerate(own)}, list(map(len, y.items))
    for given in (y, *inputs):
        if getattr(given.items[0], "ndim", 0) == 3 and len(given.items[0]) > 1:
            given.items, given.listed = list(given.items[0]), True
            if len(given.items) == len(own) and len(given.items[0]) == max(lengths):
                given.items = [x[:n] for x, n in zip(given.items, lengths, strict=True)]
        if given.listed and len(given.items) == len(own):
            first = given.items[0]
            empty = first.iloc[:0] if is_pandas(first) else np.zeros((0, *np.shape(first)[1:]))
            given.items = [given.items[position[x]] if x in position else empty for x in fitted]
        elif given.listed and len(given.items) > 1:
            raise DataError(f"{given.key} has {len(given.items)} series, but y has {len(own)}.")


def _match_columns(given: Given, known: Names, continues: bool, same: bool) -> Columns:
    """Order the columns of each item like the fit's, or else like the first item's.

    A table must have the fit's names if it is for the `same` series, and not for other data.
    """
    key, items, fitted = given.key, given.items, getattr(known, given.key)
    elsewhere = {*(known.u or ()), *(known.v or ())} if key != "y" or continues else set()
    if continues:
        elsewhere |= {*(known.y or ()), *(known.series or ())}
    wanted, seen, of_series = fitted, [], given.names_series(known)
    for k, item in enumerate(items):
        if not is_pandas(item) or (item.ndim == 1 and of_series):
            continue
        name = name_of(item)
        found = names_of(item.columns) if item.ndim > 1 else None if name is None else (name,)
        if key == "y" and len(fitted or ()) == 1 and not continues:
            order = None  # A model of one column serves any series.
        elif fitted is not None:
            # The name of a Series is often incidental, as that of a scenario is.
            strict = (same and item.ndim > 1) or bool(elsewhere.intersection(found or ()))
            order = column_order(key, found, fitted, strict)
        elif item.ndim > 1 and (key == "y" or item.shape[1] > 1):
            wanted = wanted or found
            order = column_order(key, found, wanted, key == "y", "its first series")
        else:
            order = None
        if order is not None:
            items[k], found = item.iloc[:, order], wanted
        seen.append(found)
    whole = key != "y" or len(seen) == len(items)
    return seen[0] if whole and len(set(seen)) == 1 else None


def _match_times(y: Given, inputs: list[Given], continuous: bool) -> None:
    """Check the order of y's times, and give the inputs their rows for those times."""
    for k, index in enumerate(y.indexes):
        if index is not None and not continuous:
            times.check_order(index, y.owner(k))
    if any(index is not None for index in y.indexes):
        for given in inputs:
            _align(given, y, any(x.listed or x.foreign for x in (y, given)))
        return
    for given in () if continuous else inputs:
        for k, own in enumerate(map(times.as_times, given.indexes)):
            if times.is_calendar(own) and len(own):
                times.check_order(own[np.append(True, own[1:] != own[:-1])], given.owner(k))
    timed = [x for x in inputs if x.indexes[0] is not None and not times.counts_rows(x.indexes[0])]
    for given in timed[1:]:
        if times.same_kind(timed[0].indexes[0], given.indexes[0]):
            _align(given, timed[0], True)


def _align(given: Given, leader: Given, lenient: bool) -> None:
    """`lenient` lets rows that are only numbered go by position beside rows that have times."""
    count = max(len(given.items), len(leader.items))
    if {len(given.items), len(leader.items)} - {1, count}:
        return  # The check of the batch shapes says so.
    shared = len(given.items) < count
    items, indexes = (x * (count // len(x)) for x in (given.items, leader.indexes))
    rows = [
        _rows(item.index, index, given, k, leader.owner(k), lenient, shared)
        if is_pandas(item) and index is not None
        else None
        for k, (item, index) in enumerate(zip(items, indexes, strict=True))
    ]
    if all(at is None for at in rows):
        return
    lengths = [len(item) for item in leader.items] * (count // len(leader.items))
    given.listed = given.listed or shared
    given.items = [
        item.iloc[at] if at is not None else item.iloc[:length] if shared else item
        for item, at, length in zip(items, rows, lengths, strict=True)
    ]


def _rows(
    index: Any, wanted: Any, given: Given, k: int, leader: str, lenient: bool, shared: bool
) -> Any:
    """The rows of an input's item k for the times `wanted`, or None for its first, in order.

    An input that several series share may have more times, before and after those of each. If it
    is `pointwise` it may have them between too.
    """
    if not len(wanted) or (index.dtype == wanted.dtype and index.equals(wanted)):
        return None
    name, at, lookup = given.owner(k), times.rows_at(index, wanted), shared and given.pointwise
    if lookup and wanted.has_duplicates and index.is_unique:
        codes, distinct = wanted.factorize(use_na_sentinel=False)
        at = times.rows_at(index, distinct)[codes]
    numbered = times.counts_rows(index) or times.counts_rows(wanted)
    if numbered and lenient and (at < 0).all():
        return None
    problem = None
    if times.counts_rows(index) and (at < 0).all():
        problem = "only numbers its rows"
    elif (at < 0).any():
        problem = f"has no single row for {times.describe_time(wanted, int(at.argmin()))}"
    elif shared and not lookup and np.ptp(at) >= len(at):
        problem = f"has its rows for the times of {leader} with others between"
    elif not shared and len(index) != len(wanted):
        problem = f"has {len(index)} rows for {len(wanted)} times"
    elif (numbered or not shared) and np.array_equal(at, np.arange(len(at))):
        return None
    elif numbered and not shared:
        problem = "numbers its rows in another order"
    if problem:
        raise DataError(
            f"{name} and {leader} have different indexes: {name} {problem}. Align them, or pass "
            "an array."
        )
    return at
