"""From a config and a table to a model, its data and its fit."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pyrossm.api.estimation import ONLY_FOR
from pyrossm.api.fitting import fit_with
from pyrossm.api.result import Fit
from pyrossm.errors import ModelError
from pyrossm.families import registry
from pyrossm.inference.optimise.checkpoint import Checkpoint
from pyrossm.inference.options import Options
from pyrossm.model.data.observations import Observations
from pyrossm.model.interface import parameterisation_of
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.options import as_device, as_dtype
from pyrossm.model.spec.declaration import matrix_shapes
from pyrossm.study.config import varying
from pyrossm.study.config.sections import Config
from pyrossm.study.execution.jobs import Job
from pyrossm.study.tables import Table, Timeline


def build(
    config: Config, observed: int, columns: Mapping[str, np.ndarray], places: Mapping[str, str]
) -> StateSpaceModel:
    """`places` has the file and line of each key of `model:`, and of the section itself at ""."""
    options = config.model.model_dump(exclude_none=True)
    sizes = observed, len(config.data.state_inputs), len(config.data.obs_inputs)
    options |= config.data.model_dump(include={"covariates", "time_unit"}, exclude_none=True)
    try:
        if named := [name for name, literal in options.items() if varying.columns_of(literal)]:
            shapes = _shapes(options, named, sizes)
            for name in named:
                values = varying.from_columns(name, options[name], shapes[name], columns)
                options[name] = varying.with_entries(options[name], values)
        return _declare(options, sizes)
    except ModelError as error:
        words = re.findall(r"^\w+|(?<=`)\w+(?=`)", str(error))
        key = next((word for word in words if word in places), "")
        raise ModelError(f"{places[key]}: {error}") from None


def prepare(job: Job) -> tuple[StateSpaceModel, Observations]:
    """The declared model, on its device, and the data as it takes them."""
    table, settings = job.table, job.config.fit
    model = build(job.config, len(table.observed), table.extra, job.places)
    model = model.to(as_device(settings.device), as_dtype(settings.dtype))
    data = _observations(table, table.y, table.u, table.v, table.timeline)
    u, v = table.state_inputs or None, table.obs_inputs or None
    if names := job.config.data.names("covariates"):
        values = torch.from_numpy(np.stack([table.extra[name] for name in names], -1))
        if data.lengths is not None:
            last = torch.arange(data.steps).minimum(data.lengths[:, None] - 1)
            values = values.take_along_dim(last[..., None], 1)
        data = replace(data, covariates=values, covariate_columns=tuple(names))
    return model, replace(data, u_columns=u, v_columns=v, first_row=table.transform.dropped)


def fit(
    job: Job, model: StateSpaceModel, data: Observations, checkpoint: Checkpoint | None = None
) -> Fit:
    asked = replace(options(job.config), progress=job.progress, checkpoint=checkpoint)
    return with_transform(fit_with(model, data, None, None, asked), job.table)


def options(config: Config) -> Options:
    return Options(**config.fit.model_dump(exclude={"device", "dtype", *unused_keys(config)}))


def unused_keys(config: Config) -> list[str]:
    """Those that are for other methods, which one config may hold for a sweep or a cross-check."""
    given = config.fit.model_dump(exclude_none=True)
    return [key for key in given if config.fit.method not in ONLY_FOR.get(key, [given["method"]])]


def notes(job: Job) -> list[str]:
    """What a run assumes or passes over."""
    method = job.config.fit.method
    unused = [f"`fit.{key}` has no effect on `{method}`." for key in unused_keys(job.config)]
    return [*job.table.notes, *unused]


def with_transform(fit: Fit, table: Table) -> Fit:
    """The fit, knowing its way back to the scale of the file."""
    if not table.transform.steps:
        return fit
    whole = table.timeline.earlier(table.transform.dropped)
    none = np.zeros((table.original.shape[-2], 0))
    original = _observations(table, table.original, none, none, whole).to(fit.data.y)
    return replace(fit, transform=table.transform, original=original)


def _declare(options: Mapping[str, Any], sizes: tuple[int, int, int]) -> StateSpaceModel:
    rest = dict(options)
    if "family" in rest:
        return registry.build(rest.pop("family"), rest, *sizes)
    return StateSpaceModel(rest.pop("states"), *sizes, **rest)


def _shapes(
    options: Mapping[str, Any], named: list[str], sizes: tuple[int, int, int]
) -> dict[str, tuple[int, ...]]:
    if "family" not in options:
        return matrix_shapes(options["states"], *sizes)
    return parameterisation_of(
        _declare({k: v for k, v in options.items() if k not in named}, sizes)
    ).shapes


def _observations(table: Table, y: Any, u: Any, v: Any, timeline: Timeline) -> Observations:
    y, u, v = (torch.from_numpy(np.require(x, float, ["C", "W"])) for x in (y, u, v))
    spans: list[Any] = list(zip(timeline.starts.tolist(), timeline.lengths.tolist(), strict=True))
    if timeline.ticks is not None:
        spans = [own.tobytes() for own in np.split(timeline.ticks, timeline.lengths.cumsum()[:-1])]
    # Groups with the same times share one index.
    shared = {span: timeline.index(g) for span, g in {s: g for g, s in enumerate(spans)}.items()}
    index = shared[spans[0]] if len(shared) == 1 else [shared[span] for span in spans]
    ragged = timeline.lengths.min() < timeline.lengths.max()
    lengths = torch.tensor(timeline.lengths) if ragged else None
    return Observations(y, u, v, lengths, index, table.observed, table.groups)
