"""`run`: from a config to a folder of results."""

import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pyrossm.atomic import reporting
from pyrossm.errors import ConfigError, PyroSSMError
from pyrossm.study.config.plan import Plan, Run, describe_settings
from pyrossm.study.config.source import open_source
from pyrossm.study.config.varying import unlisted_covariates
from pyrossm.study.execution import attempts, jobs, sweep_summary
from pyrossm.study.execution.future import Origin, needed_columns, read_future
from pyrossm.study.execution.jobs import Executor, Job, Outcome
from pyrossm.study.storage.folder import ERROR, Folder
from pyrossm.study.tables.table import ABOUT_DATA
from pyrossm.study.terminal import show

log = logging.getLogger("pyrossm")


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    data: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Fit what a config describes, write the results into `out`, and print the estimates.

    Finished runs are kept, so the same call again completes an interrupted study.

    Args:
        config: a YAML or JSON file, or its content as a mapping.
        data: a file to read in place of `data.path`.
        overrides: values by dotted key, such as `{"fit.method": "mle"}`.
        overwrite: replace results that come from another config or other data.
        workers: how many local processes share the runs of a sweep.
        scheduler: the address of a Dask scheduler whose workers take the runs.
        quiet: print nothing.

    Returns:
        The content of `result.json`; for a sweep, that of `study.json`, where a run that failed
        has the status `failed`.
    """
    executor = _executor(workers, scheduler)
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise ConfigError(f"`out` is {out!r:.40}: give the path of a folder.")
    plan = Plan(open_source(config, data, overrides))
    folder = Folder(Path(os.path.expanduser(out)))
    if not plan.swept and not folder.path.exists():
        # Bad data should not leave an empty folder behind.
        job_for(plan, plan.runs[0])
    with folder.locked():
        folder.claim(plan, overwrite)
        if plan.swept:
            content = _sweep(plan, folder, executor, quiet)
        else:
            content = _single(plan, folder, None if scheduler is None else executor, quiet)
        folder.tidy()
        if not quiet:
            with reporting("read", folder.path):
                text = (folder.path / "summary.txt").read_text("utf-8", "replace")
            text += "".join(f"\n{line}\n" for line in data_warnings(content) if plan.swept)
            show(f"{text}\nThe results are in {folder.path}; open report.html there.")
    return content


def data_warnings(content: Mapping[str, Any]) -> list[str]:
    """The distinct warnings about the data in a result, or in the runs of a study."""
    lines = (line for run in content.get("runs", [content]) for line in run["warnings"])
    return [f"Warning: {line}" for line in dict.fromkeys(lines) if line.startswith(ABOUT_DATA)]


def job_for(plan: Plan, run: Run) -> Job:
    """Read all that a run needs."""
    if run.config is None:
        raise run.error  # type: ignore[misc]
    config, table, future, ahead = run.config, plan.table(run.config), {}, None
    if forecast := config.analysis.forecast:
        path = plan.path(forecast.inputs or config.data.path)
        ahead = Origin.of(config, table).asking(forecast.horizon, forecast.times, path)
        if needed_columns(config):
            future = read_future(ahead[0], path, ahead[1], path == table.path)
    doubts = [
        f"`model.{key}` estimates `{name}` as a parameter. If the column of that name is meant, "
        "list it under `data.covariates`; if not, under `model.parameters`."
        for name, key in unlisted_covariates(config, table.columns).items()
    ]
    table = replace(table, warnings=(*table.warnings, *doubts))
    return Job(run.name, run.fingerprint, config, table, run.source.model_places(), future, ahead)


def _executor(workers: int, scheduler: str | None) -> Executor:
    if isinstance(workers, bool) or not isinstance(workers, int) or workers < 1:
        raise ConfigError(f"`workers` is {workers!r:.40}: it must be a whole number, at least 1.")
    if scheduler is not None:
        if workers > 1:
            raise ConfigError("Give `workers` or `scheduler`: a cluster has its own workers.")
        from pyrossm.study.execution.cluster import on_cluster

        return partial(on_cluster, scheduler)
    if workers > 1:
        from pyrossm.study.execution.workers import in_processes

        return partial(in_processes, workers)
    return attempts.in_this_process


def _resumed(job: Job, folder: Folder) -> Job:
    states = folder.checkpoints(job.fingerprint)
    if states:
        log.info("Resuming %s from its checkpoint.", job.name or "the fit")
    return replace(job, checkpoints=states)


def _single(plan: Plan, folder: Folder, cluster: Executor | None, quiet: bool) -> dict[str, Any]:
    (run,) = plan.runs
    if (result := folder.finished(run)) is not None:
        log.info("%s already holds this result.", folder.path)
        return result
    if files := folder.held(run):
        outcome = Outcome(run.name, files)
    elif cluster is not None:
        (outcome,) = cluster([_resumed(job_for(plan, run), folder)], folder.keep_checkpoint)
        if outcome.error is not None:
            raise PyroSSMError(outcome.error)
    else:
        job = replace(_resumed(job_for(plan, run), folder), progress=False if quiet else None)
        outcome = attempts.perform(job, folder.keep_checkpoint)
    folder.commit("", outcome.files, run.fingerprint)
    return outcome.result  # type: ignore[return-value]


def _sweep(plan: Plan, folder: Folder, executor: Executor, quiet: bool) -> dict[str, Any]:
    from pyrossm.inference.optimise.progress import progress_bar

    runs = {run.name: run for run in plan.runs}
    results = ((run, folder.finished(run)) for run in plan.runs)
    rows = {run.name: sweep_summary.row(run, result) for run, result in results if result}
    pending = [run for run in plan.runs if run.name not in rows]
    if rows:
        log.info("%d of %d runs were already finished.", len(rows), len(runs))

    def record(outcome: Outcome) -> None:
        run = runs[outcome.name]
        note = {ERROR: f"{outcome.error}\n{outcome.details}".encode(errors="replace")}
        folder.commit(run.name, outcome.files or note, run.fingerprint if outcome.files else "")
        rows[run.name] = sweep_summary.row(run, outcome.result, outcome.error)
        if run.fingerprint:
            folder.drop_checkpoints(run.fingerprint)
        status = outcome.error or rows[run.name]["status"]
        log.debug("[%d/%d] %s: %s", len(rows), len(runs), describe_settings(run), status)
        update(progress)

    def progress() -> tuple[float, str]:
        return len(rows) / len(runs), f"{len(rows):,} of {len(runs):,} runs"

    def readable() -> Iterator[Job]:
        for run in pending:
            if files := folder.held(run):
                record(Outcome(run.name, files))
                continue
            try:
                job = job_for(plan, run)
            except PyroSSMError as error:
                record(jobs.failure(run.name, error))
            else:
                yield _resumed(job, folder)

    # The first run may be long, so the bar does not wait for it.
    watched = bool(pending) and not quiet and sys.stderr is not None and sys.stderr.isatty()
    with (
        progress_bar("Sweep", watched) as update,
        closing(executor(readable(), folder.keep_checkpoint)) as outcomes,
    ):
        update(progress)
        for outcome in outcomes:
            record(outcome)
    study, files = sweep_summary.conclude(plan, [rows[name] for name in runs])
    folder.commit("", files)
    return study
