"""`simulate`: data drawn from a run's fit, or from a config that gives every parameter a value."""

import logging
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrossm import kalman
from pyrossm.errors import ConfigError
from pyrossm.model import memory
from pyrossm.model.data.observations import Observations, broadcast, flat_system
from pyrossm.model.interface import (
    given_start,
    local_parameterisation,
    parameterisation_of,
    prepare,
    unobserved_data,
    values_of,
)
from pyrossm.model.labels.results import Labels
from pyrossm.model.module import StateSpaceModel
from pyrossm.model.options import seeded, whole_number
from pyrossm.study.commands.inputs import Overrides, single_job, stored_at
from pyrossm.study.config import models
from pyrossm.study.config.source import Source, open_source
from pyrossm.study.execution import columns
from pyrossm.study.execution.future import Origin, needed_columns
from pyrossm.study.execution.jobs import Job
from pyrossm.study.storage.stored_fits import Stored
from pyrossm.study.tables import Timeline
from pyrossm.study.tables.reader import resolve_path
from pyrossm.study.tables.writer import joined
from pyrossm.transforms import Transform


@dataclass(frozen=True)
class Scenario:
    """A model with values, and the rows to draw. `original` is y before `transform`."""

    model: StateSpaceModel
    data: Observations
    origin: Origin
    transform: Transform
    original: np.ndarray | None

    @classmethod
    def of_stored(cls, stored: Stored) -> "Scenario":
        fit, origin = stored.fit, stored.origin
        if origin is None:
            raise ConfigError(
                "This fit was saved from Python, so it has no data file to imitate. Draw from it "
                "with `pyrossm.load(path).model.simulate`."
            )
        original = None if fit.original is None else fit.original.y.numpy()
        return cls(fit.model, fit.data, origin, fit.transform, original)

    @classmethod
    def of_job(cls, job: Job) -> "Scenario":
        model, data = models.prepare(job)
        if _unset(model):
            logging.getLogger("pyrossm").info("Fitting first: not every parameter has a value.")
            fit = models.fit(job, model, data)
            model, data = fit.model, fit.data
        else:
            model, data = prepare(model, data, None, None)
        origin = Origin.of(job.config, job.table)
        return cls(model, data, origin, job.table.transform, job.table.original)

    @classmethod
    def without_data(cls, source: Source, steps: int) -> "Scenario":
        config = source.validate()
        section = config.data
        if not section.observed or needed_columns(config) or set(section.transform) - {"log"}:
            raise ConfigError(
                f"There is no file {section.path}. To simulate without one, list the series in "
                "`data.observed`, and use no inputs and no transform but `log`."
            )
        model = models.build(config, len(section.observed), {}, source.model_places())
        if unset := _unset(model):
            raise ConfigError(
                f"There is no file {section.path} to estimate {', '.join(unset[:5])} from. Give "
                "each a fixed value or an `init`."
            )
        steps = whole_number("steps", steps, 1)
        timeline = Timeline(
            section.label("time") or "row", "number", 1, np.array([1]), np.array([steps])
        )
        data = replace(unobserved_data(model, steps, None, None), columns=tuple(section.observed))
        transform = Transform.from_dict({"steps": [{"name": x} for x in section.transform]})
        return cls(model, data, Origin(config, timeline, None), transform, None)


def _unset(model: StateSpaceModel) -> list[str]:
    return [
        x
        for x, given in zip(parameterisation_of(model).names, given_start(model), strict=True)
        if not given
    ]


def simulate(
    path: Path, steps: int | None, draws: int, seed: int, data: Path | None, overrides: Overrides
) -> columns.Columns:
    if stored := stored_at(path, data, overrides):
        return _table(Scenario.of_stored(stored), steps, draws, seed)
    source = open_source(path, data, overrides)
    file = resolve_path(source.validate().data.path, source.base_dir)
    if steps is not None and data is None and not os.path.exists(file):
        return _table(Scenario.without_data(source, steps), steps, draws, seed)
    return _table(Scenario.of_job(single_job(source, "simulate")), steps, draws, seed)


def _table(scenario: Scenario, steps: int | None, draws: int, seed: int) -> columns.Columns:
    """A table laid out like the data, on their scale, with the states beside them."""
    model, data, origin = scenario.model, scenario.data, scenario.origin
    lengths = origin.timeline.lengths
    if steps is not None:
        steps = whole_number("steps", steps, 1)
        if steps > lengths.min() and (
            data.u.shape[-1] or data.v.shape[-1] or parameterisation_of(model).steps
        ):
            raise ConfigError(
                f"`steps` is {steps}, but the model's inputs or times are known for "
                f"{lengths.min()} rows."
            )
        origin = replace(origin, timeline=origin.timeline.head(steps))
        lengths = origin.timeline.lengths
    draws, longest = whole_number("draws", draws, 1), int(lengths.max())
    size = 200.0 * draws * len(lengths) * longest * (model.states + model.observed)
    memory.require(size, torch.device("cpu"), "Simulating", "Draw fewer steps or data sets.")
    states, transformed = _draw(
        model, data, max(longest, data.steps), draws, seed, origin.config.fit.engine
    )
    y = _restored(scenario, transformed.double().cpu().numpy())

    rows = columns.Rows(origin)
    section, batch = origin.config.data, y.shape[1:-2]

    def drawn(names: Any, values: Any) -> Any:
        return zip(names, np.concatenate([rows.of(one) for one in values]).T, strict=False)

    def known(names: Any, values: Any) -> Any:
        return drawn(names, values.expand(draws, *batch, -1, -1)) if names else ()

    count, inputs = int(lengths.sum()), (*section.state_inputs, *section.obs_inputs)
    name = "draw" if origin.groups else section.label("group") or "draw"
    several = draws > 1 or name != "draw"
    state_names = Labels.of(data, ()).for_states(model).names
    return joined(
        [(name, np.arange(1, draws + 1).repeat(count))] if several else [],
        ((key, np.tile(values, draws)) for key, values in rows.keys),
        drawn(data.columns, y),
        known(section.state_inputs, data.u),
        (pair for pair in known(section.obs_inputs, data.v) if pair[0] not in section.state_inputs),
        (pair for pair in known(data.covariate_columns, data.covariates) if pair[0] not in inputs),
        drawn([f"{x} state" if x in (data.columns or ()) else x for x in state_names], states),
    )


@torch.no_grad()
def _draw(
    model: StateSpaceModel, data: Observations, steps: int, draws: int, seed: int, engine: str
) -> tuple[Tensor, Tensor]:
    """The states and y, (draws, *groups, steps, width)."""
    parameterisation, values = local_parameterisation(model), values_of(model)
    batch = broadcast(values.shape[:-1], parameterisation.batch_shape, data.batch_shape)
    system = flat_system(parameterisation, parameterisation.system(values), batch)
    flat = data.flat(batch)
    generator = seeded(seed, values.device)
    if not data.y.isnan().all():
        system = kalman.with_diffuse_start(system, flat, engine, generator)

    def repeated(x: Tensor) -> Tensor:
        return x if len(x) == 1 else x.repeat(draws, *[1] * (x.ndim - 1))

    u, v = (x if steps == data.steps else x.new_zeros(1, steps, 0) for x in (flat.u, flat.v))
    system, u, v = system.map(repeated), repeated(u), repeated(v)
    _, states, y = kalman.simulate(system, u, v, generator, draws * math.prod(batch))
    return states.unflatten(0, (draws, *batch)), y.unflatten(0, (draws, *batch))


def _restored(scenario: Scenario, values: np.ndarray) -> np.ndarray:
    """Undo the transform. Differences add up from the first level in the data."""
    steps = scenario.transform.steps
    for position, step in reversed(list(enumerate(steps))):
        if step.name == "difference":
            levels = Transform(steps[:position]).apply(scenario.original)  # type: ignore[arg-type]
            first = np.isfinite(levels).argmax(-2)[..., None, :]
            start = np.take_along_axis(levels, first, -2)
            sums = start + values.cumsum(-2)
            values = np.concatenate([np.broadcast_to(start, sums[..., :1, :].shape), sums], -2)
        else:
            values = step.backward(values)
    return values[..., scenario.transform.dropped :, :]
