"""What a command works on: a finished fit, or the only run of a config."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyrossm.errors import ConfigError
from pyrossm.study.config.plan import Plan
from pyrossm.study.config.source import Source
from pyrossm.study.execution.jobs import Job
from pyrossm.study.execution.runner import job_for
from pyrossm.study.storage import stored_fits
from pyrossm.study.storage.folder import RESULT

Overrides = Mapping[str, Any]


def single_job(source: Source, command: str) -> Job:
    if source.content.get("sweep"):
        raise ConfigError(
            f"{source.locate(('sweep',))}: `{command}` takes one model, not a sweep. Choose a "
            "value for each swept key with --set, or pass --set sweep=null."
        )
    plan = Plan(source.setting("analysis.forecast", None, ""))
    job = job_for(plan, plan.runs[0])
    for line in job.table.warnings:
        logging.getLogger("pyrossm").warning("Warning: %s", line)
    return replace(job, progress=None)


def stored_at(path: Path, data: Path | None, overrides: Overrides) -> stored_fits.Stored | None:
    """The fit at `path`, or None if that is a config."""
    if not (os.path.isdir(path) or path.name == RESULT or path.suffix == ".safetensors"):
        return None
    if data is not None or overrides:
        raise ConfigError(f"--data and --set change a config, but {path} is a finished fit.")
    return stored_fits.reopen(path)
