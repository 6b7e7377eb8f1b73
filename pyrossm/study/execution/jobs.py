"""A run as a message that any process can work on, without files. Importing this needs no torch."""

import json
import traceback
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyrossm.errors import PyroSSMError

if TYPE_CHECKING:
    from pyrossm.study.config.sections import Config
    from pyrossm.study.tables import Table

Keep = Callable[[str, str, bytes], None]
"""Takes a run's fingerprint, a checkpoint's key and its content."""


@dataclass(frozen=True)
class Job:
    name: str
    fingerprint: str
    config: "Config"
    table: "Table"
    places: dict[str, str]  # the file and line of each key of `model:`
    future: dict[str, Any]  # the inputs for a forecast, by column
    ahead: Any = None  # the `Origin` of that forecast, and its number of rows
    checkpoints: dict[str, bytes] = field(default_factory=dict)
    progress: bool | None = False


@dataclass(frozen=True)
class Outcome:
    """A run's files in the order in which to write them, or why it failed."""

    name: str
    files: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None
    details: str = ""

    @property
    def result(self) -> dict[str, Any] | None:
        return json.loads(self.files["result.json"]) if self.files else None


Outcomes = Generator[Outcome, None, None]
Executor = Callable[[Iterable[Job], Keep], Outcomes]
"""Works through jobs in any order, drawing them one at a time. Closing it stops the work."""


def failure(name: str, error: BaseException) -> Outcome:
    if isinstance(error, PyroSSMError):
        return Outcome(name, error=str(error))
    details = "".join(traceback.format_exception(error))
    return Outcome(name, error=f"{type(error).__name__}: {error}", details=details)
