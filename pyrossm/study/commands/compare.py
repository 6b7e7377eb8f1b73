"""`compare`: finished runs, ranked."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pyrossm.api.ranking import rank
from pyrossm.api.scorecards import CRITERIA, scorecard
from pyrossm.errors import ConfigError, StorageError, suggest
from pyrossm.study.config.sections import criteria_for
from pyrossm.study.storage import stored_fits
from pyrossm.study.storage.folder import RESULT, STUDY
from pyrossm.study.storage.formats import FAILED, read_json


def compare(paths: Sequence[Path], by: str) -> Any:
    """Rank runs, sweeps and saved fits. A score that a run lacks comes from its stored fit."""
    if by not in CRITERIA:
        raise ConfigError(f"There is no criterion `{by}`. {suggest(by, CRITERIA)}")
    cards = {}
    for path in (run for given in paths for run in _runs(given)):
        result = read_json(path / RESULT, "result") if os.path.exists(path / RESULT) else {}
        card = result.get("scorecard")
        if card is None or by not in card["scores"]:
            criteria = criteria_for(by)
            card = scorecard(stored_fits.load(path), criteria, seed=result.get("seed", 0))
        cards[str(path)] = card
    return rank(cards, by)


def _runs(path: Path) -> Iterator[Path]:
    if not os.path.exists(path / STUDY):
        yield path.parent if path.name == RESULT else path
        return
    runs = read_json(path / STUDY, "study")["runs"]
    if not (names := [run["run"] for run in runs if run["status"] != FAILED]):
        raise StorageError(f"Every run of the sweep in {path} failed.")
    yield from (path / Path(name).name for name in names)
