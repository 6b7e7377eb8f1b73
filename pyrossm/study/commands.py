"""What the commands beside `run` do. Each returns what is to be printed or written."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pyrossm.analysis.text import tabulate
from pyrossm.errors import ConfigError, PyroSSMError, StorageError
from pyrossm.inference.settings import resolve
from pyrossm.model.options import whole_number
from pyrossm.study import forecasts, limits, models, sheets, simulation, storage
from pyrossm.study.future import Origin, needed_columns, read_future
from pyrossm.study.jobs import Job
from pyrossm.study.plan import Plan, Run, describe_settings
from pyrossm.study.production import check_analysis
from pyrossm.study.runner import job_for
from pyrossm.study.source import Source, open_source
from pyrossm.study.storage import Stored
from pyrossm.study.tables.reader import resolve_path

Overrides = Mapping[str, Any]
_SHOWN = 40


def check(source: Source) -> tuple[str, int]:
    """A description of the runs, and how many of them cannot work."""
    plan = Plan(source)
    if not plan.swept:
        return _described(*_checked(plan, plan.runs[0])), 0
    lines, problems, first = [], [], ""
    for run in plan.runs:
        try:
            job, model = _checked(plan, run)
        except PyroSSMError as error:
            problems.append(f"{describe_settings(run)}: {error}")
        else:
            first = first or f"The first run:\n{_described(job, model)}\n"
            lines.append((describe_settings(run), model._master.size))
    table = {"run": [line[0] for line in lines], "parameters": [line[1] for line in lines]}
    heading = f"A sweep of {len(plan.runs):,} runs; {len(problems) or 'none'} cannot work."
    parts = first, heading, tabulate(table, _SHOWN) if lines else "", *problems[:_SHOWN]
    return "\n".join(filter(None, parts)), len(problems)


def _checked(plan: Plan, run: Run) -> tuple[Job, Any]:
    job = job_for(plan, run)
    model, data = models.prepare(job)
    model, data = model._prepare(data, None, None)
    resolve(models.options(job.config), model._master, data)
    check_analysis(job, model)
    return job, model


def _described(job: Job, model: Any) -> str:
    table, fit = job.table, job.config.fit
    timeline = table.timeline
    groups = np.arange(len(timeline.lengths))
    first, last = (timeline.at(groups, rows) for rows in (0 * groups, timeline.lengths - 1))
    ends = timeline.labels(first.sort_values()[:1].append(last.sort_values()[-1:]))
    rows = int(timeline.lengths.sum())
    y = table.original.reshape(-1, len(table.observed))
    seen = (~np.isnan(table.y)).reshape(-1, len(table.observed)).sum(0)
    series = {
        "series": table.observed,
        "observed": seen.tolist(),
        "missing": (rows - seen).tolist(),
    }
    series |= {"least": np.nanmin(y, 0).tolist(), "most": np.nanmax(y, 0).tolist()}
    among = "" if table.groups is None else f" in {len(table.groups):,} groups"
    how = "" if table.groups is None else ", pooled" if fit.pool else ", for each group"
    roles = {"State inputs": table.state_inputs, "Observation inputs": table.obs_inputs}
    roles["Transform"] = table.transform.names
    lines = [
        f"{table.path}: {rows:,} rows{among}, {timeline.name} {ends[0]} to {ends[1]}",
        *models.notes(job),
        *(f"{role}: {', '.join(names)}" for role, names in roles.items() if names),
        f"\n{tabulate(series, _SHOWN)}\n\n{model!r}\n",
        f"Parameters to fit by {fit.method}{how}: {model._master.size}",
    ]
    return "\n".join(lines)


def single_job(source: Source, command: str) -> Job:
    if source.content.get("sweep"):
        raise ConfigError(
            f"{source.locate(('sweep',))}: `{command}` takes one model, not a sweep. Choose a "
            "value for each swept key with --set, or pass --set sweep=null."
        )
    plan = Plan(source.setting("analysis.forecast", None, ""))
    return replace(job_for(plan, plan.runs[0]), progress=None)


def _stored(path: Path, data: Path | None, overrides: Overrides) -> Stored | None:
    """The fit at `path`, or None if that is a config."""
    if not (os.path.isdir(path) or path.name == "result.json" or path.suffix == ".safetensors"):
        return None
    if data is not None or overrides:
        raise ConfigError(f"--data and --set change a config, but {path} is a finished fit.")
    stored = storage.reopen(path)
    if stored.origin is None:
        raise StorageError(f"{path} was saved from Python, not by a run. Use `pyrossm.load`.")
    return stored


def forecast(
    path: Path,
    horizon: int | None,
    inputs: Path | None,
    level: float | None,
    data: Path | None,
    overrides: Overrides,
) -> sheets.Columns:
    """From a finished run, or from a config, which is fitted first."""
    stored, job = _stored(path, data, overrides), None
    if stored is None:
        source = open_source(path, data, overrides)
        asked = source.validate().analysis.forecast
        job = single_job(source, "forecast")
        origin = Origin.of(job.config, job.table)
        if inputs is None and asked and asked.inputs:
            inputs = resolve_path(asked.inputs, source.base_dir)
    else:
        origin = stored.origin  # type: ignore[assignment]
        asked = origin.config.analysis.forecast
    config = origin.config
    if horizon is None and asked is None:
        raise ConfigError("Say how many steps to forecast with --horizon.")
    horizon = whole_number("horizon", asked.horizon if horizon is None else horizon, 1)  # type: ignore[union-attr]
    limits.check(horizon, limits.MAX_HORIZON, "The horizon is {} steps", error=ConfigError)
    columns = {}
    if needed := needed_columns(config):
        file = inputs or (job and job.table.path)
        if not file:
            raise ConfigError(
                f"The forecast needs future values of {', '.join(needed)}. Give a file that has "
                "them with --inputs."
            )
        columns = read_future(origin, file, horizon, inputs is None)
    elif inputs is not None:
        raise ConfigError(f"The model has no inputs to read from {inputs}. Leave it out.")
    fit = stored.fit if stored else models.fit(job, *models.prepare(job))  # type: ignore[arg-type]
    _warn_unless_converged(fit)
    level = config.analysis.level if level is None else level
    band = forecasts.forecast(fit, config, columns, horizon, level)
    return sheets.bands(sheets.Rows(origin, horizon), band)


def _warn_unless_converged(fit: Any) -> None:
    if not np.all(np.asarray(fit.status) == "converged"):
        logging.getLogger("pyrossm").warning("Warning: %s", repr(fit).splitlines()[0])


def simulate(
    path: Path, steps: int | None, draws: int, seed: int, data: Path | None, overrides: Overrides
) -> sheets.Columns:
    if stored := _stored(path, data, overrides):
        scenario = simulation.Scenario.of_fit(stored, stored.origin)  # type: ignore[arg-type]
    else:
        source = open_source(path, data, overrides)
        file = resolve_path(source.validate().data.path, source.base_dir)
        if steps is not None and data is None and not os.path.exists(file):
            scenario = simulation.Scenario.without_data(source, steps)
        else:
            scenario = simulation.Scenario.of_job(single_job(source, "simulate"))
    return simulation.simulate(scenario, steps, draws, seed)
