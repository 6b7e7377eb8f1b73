"""The commands that set fits side by side: `compare` and `crosscheck`."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pyrossm.analysis import comparison
from pyrossm.errors import ConfigError, StorageError, suggest
from pyrossm.study import models, storage
from pyrossm.study.config import criteria_for
from pyrossm.study.folder import RESULT, STUDY
from pyrossm.study.formats import VERSIONS, csv_bytes, json_bytes, plain, read_json
from pyrossm.study.jobs import Job
from pyrossm.study.results import png, provenance
from pyrossm.study.tables.writer import records

CROSSCHECK_FILES = tuple(f"crosscheck.{kind}" for kind in ("csv", "png", "json"))


def compare(paths: Sequence[Path], by: str) -> Any:
    """Rank runs, sweeps and saved fits. A score that a run lacks comes from its stored fit."""
    if by not in comparison.CRITERIA:
        raise ConfigError(f"There is no criterion `{by}`. {suggest(by, comparison.CRITERIA)}")
    cards = {}
    for path in (run for given in paths for run in _runs(given)):
        result = read_json(path / RESULT, "result") if os.path.exists(path / RESULT) else {}
        card = result.get("scorecard")
        if card is None or by not in card["scores"]:
            criteria = criteria_for(by)
            card = comparison.scorecard(storage.load(path), criteria, seed=result.get("seed", 0))
        cards[str(path)] = card
    return comparison.rank(cards, by)


def _runs(path: Path) -> Iterator[Path]:
    if not os.path.exists(path / STUDY):
        yield path.parent if path.name == RESULT else path
        return
    runs = read_json(path / STUDY, "study")["runs"]
    if not (names := [run["run"] for run in runs if run["status"] != "failed"]):
        raise StorageError(f"Every run of the sweep in {path} failed.")
    yield from (path / Path(name).name for name in names)


def crosscheck(job: Job, methods: Sequence[str]) -> tuple[Any, dict[str, bytes]]:
    """The cross-check, and its files."""
    if job.table.groups is not None and not job.config.fit.pool:
        raise ConfigError("A cross-check needs one fit: a single data set, or `fit.pool`.")
    model, data = models.prepare(job)
    options = job.config.fit.model_dump(
        exclude_defaults=True, exclude={"method", "device", "dtype"}
    )
    found = comparison.crosscheck(model, data, methods=methods, **options)
    content = {
        "format_version": VERSIONS["crosscheck"],
        "agree": found.agree,
        "findings": found.findings,
        "failures": found.failures,
        "runs": records(found.runs),
        "estimates": records(found.columns),
    }
    files = csv_bytes(found.columns), png(found.plot), json_bytes(plain(content | provenance(job)))
    return found, dict(zip(CROSSCHECK_FILES, files, strict=True))
