"""Rows at any times that are asked for, put among a fit's own in continuous time.

They have no observed cell, and the steps on both sides of one make up the step that it divides.
So the distribution of the data, and of the other rows' states, stays as it is.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrossm.analysis.prediction.bands import Band
from pyrossm.analysis.prediction.new_rows import check_covariates, read_new_rows
from pyrossm.analysis.prediction.over_draws import batch_of
from pyrossm.analysis.prediction.transformed import untransformed
from pyrossm.analysis.prediction.updating import in_full
from pyrossm.errors import DataError, ModelError
from pyrossm.inference.result import Estimate
from pyrossm.kalman.devices import on_host
from pyrossm.model.data.covariates import (
    STATE_EQUATION,
    covariates_in,
    require_continuous,
    rows_from,
)
from pyrossm.model.data.observations import Observations, broadcast, series_shape
from pyrossm.model.interface import extend, for_users, parameterisation_of, redeclared, values_of
from pyrossm.model.labels.columns import column_names
from pyrossm.model.labels.continuous import ROUNDING, checked_times, in_common, in_units
from pyrossm.model.labels.times import check_rows, each_index, holds_times
from pyrossm.model.parameterisation.interface import Parameterisation
from pyrossm.model.spec.literals import TimeVarying

SIGNAL = ("C", "D", "offset")

_MOST_FADING = math.log(1e6)
"""A diffuse state that fades by more before the data see it is lost to rounding."""


class Inserted(NamedTuple):
    """A fit with further rows, and which of them answer for the times that were asked for."""

    fit: Estimate
    rows: Tensor  # (..., asked)
    asked: Observations

    def pick(self, band: Band) -> Band:
        """A band of all the rows, cut to those that were asked for."""
        assert band._variances is not None
        rows = {"rows": self.asked.steps, "index": self.asked.index, "lengths": self.asked.lengths}
        means, variances = (rows_from(x, self.rows) for x in (band._means, band._variances))
        known = None if band._known is None else rows_from(band._known, self.rows)
        return Band(means, variances, replace(band._labels, **rows), band.level, band._logs, known)


class _Places(NamedTuple):
    """Where the times that are asked for lie among the data's. Padding is at infinity."""

    own: Tensor  # (..., T): the data's times
    times: Tensor  # (..., asked)
    source: Tensor  # the row at that time, or else the next one, or else the last
    on_row: Tensor
    between: Tensor  # or outside: every time that is neither on a row nor padding
    before: Tensor
    after: Tensor


def inserted(
    fit: Estimate,
    times: Any,
    u: Any = None,
    v: Any = None,
    covariates: Any = None,
    shown: tuple[str, ...] = SIGNAL,
) -> Inserted:
    """The fit with a row at each of `times`, for a result that needs the matrices `shown` there.

    u, v and the covariates have a row for each time, and may be None where they are not needed.
    """
    parameterisation, data = parameterisation_of(fit.model), fit.data
    require_continuous(parameterisation)
    asked = _read(fit, times, u, v, covariates)
    places = _places(fit, asked)
    if places.before.any():
        _check_earlier(fit, places)
    _check_known(parameterisation, asked, places, shown)

    def taken(own: Tensor, given: Tensor, where: Tensor) -> Tensor:
        own = rows_from(own, places.source)
        return torch.where(where.to(own.device), given, own) if given.shape[-1] else own

    # The first row of u drove no step, and a stationary start takes u to have been zero.
    u = data.u * (torch.arange(data.steps, device=data.u.device) > 0)[:, None]
    real = (places.on_row | places.between)[..., None]
    new = {"u": [taken(u, asked.u, places.after[..., None])], "v": [taken(data.v, asked.v, real)]}
    same = (new["v"][0] == rows_from(data.v, places.source)).all(-1).cpu()
    if data.covariates is not None:
        names, own = parameterisation.context.covariates, rows_from(data.covariates, places.source)
        given = dict(zip(names, own.unbind(-1), strict=True))
        if asked.covariates is not None:
            given |= zip(asked.covariate_columns or (), asked.covariates.unbind(-1), strict=True)
        values = torch.stack(torch.broadcast_tensors(*given.values()), -1)
        observed = torch.tensor([x in covariates_in(parameterisation, shown) for x in names])
        # A covariate may be in both equations: one row ends the step, and a second is observed.
        new["covariates"] = [
            taken(data.covariates, values, where)
            for where in (places.after[..., None], places.after[..., None] | real & observed)
        ]
        for rows in new["covariates"]:
            check_covariates(fit, rows)
        same = same & (new["covariates"][1] == own).all(-1).cpu()

    copies = len(new.get("covariates", [None]))
    together = torch.cat([places.own, *[places.times] * copies], -1)
    order = together.argsort(dim=-1, stable=True)

    def merged(own: Tensor, parts: list[Tensor]) -> Tensor:
        parts = [own, *parts * (copies // len(parts))]
        batch = broadcast(*(x.shape[:-2] for x in parts))
        return rows_from(torch.cat([x.expand(*batch, -1, -1) for x in parts], -2), order)

    together = together.gather(-1, order)
    longer = _with_index(data, together)
    padding = together.isinf()[..., None].to(data.y.device)
    fields: dict[str, Any] = {
        "y": merged(data.y, [asked.y]),
        "u": torch.where(padding, 0, merged(u, new["u"])),
        "v": torch.where(padding, 0, merged(data.v, new["v"])),
    }
    if data.covariates is not None:
        fields["covariates"] = merged(data.covariates, new["covariates"])
    literals = {}
    for name, declared in parameterisation.declared.items():
        if declared.known_by_row:
            values = merged(in_full(declared), [rows_from(in_full(declared), places.source)])
            literals[name] = TimeVarying(values.unflatten(-1, declared.shape))
    model, longer = extend(redeclared(fit.model, literals), replace(longer, **fields))
    original = None
    if fit.transform.steps:
        original = replace(longer, y=merged(untransformed(fit).y, [asked.y]))
    last = data.steps + (copies - 1) * asked.steps + torch.arange(asked.steps)
    answering = torch.where(places.on_row & same, places.source, last)
    rows = rows_from(order.argsort(-1)[..., None], answering)[..., 0]
    return Inserted(replace(fit, model=model, data=longer, original=original), rows, asked)


def _read(fit: Estimate, times: Any, u: Any, v: Any, covariates: Any) -> Observations:
    """The rows that are asked for, with no column for an input that is left out."""
    reader = for_users(fit.model, first=False)
    absent = {key: 0 for key, given in (("state_inputs", u), ("obs_inputs", v)) if given is None}
    names = reader.context.covariates
    if found := column_names(covariates, names):
        names = tuple(name for name in names if name in found) or names
    given = {"y": None, "u": u, "v": v}
    asked, own = read_new_rows(fit, reader.for_reading(**absent), given, names, covariates, times)

    def check(name: str, index: Any, wanted: Any) -> None:
        if holds_times(index):
            check_rows(name, index, wanted, "`times`")

    for name, index in own.items():
        each_index(check, name, index, asked.index)
    return asked


def _places(fit: Estimate, asked: Observations) -> _Places:
    data, unit = fit.data, str(parameterisation_of(fit.model).context.time_unit)

    def place(past: Any, wanted: Any) -> tuple[np.ndarray, np.ndarray]:
        count = len(past)
        if len(wanted):
            checked_times(wanted, "`times`", ordered=False)
        first, second = in_common(past, wanted if len(wanted) else past)
        own, times = np.split(in_units(first.append(second[: len(wanted)]), unit), [count])
        slack = ROUNDING * abs(own).max()
        low, high = own.searchsorted(times - slack), own.searchsorted(times + slack, "right")
        # A time that is asked for again stands for the next row that has it.
        order = low.argsort(kind="stable")
        order = order[(high > low)[order]]
        again = np.zeros_like(low)
        again[order] = np.arange(len(order)) - low[order].searchsorted(low[order])
        on_row = high > low
        source = np.where(on_row, np.minimum(low + again, high - 1), low.clip(max=count - 1))
        times = np.where(on_row, own[source], times)
        found = np.stack([times, source, on_row, ~on_row, high == 0, low == count])
        found = np.pad(found, ((0, 0), (0, asked.steps - len(times))))
        found[0, len(times) :] = math.inf
        return np.pad(own, (0, data.steps - count), constant_values=math.inf), found

    each = each_index(place, data.index, asked.index)
    shape = series_shape(len(each), batch_of(fit), "times") if isinstance(each, list) else ()
    parts = zip(*each, strict=True) if isinstance(each, list) else ([x] for x in each)
    own, found = (torch.from_numpy(np.stack(x)).view(*shape, *x[0].shape) for x in parts)
    times, source, *flags = found.unbind(-2)
    return _Places(own, times, source.long(), *(flag > 0 for flag in flags))


def _check_known(
    parameterisation: Parameterisation, asked: Observations, places: _Places, shown: tuple[str, ...]
) -> None:
    """Refuse times for which an input, a covariate or a known matrix is lacking."""
    for where, words, matrices, name, given in (
        (places.between, "that the data lack", shown, "v", asked.v),
        (places.after, "after the last row", STATE_EQUATION, "u", asked.u),
    ):
        if not where.any():
            continue
        matrix = "D" if name == "v" else "B"
        lacking = [name] * (
            matrix in matrices and parameterisation.shapes[matrix][1] > given.shape[-1]
        )
        needed = covariates_in(parameterisation, matrices)
        lacking += [
            f"covariates[{x!r}]" for x in needed if x not in (asked.covariate_columns or ())
        ]
        if lacking:
            raise DataError(
                f"`times` has one {words}, which needs `{lacking[0]}`. Pass it, with a row for "
                "each of `times`."
            )
        for matrix in (x for x in matrices if parameterisation.declared[x].known_by_row):
            raise ModelError(
                f"`times` has one {words}, but {matrix} is known only for the data's rows. Declare "
                "it through `covariates`, which can be given for any time."
            )


def _check_earlier(fit: Estimate, places: _Places) -> None:
    """Refuse times before the first row, unless the start would be the same at those."""
    parameterisation = parameterisation_of(fit.model)
    m0, drift, A, Q = (parameterisation.declared[x].support() for x in ("m0", "drift", "A", "Q"))
    constant = np.flatnonzero(~(drift | A.any(-1) | Q.reshape(len(Q), -1).any(-1))).tolist()
    stationary = list(parameterisation.stationary)
    centred = [k for k in stationary if not m0[k] and not drift[stationary].any()]
    settled = {*parameterisation.diffuse, *parameterisation.stationary_mean, *centred, *constant}
    for state in (k for k in range(parameterisation.states) if k not in settled):
        raise ModelError(
            f"`times` has one before the first row, but m0 and P0 describe state {state} only from "
            "that row on. Declare its start `diffuse` or `stationary`, or ask for later times."
        )
    if at := list(parameterisation.diffuse):
        own = parameterisation.on_all_rows("A", values_of(fit.model).detach().cpu().double())
        rates = (
            on_host(torch.linalg.eigvals, own[..., 0, at, :][..., at].nan_to_num(0))
            .real.abs()
            .amax(-1)
        )
        if (rates * (places.own[..., 0] - places.times.amin(-1)) > _MOST_FADING).any():
            raise DataError(
                "`times` has one so long before the first row that the diffuse states change more "
                "than a millionfold in between, which rounding cannot follow. Stay within "
                f"{_MOST_FADING / rates.max():.3g} units of time of that row."
            )


def _with_index(data: Observations, times: Tensor) -> Observations:
    """The data's labels for rows at these times (..., rows), with padding at infinity."""
    import pandas as pd

    each = [pd.Index(own[np.isfinite(own)]) for own in times.view(-1, times.shape[-1]).numpy()]
    lengths = times.isfinite().sum(-1).to(data.y.device) if times.isinf().any() else None
    return replace(data, index=each if times.ndim > 1 else each[0], lengths=lengths)
