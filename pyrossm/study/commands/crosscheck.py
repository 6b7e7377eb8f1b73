"""`crosscheck`: one config fitted by several methods."""

from collections.abc import Sequence
from typing import Any

from pyrossm.api.crosscheck import methods as side_by_side
from pyrossm.errors import ConfigError
from pyrossm.study.config import models
from pyrossm.study.execution.jobs import Job
from pyrossm.study.execution.pictures import png
from pyrossm.study.execution.results import provenance
from pyrossm.study.storage.formats import VERSIONS, csv_bytes, json_bytes, jsonable
from pyrossm.study.tables.writer import records

FILES = tuple(f"crosscheck.{kind}" for kind in ("csv", "png", "json"))


def crosscheck(job: Job, methods: Sequence[str]) -> tuple[Any, dict[str, bytes]]:
    """The cross-check, and its files."""
    if job.table.groups is not None and not job.config.fit.pool:
        raise ConfigError("A cross-check needs one fit: a single data set, or `fit.pool`.")
    model, data = models.prepare(job)
    options = job.config.fit.model_dump(
        exclude_defaults=True, exclude={"method", "device", "dtype"}
    )
    found = side_by_side.crosscheck(model, data, methods=methods, **options)
    content = {
        "format_version": VERSIONS["crosscheck"],
        "agree": found.agree,
        "findings": found.findings,
        "failures": found.failures,
        "runs": records(found.runs),
        "verification": records(found.verification),
        "estimates": records(found.columns),
    }
    files = (
        csv_bytes(found.columns),
        png(found.plot),
        json_bytes(jsonable(content | provenance(job))),
    )
    return found, dict(zip(FILES, files, strict=True))
