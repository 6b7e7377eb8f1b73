"""How a long fit keeps its state, so that an interrupted one ends as it would have."""

from typing import Protocol

from torch import Tensor


class Checkpoint(Protocol):
    """A store of named states that belongs to one fit. Keys are short words and digits."""

    def due(self) -> bool:
        """Whether enough time has passed since the last `save` to make another worthwhile."""

    def save(self, key: str, state: dict[str, Tensor]) -> None:
        """Replace the state under `key`, atomically."""

    def load(self, key: str) -> dict[str, Tensor] | None:
        """The state last saved under `key`, on the CPU."""
