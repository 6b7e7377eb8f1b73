"""`compare`: finished runs, ranked."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pyrossm.analysis import comparison
from pyrossm.errors import ConfigError, StorageError, suggest
from pyrossm.study import storage
from pyrossm.study.config import criteria_for
from pyrossm.study.files.folder import RESULT, STUDY
from pyrossm.study.files.formats import read_json
from pyrossm.study.ranking import FAILED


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
    if not (names := [run["run"] for run in runs if run["status"] != FAILED]):
        raise StorageError(f"Every run of the sweep in {path} failed.")
    yield from (path / Path(name).name for name in names)
