"""The store in which a long fit keeps its state."""

import logging
import time
from collections.abc import Callable

from torch import Tensor

from pyrossm.errors import StorageError
from pyrossm.study.storage.archive import pack, unpack
from pyrossm.study.storage.formats import NewerFormat
from pyrossm.version import __version__

_LEAST_SECONDS = 2.0
_WORK_PER_SAVE = 20
"""Saving takes at most a twentieth of the time."""

_STORED_AS = {"objective_value": "height", "unbounded_columns": "collapsed"}
"""The keys whose names in the format differ from those in the code."""


class Checkpoints:
    """The states of one run. `keep` hands a new one to the process that owns the folder."""

    def __init__(self, states: dict[str, bytes], keep: Callable[[str, bytes], None]) -> None:
        self._states, self._keep = dict(states), keep
        self._due = time.monotonic() + _LEAST_SECONDS

    def due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, key: str, state: dict[str, Tensor]) -> None:
        began = time.monotonic()
        state = {_STORED_AS.get(name, name): x for name, x in state.items()}
        self._states[key] = pack("checkpoint", {"pyrossm": __version__, "state": state})
        self._keep(key, self._states[key])
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS, _WORK_PER_SAVE * (now - began))

    def load(self, key: str) -> dict[str, Tensor] | None:
        """A damaged state is dropped, and so is another release's, whose steps may differ."""
        if key not in self._states:
            return None
        try:
            content = unpack("checkpoint", self._states[key], f"The checkpoint `{key}`")
        except NewerFormat:
            raise
        except StorageError as error:
            logging.getLogger("pyrossm").warning("%s That part of the fit starts again.", error)
            return None
        if content["pyrossm"] != __version__:
            return None
        names = {stored: name for name, stored in _STORED_AS.items()}
        return {names.get(stored, stored): x for stored, x in content["state"].items()}
